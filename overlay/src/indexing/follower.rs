//! Following the node's tip: reading the newest blocks, and dropping what a reorganisation has undone.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tfr::index::IndexKind;
use tfr::{BlockHash, Height, Heights};

use super::sources::Sources;
use super::upkeep::{drop_superseded, tell_of_damage};
use crate::context::Context;
use crate::index::{Coverage, IndexError, Provenance, Tip};
use crate::node::NodeClient;
use crate::ports::Link;
use crate::runtime::{Signal, idle};

/// A look-up that finds the index behind does not wait for this.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

pub(crate) struct Follower {
    sources: Sources,
    wanted: Signal,
    /// How often readers have asked for a look at the node, and how many of those had asked before the last look began.
    asked: AtomicU64,
    answered: AtomicU64,
    waiting: AtomicU64,
    /// Why the last pass failed.
    trouble: Mutex<Option<String>>,
}

/// A reader's wait for the index to catch up.
pub(super) struct Look<'a> {
    follower: &'a Follower,
    ticket: u64,
}

impl Look<'_> {
    /// Whether the index's tip is one that the node gave after the wait began.
    pub(super) fn is_done(&self) -> bool {
        self.follower.answered.load(Ordering::SeqCst) >= self.ticket
    }
}

impl Drop for Look<'_> {
    fn drop(&mut self) {
        self.follower.waiting.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Follower {
    pub(crate) fn new(context: &Arc<Context>, node_client: &Arc<NodeClient>) -> Arc<Self> {
        let sources = Sources { context: context.clone(), node_client: node_client.clone(), archive: None };
        let (wanted, asked, answered, waiting, trouble) = Default::default();
        Arc::new(Self { sources, wanted, asked, answered, waiting, trouble })
    }

    /// The worker. A node on any other chain than `chain` is ignored.
    pub(crate) async fn run(&self, chain: Option<String>) {
        let mut wanted = self.wanted.listen();
        loop {
            let failure = self.follow(chain.as_deref()).await.err();
            let failure = failure.filter(|it| it.needs_a_warning());
            *self.trouble.lock() = failure.map(|error| error.to_string());
            idle(wanted.raised_or(POLL_INTERVAL)).await;
        }
    }

    pub(super) fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    /// Has the node looked at now.
    pub(super) fn ask_for_look(&self) -> Look<'_> {
        self.waiting.fetch_add(1, Ordering::SeqCst);
        let ticket = self.asked.fetch_add(1, Ordering::SeqCst) + 1;
        self.wanted.raise();
        Look { follower: self, ticket }
    }

    /// Whether a reader is waiting for the index.
    pub(super) fn is_awaited(&self) -> bool {
        self.waiting.load(Ordering::SeqCst) > 0
    }

    async fn follow(&self, chain: Option<&str>) -> Result<(), IndexError> {
        let Sources { context, node_client, .. } = &self.sources;
        let asked = self.asked.load(Ordering::SeqCst);
        let node = node_client.ask(context.chain.info()).await?;
        if chain.is_some_and(|chain| chain != node.chain) {
            return Err(IndexError::ChainMoved);
        }
        let open = Heights::new(context.chain.tiling(&node.chain).first_open(node.height), node.height);
        let open = open.expect("the tip is in no closed tile");
        let headers = self.sources.headers(open).await?;
        let links: Vec<_> = open.iter().zip(headers.iter().map(|header| context.chain.link(header))).collect();
        let tip = links.last().map(|&(height, link)| Tip { height, hash: link.hash }).ok_or(IndexError::ChainMoved)?;
        let stored = match context.index.coverage().filter(|coverage| coverage.chain == node.chain) {
            Some(coverage) => coverage,
            None => self.load(&node.chain, tip).await?,
        };
        self.move_to(&stored, tip, &links).await?;
        self.answered.store(asked, Ordering::SeqCst);
        context.index.changed.raise();

        // A syncing node's tip has moved on before these blocks could be of use.
        if node.syncing && context.index.kinds.iter().any(|&kind| !stored.gaps(kind).is_empty()) {
            return Ok(());
        }
        for (height, header) in
            open.iter().zip(headers).filter(|(height, _)| context.index.lacks(&context.index.kinds, *height))
        {
            let Some(coverage) = context.index.coverage().filter(|it| !it.recent.contains_key(&height)) else {
                continue;
            };
            let block = self.sources.local(&coverage, height, header).await?;
            if context.index.kinds.contains(&IndexKind::Filters)
                && let Some(filter) = self.sources.filter_from_node(&coverage, height, header).await?
            {
                block.filter.get_or_init(|| filter);
            }
            context.index.update(|coverage| drop(coverage.recent.insert(height, block)));
        }
        Ok(())
    }

    async fn load(&self, chain: &str, tip: Tip) -> Result<Arc<Coverage>, IndexError> {
        let context = &self.sources.context;
        let (mut coverage, mut unwanted) =
            (Coverage::new(chain.to_owned(), context.chain.tiling(chain), tip), Vec::new());
        for &kind in &context.index.kinds {
            let chain = chain.to_owned();
            let (runs, faults) = context.with_index(move |index| index.folder.load(&chain, kind)).await?;
            faults.iter().for_each(|fault| tell_of_damage(context, kind, None, fault));
            for run in runs {
                let is_distrusted = run.provenance == Provenance::Trusted && context.settings.index_witnesses.is_none();
                if is_distrusted || coverage.tiling.form_of(kind, run.head().heights) != Some(run.head().form) {
                    unwanted.push(run);
                } else {
                    coverage.add(run);
                }
            }
        }
        context.with_index(move |index| unwanted.iter().for_each(|run| index.folder.remove_run(run))).await;
        context.index.replace(coverage.clone());
        Ok(Arc::new(coverage))
    }

    /// Drops the runs and the blocks that are not on the way to `tip`. `links` are of the blocks that lead to it.
    async fn move_to(&self, stored: &Coverage, tip: Tip, links: &[(Height, Link)]) -> Result<(), IndexError> {
        let Sources { context, node_client, .. } = &self.sources;
        let blocks = stored.recent.values().map(|block| (Heights::single(block.height), block.link));
        let runs = stored.stored().iter().map(|run| run.head());
        let runs = runs.map(|head| (head.heights, Link { hash: head.last_hash, parent: head.parent_hash }));
        let mut parts: Vec<_> = blocks.chain(runs).filter(|(heights, _)| heights.last() <= tip.height).collect();
        parts.extend(links.first().map(|&(height, link)| (Heights::single(height), link)));
        parts.sort_by_key(|(heights, _)| Reverse(heights.last()));

        // Each part that is on the chain names the hash below it, so the node is asked only where the index has a gap.
        let mut chain: BTreeMap<Height, BlockHash> = links.iter().map(|&(height, link)| (height, link.hash)).collect();
        for (heights, link) in parts {
            let last = heights.last();
            let best = match chain.get(&last) {
                Some(&known) => known,
                None => node_client.hash_at(last).await?.ok_or(IndexError::ChainMoved)?,
            };
            chain.insert(last, best);
            if best == link.hash {
                chain.extend(heights.first().previous().map(|below| (below, link.parent)));
            }
        }
        let differs = |height, hash| chain.get(&height).is_some_and(|best| *best != hash);
        let undone = stored.stored().iter().filter(|run| differs(run.head().heights.last(), run.head().last_hash));
        let undone: Vec<_> = undone.cloned().collect();
        context.with_index(move |index| undone.iter().for_each(|run| _ = index.forget(run))).await;
        context.index.update(|coverage| coverage.move_to(tip, |block| differs(block.height, block.link.hash)));
        drop_superseded(context).await;
        Ok(())
    }
}
