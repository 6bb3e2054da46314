//! The calls that pruning can affect, and their answers from the archive.

use std::collections::BTreeSet;

use tfr::{BlockHash, Height};

use super::envelope::Envelope;
use super::indexed::IndexedQuestion;
use super::searches::Search;
use super::wallets;
use crate::call::Call;
use crate::gateway::budget::RECORD_LEN;
use crate::gateway::caller::Caller;
use crate::gateway::history::{Miss, Room};
use crate::gateway::mender::Mender;
use crate::gateway::render::{Answer, Detail, TRANSACTION_JSON_NEED, lacks_fees};
use crate::node::rpc::{Refusal, code};
use crate::wire::{Hash, hash_from_hex, parse_block_hash};

/// Parsing takes many times a call's length. This is twice a proof of every transaction in the fullest block.
const MAX_CALL_LEN: usize = 2 << 20;
/// There are fewer statistics, so a longer list has its first wrong name among these.
const MAX_STATISTICS: usize = 64;

/// How Core says that it lacks a block. The last two come when it prunes the block in the middle of the call.
const NO_BLOCK: [&str; 5] = [
    "Block not available",
    "Block not available (pruned data)",
    "Block not available (not fully downloaded)",
    "Block not found on disk",
    "Can't read block from disk",
];

pub(super) fn lacks_block(refusal: &Refusal) -> bool {
    [code::MISC, code::INTERNAL].contains(&refusal.code) && NO_BLOCK.contains(&refusal.message.as_str())
}

/// It lacks a block, or the outputs that one spends.
pub(super) fn lacks_data(refusal @ Refusal { code, message }: &Refusal) -> bool {
    let about_undo = message.starts_with("Undo data") || message.starts_with("Can't read undo data");
    lacks_block(refusal) || ([code::MISC, code::INTERNAL].contains(code) && about_undo)
}

/// The node has accepted its parameters by the time that we use them.
pub(super) enum Question {
    Block { hash: BlockHash, detail: Detail },
    Transaction { txid: Hash, block: BlockHash, verbosity: i64 },
    Proof { txids: BTreeSet<Hash>, block: BlockHash },
    Stats { block: BlockName, selected: BTreeSet<String> },
    ChainInfo,
    NetworkInfo,
    WalletInfo,
    Indexed(IndexedQuestion),
    Search(Search),
}

pub(super) enum BlockName {
    Height(Height),
    Hash(BlockHash),
}

impl Question {
    pub(super) fn of(call: &[u8], mender: &Mender) -> Option<Self> {
        if call.len() > MAX_CALL_LEN {
            return IndexedQuestion::of_long_call(call, mender).map(Self::Indexed);
        }
        let call = Call::parse(str::from_utf8(call).ok()?)?;
        Some(match call.method().as_str() {
            "getblock" => Self::Block { hash: call.block_hash(0)?, detail: Detail::of_verbosity(call.verbosity(1)) },
            "getrawtransaction" => {
                let txid = hash_from_hex(&call.param::<String>(0, &["txid"])?)?;
                match call.block_hash(2) {
                    Some(block) => Self::Transaction { txid, block, verbosity: call.verbosity(0) },
                    None => Self::Indexed(IndexedQuestion::transaction(&call, txid, mender)?),
                }
            }
            "gettxoutproof" => {
                let txids = call.param::<Vec<String>>(0, &["txids"])?;
                let txids = txids.iter().map(|id| hash_from_hex(id)).collect::<Option<_>>()?;
                match call.block_hash(1) {
                    Some(block) => Self::Proof { txids, block },
                    None => Self::Indexed(IndexedQuestion::Proof { txids }),
                }
            }
            "getblockstats" => {
                let block = match call.param(0, &["hash_or_height"]) {
                    Some(height) => BlockName::Height(height),
                    None => BlockName::Hash(parse_block_hash(&call.param::<String>(0, &["hash_or_height"])?)?),
                };
                let selected: BTreeSet<String> = call.param(1, &["stats"]).unwrap_or_default();
                Self::Stats { block, selected: selected.into_iter().take(MAX_STATISTICS).collect() }
            }
            "getblockchaininfo" if mender.archival.is_some() => Self::ChainInfo,
            "getnetworkinfo" if mender.archival.is_some() => Self::NetworkInfo,
            "getwalletinfo" if mender.wallets.is_some() => Self::WalletInfo,
            "getblockfilter" | "scanblocks" | "getdescriptoractivity" => Self::Search(Search::of(call)?),
            _ => Self::Indexed(IndexedQuestion::of(call, mender)?),
        })
    }

    /// Whether the node can succeed and still not answer as an archival node would.
    pub(super) fn may_succeed_in_part(&self) -> bool {
        match self {
            Self::Block { detail, .. } => *detail >= Detail::Transactions,
            Self::Transaction { verbosity, .. } => *verbosity >= 2,
            Self::Proof { .. } | Self::Stats { .. } => false,
            Self::ChainInfo | Self::NetworkInfo | Self::WalletInfo => true,
            Self::Search(_) => false,
            Self::Indexed(_) => self.has_misleading_result(),
        }
    }

    /// Whether an error is better than the node's success, where that cannot be mended.
    pub(super) fn has_misleading_result(&self) -> bool {
        matches!(self, Self::WalletInfo) || matches!(self, Self::Indexed(question) if question.has_misleading_result())
    }

    pub(super) fn is_left_open_by(&self, reply: &Envelope, mender: &Mender) -> bool {
        match (self, &reply.error) {
            (Self::Indexed(question), _) => question.is_left_open_by(reply, mender),
            (Self::Search(search), _) => search.is_left_open_by(reply, mender),
            (Self::ChainInfo | Self::NetworkInfo | Self::WalletInfo, error) => error.is_none(),
            (_, None) => self.may_succeed_in_part() && reply.result.is_some_and(|result| lacks_fees(result.get())),
            (_, Some(refusal)) => lacks_data(refusal),
        }
    }

    /// The memory to reserve for its answer.
    pub(super) fn need(&self) -> usize {
        match self {
            Self::Block { detail, .. } => detail.need(),
            Self::Transaction { verbosity: 1.., .. } => TRANSACTION_JSON_NEED,
            Self::Transaction { .. } | Self::Proof { .. } => RECORD_LEN,
            Self::Stats { .. } => 2 * RECORD_LEN,
            Self::ChainInfo | Self::NetworkInfo | Self::WalletInfo => 0,
            Self::Search(search) => search.need(),
            Self::Indexed(question) => question.need(),
        }
    }

    /// What an archival node would have said in place of `reply`.
    pub(super) async fn answer(
        &self,
        mender: &Mender,
        caller: &Caller,
        reply: &[u8],
        room: Room,
    ) -> Result<Answer, Miss> {
        let renderer = &mender.renderer;
        match self {
            Self::Block { hash, detail } => renderer.block(*hash, *detail, room).await.map(Ok),
            Self::Transaction { txid, block, verbosity } => renderer.transaction(*txid, *block, *verbosity, room).await,
            Self::Proof { txids, block } => renderer.proof(txids, *block).await,
            Self::Stats { block: BlockName::Hash(hash), selected } => renderer.stats(*hash, selected, room).await,
            Self::Stats { block: BlockName::Height(height), selected } => {
                renderer.stats(mender.history.hash_at(*height).await?, selected, room).await
            }
            Self::Indexed(question) => question.answer(mender, caller, reply, room).await,
            Self::Search(search) => search.answer(mender, caller, reply, room).await,
            Self::ChainInfo | Self::NetworkInfo | Self::WalletInfo => {
                let info = Envelope::of(reply).result.ok_or(Miss::Unknown)?.get().as_bytes();
                let mended = match (self, &mender.archival, &mender.wallets) {
                    (Self::ChainInfo, Some(archival), _) => archival.chain_info(info).await,
                    (Self::NetworkInfo, Some(archival), _) => archival.network_info(info).await,
                    (Self::WalletInfo, _, Some(jobs)) => wallets::with_scanning(jobs, info).await,
                    _ => None,
                };
                mended.map(Ok).ok_or(Miss::Unknown)
            }
        }
    }
}
