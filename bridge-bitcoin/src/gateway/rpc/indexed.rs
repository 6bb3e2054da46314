//! The calls that an archival node answers from its indexes, and their answers from ours.

use std::collections::BTreeSet;

use data_encoding::BASE64;
use serde_json::json;
use serde_json::value::RawValue;
use tfr::index::IndexKind;

use super::envelope::Envelope;
use super::question::lacks_block;
use crate::block::Tx;
use crate::call::Call;
use crate::gateway::budget::RECORD_LEN;
use crate::gateway::caller::Caller;
use crate::gateway::content::Content;
use crate::gateway::finder::{Hit, Search, Target};
use crate::gateway::history::{Miss, Room};
use crate::gateway::mender::Mender;
use crate::gateway::render::{Answer, BLOCK_JSON_NEED, TRANSACTION_JSON_NEED, lacks_fees};
use crate::gateway::unspent;
use crate::json::{Object, Raw, raw};
use crate::node::rpc::{Refusal, code};
use crate::psbt;
use crate::wire::{Cursor, Hash, hash_from_hex, hash_to_hex};

/// Core's words, which clients go by.
const NO_TXINDEX: &str = "No such mempool transaction. Use -txindex";
const NOT_INDEXED_YET: &str = "No such mempool transaction. Blockchain transactions are still in the process of being \
    indexed. Use gettransaction for wallet transactions.";
const NO_SUCH_TRANSACTION: &str =
    "No such mempool or blockchain transaction. Use gettransaction for wallet transactions.";
const NOT_IN_A_BLOCK: &str = "Transaction not yet in block";
const NO_SPENDER_INDEX: &str = "in mempool, and txospenderindex is unavailable.";
/// In Core's order. Its block filter indexes come last.
const INDEX_NAMES: [&str; 3] = ["txindex", "coinstatsindex", "txospenderindex"];
/// What a PSBT may grow to. The node's reply is a third longer, and has to fit the room for a transaction.
const MAX_PSBT_LEN: usize = 10 << 20;

pub(super) enum IndexedQuestion {
    Transaction {
        txid: Hash,
        verbosity: i64,
    },
    Proof {
        txids: BTreeSet<Hash>,
    },
    Spenders {
        outputs: Raw,
        with_transactions: bool,
    },
    /// A call for spenders that is too long to be read.
    TooManyOutputs,
    Psbt(Call),
    IndexInfo {
        name: String,
    },
}

impl IndexedQuestion {
    pub(super) fn transaction(call: &Call, txid: Hash, mender: &Mender) -> Option<Self> {
        mender.finder.keeps(IndexKind::Transactions).then(|| Self::Transaction { txid, verbosity: call.verbosity(0) })
    }

    /// The calls that name no block.
    pub(super) fn of(call: Call, mender: &Mender) -> Option<Self> {
        let keeps = |kind| mender.finder.keeps(kind);
        match call.method().as_str() {
            "gettxspendingprevout" if keeps(IndexKind::Spenders) => {
                let (outputs, with_transactions) = (call.param(0, &["outputs"])?, call.option(1, "return_spending_tx"));
                (!call.option(1, "mempool_only")).then_some(Self::Spenders { outputs, with_transactions })
            }
            "utxoupdatepsbt" | "descriptorprocesspsbt" if keeps(IndexKind::Transactions) => Some(Self::Psbt(call)),
            "getindexinfo" if IndexKind::ALL.iter().copied().any(keeps) => {
                Some(Self::IndexInfo { name: call.param(0, &["index_name"]).unwrap_or_default() })
            }
            _ => None,
        }
    }

    /// The node's own reply to this would say that spent outputs are unspent.
    pub(super) fn of_long_call(call: &[u8], mender: &Mender) -> Option<Self> {
        let is_for_spenders = || Call::method_of(call).is_some_and(|method| method == "gettxspendingprevout");
        (mender.finder.keeps(IndexKind::Spenders) && is_for_spenders()).then_some(Self::TooManyOutputs)
    }

    /// Whether the node's success, without its index, reads as a whole answer although it is none.
    pub(super) fn has_misleading_result(&self) -> bool {
        matches!(self, Self::Spenders { .. } | Self::TooManyOutputs | Self::Psbt(_) | Self::IndexInfo { .. })
    }

    pub(super) fn is_left_open_by(&self, reply: &Envelope, mender: &Mender) -> bool {
        let Some(refusal @ Refusal { code, message }) = &reply.error else {
            return reply.result.is_some() && self.has_misleading_result();
        };
        match self {
            Self::Transaction { .. } => *code == code::NOT_FOUND && message.starts_with(NO_TXINDEX),
            Self::Proof { .. } => {
                lacks_block(refusal) || (message == NOT_IN_A_BLOCK && mender.finder.keeps(IndexKind::Transactions))
            }
            Self::Spenders { .. } => message.ends_with(NO_SPENDER_INDEX),
            Self::TooManyOutputs | Self::Psbt(_) | Self::IndexInfo { .. } => false,
        }
    }

    /// The memory to reserve for its answer.
    pub(super) fn need(&self) -> usize {
        match self {
            Self::Transaction { verbosity: ..=0, .. } | Self::Proof { .. } => RECORD_LEN,
            Self::Transaction { .. } | Self::Spenders { with_transactions: false, .. } => TRANSACTION_JSON_NEED,
            Self::Spenders { .. } | Self::Psbt(_) => BLOCK_JSON_NEED,
            Self::TooManyOutputs | Self::IndexInfo { .. } => 0,
        }
    }

    pub(super) async fn answer(
        &self,
        mender: &Mender,
        caller: &Caller,
        reply: &[u8],
        room: Room,
    ) -> Result<Answer, Miss> {
        let reply = Envelope::of(reply);
        match self {
            Self::Transaction { txid, verbosity } => transaction(mender, caller, *txid, *verbosity, room).await,
            Self::Proof { txids } => proof(mender, txids, reply.error.as_ref().is_some_and(lacks_block)).await,
            Self::Spenders { outputs, with_transactions } => {
                let in_mempool = match reply.result {
                    Some(result) => Ok(result.to_owned()),
                    None => {
                        let options = json!({ "mempool_only": true, "return_spending_tx": with_transactions });
                        caller.call("gettxspendingprevout", (outputs, options)).await?
                    }
                };
                match in_mempool {
                    Ok(in_mempool) => spenders(mender, &in_mempool, *with_transactions, reply.result.is_some()).await,
                    Err(refusal) => Ok(Err(refusal)),
                }
            }
            Self::TooManyOutputs => {
                Ok(Err(Refusal::new(code::MISC, "This call is over 2 MiB: ask about fewer outputs at once")))
            }
            Self::Psbt(call) => with_previous_transactions(mender, caller, call).await,
            Self::IndexInfo { name } => index_info(mender, reply.result.ok_or(Miss::Unknown)?, name).await.map(Ok),
        }
    }
}

async fn transaction(mender: &Mender, caller: &Caller, txid: Hash, verbosity: i64, room: Room) -> Result<Answer, Miss> {
    let findings = mender.finder.find(Search::TRANSACTIONS, &[Target::Transaction(txid)]).await?;
    let Some(hit) = findings.hits.into_values().next() else {
        let message = if findings.is_final { NO_SUCH_TRANSACTION } else { NOT_INDEXED_YET };
        return Ok(Err(Refusal::new(code::NOT_FOUND, message)));
    };
    if verbosity >= 2
        && let Some(mut object) = with_the_nodes_prevouts(caller, &hit).await?
    {
        object.0.retain(|(key, _)| key != "in_active_chain");
        return Ok(Ok(Content::json(&object)));
    }
    mender.renderer.found_transaction(&hit, verbosity, room).await.map(Ok)
}

/// The newest blocks' spent outputs are in the node alone. `None` if it has pruned them.
async fn with_the_nodes_prevouts(caller: &Caller, hit: &Hit) -> Result<Option<Object>, Miss> {
    let reply = caller.call("getrawtransaction", (hash_to_hex(hit.txid), 2, hit.block.to_string())).await?;
    Ok(reply.ok().filter(|result| !lacks_fees(result.get())).and_then(|result| serde_json::from_str(result.get()).ok()))
}

/// With `is_unspent`, the node has found the block by an unspent output, and will not say which it is.
async fn proof(mender: &Mender, txids: &BTreeSet<Hash>, is_unspent: bool) -> Result<Answer, Miss> {
    let first = *txids.first().ok_or(Miss::Unknown)?;
    let mut by_index = Ok(None);
    if mender.finder.keeps(IndexKind::Transactions) {
        by_index = mender.finder.transaction(Search::BLOCKS, first).await;
    }
    let block = match by_index {
        Ok(Some(hit)) => hit.block,
        _ if is_unspent => unspent::block_of_any(&mender.history, txids).await?,
        absent => return Err(absent.err().unwrap_or(Miss::Unknown)),
    };
    mender.renderer.proof(txids, block).await
}

/// With `was_first_reply`, a node that has the index itself has consulted it.
async fn spenders(
    mender: &Mender,
    in_mempool: &RawValue,
    with_transactions: bool,
    was_first_reply: bool,
) -> Result<Answer, Miss> {
    let unreadable = || Miss::Unavailable("cannot read the node's answer to gettxspendingprevout".to_owned());
    let mut entries: Vec<Object> = serde_json::from_str(in_mempool.get()).map_err(|_| unreadable())?;
    let mut open = Vec::new();
    for entry in entries.iter_mut().filter(|entry| entry.get("spendingtxid").is_none()) {
        let txid = entry.parse::<String>("txid").and_then(|txid| hash_from_hex(&txid));
        let (txid, vout) = txid.zip(entry.parse::<u32>("vout")).ok_or_else(unreadable)?;
        let outpoint = [&txid[..], &vout.to_le_bytes()].concat().try_into().expect("an outpoint has 36 bytes");
        open.push((Target::SpenderOf(outpoint), format!("{}:{vout}", hash_to_hex(txid)), entry));
    }
    let targets: Vec<_> = open.iter().map(|(target, ..)| *target).collect();
    let findings = mender.finder.find(Search::spenders(with_transactions), &targets).await?;
    let is_final = findings.is_final || (was_first_reply && mender.finder.is_kept_by_node(IndexKind::Spenders).await);
    let mut hex_len = 0;
    for (target, name, entry) in open {
        match findings.hits.get(&target) {
            Some(hit) => {
                entry.set("spendingtxid", hash_to_hex(hit.txid));
                entry.set("blockhash", hit.block.to_string());
                // An outpoint may be asked about any number of times.
                hex_len += 2 * hit.bytes.len();
                if hex_len > TRANSACTION_JSON_NEED {
                    return Err(Miss::TooMany);
                }
                if with_transactions {
                    entry.set("spendingtx", const_hex::encode(&hit.bytes));
                }
            }
            None if is_final => {}
            None => {
                let message = format!("No spending tx for the outpoint {name} {NO_SPENDER_INDEX}");
                return Ok(Err(Refusal::new(code::MISC, message)));
            }
        }
    }
    Ok(Ok(Content::json(&entries)))
}

/// Has the node work on the PSBT again, with the transactions that its own index would have added.
async fn with_previous_transactions(mender: &Mender, caller: &Caller, call: &Call) -> Result<Answer, Miss> {
    let text: String = call.param(0, &["psbt"]).ok_or(Miss::Unknown)?;
    let bytes = BASE64.decode(text.as_bytes()).map_err(|_| Miss::Unknown)?;
    let inputs = psbt::bare_inputs(&bytes).ok_or(Miss::Unknown)?;
    let targets: Vec<_> = inputs.iter().map(|input| Target::Transaction(input.txid)).collect();
    let hits = mender.finder.find(Search::TRANSACTIONS, &targets).await?.hits;
    // The node would refuse to read a PSBT whose previous transaction lacks the output.
    let has_output =
        |tx: &[u8], vout| Tx::read(&mut Cursor(tx)).is_ok_and(|tx| tx.outputs().iter().count() > vout as usize);
    let previous =
        inputs.iter().zip(&targets).filter_map(|(input, target)| Some((*input, &hits.get(target)?.bytes[..])));
    let previous: Vec<_> = previous.collect();
    if bytes.len() + previous.iter().map(|(_, tx)| tx.len()).sum::<usize>() > MAX_PSBT_LEN {
        return Err(Miss::TooMany);
    }
    if previous.is_empty() {
        return Err(Miss::Unknown);
    }
    let fuller = psbt::with_previous(&bytes, previous.into_iter().filter(|(input, tx)| has_output(tx, input.vout)));
    let params = call.params_with_first("psbt", &BASE64.encode(&fuller)).ok_or(Miss::Unknown)?;
    Ok(caller.call(&call.method(), params).await?.map(|result| Content::json(&result)))
}

async fn index_info(mender: &Mender, of_node: &RawValue, name: &str) -> Result<Content, Miss> {
    let mut indexes: Object = serde_json::from_str(of_node.get()).map_err(|_| Miss::Unknown)?;
    for kind in IndexKind::ALL.iter().copied().filter(|&kind| mender.finder.keeps(kind)) {
        if indexes.get(kind.name()).is_none() && ["", kind.name()].contains(&name) {
            let state = mender.finder.candidates(kind, Vec::new()).await?;
            let summary =
                json!({ "synced": state.is_whole, "best_block_height": state.indexed_to.unwrap_or_default() });
            indexes.0.push((kind.name().to_owned(), raw(&summary)));
        }
    }
    indexes.0.sort_by_key(|(name, _)| INDEX_NAMES.iter().position(|known| known == name).unwrap_or(INDEX_NAMES.len()));
    Ok(Content::json(&indexes))
}
