//! Turns archived records into Core's JSON. The node decodes headers, and whatever else only it can get right.

mod activity;
mod by_node;
mod decoder;
mod long;
mod native;
mod prevouts;
mod release;
#[cfg(test)]
mod tests;
mod transaction;

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use serde_json::json;
use tfr::{BlockHash, RecordKind};
use tokio::sync::Semaphore;

use self::decoder::Decoder;
use self::release::Recognizer;
use super::budget::RECORD_LEN;
use super::coins::{Spender, pair};
use super::content::Content;
use super::dialect::Dialects;
use super::finder::Finder;
use super::history::{History, Miss, Room};
use super::stats::{self, Context};
use crate::Method;
use crate::block::{Block, Tx};
use crate::json::{self, Object};
use crate::node::rpc::{Refusal, code};
use crate::spent;
use crate::wire::{Hash, hash_to_hex};

/// Transactions that are decoded at a time, by us or in one request to the node. It bounds the time for which we hold a thread.
const TXS_PER_REQUEST: usize = 250;
/// The same in bytes, but for one long transaction. It bounds the memory that decoding takes.
const BYTES_PER_REQUEST: usize = 256 << 10;
/// Requests to decode that are under way at once.
const MAX_DECODINGS: usize = 2;

/// The memory to reserve for JSON, which can be ten times as long as what it describes.
pub(super) const BLOCK_JSON_NEED: usize = 10 * RECORD_LEN;
pub(super) const TRANSACTION_JSON_NEED: usize = 4 * RECORD_LEN;
/// Only a block that is made for the purpose passes this.
pub(super) const MAX_JSON_LEN: usize = 64 << 20;

/// A result as JSON text, or the error that an archival node would give.
pub(super) type Answer = Result<Content, Refusal>;

/// How much `getblock` tells.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Detail {
    Hex,
    Txids,
    Transactions,
    Prevouts,
}

impl Detail {
    pub(super) fn of_verbosity(verbosity: i64) -> Self {
        match verbosity {
            ..=0 => Self::Hex,
            1 => Self::Txids,
            2 => Self::Transactions,
            _ => Self::Prevouts,
        }
    }

    /// The memory to reserve for a block in this form.
    pub(super) fn need(self) -> usize {
        if self >= Self::Transactions { BLOCK_JSON_NEED } else { RECORD_LEN }
    }
}

/// Whether JSON with decoded transactions spends coins and yet names no fee, as for a block that was put back.
pub(super) fn lacks_fees(json: &str) -> bool {
    !json.contains(r#""fee":"#) && json.contains(r#""scriptSig":"#)
}

#[derive(Clone)]
pub(super) struct Renderer {
    history: History,
    finder: Finder,
    dialects: Arc<Dialects>,
    recognizer: Arc<Recognizer>,
    decodings: Arc<Semaphore>,
}

impl Renderer {
    pub(super) fn new(history: History) -> Self {
        Self {
            finder: Finder::new(history.clone()),
            history,
            dialects: Arc::default(),
            recognizer: Arc::default(),
            decodings: Arc::new(Semaphore::new(MAX_DECODINGS)),
        }
    }

    /// For one reply, since the node may be upgraded between two.
    async fn decoder(&self) -> Result<Decoder, Miss> {
        let node = self.history.node().clone();
        Ok(Decoder { native: self.recognizer.native_for(&node).await?, node })
    }

    async fn header(&self, hash: BlockHash) -> Result<Object, Miss> {
        Ok(self.history.node().rpc().call(Method::GetBlockHeader, json!([hash.to_string()])).await?)
    }

    /// The block, and if `with_spent` what it spends, unless that was never archived.
    async fn records(&self, hash: BlockHash, with_spent: bool, room: Room) -> Result<(Bytes, Option<Bytes>), Miss> {
        if with_spent {
            self.history.block_with_spent(hash, room).await
        } else {
            Ok((self.history.record(RecordKind::Block, hash).await?, None))
        }
    }

    pub(super) async fn block(&self, hash: BlockHash, detail: Detail, room: Room) -> Result<Content, Miss> {
        let (bytes, spent) = self.records(hash, detail >= Detail::Transactions, room).await?;
        if detail == Detail::Hex {
            return Ok(Content::hex_string(bytes));
        }
        let block = Block::parse(&bytes)?;
        let mut object = self.header(hash).await?.with("strippedsize", block.stripped_len());
        object = object.with("size", bytes.len()).with("weight", block.weight());
        if self.dialects.of(self.history.node()).await?.has_coinbase_summary {
            object.set("coinbase_tx", coinbase_summary(&block.txs[0]));
        }
        if detail == Detail::Txids {
            let txids: Vec<_> = block.txs.iter().map(|tx| hash_to_hex(tx.txid())).collect();
            return Ok(Content::json(&object.with("tx", txids)));
        }
        let with_prevouts = detail == Detail::Prevouts && spent.is_some();
        let len = |(tx, spent): &Spender| tx.raw.len() + spent.filter(|_| with_prevouts).map_or(0, |it| it.raw().len());
        let (spenders, mut txs) = (pair(&block, spent.as_deref())?, Content::default());
        let origins = if with_prevouts { Some(self.origins(hash, &block.txs[1..]).await?) } else { None };
        if let Some((spent, origins)) = spent.clone().zip(origins.clone()).filter(|_| room == Room::Long) {
            txs = self.long_transactions(bytes.clone(), spent, origins);
        } else {
            let decoder = self.decoder().await?;
            for run in requests(&spenders, len) {
                let _turn = self.decodings.acquire().await;
                extend(&mut txs, decoder.transactions(run, origins.as_ref()).await?)?;
            }
        }
        let (others, mut content) = (json::text(&object), Content::default());
        content.push(others.strip_suffix('}').unwrap_or(&others));
        content.push(r#","tx":"#);
        content.append(txs);
        content.push("]}");
        Ok(content)
    }

    pub(super) async fn proof(&self, wanted: &BTreeSet<Hash>, hash: BlockHash) -> Result<Answer, Miss> {
        let bytes = self.history.any_block(hash).await?;
        let block = Block::parse(&bytes)?;
        let txids: Vec<_> = block.txs.iter().map(Tx::txid).collect();
        let matches: Vec<bool> = txids.iter().map(|txid| wanted.contains(txid)).collect();
        if matches.iter().filter(|is_match| **is_match).count() != wanted.len() {
            return Ok(Err(Refusal::new(
                code::NOT_FOUND,
                "Not all transactions found in specified or retrieved block",
            )));
        }
        Ok(Ok(Content::hex_string(block.proof(&txids, &matches).into())))
    }

    pub(super) async fn stats(&self, hash: BlockHash, selected: &BTreeSet<String>, room: Room) -> Result<Answer, Miss> {
        let (bytes, spent) = self.history.block_with_spent(hash, room).await?;
        let block = Block::parse(&bytes)?;
        if spent.is_none() && block.txs.len() > 1 {
            return Err(Miss::NotArchived(format!("the outputs that {hash} spends are not archived")));
        }
        let (header, dialect) = (self.header(hash).await?, self.dialects.of(self.history.node()).await?);
        let context = Context::new(&header, dialect).ok_or(Miss::Unknown)?;
        let all = stats::of_block(&pair(&block, spent.as_deref())?, &context);
        if selected.is_empty() {
            return Ok(Ok(Content::json(&all)));
        }
        let chosen = selected.iter().try_fold(Object::default(), |chosen, name| match all.get(name) {
            Some(value) => Ok(chosen.with(name, value)),
            None => Err(Refusal::new(code::INVALID_PARAMETER, format!("Invalid selected statistic '{name}'"))),
        });
        Ok(chosen.map(|chosen| Content::json(&chosen)))
    }

    pub(super) async fn spent(&self, hash: BlockHash, room: Room) -> Result<Content, Miss> {
        let record = self.history.spent(hash, room).await?;
        if room == Room::Long {
            return Ok(self.long_spent(record));
        }
        let (lists, mut content) = (spent::parse(&record)?, Content::default());
        let decoder = self.decoder().await?;
        for run in requests(&lists, |list| list.raw().len()) {
            let _turn = self.decodings.acquire().await;
            extend(&mut content, decoder.outputs(run).await?.iter().map(json::text))?;
        }
        content.push("]");
        Ok(content)
    }
}

/// Cuts `items` into runs for one request each.
fn requests<T>(mut items: &[T], len: impl Fn(&T) -> usize) -> Vec<&[T]> {
    let mut runs = Vec::new();
    while !items.is_empty() {
        let mut total = 0;
        let fits = |item: &&T| {
            total += len(item);
            total <= BYTES_PER_REQUEST
        };
        let (run, rest) = items.split_at(items.iter().take(TXS_PER_REQUEST).take_while(fits).count().max(1));
        runs.push(run);
        items = rest;
    }
    runs
}

/// Adds to the JSON array that `list` has begun.
fn extend(list: &mut Content, elements: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<(), Miss> {
    for element in elements {
        list.push(if list.len() == 0 { "[" } else { "," });
        list.push(element);
    }
    if list.len() > MAX_JSON_LEN { Err(Miss::TooLarge) } else { Ok(()) }
}

fn coinbase_summary(coinbase: &Tx) -> Object {
    let mut summary = Object::default().with("version", coinbase.version()).with("locktime", coinbase.lock_time());
    if let Some(input) = coinbase.inputs().next() {
        summary = summary.with("sequence", input.sequence).with("coinbase", const_hex::encode(input.script));
    }
    if let Some(witness) = coinbase.first_witness().next() {
        summary.set("witness", const_hex::encode(witness));
    }
    summary
}
