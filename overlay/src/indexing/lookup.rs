//! Looking keys up, and saying whether the answer is the whole truth.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt as _, TryStreamExt as _, stream};
use tfr::index::{IndexKind, Key, Posting};
use tfr::{BlockHash, Height, Heights};

use super::filter_reading::read_filters;
use super::follower::{Follower, Look};
use super::upkeep::give_up_if_damaged;
use crate::context::Context;
use crate::index::{Coverage, IndexError, Run};
use crate::node::NodeClient;
use crate::ports::{Candidate, Candidates, FilterPart, Lookup, LookupScope, ReadError};

/// How long a look-up waits for an index that was whole a moment ago, as Core waits for its own.
const PATIENCE: Duration = Duration::from_secs(5);
/// A look-up starts again when a run turns out damaged or replaced.
const MAX_ATTEMPTS: usize = 4;
/// A job searches as many runs as take this many buckets, or one.
const BUCKETS_A_JOB: usize = 8192;

pub(crate) struct IndexReader {
    context: Arc<Context>,
    node_client: Arc<NodeClient>,
    follower: Arc<Follower>,
    /// For each kind: a wait for it has run out, so none waits again until it has been whole.
    is_far_behind: [AtomicBool; IndexKind::ALL.len()],
}

impl IndexReader {
    pub(crate) fn new(context: &Arc<Context>, node_client: &Arc<NodeClient>, follower: &Arc<Follower>) -> Self {
        Self {
            context: context.clone(),
            node_client: node_client.clone(),
            follower: follower.clone(),
            is_far_behind: Default::default(),
        }
    }

    pub(crate) async fn look_up(&self, Lookup { kind, keys, scope }: Lookup) -> Result<Candidates, ReadError> {
        if !self.context.index.kinds.contains(&kind) {
            return Err(ReadError::NotArchived(format!("there is no {}", kind.name())));
        }
        let mut why = String::new();
        for _ in 0..MAX_ATTEMPTS {
            let (coverage, is_whole) = self.coverage_for(kind, scope).await;
            let Some(coverage) = coverage else {
                return Ok(Candidates { of_keys: vec![Vec::new(); keys.len()], ..Candidates::default() });
            };
            let (tip, indexed_to) = (Some(coverage.tip.hash), coverage.reach(kind).indexed_to);
            match self.search(&coverage, kind, &keys, scope).await {
                Ok(of_keys) => return Ok(Candidates { of_keys, is_whole, tip, indexed_to }),
                Err((run, error)) => {
                    give_up_if_damaged(&self.context, &run, &error).await;
                    why = error.to_string();
                }
            }
        }
        Err(ReadError::Unavailable(format!("a run of the {} failed: {why}", kind.name())))
    }

    /// In several jobs, so that a long search uses every core, and ends when its client has gone. Each job has all the
    /// keys, since those that share a bucket share its cost.
    async fn search(&self, coverage: &Arc<Coverage>, kind: IndexKind, keys: &[Key], scope: LookupScope) -> Found {
        let keys: Arc<[Key]> = keys.into();
        let runs: Vec<_> =
            coverage.runs(kind).filter(|run| run.head().heights.first() <= top(scope)).cloned().collect();
        let job = |runs: &[Arc<Run>]| {
            let (runs, keys) = (runs.to_vec(), keys.clone());
            self.context.offload(move || search_runs(&runs, &keys))
        };
        let jobs: Vec<_> = runs.chunks(BUCKETS_A_JOB.div_ceil(keys.len().max(1))).map(job).collect();
        let in_runs = stream::iter(jobs).buffered(self.context.host.threads().max(1)).try_concat().await?;
        let coverage = coverage.clone();
        Ok(self.context.offload(move || candidates(&coverage, kind, &keys, scope, in_runs)).await)
    }

    pub(crate) async fn block_filters(&self, heights: Heights, part: FilterPart) -> Result<Vec<Bytes>, ReadError> {
        if !self.context.index.kinds.contains(&IndexKind::Filters) {
            return Ok(Vec::new());
        }
        let (mut scope, mut why) = (LookupScope::ToHeight(heights.last()), String::new());
        for _ in 0..MAX_ATTEMPTS {
            let Some(coverage) = self.coverage_for(IndexKind::Filters, scope).await.0 else { return Ok(Vec::new()) };
            match read_filters(&self.context, &self.node_client, &coverage, (heights, part)).await {
                Ok(items) => return Ok(items),
                Err(error) => why = error.to_string(),
            }
            // No block has this hash, so the node is looked at anew.
            scope = LookupScope::ToTip(BlockHash::default());
        }
        Err(ReadError::Unavailable(format!("the filter index cannot be read: {why}")))
    }

    /// With whether it has every block in `scope`. It is waited for, unless that is known to be in vain.
    async fn coverage_for(&self, kind: IndexKind, scope: LookupScope) -> (Option<Arc<Coverage>>, bool) {
        let (index, is_far_behind) = (&self.context.index, &self.is_far_behind[kind as usize]);
        let (mut changes, deadline) = (index.changed.listen(), self.context.uptime() + PATIENCE);
        let mut look = None;
        loop {
            // Before the coverage is taken, which is then at least as new.
            let has_looked = look.as_ref().is_some_and(Look::is_done);
            let coverage = index.coverage();
            let is_whole = coverage.as_ref().is_some_and(|coverage| match scope {
                LookupScope::ToTip(tip) => coverage.reach(kind).is_whole && (coverage.tip.hash == tip || has_looked),
                LookupScope::ToHeight(height) => coverage.reach(kind).indexed_to >= Some(height),
            });
            if coverage.as_ref().is_some_and(|coverage| coverage.reach(kind).is_whole) {
                is_far_behind.store(false, Ordering::Relaxed);
            }
            let time_left = deadline.saturating_sub(self.context.uptime());
            let is_stuck = || {
                let has_gaps = coverage.as_ref().is_none_or(|coverage| !coverage.gaps(kind).is_empty());
                index.is_failing(kind) && (has_gaps || self.follower.trouble().is_some())
            };
            if is_whole || is_far_behind.load(Ordering::Relaxed) || is_stuck() {
                return (coverage, is_whole);
            }
            if time_left.is_zero() {
                is_far_behind.store(true, Ordering::Relaxed);
                return (coverage, false);
            }
            look.get_or_insert_with(|| self.follower.ask_for_look());
            changes.raised_or(time_left).await;
        }
    }
}

type Failure = (Arc<Run>, IndexError);
type Found = Result<Vec<Vec<Candidate>>, Failure>;

fn top(scope: LookupScope) -> Height {
    match scope {
        LookupScope::ToHeight(height) => height,
        LookupScope::ToTip(_) => Height(u32::MAX),
    }
}

/// No match ends the search: a short run also matches strangers, and only the other runs can show that it has.
fn search_runs(runs: &[Arc<Run>], keys: &[Key]) -> Result<Vec<(usize, Posting)>, Failure> {
    let mut found = Vec::new();
    for run in runs {
        found.extend(run.find(keys).map_err(|error| (run.clone(), error))?);
    }
    Ok(found)
}

/// For each key, what the runs have and what the blocks in memory have.
fn candidates(
    coverage: &Coverage,
    kind: IndexKind,
    keys: &[Key],
    scope: LookupScope,
    in_runs: Vec<(usize, Posting)>,
) -> Vec<Vec<Candidate>> {
    // Core's spender index forgets a stale block, and its txindex does not.
    let with_stale = kind == IndexKind::Transactions && matches!(scope, LookupScope::ToTip(_));
    let candidate = |Posting { height, is_coinbase, .. }, hash: Option<BlockHash>, is_stale| Candidate {
        height,
        hash,
        is_coinbase,
        is_stale,
    };
    let mut found = vec![Vec::new(); keys.len()];
    for (number, posting) in in_runs {
        found[number].push(candidate(posting, None, false));
    }
    for (&key, found) in keys.iter().zip(&mut found) {
        for block in coverage.recent.range(..=top(scope)).map(|(_, block)| block) {
            found.extend(block.find(kind, key).map(|posting| candidate(posting, Some(block.link.hash), false)));
        }
        found.retain(|candidate| candidate.height <= top(scope));
        found.sort_by_key(|it| (Reverse(it.height), it.is_coinbase, Reverse(it.hash)));
        found.dedup_by_key(|it| (it.height, it.is_coinbase));
        for block in coverage.stale.iter().filter(|_| with_stale) {
            found.extend(block.find(kind, key).map(|posting| candidate(posting, Some(block.link.hash), true)));
        }
    }
    found
}
