//! Serves filtered blocks (BIP 37). The node filters what it relays and we filter blocks, so each has a copy of the
//! client's filter, and what a match adds to one must reach the other.

use std::io;

use parking_lot::Mutex;

use super::link::Outlet;
use crate::block::{Block, Tx};
use crate::bloom::Bloom;
use crate::gateway::budget::{Budget, RECORD_LEN};
use crate::gateway::history::{History, Miss};
use crate::p2p_wire::{Item, Message};
use crate::wire::{Cursor, block_hash};

/// `None` until the client loads one.
#[derive(Default)]
pub(super) struct ClientFilter(Mutex<Option<Bloom>>);

impl ClientFilter {
    /// The node gets the message too, and hangs up if it is a bad one.
    pub(super) fn hear_client(&self, message: &Message) {
        let mut filter = self.0.lock();
        if message.is("filterload") {
            *filter = Bloom::parse(&message.payload);
        } else if message.is("filterclear") {
            *filter = None;
        } else if let Some(filter) = filter.as_mut().filter(|_| message.is("filteradd")) {
            filter.insert(Cursor(&message.payload).bytes().unwrap_or_default());
        }
    }

    pub(super) fn hear_node(&self, message: &Message) {
        if let Some(filter) = self.0.lock().as_mut().filter(|_| message.is("tx"))
            && let Ok(tx) = Tx::read(&mut Cursor(&message.payload))
        {
            filter.matches_and_updates(&tx);
        }
    }

    /// As with Core, a client without a filter gets no answer.
    pub(super) async fn send_block(
        &self,
        item: Item,
        (history, budget): (&History, &Budget),
        (client, node): (&Outlet, &Outlet),
    ) -> io::Result<()> {
        let Some(before) = self.0.lock().clone() else { return Ok(()) };
        client.connection.working();
        let _share = budget.to_reply(2 * RECORD_LEN, &client.connection).await;
        let bytes = match history.any_block(block_hash(item.hash)).await {
            Err(Miss::Unknown) => return Ok(()),
            bytes => bytes.map_err(io::Error::other)?,
        };
        let block = Block::parse(&bytes).map_err(io::Error::other)?;
        let Some(matches) = self.matches_in(&block) else { return Ok(()) };
        let txids: Vec<_> = block.txs.iter().map(Tx::txid).collect();
        // Clients take the first other message for the end of the block's transactions.
        let mut messages = vec![Message::new("merkleblock", block.proof(&txids, &matches))];
        let matched = block.txs.iter().zip(matches).filter(|(_, is_match)| *is_match);
        messages.extend(matched.map(|(tx, _)| Message::new("tx", tx.without_witnesses())));
        client.send_together(&messages).await?;
        let grown = self.0.lock().clone().filter(|after| *after != before);
        if let Some(filter) = grown { node.send(Message::new("filterload", filter.payload())).await } else { Ok(()) }
    }

    fn matches_in(&self, block: &Block) -> Option<Vec<bool>> {
        self.0.lock().as_mut().map(|filter| block.txs.iter().map(|tx| filter.matches_and_updates(tx)).collect())
    }
}
