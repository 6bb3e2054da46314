//! Finding transactions through the indexes. An index only names candidates, and the block decides.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use bytes::Bytes;
use overlay::{Candidate, Candidates, Lookup, LookupScope};
use serde_json::json;
use tfr::index::{IndexKind, Key};
use tfr::{BlockHash, Height};

use super::history::{History, Miss};
use crate::block::{Block, NO_OUTPOINT, Tx};
use crate::wire::{Hash, parse_block_hash};
use crate::{Method, keys};

/// How often to start over when the best chain changes under a search.
const ATTEMPTS: usize = 3;
/// One may be a false candidate, and its target turn up elsewhere. With more, the group is down.
const MAX_UNREAD_BLOCKS: usize = 1;
const MAX_FOUND_BYTES: usize = 8 << 20;

/// What is looked for: a transaction, or the one that spends an outpoint.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Target {
    Transaction(Hash),
    SpenderOf([u8; 36]),
}

impl Target {
    fn key(&self) -> Key {
        match self {
            Self::Transaction(txid) => keys::of_txid(txid),
            Self::SpenderOf(outpoint) => keys::of_outpoint(outpoint),
        }
    }
}

/// How a search goes.
#[derive(Clone, Copy)]
pub(super) struct Search {
    kind: IndexKind,
    with_stale: bool,
    with_bytes: bool,
}

impl Search {
    /// As Core's txindex, which also has the blocks that a reorganisation has dropped.
    pub(super) const TRANSACTIONS: Self = Self { kind: IndexKind::Transactions, with_stale: true, with_bytes: true };
    /// Only which block of the best chain has them.
    pub(super) const BLOCKS: Self = Self { with_stale: false, with_bytes: false, ..Self::TRANSACTIONS };

    pub(super) fn spenders(with_bytes: bool) -> Self {
        Self { kind: IndexKind::Spenders, with_stale: false, with_bytes }
    }
}

#[derive(Clone)]
pub(super) struct Hit {
    pub txid: Hash,
    /// Empty unless they were asked for.
    pub bytes: Bytes,
    pub block: BlockHash,
    /// Its number in the block.
    pub position: usize,
}

pub(super) struct Findings {
    pub hits: HashMap<Target, Hit>,
    /// What was not found is in no block of the best chain.
    pub is_final: bool,
}

/// Where a spent output was made.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub height: Height,
    pub is_coinbase: bool,
}

#[derive(Clone)]
pub(super) struct Finder {
    history: History,
}

impl Finder {
    pub(super) fn new(history: History) -> Self {
        Self { history }
    }

    pub(super) fn keeps(&self, kind: IndexKind) -> bool {
        self.history.archive().keeps_index(kind)
    }

    /// Whether the node has this index itself, as while an operator moves over. Its "not found" is then final.
    pub(super) async fn is_kept_by_node(&self, kind: IndexKind) -> bool {
        self.history.node().index(kind.name()).await == Ok(Some(true))
    }

    async fn best_block(&self) -> Result<BlockHash, Miss> {
        let hash: String = self.history.node().rpc().call(Method::GetBestBlockHash, json!([])).await?;
        parse_block_hash(&hash).ok_or_else(|| Miss::Unavailable("the node's getbestblockhash gave no hash".to_owned()))
    }

    /// The index's answer for the node's chain as it is now.
    pub(super) async fn candidates(&self, kind: IndexKind, keys: Vec<Key>) -> Result<Candidates, Miss> {
        let scope = LookupScope::ToTip(self.best_block().await?);
        Ok(self.history.archive().look_up(Lookup::new(kind, keys, scope)).await?)
    }

    /// `None` only if the chain does not have it.
    pub(super) async fn transaction(&self, search: Search, txid: Hash) -> Result<Option<Hit>, Miss> {
        let Findings { hits, is_final } = self.find(search, &[Target::Transaction(txid)]).await?;
        if hits.is_empty() && !is_final && !self.is_kept_by_node(search.kind).await {
            return Err(Miss::Unavailable("the txindex is still being built; see `gcblock status`".to_owned()));
        }
        Ok(hits.into_values().next())
    }

    /// A target that some unreadable block may hold is an error, and never a mere absence.
    pub(super) async fn find(&self, search: Search, targets: &[Target]) -> Result<Findings, Miss> {
        for _ in 0..ATTEMPTS {
            let candidates = self.candidates(search.kind, targets.iter().map(Target::key).collect()).await?;
            let mut blocks = BTreeMap::<_, Vec<Target>>::new();
            for (target, of_key) in targets.iter().zip(&candidates.of_keys) {
                for it in of_key.iter().filter(|it| search.with_stale || !it.is_stale) {
                    blocks.entry((it.is_stale, Reverse(it.height), it.hash)).or_default().push(*target);
                }
            }
            let (mut hits, mut unread, mut went_by_height) = (HashMap::new(), Vec::new(), false);
            let mut failures = 0;
            for ((is_stale, Reverse(height), hash), mut wanted) in blocks {
                // A stale block has the last word only if every other has been read.
                let is_open = |target: &Target| !is_stale || unread.iter().all(|(doubtful, _)| doubtful != target);
                wanted.retain(|target| !hits.contains_key(target) && is_open(target));
                match self.examine(search, (height, hash), &wanted, &mut hits).await {
                    Err(Miss::TooMany) => return Err(Miss::TooMany),
                    // Nobody keeps a stale block for ever.
                    Err(Miss::NotArchived(_) | Miss::Unknown) if is_stale => {}
                    Err(miss) if failures == MAX_UNREAD_BLOCKS => return Err(Miss::Unavailable(miss.to_string())),
                    Err(miss) => {
                        failures += 1;
                        unread.extend(wanted.iter().map(|target| (*target, miss.clone())));
                    }
                    Ok(()) => {}
                }
                went_by_height |= hash.is_none() && wanted.iter().any(|target| !hits.contains_key(target));
            }
            // An index that is still being built does not wait to hear of a reorganisation.
            if let Some(tip) = candidates.tip.filter(|_| went_by_height || !candidates.is_whole)
                && self.history.place(tip).await?.confirmations < 1
            {
                continue;
            }
            return match unread.into_iter().find(|(target, _)| !hits.contains_key(target)) {
                Some((_, miss)) => Err(Miss::Unavailable(miss.to_string())),
                None => Ok(Findings { hits, is_final: candidates.is_whole }),
            };
        }
        Err(Miss::Unavailable("the node's chain keeps changing".to_owned()))
    }

    /// Adds to `hits` those of `wanted` that one block has.
    async fn examine(
        &self,
        search: Search,
        (height, hash): (Height, Option<BlockHash>),
        wanted: &[Target],
        hits: &mut HashMap<Target, Hit>,
    ) -> Result<(), Miss> {
        if wanted.is_empty() {
            return Ok(());
        }
        let hash = if let Some(hash) = hash { hash } else { self.history.hash_at(height).await? };
        let bytes = self.history.any_block(hash).await?;
        let (block, mut left): (_, HashSet<_>) = (Block::parse(&bytes)?, wanted.iter().copied().collect());
        let mut held: usize = hits.values().map(|hit| hit.bytes.len()).sum();
        for (position, tx) in block.txs.iter().enumerate() {
            let found: Vec<_> = targets_in(search.kind, tx).into_iter().filter(|target| left.remove(target)).collect();
            if found.is_empty() {
                continue;
            }
            let bytes = Bytes::copy_from_slice(if search.with_bytes { tx.raw } else { &[] });
            held += found.len() * bytes.len();
            if held > MAX_FOUND_BYTES {
                return Err(Miss::TooMany);
            }
            let hit = Hit { txid: tx.txid(), bytes, block: hash, position };
            hits.extend(found.into_iter().map(|target| (target, hit.clone())));
            if left.is_empty() {
                return Ok(());
            }
        }
        Ok(())
    }

    /// Where the transactions are whose outputs `txs` spend, which are in the best chain's block at `height`. It is
    /// empty unless the index has every block up to there.
    pub(super) async fn origins(&self, txs: &[Tx<'_>], height: Height) -> Result<HashMap<Hash, Origin>, Miss> {
        // The index need not be asked for those of the same block.
        let here = Origin { height, is_coinbase: false };
        let mut origins: HashMap<_, _> = txs.iter().map(|tx| (tx.txid(), here)).collect();
        let spent = txs.iter().flat_map(Tx::inputs).map(|input| input.spends().0);
        let mut txids: Vec<_> = spent.filter(|txid| !origins.contains_key(txid)).collect();
        txids.sort_unstable();
        txids.dedup();
        let keys = txids.iter().map(keys::of_txid).collect();
        let lookup = Lookup::new(IndexKind::Transactions, keys, LookupScope::ToHeight(height));
        let candidates = self.history.archive().look_up(lookup).await?;
        if !candidates.is_whole {
            return Ok(HashMap::new());
        }
        for (txid, candidates) in txids.into_iter().zip(&candidates.of_keys) {
            origins.extend(self.settle(txid, candidates).await?.map(|origin| (txid, origin)));
        }
        Ok(origins)
    }

    /// The transaction is known to exist, so the last candidate left is right without its block.
    async fn settle(&self, txid: Hash, candidates: &[Candidate]) -> Result<Option<Origin>, Miss> {
        let (target, mut hits) = (Target::Transaction(txid), HashMap::new());
        let mut blocks = candidates.chunk_by(|a, b| a.height == b.height).peekable();
        while let Some(same_block) = blocks.next() {
            let Candidate { height, hash, is_coinbase, .. } = same_block[0];
            if same_block.len() == 1 && blocks.peek().is_none() {
                return Ok(Some(Origin { height, is_coinbase }));
            }
            match self.examine(Search::BLOCKS, (height, hash), &[target], &mut hits).await {
                // Waiting would not help, and the rest of the reply is still of use.
                Err(Miss::NotArchived(_)) => break,
                outcome => outcome?,
            }
            if let Some(hit) = hits.get(&target) {
                return Ok(Some(Origin { height, is_coinbase: hit.position == 0 }));
            }
        }
        Ok(None)
    }
}

fn targets_in(kind: IndexKind, tx: &Tx) -> Vec<Target> {
    if kind == IndexKind::Transactions {
        return vec![Target::Transaction(tx.txid())];
    }
    tx.inputs().map(|input| *input.outpoint).filter(|it| *it != NO_OUTPOINT).map(Target::SpenderOf).collect()
}
