//! Closing the indexes' gaps: from the node's blocks, else by copying from members, else from the archive.

use std::sync::Arc;
use std::time::Duration;

use tfr::index::{Form, IndexKind, Posting, RunHead, RunWriter};
use tfr::{Height, Heights, RecordKind};

use super::copying::Copier;
use super::sources::Sources;
use super::upkeep::{check_run, drop_superseded, take_stock};
use super::{Follower, GroupParts, plan};
use crate::context::Context;
use crate::index::{Coverage, Index, IndexError, Provenance, Run};
use crate::node::NodeClient;
use crate::runtime::{BackgroundJob, Topic, idle};

/// Between two passes that made nothing, and between two that failed.
const PAUSE: Duration = Duration::from_secs(1);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);
const STOCK_INTERVAL: Duration = Duration::from_secs(10);
/// One run is read back this often, which gets through mainnet's in a week.
const SCRUB_INTERVAL: Duration = Duration::from_secs(3600);

/// How a pass ended.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    MadeARun,
    /// Sealing is about to read the blocks, or the members are still being called.
    Waits,
    NothingToDo,
}

pub(crate) struct Builder {
    context: Arc<Context>,
    follower: Arc<Follower>,
    sources: Sources,
    group: Option<GroupParts>,
    copier: Option<Copier>,
    /// Uptimes.
    last_without_gaps: Duration,
    stock_due: Duration,
    scrub_due: Duration,
    may_have_pieces: bool,
}

impl Builder {
    pub(crate) fn new(
        context: &Arc<Context>,
        node_client: &Arc<NodeClient>,
        follower: &Arc<Follower>,
        group: Option<GroupParts>,
    ) -> Self {
        let (archive, uptime) = (group.as_ref().map(|group| group.reader.clone()), context.uptime());
        Self {
            context: context.clone(),
            follower: follower.clone(),
            sources: Sources { context: context.clone(), node_client: node_client.clone(), archive },
            copier: group.as_ref().map(|group| Copier::new(context, node_client, group)),
            group,
            last_without_gaps: uptime,
            stock_due: uptime,
            scrub_due: uptime + SCRUB_INTERVAL,
            may_have_pieces: true,
        }
    }

    /// The worker. It never returns. What is left to do follows from the files, so it resumes after any crash.
    pub(crate) async fn run(mut self) {
        let index = self.context.index.clone();
        let mut changes = index.changed.listen();
        loop {
            let outcome = self.pass().await;
            self.report(outcome.as_ref().err());
            match outcome {
                Ok(Pass::MadeARun) => tokio::task::yield_now().await,
                Ok(Pass::Waits | Pass::NothingToDo) | Err(IndexError::ChainMoved) => {
                    idle(changes.raised_or(PAUSE)).await
                }
                Err(_) => idle(tokio::time::sleep(PAUSE_AFTER_FAILURE)).await,
            }
        }
    }

    fn report(&self, failure: Option<&IndexError>) {
        let Context { index, telemetry, .. } = &*self.context;
        let failure = failure.filter(|it| it.needs_a_warning());
        let trouble = failure.map(ToString::to_string).or_else(|| self.follower.trouble());
        index.set_failing(trouble.is_some());
        telemetry.set_warning(Topic::Index, trouble.map(|why| format!("Indexing is held up: {why}.")));
        let lacking = |kind: &IndexKind| Some(index.coverage()?.gaps(*kind).iter().map(|gap| gap.count()).sum());
        telemetry.set_left(BackgroundJob::Indexing, index.kinds.iter().filter_map(lacking).max().unwrap_or(0));
    }

    async fn pass(&mut self) -> Result<Pass, IndexError> {
        self.look_after_files().await?;
        let Some(coverage) = self.context.index.coverage() else { return Ok(Pass::Waits) };
        let kinds = &self.context.index.kinds;
        if let Some((tile, children)) = kinds.iter().find_map(|&kind| plan::next_merge(&coverage, kind)) {
            return self.merge(&coverage, tile, children).await;
        }
        let gaps: Vec<_> = kinds.iter().flat_map(|&kind| coverage.gaps(kind)).collect();
        if !gaps.is_empty() {
            return self.close_a_gap(&coverage, &gaps).await;
        }
        self.last_without_gaps = self.context.uptime();
        if std::mem::take(&mut self.may_have_pieces) {
            self.context.with_index(|index| index.folder.remove_pieces(None)).await?;
        }
        Ok(Pass::NothingToDo)
    }

    async fn look_after_files(&mut self) -> Result<(), IndexError> {
        let uptime = self.context.uptime();
        if uptime >= self.stock_due {
            self.stock_due = uptime + STOCK_INTERVAL;
            take_stock(&self.context).await?;
        }
        if uptime >= self.scrub_due {
            self.scrub_due = uptime + SCRUB_INTERVAL;
            // By the clock, so that a sidecar that restarts each night gets to every run too.
            let turn = (self.context.now().wall.0 / SCRUB_INTERVAL.as_millis() as u64) as usize;
            let coverage = self.context.index.coverage();
            if let Some(run) = coverage.and_then(|it| Some(it.stored()[turn.checked_rem(it.stored().len())?].clone())) {
                check_run(&self.context, &run).await?;
            }
        }
        Ok(())
    }

    /// A source that fails does not keep the next from being tried.
    async fn close_a_gap(&mut self, coverage: &Coverage, gaps: &[Heights]) -> Result<Pass, IndexError> {
        let node = self.sources.node_client.state().last_info.filter(|node| node.chain == coverage.chain);
        let Some(node) = node else { return Ok(Pass::Waits) };
        let mut available: Vec<_> = Heights::new(node.first_block, coverage.tip.height).into_iter().collect();
        let (in_node, mut failure) = (plan::next_leaf(coverage, gaps, &available), None);
        if let Some(leaf) = in_node {
            if self.leaves_to_sealing(coverage, leaf) {
                return Ok(Pass::Waits);
            }
            match self.build(coverage, leaf).await {
                Err(error) => failure = Some(error),
                made => return made,
            }
        }
        if let Some((group, copier)) = self.group.as_ref().zip(self.copier.as_mut()) {
            let logged = group.view.group();
            if !group.peers.is_initial_probe_done(&logged) {
                return failure.map_or(Ok(Pass::Waits), Err);
            }
            self.may_have_pieces = true;
            match copier.copy_next(coverage).await {
                Ok(Some(run)) => return Ok(self.add(&coverage.chain, run).await),
                Ok(None) => {}
                Err(error) => failure = failure.or(Some(error)),
            }
            available.extend(logged.catalog().runs(RecordKind::Block));
            available.sort();
        }
        match plan::next_leaf(coverage, gaps, &grouping::join_runs(available)).filter(|&leaf| Some(leaf) != in_node) {
            Some(leaf) => self.build(coverage, leaf).await,
            None => Err(failure.unwrap_or(IndexError::NoSource(gaps[0]))),
        }
    }

    /// Sealing hashes every transaction anyway, so the index follows it while it moves. On a slow uplink it pauses
    /// between segments, and then the index goes ahead.
    fn leaves_to_sealing(&self, coverage: &Coverage, leaf: Heights) -> bool {
        let Some(view) = self.group.as_ref().map(|group| &group.view) else { return false };
        let (group, harvest) = (view.group(), self.context.index.harvest.lock());
        let unread = leaf.iter().find(|height| !harvest.has(*height) && !coverage.recent.contains_key(height));
        let is_sealable = |height: Height| {
            group.catalog().top(RecordKind::Block) < Some(height)
                && height.0.saturating_add(group.policy().depth) <= coverage.tip.height.0
        };
        let moved_at = harvest.grew_at.max(self.last_without_gaps);
        group.is_archiving()
            && unread.is_some_and(is_sealable)
            && self.context.uptime() < moved_at + view.timing().poll()
            && !self.follower.is_awaited()
    }

    async fn build(&self, coverage: &Coverage, leaf: Heights) -> Result<Pass, IndexError> {
        let blocks = Arc::new(self.sources.blocks(coverage, leaf).await?);
        let (lowest, highest) = blocks.first().zip(blocks.last()).ok_or(IndexError::ChainMoved)?;
        let (parent_hash, last_hash) = (lowest.link.parent, highest.link.hash);
        for &kind in self.context.index.kinds.iter().filter(|&&kind| !coverage.has_run_at(kind, leaf.first())) {
            let postings = blocks.iter().map(|block| block.postings(kind).count() as u32).sum();
            let head = RunHead { kind, form: Form::Long, heights: leaf, parent_hash, last_hash, postings };
            let blocks = blocks.clone();
            let scan = move |visit: &mut dyn FnMut(Posting)| {
                blocks.iter().flat_map(|block| block.postings(kind)).for_each(visit);
                Ok(())
            };
            self.write(coverage, head, Provenance::Proven, scan).await?;
        }
        self.context.index.harvest.lock().remove(leaf);
        Ok(Pass::MadeARun)
    }

    async fn merge(&self, coverage: &Coverage, tile: Heights, children: Vec<Arc<Run>>) -> Result<Pass, IndexError> {
        let heads: Vec<_> = children.iter().map(|run| *run.head()).collect();
        // The follower drops the one that a reorganisation has undone.
        let links_up = heads.windows(2).all(|pair| pair[0].last_hash == pair[1].parent_hash);
        let (lowest, highest) = heads.first().zip(heads.last()).filter(|_| links_up).ok_or(IndexError::ChainMoved)?;
        let form = coverage.tiling.form_of(tile).expect("a parent is a tile");
        let postings = heads.iter().fold(0_u32, |sum, head| sum.saturating_add(head.postings));
        let head = RunHead { form, heights: tile, last_hash: highest.last_hash, postings, ..*lowest };
        let provenance = children.iter().map(|run| run.provenance).max().unwrap_or(Provenance::Trusted);
        let scanned = children.clone();
        let scan = move |visit: &mut dyn FnMut(Posting)| scanned.iter().try_for_each(|run| run.visit(visit));
        let outcome = self.write(coverage, head, provenance, scan).await;
        if matches!(outcome, Err(IndexError::Damaged(_))) {
            let mut is_explained = false;
            for child in &children {
                is_explained |= check_run(&self.context, child).await?;
            }
            // Only a run that was taken on trust can be wrong although it has all its bytes.
            let trusted = children.into_iter().filter(|run| !is_explained && run.provenance == Provenance::Trusted);
            let trusted: Vec<_> = trusted.collect();
            self.context.with_index(move |index| trusted.iter().for_each(|run| _ = index.forget(run))).await;
        }
        outcome
    }

    async fn write(
        &self,
        coverage: &Coverage,
        head: RunHead,
        provenance: Provenance,
        scan: impl FnMut(&mut dyn FnMut(Posting)) -> Result<(), IndexError> + Send + 'static,
    ) -> Result<Pass, IndexError> {
        let chain = coverage.chain.clone();
        let write = move |index: &Index| index.folder.write(&chain, &head, provenance, RunWriter::new(head, scan));
        let run = self.context.with_index(write).await?;
        Ok(self.add(&coverage.chain, run).await)
    }

    async fn add(&self, chain: &str, run: Arc<Run>) -> Pass {
        self.context.index.update(|coverage| {
            if coverage.chain == chain {
                coverage.add(run);
            }
        });
        drop_superseded(&self.context).await;
        // Pruning may have waited for it.
        self.context.changed.raise();
        Pass::MadeARun
    }
}
