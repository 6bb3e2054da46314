//! Answers the two P2P requests that a pruned node cannot: `getdata` for blocks, and `getblocks`.

use std::io;

use futures::future::join_all;
use overlay::Chain;
use tfr::{BlockHash, Height, RecordKind};

use super::link::Outlet;
use crate::block::Block;
use crate::gateway::budget::{Budget, RECORD_LEN};
use crate::gateway::history::{History, Miss};
use crate::p2p_wire::{Item, Message, invalid};
use crate::wire::{Cursor, Hash, Malformed, block_hash, reversed};

const BLOCKS_AT_ONCE: usize = 4;
/// Core's own limits.
const MAX_LOCATOR_HASHES: usize = 101;
const MAX_ANNOUNCED: u32 = 500;

pub(super) struct BlockServer<'a> {
    history: &'a History,
    budget: &'a Budget,
    client: &'a Outlet,
    node: &'a Outlet,
    /// The last block of a full answer to `getblocks`. Once it is fetched, the tip is announced so that the client
    /// asks for more.
    continuation: Option<Hash>,
}

impl<'a> BlockServer<'a> {
    pub(super) fn new(history: &'a History, budget: &'a Budget, client: &'a Outlet, node: &'a Outlet) -> Self {
        Self { history, budget, client, node, continuation: None }
    }

    /// Sends blocks in the order asked. One that cannot be had ends the connection, since clients would wait for it
    /// or take the next one in its place, and some hang up on `notfound`.
    pub(super) async fn send(&mut self, items: &[Item]) -> io::Result<()> {
        for items in items.chunks(BLOCKS_AT_ONCE) {
            self.client.connection.working();
            let _share = self.budget.to_reply(items.len() * RECORD_LEN, &self.client.connection).await;
            self.send_together(items).await?;
        }
        Ok(())
    }

    async fn send_together(&mut self, items: &[Item]) -> io::Result<()> {
        let history = self.history;
        // All are loaded first: a load that waited behind a slow client would keep its turn at the group meanwhile.
        let loads = join_all(items.iter().map(|&item| load(history, item))).await;
        for (&item, loaded) in items.iter().zip(loads) {
            match loaded {
                Ok(block) => self.client.send(block).await?,
                Err(Miss::Unknown) => continue,
                Err(Miss::NotArchived(_)) if self.is_yet_to_come(item).await => {
                    self.node.send(Item::list("getdata", &[item])).await?;
                }
                Err(miss) => return Err(io::Error::other(miss)),
            }
            self.note_sent(item.hash).await?;
        }
        Ok(())
    }

    /// The sidecar's node may be a new one that syncs through this port. The old one, on the other side, has the
    /// blocks above the archive.
    async fn is_yet_to_come(&self, item: Item) -> bool {
        let Ok(place) = self.history.place(block_hash(item.hash)).await else { return false };
        self.history.node().info().await.is_ok_and(|node| node.height < place.height)
    }

    /// In whatever form the block was sent.
    pub(super) async fn note_sent(&mut self, hash: Hash) -> io::Result<()> {
        if self.continuation.take_if(|last| *last == hash).is_some() {
            let tip = self.history.node().info().await.map_err(io::Error::other)?.height;
            self.client.send(Item::list("inv", &self.items(tip, tip).await?)).await?;
        }
        Ok(())
    }

    /// Lists the blocks that follow the first hash of the client's locator that is on the best chain.
    pub(super) async fn announce(&mut self, getblocks: &[u8]) -> io::Result<()> {
        let (locator, stop) = parse_locator(getblocks).map_err(invalid)?;
        if locator.len() > MAX_LOCATOR_HASHES {
            return Err(invalid("a locator of over 101 hashes"));
        }
        let mut common = Height(0);
        for hash in locator {
            match self.history.place(hash).await {
                Ok(place) if place.confirmations > 0 => {
                    common = place.height;
                    break;
                }
                Ok(_) | Err(Miss::Unknown) => {}
                Err(miss) => return Err(io::Error::other(miss)),
            }
        }
        let tip = self.history.node().info().await.map_err(io::Error::other)?.height;
        let mut items = self.items(common.next(), tip.min(Height(common.0 + MAX_ANNOUNCED))).await?;
        items.truncate(items.iter().position(|item| item.hash == stop).unwrap_or(items.len()));
        self.continuation = items.get(MAX_ANNOUNCED as usize - 1).map(|item| item.hash);
        if items.is_empty() { Ok(()) } else { self.client.send(Item::list("inv", &items)).await }
    }

    async fn items(&self, first: Height, last: Height) -> io::Result<Vec<Item>> {
        let hashes = self.history.node().hashes((first.0..=last.0).map(Height).collect()).await;
        let item = |hash: BlockHash| Item { kind: Item::BLOCK, hash: reversed(hash.0.0) };
        Ok(hashes.map_err(io::Error::other)?.unwrap_or_default().into_iter().map(item).collect())
    }
}

async fn load(history: &History, item: Item) -> Result<Message, Miss> {
    let hash = block_hash(item.hash);
    let mut block = match history.node().record(RecordKind::Block, hash).await? {
        Some(block) => block,
        None => history.record(RecordKind::Block, hash).await?,
    };
    if item.kind == Item::BLOCK {
        block = Block::parse(&block)?.without_witnesses().into();
    }
    Ok(Message::new("block", block))
}

/// The hashes that the client has, newest first, and the one before which to stop.
pub(super) fn parse_locator(payload: &[u8]) -> Result<(Vec<BlockHash>, Hash), Malformed> {
    let mut cursor = Cursor(payload);
    cursor.take(4)?;
    let hashes = (0..cursor.count()?).map(|_| cursor.array().copied().map(block_hash)).collect::<Result<_, _>>()?;
    Ok((hashes, *cursor.array()?))
}
