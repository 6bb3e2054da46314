//! Closing the indexes' gaps: from the node's blocks, else by copying from members, else from the archive, else
//! from Bitcoin peers.

use std::sync::Arc;
use std::time::Duration;

use tfr::index::IndexKind;
use tfr::{Height, Heights, RecordKind};

use super::copying::Copier;
use super::runs::RunMaker;
use super::sources::Sources;
use super::upkeep::Upkeep;
use super::{Follower, GroupParts, plan};
use crate::context::Context;
use crate::index::{Coverage, IndexError, Provenance};
use crate::node::NodeClient;
use crate::ports::{Header, Link};
use crate::runtime::{BackgroundJob, Topic, Watched, idle};

/// Between two passes that made nothing, and between two that failed.
const PAUSE: Duration = Duration::from_secs(1);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

/// How a pass ended.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    MadeARun,
    /// Sealing is about to read the blocks, or the members are still being called.
    Waits,
    NothingToDo,
}

/// Indexes that are made together, from one reading of a block. One family's trouble does not hold the other up.
struct Family {
    kinds: Vec<IndexKind>,
    /// Why its last pass failed, and the uptime at which it tries again.
    failure: Option<(IndexError, Duration)>,
}

pub(crate) struct Builder {
    context: Arc<Context>,
    follower: Arc<Follower>,
    sources: Sources,
    group: Option<GroupParts>,
    copier: Option<Copier>,
    /// The uptime at which the indexes with keys last had no gap.
    last_without_gaps: Duration,
    may_have_pieces: bool,
    lowest_archived: Watched<Option<Option<Height>>>,
}

impl Builder {
    pub(crate) fn new(
        context: &Arc<Context>,
        node_client: &Arc<NodeClient>,
        follower: &Arc<Follower>,
        group: Option<GroupParts>,
    ) -> Self {
        let archive = group.as_ref().map(|group| group.reader.clone());
        Self {
            context: context.clone(),
            follower: follower.clone(),
            sources: Sources { context: context.clone(), node_client: node_client.clone(), archive },
            copier: group.as_ref().map(|group| Copier::new(context, node_client, group)),
            group,
            last_without_gaps: context.uptime(),
            may_have_pieces: true,
            lowest_archived: Watched::default(),
        }
    }

    /// The worker. It never returns. What is left to do follows from the files, so it resumes after any crash.
    pub(crate) async fn run(mut self) {
        let (context, mut upkeep) = (self.context.clone(), Upkeep::new(&self.context));
        let (keyed, others) = context.index.kinds.iter().partition(|kind| IndexKind::KEYED.contains(kind));
        let mut families = [keyed, others].map(|kinds| Family { kinds, failure: None });
        let mut changes = context.index.changed.listen();
        loop {
            upkeep.do_what_is_due(&context).await;
            let mut has_made_a_run = false;
            for family in families.iter_mut().filter(|family| !family.kinds.is_empty()) {
                if family.failure.as_ref().is_none_or(|(_, due)| *due <= context.uptime()) {
                    let outcome = self.pass(&family.kinds).await;
                    has_made_a_run |= matches!(outcome, Ok(Pass::MadeARun));
                    let failure = outcome.err().filter(|error| !matches!(error, IndexError::ChainMoved));
                    family.failure = failure.map(|error| (error, context.uptime() + PAUSE_AFTER_FAILURE));
                }
            }
            self.report(&families);
            if has_made_a_run {
                tokio::task::yield_now().await;
            } else {
                idle(changes.raised_or(PAUSE)).await;
            }
        }
    }

    fn report(&self, families: &[Family]) {
        let Context { index, telemetry, .. } = &*self.context;
        let (mut failing, mut warning) = (Vec::new(), None);
        for Family { kinds, failure } in families.iter().filter(|family| !family.kinds.is_empty()) {
            let failure = failure.as_ref().map(|(error, _)| error).filter(|error| error.needs_a_warning());
            if let Some(why) = failure.map(ToString::to_string).or_else(|| self.follower.trouble()) {
                failing.extend(kinds);
                warning.get_or_insert(format!("The {} is held up: {why}.", kinds[0].name()));
            }
        }
        index.set_failing(failing);
        telemetry.set_warning(Topic::Index, warning);
        let lacking = |kind: &IndexKind| Some(index.coverage()?.gaps(*kind).iter().map(|gap| gap.count()).sum());
        telemetry.set_left(BackgroundJob::Indexing, index.kinds.iter().filter_map(lacking).max().unwrap_or(0));
    }

    async fn pass(&mut self, kinds: &[IndexKind]) -> Result<Pass, IndexError> {
        let Some(coverage) = self.context.index.coverage() else { return Ok(Pass::Waits) };
        if let Some((tile, children)) = kinds.iter().find_map(|&kind| plan::next_merge(&coverage, kind)) {
            return self.maker(&coverage).merge(tile, children).await.map(|()| Pass::MadeARun);
        }
        let gaps: Vec<_> = kinds.iter().flat_map(|&kind| coverage.gaps(kind)).collect();
        let has_keys = kinds != [IndexKind::Filters];
        if !gaps.is_empty() {
            return self.close_a_gap(&coverage, &gaps, has_keys).await;
        }
        if has_keys {
            self.last_without_gaps = self.context.uptime();
            if std::mem::take(&mut self.may_have_pieces) {
                self.context.with_index(|index| index.folder.remove_pieces(None)).await?;
            }
        }
        Ok(Pass::NothingToDo)
    }

    fn maker<'a>(&'a self, coverage: &'a Coverage) -> RunMaker<'a> {
        RunMaker { context: &self.context, coverage }
    }

    /// A source that fails does not keep the next from being tried.
    async fn close_a_gap(&mut self, coverage: &Coverage, gaps: &[Heights], has_keys: bool) -> Result<Pass, IndexError> {
        let node = self.sources.node_client.state().last_info.filter(|node| node.chain == coverage.chain);
        let Some(node) = node else { return Ok(Pass::Waits) };
        let mut available: Vec<_> = Heights::new(node.first_block, coverage.tip.height).into_iter().collect();
        available.extend(self.group.as_ref().and_then(|group| group.node.low_blocks().held));
        let (in_node, mut failure) = (plan::next_leaf(coverage, gaps, &available), None);
        if has_keys && in_node.is_some_and(|leaf| self.leaves_to_sealing(coverage, leaf)) {
            return Ok(Pass::Waits);
        }
        // Past a block that the node cannot give, as below a snapshot, the work goes on from the top.
        let highest = plan::last_leaf(coverage, gaps, &available).filter(|&leaf| Some(leaf) != in_node);
        for leaf in in_node.into_iter().chain(highest) {
            match self.build(coverage, leaf, has_keys).await {
                Err(error) => failure = failure.or(Some(error)),
                made => return made,
            }
        }
        if self.group.as_ref().is_some_and(|group| !group.peers.is_initial_probe_done(&group.view.group())) {
            return failure.map_or(Ok(Pass::Waits), Err);
        }
        let copied = if has_keys { self.copy_run(coverage).await } else { self.copy_filters(coverage, gaps[0]).await };
        match copied {
            Ok(true) => return Ok(Pass::MadeARun),
            Ok(false) => {}
            Err(error) => failure = failure.or(Some(error)),
        }
        if let Some(group) = &self.group {
            let blocks = || group.view.group().catalog().runs(RecordKind::Block);
            available.extend(if has_keys { blocks() } else { self.sources.confirmed_heights(group) });
        }
        let is_coming = has_keys && self.is_past_coming();
        if has_keys && !is_coming && self.sources.node_client.state().has_peers {
            available.extend(Heights::new(Height(0), node.first_block));
        }
        available.sort();
        let no_source = if has_keys { IndexError::NoSource(gaps[0]) } else { IndexError::NoFilterSource(gaps[0]) };
        match plan::next_leaf(coverage, gaps, &grouping::join_runs(available)).filter(|&leaf| Some(leaf) != in_node) {
            Some(leaf) => self.build(coverage, leaf, has_keys).await,
            None if is_coming && failure.is_none() => Ok(Pass::Waits),
            None => Err(failure.unwrap_or(no_source)),
        }
    }

    /// Whether the archive is still growing towards genesis. A member can hold that up for good.
    fn is_past_coming(&mut self) -> bool {
        let Some(group) = self.group.as_ref().filter(|group| group.is_filling_past()) else { return false };
        let lowest = group.view.group().catalog().runs(RecordKind::Block).pop().map(Heights::first);
        self.lowest_archived.still_for(Some(lowest), self.context.uptime()) < group.view.timing().longest_work()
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

    async fn build(&self, coverage: &Coverage, leaf: Heights, has_keys: bool) -> Result<Pass, IndexError> {
        if has_keys {
            let blocks = self.sources.blocks(coverage, leaf).await?;
            for kind in self.context.index.keyed().into_iter().filter(|&kind| !coverage.has_run_at(kind, leaf.first()))
            {
                self.maker(coverage).of_keys(kind, leaf, blocks.clone()).await?;
            }
            self.context.index.harvest.lock().remove(leaf);
        } else {
            let (headers, link) = self.headers_of(leaf).await?;
            let filters = self.sources.filters(coverage, self.group.as_ref(), (leaf, &headers)).await?;
            self.maker(coverage).of_filters(leaf, link, filters).await?;
        }
        Ok(Pass::MadeARun)
    }

    /// With the hash of the last, and the parent of the first.
    async fn headers_of(&self, leaf: Heights) -> Result<(Vec<Header>, Link), IndexError> {
        let (headers, chain) = (self.sources.headers(leaf).await?, &self.context.chain);
        let (lowest, highest) = headers.first().zip(headers.last()).ok_or(IndexError::ChainMoved)?;
        let link = Link { parent: chain.link(lowest).parent, hash: chain.link(highest).hash };
        Ok((headers, link))
    }

    /// Whether there was one to copy.
    async fn copy_run(&mut self, coverage: &Coverage) -> Result<bool, IndexError> {
        let Some(copier) = &mut self.copier else { return Ok(false) };
        self.may_have_pieces = true;
        let Some(run) = copier.copy_next(coverage).await? else { return Ok(false) };
        self.maker(coverage).put_to_use(run).await;
        Ok(true)
    }

    /// The first leaf of `gap`, from the node's own filter index or from members. Whether they had it.
    async fn copy_filters(&mut self, coverage: &Coverage, gap: Heights) -> Result<bool, IndexError> {
        let leaf = coverage.tiling.leaf_at(gap.first());
        let (headers, link) = self.headers_of(leaf).await?;
        let filters = match (self.sources.filters_of_nodes_index(&headers).await, &mut self.copier) {
            (Some(filters), _) => Some((filters, Provenance::Proven)),
            (None, Some(copier)) => copier.copy_filters(leaf, link.hash).await?,
            (None, None) => None,
        };
        let Some(filters) = filters else { return Ok(false) };
        self.maker(coverage).of_filters(leaf, link, filters).await.map(|()| true)
    }
}
