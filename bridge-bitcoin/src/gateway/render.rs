//! Turns archived records into Core's JSON. The node decodes headers and scripts, so replies are true to its version.

use std::collections::BTreeSet;

use bitcoin::hashes::Hash as _;
use serde::Deserialize;
use serde_json::json;
use tfr::{BlockHash, RecordKind};
use tokio::sync::Semaphore;

use super::coins::{Spender, pair};
use super::dialect::Dialects;
use super::history::{History, Miss};
use super::stats::{self, Context};
use crate::Method;
use crate::block::{Block, NO_OUTPOINT, Outputs, Tx};
use crate::json::{self, Object, Raw, raw};
use crate::node::rpc::{Refusal, code};
use crate::spent::{self, amount_to_json};
use crate::wire::{Hash, hash_to_hex};

/// Transactions that the node decodes in one request. It bounds the time for which we hold a thread.
const TXS_PER_REQUEST: usize = 250;
/// A block's JSON is ten times its size, so few are made at once.
const MAX_RENDERINGS: usize = 2;

/// A result as JSON text, or the error that an archival node would give.
pub(super) type Answer = Result<String, Refusal>;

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
}

/// Whether JSON with decoded transactions spends coins and yet names no fee, as for a block that was put back.
pub(super) fn lacks_fees(json: &str) -> bool {
    !json.contains(r#""fee":"#) && json.contains(r#""scriptSig":"#)
}

pub(super) struct Renderer {
    history: History,
    dialects: Dialects,
    renderings: Semaphore,
}

impl Renderer {
    pub(super) fn new(history: History) -> Self {
        Self { history, dialects: Dialects::default(), renderings: Semaphore::new(MAX_RENDERINGS) }
    }

    async fn header(&self, hash: BlockHash) -> Result<Object, Miss> {
        Ok(self.history.node().rpc().call(Method::GetBlockHeader, json!([hash.to_string()])).await?)
    }

    /// The block, and if `with_spent` what it spends, unless that was never archived.
    async fn records(&self, hash: BlockHash, with_spent: bool) -> Result<(bytes::Bytes, Option<bytes::Bytes>), Miss> {
        if with_spent {
            self.history.block_with_spent(hash).await
        } else {
            Ok((self.history.record(RecordKind::Block, hash).await?, None))
        }
    }

    pub(super) async fn block(&self, hash: BlockHash, detail: Detail) -> Result<String, Miss> {
        let (bytes, spent) = self.records(hash, detail >= Detail::Transactions).await?;
        if detail == Detail::Hex {
            return Ok(json::hex_text(&bytes));
        }
        let block = Block::parse(&bytes)?;
        let mut object = self.header(hash).await?.with("strippedsize", block.stripped_len());
        object = object.with("size", bytes.len()).with("weight", block.weight());
        if self.dialects.of(self.history.node()).await?.has_coinbase_summary {
            object.set("coinbase_tx", coinbase_summary(&block.txs[0]));
        }
        if detail == Detail::Txids {
            let txids: Vec<_> = block.txs.iter().map(|tx| hash_to_hex(tx.txid())).collect();
            return Ok(json::text(&object.with("tx", txids)));
        }
        let _turn = self.renderings.acquire().await;
        let mut txs = Vec::with_capacity(block.txs.len());
        for chunk in pair(&block, spent.as_deref())?.chunks(TXS_PER_REQUEST) {
            txs.extend(self.transactions(chunk, detail == Detail::Prevouts).await?.iter().map(raw));
        }
        object.set("tx", txs);
        Ok(json::text(&object))
    }

    pub(super) async fn transaction(&self, txid: Hash, hash: BlockHash, verbosity: i64) -> Result<Answer, Miss> {
        let (bytes, spent) = self.records(hash, verbosity >= 2).await?;
        let block = Block::parse(&bytes)?;
        let Some(found) = pair(&block, spent.as_deref())?.into_iter().find(|(tx, _)| tx.txid() == txid) else {
            let message =
                "No such transaction found in the provided block. Use gettransaction for wallet transactions.";
            return Ok(Err(Refusal::new(code::NOT_FOUND, message)));
        };
        if verbosity <= 0 {
            return Ok(Ok(json::hex_text(found.0.raw)));
        }
        let place = self.history.place(hash).await?;
        let is_active = place.confirmations > 0;
        let mut object = Object::default().with("in_active_chain", is_active);
        object.0.extend(self.transactions(&[found], true).await?.into_iter().flat_map(|decoded| decoded.0));
        object = object.with("blockhash", hash.to_string()).with("confirmations", place.confirmations.max(0));
        if is_active {
            object = object.with("time", place.time).with("blocktime", place.time);
        }
        Ok(Ok(json::text(&object)))
    }

    pub(super) async fn proof(&self, wanted: &BTreeSet<Hash>, hash: BlockHash) -> Result<Answer, Miss> {
        let bytes = self.history.record(RecordKind::Block, hash).await?;
        let block = Block::parse(&bytes)?;
        let txids: Vec<_> = block.txs.iter().map(|tx| bitcoin::Txid::from_byte_array(tx.txid())).collect();
        let matches: Vec<bool> = txids.iter().map(|txid| wanted.contains(txid.as_byte_array())).collect();
        if matches.iter().filter(|is_match| **is_match).count() != wanted.len() {
            return Ok(Err(Refusal::new(
                code::NOT_FOUND,
                "Not all transactions found in specified or retrieved block",
            )));
        }
        let tree =
            bitcoin::consensus::serialize(&bitcoin::merkle_tree::PartialMerkleTree::from_txids(&txids, &matches));
        Ok(Ok(json::hex_text(&[&block.header[..], &tree].concat())))
    }

    pub(super) async fn stats(&self, hash: BlockHash, selected: &BTreeSet<String>) -> Result<Answer, Miss> {
        let (bytes, spent) = self.history.block_with_spent(hash).await?;
        let block = Block::parse(&bytes)?;
        if spent.is_none() && block.txs.len() > 1 {
            return Err(Miss::NotArchived(format!("the outputs that {hash} spends are not archived")));
        }
        let (header, dialect) = (self.header(hash).await?, self.dialects.of(self.history.node()).await?);
        let context = Context::new(&header, dialect).ok_or(Miss::Unknown)?;
        let all = stats::of_block(&pair(&block, spent.as_deref())?, &context);
        if selected.is_empty() {
            return Ok(Ok(json::text(&all)));
        }
        let chosen = selected.iter().try_fold(Object::default(), |chosen, name| match all.get(name) {
            Some(value) => Ok(chosen.with(name, value)),
            None => Err(Refusal::new(code::INVALID_PARAMETER, format!("Invalid selected statistic '{name}'"))),
        });
        Ok(chosen.map(|chosen| json::text(&chosen)))
    }

    pub(super) async fn spent(&self, hash: BlockHash) -> Result<String, Miss> {
        let record = self.history.record(RecordKind::Spent, hash).await?;
        let _turn = self.renderings.acquire().await;
        let mut lists = Vec::new();
        for chunk in spent::parse(&record)?.chunks(TXS_PER_REQUEST) {
            lists.extend(self.outputs(chunk.iter().copied()).await?.iter().map(raw));
        }
        Ok(json::text(&lists))
    }

    async fn transactions(&self, txs: &[Spender<'_>], with_prevouts: bool) -> Result<Vec<Object>, Miss> {
        let hexes: Vec<String> = txs.iter().map(|(tx, _)| const_hex::encode(tx.raw)).collect();
        let params: Vec<_> = hexes.iter().map(|hex| json!([hex, true])).collect();
        let mut objects: Vec<Object> = self.history.node().rpc().batch(Method::DecodeRawTransaction, params).await?;
        let lists: Vec<Outputs> = txs.iter().filter_map(|(_, spent)| spent.filter(|_| with_prevouts)).collect();
        let mut prevouts = self.outputs(lists).await?.into_iter();
        for ((object, (tx, spent)), hex) in objects.iter_mut().zip(txs).zip(hexes) {
            if let Some(spent) = spent {
                if let Some(prevouts) = prevouts.next() {
                    let mut inputs: Vec<Object> = object.parse("vin").unwrap_or_default();
                    for (input, prevout) in inputs.iter_mut().zip(prevouts) {
                        input.insert_before("sequence", "prevout", prevout);
                    }
                    object.set("vin", inputs);
                }
                object.set("fee", amount_to_json(spent.satoshis().saturating_sub(tx.outputs().satoshis())));
            }
            object.set("hex", hex);
        }
        Ok(objects)
    }

    /// Has the node describe each list of outputs, by wrapping it in a transaction of its own.
    async fn outputs<'a>(&self, lists: impl IntoIterator<Item = Outputs<'a>>) -> Result<Vec<Vec<Described>>, Miss> {
        #[derive(Deserialize)]
        struct Decoded {
            vout: Vec<Described>,
        }
        let wrap = |list: Outputs| [&[2, 0, 0, 0, 1][..], &NO_OUTPOINT, &[0; 5], list.raw(), &[0; 4]].concat();
        let params: Vec<_> = lists.into_iter().map(|list| json!([const_hex::encode(wrap(list)), true])).collect();
        let decoded: Vec<Decoded> = self.history.node().rpc().batch(Method::DecodeRawTransaction, params).await?;
        Ok(decoded.into_iter().map(|decoded| decoded.vout).collect())
    }
}

/// An output as the node describes it.
#[derive(Deserialize, serde::Serialize)]
struct Described {
    value: Raw,
    #[serde(rename = "scriptPubKey")]
    script: Raw,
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
