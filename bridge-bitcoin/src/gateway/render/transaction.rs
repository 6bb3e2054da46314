//! One transaction, as `getrawtransaction` and `/rest/tx` give it.

use std::slice;

use bytes::Bytes;
use tfr::BlockHash;

use super::{Answer, Renderer};
use crate::block::{Block, Tx};
use crate::gateway::coins::{pair, spent_by};
use crate::gateway::content::Content;
use crate::gateway::finder::Hit;
use crate::gateway::history::{Miss, Room};
use crate::json::Object;
use crate::node::rpc::{Refusal, code};
use crate::wire::{Cursor, Hash};

/// A transaction's place, and its block's spent outputs if they are wanted and archived.
struct InBlock {
    hash: BlockHash,
    position: usize,
    spent: Option<Bytes>,
    /// Core says `in_active_chain` only to a caller that has named the block.
    was_named: bool,
}

impl Renderer {
    pub(in crate::gateway) async fn transaction(
        &self,
        txid: Hash,
        hash: BlockHash,
        verbosity: i64,
        room: Room,
    ) -> Result<Answer, Miss> {
        let (bytes, spent) = self.records(hash, verbosity >= 2, room).await?;
        let block = Block::parse(&bytes)?;
        let mut spenders = pair(&block, spent.as_deref())?.into_iter().enumerate();
        let Some((position, (tx, _))) = spenders.find(|(_, (tx, _))| tx.txid() == txid) else {
            let message =
                "No such transaction found in the provided block. Use gettransaction for wallet transactions.";
            return Ok(Err(Refusal::new(code::NOT_FOUND, message)));
        };
        if verbosity <= 0 {
            return Ok(Ok(Content::hex_string(Bytes::copy_from_slice(tx.raw))));
        }
        self.verbose(tx, InBlock { hash, position, spent: spent.clone(), was_named: true }, room).await.map(Ok)
    }

    /// One that the index has found.
    pub(in crate::gateway) async fn found_transaction(
        &self,
        hit: &Hit,
        verbosity: i64,
        room: Room,
    ) -> Result<Content, Miss> {
        if verbosity <= 0 {
            return Ok(Content::hex_string(hit.bytes.clone()));
        }
        let mut spent = None;
        if verbosity >= 2 && hit.position > 0 {
            spent = match self.history.spent(hit.block, room).await {
                Err(Miss::NotArchived(_)) => None,
                record => Some(record?),
            };
        }
        let in_block = InBlock { hash: hit.block, position: hit.position, spent, was_named: false };
        self.verbose(&Tx::read(&mut Cursor(&hit.bytes))?, in_block, room).await
    }

    pub(in crate::gateway) async fn rest_transaction(&self, hit: &Hit) -> Result<Content, Miss> {
        let (tx, _turn) = (Tx::read(&mut Cursor(&hit.bytes))?, self.decodings.acquire().await);
        let mut object = self.decoder().await?.objects(&[(&tx, None)], None).await?.pop().unwrap_or_default();
        object.insert_before("hex", "blockhash", hit.block.to_string());
        Ok(Content::json(&object))
    }

    async fn verbose(&self, tx: &Tx<'_>, in_block: InBlock, room: Room) -> Result<Content, Miss> {
        let InBlock { hash, position, spent, was_named } = in_block;
        let spent = spent.filter(|_| position > 0);
        let list = spent.as_deref().map(|spent| spent_by(tx, position, spent)).transpose()?;
        let origins = self.origins(hash, if list.is_some() { slice::from_ref(tx) } else { &[] }).await?;
        let place = self.history.place(hash).await?;
        let (is_active, mut object) = (place.confirmations > 0, Object::default());
        if was_named {
            object.set("in_active_chain", is_active);
        }
        let _turn = self.decodings.acquire().await;
        let decoded =
            self.decoder().await?.objects(&[(tx, list)], Some(&origins).filter(|_| room == Room::Usual)).await?;
        object.0.extend(decoded.into_iter().flat_map(|decoded| decoded.0));
        object = object.with("blockhash", hash.to_string()).with("confirmations", place.confirmations.max(0));
        if is_active {
            object = object.with("time", place.time).with("blocktime", place.time);
        }
        Ok(match spent.clone().filter(|_| room == Room::Long) {
            Some(spent) => self.long_transaction(object, spent, position, origins),
            None => Content::json(&object),
        })
    }
}
