//! Verified blocks and spent outputs, one or many.

use std::cmp::Reverse;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt as _, TryStreamExt as _, stream};
use grouping::{Coding, Group, Segment};
use parking_lot::Mutex;
use tfr::{BlockHash, Codec, Extent, Height, Heights, Record, RecordKind};
use tokio::task::JoinSet;

use super::blocks::{BlockFeed, LatestReads};
use super::cache::Cache;
use super::gather::Pace;
use super::long::{LongTurn, LongTurns};
use super::priority::ReadPriority;
use super::slices::Fetcher;
use super::unpack::{Run, Unpacker};
use crate::context::Context;
use crate::foundation::Foundation;
use crate::node::{Node, NodeClient};
use crate::peers::Peers;
use crate::ports::{Bounded, Header, ReadError, USUAL_RECORD_LEN};
use crate::runtime::Counter;
use crate::segments::{DraftCache, Segments};
use crate::view::View;

/// A long range is fetched in batches of about this many bytes, several at once.
const BATCH_BYTES: u64 = 3 << 20;

const BATCHES_AT_ONCE: usize = 3;

/// A record that has passed every check.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    pub height: Height,
    pub hash: BlockHash,
    pub bytes: Bytes,
}

fn not_archived(group: &Group, kind: RecordKind, height: Height) -> ReadError {
    let runs: Vec<_> = group.catalog().runs(kind).iter().take(8).map(Heights::to_string).collect();
    ReadError::NotArchived(match runs.is_empty() {
        true => format!("height {height} is not in the archive, which has no {kind} yet"),
        false => format!("height {height} is not in the archive, which has the {kind} of {}", runs.join(", ")),
    })
}

/// The last height of the batch that starts at `first`.
pub(super) fn batch_from(segment: &Segment, first: Height) -> Height {
    let count = BATCH_BYTES * segment.extent.heights.count() / segment.raw_bytes.max(1);
    Height(first.0.saturating_add(count.clamp(1, u32::MAX.into()) as u32 - 1)).min(segment.extent.heights.last())
}

fn whole(record: Bounded) -> Bytes {
    record.whole().expect("it was read without a limit")
}

fn no_header(height: Height) -> ReadError {
    ReadError::Unavailable(format!("no member online has the header at {height}"))
}

/// Why a coding gave no records.
enum Miss {
    /// Too few of its fragments can be had.
    OutOfReach,
    /// Its records need a block that cannot be had. Another coding may need none.
    NoBlock(ReadError),
    /// Its records fail a check.
    Unsound(ReadError),
}

/// Turns slices into verified blocks and spent outputs.
pub(crate) struct Reader {
    pub(super) context: Arc<Context>,
    pub(super) view: Arc<View>,
    pub(super) node_client: Arc<NodeClient>,
    pub(super) node: Arc<Node>,
    pub(super) peers: Arc<Peers>,
    pub(super) drafts: Arc<DraftCache>,
    pub(super) segments: Arc<Segments>,
    pub(super) priority: Arc<ReadPriority>,
    fetcher: Arc<Fetcher>,
    pub(super) cache: Mutex<Cache>,
    pub(super) latest_reads: LatestReads,
    long_turns: LongTurns,
}

impl Reader {
    pub(crate) fn new(foundation: &Foundation, priority: &Arc<ReadPriority>, fetcher: &Arc<Fetcher>) -> Arc<Self> {
        let Foundation { context, view, node_client, node, peers, drafts, segments, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            node_client: node_client.clone(),
            node: node.clone(),
            peers: peers.clone(),
            drafts: drafts.clone(),
            segments: segments.clone(),
            priority: priority.clone(),
            fetcher: fetcher.clone(),
            cache: Mutex::default(),
            latest_reads: LatestReads::default(),
            long_turns: LongTurns::default(),
        })
    }

    /// The headers at `heights` of the branch that `segment` is on.
    async fn headers_in(&self, segment: &Segment, heights: Heights) -> Option<Vec<Header>> {
        self.headers_under(segment.extent, segment.retracted, heights).await
    }

    /// The same for any extent, if one sealed segment has all its blocks.
    pub(crate) async fn headers_under(
        &self,
        own: Extent,
        may_be_retracted: bool,
        heights: Heights,
    ) -> Option<Vec<Header>> {
        let group = self.view.group();
        let encloses = |blocks: &&Arc<Segment>| {
            blocks.extent.kind == RecordKind::Block && blocks.extent.heights.overlap(own.heights) == Some(own.heights)
        };
        let in_chain = group.catalog().at(RecordKind::Block, own.heights.first());
        let retracted = group.catalog().retracted().filter(|_| may_be_retracted);
        let extents: Vec<_> = in_chain.into_iter().chain(retracted).filter(encloses).map(|it| it.extent).collect();
        for blocks in extents {
            let Ok(headers) = self.find_headers(blocks, None).await else { continue };
            let index = |height: Height| (height.0 - blocks.heights.first().0) as usize;
            if self.context.chain.link(&headers[index(own.heights.last())]).hash == own.last_hash {
                return Some(headers[index(heights.first())..=index(heights.last())].to_vec());
            }
        }
        None
    }

    async fn hash_in(&self, segment: &Segment, height: Height) -> Option<BlockHash> {
        Some(self.context.chain.link(self.headers_in(segment, Heights::single(height)).await?.first()?).hash)
    }

    /// The records at `heights`, as far as they are usual. With a `turn`, the first alone, however long it is.
    async fn records_in(&self, segment: &Segment, heights: Heights, turn: Option<&LongTurn>) -> Result<Run, ReadError> {
        let _urgency = self.priority.urgency();
        let mut segment = Arc::new(segment.clone());
        let mut has_headers = false;
        for is_last_try in [false, true] {
            if let Some(headers) = self.headers_in(&segment, heights).await {
                has_headers = true;
                let mut no_block = None;
                for coding in segment.codings() {
                    if no_block.is_some() && coding.needs_blocks() {
                        continue;
                    }
                    match self.records_from(&segment, coding, heights, &headers, turn).await {
                        Ok(run) => return Ok(run),
                        Err(Miss::OutOfReach) => {}
                        Err(Miss::NoBlock(error)) => no_block = Some(error),
                        Err(Miss::Unsound(error)) => return Err(error),
                    }
                }
                // The search for the block has had its second try.
                if let Some(error) = no_block {
                    return Err(error);
                }
            }
            if !is_last_try {
                // What we knew may be stale: we have just started, or the segment has moved meanwhile.
                let logged = self.peers.roll_call_for_log().await;
                segment = logged.catalog().get(segment.no).cloned().unwrap_or(segment);
            }
        }
        self.context.telemetry.count(Counter::ReadsFailed, 1);
        let group = self.view.group();
        let (online, all) = (self.peers.online(&group).len() + 1, self.peers.others(&group).len() + 1);
        let kind = segment.extent.kind;
        Err(ReadError::Unavailable(if online < all {
            format!(
                "too few members are online to restore the {kind} of {heights} ({online} of {all} answer); try again \
                 when more are back"
            )
        } else {
            let lacking = if has_headers { "enough sound fragments" } else { "the headers" };
            format!("too few members gave {lacking} for the {kind} of {heights}, although all {all} are online")
        }))
    }

    async fn records_from(
        &self,
        segment: &Segment,
        coding: &Coding,
        heights: Heights,
        headers: &[Header],
        turn: Option<&LongTurn>,
    ) -> Result<Run, Miss> {
        let mut source = self.fetcher.source(segment, coding).await.ok_or(Miss::OutOfReach)?;
        let (chain, chain_name) = (self.context.chain.clone(), self.view.group().chain().to_owned());
        let (manifest, first, headers) = (source.manifest.clone(), heights.first(), headers.to_vec());
        let unpacker = Arc::new(Unpacker { chain, chain_name, manifest, first, headers });
        if let Some(turn) = turn {
            // It comes a few megabytes at a time, so usual reads go on beside it.
            let _flow = self.fetcher.read_turn(USUAL_RECORD_LEN as u64).await;
            let span = source.manifest.record_span(first).ok_or(Miss::OutOfReach)?;
            let data = self.fetcher.fetch_span(&mut source, span, Pace::Urgent).await.ok_or(Miss::OutOfReach)?;
            let turn = turn.clone();
            return self.context.offload(move || unpacker.long(data, turn)).await.map_err(Miss::Unsound);
        }
        let span = unpacker.usual_span().ok_or(Miss::OutOfReach)?;
        let usual_len = segment.raw_bytes * heights.count() / segment.extent.heights.count();
        let flow = self.fetcher.read_turn(usual_len.min(BATCH_BYTES).max(span.end - span.start)).await;
        if let Some((member, data)) = self.fetch_cached(&source, &span).await {
            // Only blocks are cached, and none is long.
            if let Some(run) = self.unpack(&unpacker, data).await.ok().filter(|run| !run.records.is_empty()) {
                self.context.telemetry.count(Counter::CachedReads, run.records.len());
                return Ok(run);
            }
            self.peers.note_answer(member, false);
            self.peers.shun(member, self.context.uptime());
        }
        let data = self.fetcher.fetch_span(&mut source, span.clone(), Pace::Urgent).await.ok_or(Miss::OutOfReach)?;
        let data = Bytes::from(data);
        // Reading their blocks takes turns of its own.
        let _flow = (source.manifest.codec != Codec::AGAINST_BLOCK).then_some(flow);
        let run = self.unpack(&unpacker, data.clone()).await;
        if run.as_ref().is_ok_and(|run| run.stopped_at_len.is_none()) {
            self.cache(coding.manifest, span.start, data);
        }
        run
    }

    /// The usual records in `data`, each with its block if it needs that.
    async fn unpack(&self, unpacker: &Arc<Unpacker>, data: Bytes) -> Result<Run, Miss> {
        let (packed, stopped_at_len) = unpacker.cut(data).map_err(Miss::Unsound)?;
        let needs_block = |packed: &Bytes| Record::needs_block(packed, unpacker.manifest.codec);
        let Some(last) = packed.iter().rposition(needs_block) else {
            let unpacker = unpacker.clone();
            let unpack = move || packed.iter().enumerate().map(|(index, it)| unpacker.one(index, it, &[])).collect();
            let records: Result<_, _> = self.context.offload(unpack).await;
            return Ok(Run { records: records.map_err(Miss::Unsound)?, stopped_at_len });
        };
        let height = |index: usize| Height(unpacker.first.0 + index as u32);
        let (mut blocks, mut records) = (BlockFeed::new(self, height(last)), Vec::new());
        for (index, packed) in packed.into_iter().enumerate() {
            let block = if needs_block(&packed) {
                blocks.block(height(index), unpacker.headers[index]).await.map_err(Miss::NoBlock)?
            } else {
                Bytes::new()
            };
            let unpacker = unpacker.clone();
            let record = self.context.offload(move || unpacker.one(index, &packed, &block)).await;
            records.push(record.map_err(Miss::Unsound)?);
        }
        Ok(Run { records, stopped_at_len })
    }

    /// One record, unless it has more than `limit` bytes, which is no less than a usual record has.
    async fn record_in(&self, segment: &Segment, height: Height, limit: usize) -> Result<Bounded, ReadError> {
        let heights = Heights::single(height);
        let mut run = self.records_in(segment, heights, None).await?;
        if run.records.is_empty() && limit > USUAL_RECORD_LEN {
            run = self.records_in(segment, heights, Some(&self.long_turns.take().await)).await?;
        }
        Ok(match run.records.pop() {
            Some(record) => Bounded::of(record.bytes, limit),
            None => Bounded::TooLong(run.stopped_at_len.unwrap_or(limit)),
        })
    }

    /// The segments that hold the record of this very block, in the chain or retracted. There is at least one.
    async fn segments_of(
        &self,
        kind: RecordKind,
        height: Height,
        hash: BlockHash,
    ) -> Result<Vec<Arc<Segment>>, ReadError> {
        let group = self.view.group();
        let in_chain = group.catalog().at(kind, height);
        let may_hold = |it: &&Arc<Segment>| it.extent.kind == kind && it.extent.heights.contains(height);
        let (mut holding, mut has_no_headers) = (Vec::new(), false);
        for segment in in_chain.into_iter().chain(group.catalog().retracted().filter(may_hold)).collect::<Vec<_>>() {
            match self.hash_in(segment, height).await {
                Some(archived) if archived == hash => holding.push(segment.clone()),
                archived => has_no_headers |= archived.is_none() && (!segment.retracted || in_chain.is_none()),
            }
        }
        if holding.len() > 1 {
            let mut census = self.peers.online_census(&group);
            holding.sort_by_cached_key(|segment| Reverse(census.best_margin(segment)));
        }
        match in_chain {
            _ if !holding.is_empty() => Ok(holding),
            _ if has_no_headers => Err(no_header(height)),
            None => Err(not_archived(&group, kind, height)),
            Some(_) => {
                Err(ReadError::NotArchived(format!("the archive has another block than {hash} at height {height}")))
            }
        }
    }

    /// A node may have pruned this block on the strength of a segment since retracted, so any that has it will do.
    pub(crate) async fn record_within(
        &self,
        kind: RecordKind,
        height: Height,
        hash: BlockHash,
        limit: usize,
    ) -> Result<Bounded, ReadError> {
        let mut failure = None;
        for segment in self.segments_of(kind, height, hash).await? {
            match self.record_in(&segment, height, limit).await {
                Ok(record) => return Ok(record),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Err(failure.unwrap_or_else(|| not_archived(&self.view.group(), kind, height)))
    }

    /// A block from any segment that has it, even if it was sealed with padding.
    pub(crate) async fn block(&self, height: Height, hash: BlockHash) -> Result<Bytes, ReadError> {
        let block = whole(self.record_within(RecordKind::Block, height, hash, usize::MAX).await?);
        // The bytes of a long read hold its turn, which the caller may need next.
        Ok(Bytes::copy_from_slice(&block))
    }

    /// The record at `height` of the branch that `segment` is on, however long, from any segment that has it.
    async fn record_like(&self, segment: &Segment, height: Height) -> Result<Restored, ReadError> {
        let hash = self.hash_in(segment, height).await.ok_or_else(|| no_header(height))?;
        let record = self.record_within(segment.extent.kind, height, hash, usize::MAX).await?;
        Ok(Restored { height, hash, bytes: whole(record) })
    }

    /// The first records at `heights`, as far as they can be had together. The rest are for
    /// [`record_like`](Self::record_like): they are long, or only retracted segments can give them.
    pub(super) async fn first_records(&self, segment: &Segment, heights: Heights) -> Result<Vec<Restored>, ReadError> {
        let error = match self.records_in(segment, heights, None).await {
            Ok(run) => return Ok(run.records),
            Err(error) => error,
        };
        let may_be_retracted =
            self.view.group().catalog().retracted().any(|it| it.extent.heights.overlap(heights).is_some());
        if may_be_retracted { Ok(Vec::new()) } else { Err(error) }
    }

    /// Fails if the node has another block than the archive at the end of `heights`, or below it. Reading does not wait
    /// for the node, so one that does not answer is taken at its last word.
    async fn check_branch(&self, heights: Heights) -> Result<(), ReadError> {
        let forked = |height| {
            ReadError::Unavailable(format!(
                "the node's chain leaves the archive's by height {height}; try again once the group has sealed it anew"
            ))
        };
        let has_answered = self.node_client.answers_now().await;
        if let Some(fork) = self.node.look_for_fork().await.unwrap_or_else(|_| self.node.fork())
            && fork.height <= heights.last()
        {
            return Err(forked(fork.height));
        }
        // A tip inside a segment is compared by stored headers, which a newcomer has yet to get.
        let (group, Some(node)) = (self.view.group(), self.node.info().filter(|_| has_answered)) else { return Ok(()) };
        let shared = node.height.min(heights.last());
        let at_tip = group.catalog().at(RecordKind::Block, node.height);
        let Some(segment) = at_tip.filter(|it| it.extent.heights.contains(shared)) else { return Ok(()) };
        let archived = self.hash_in(segment, shared).await.ok_or_else(|| no_header(shared))?;
        match self.node_client.hash_at(shared).await {
            Ok(Some(nodes)) if nodes != archived => Err(forked(shared)),
            Ok(_) | Err(_) => Ok(()),
        }
    }

    /// Cuts `heights` into runs that each lie in one segment. It fails at once if any height is not archived.
    async fn batches(&self, kind: RecordKind, heights: Heights) -> Result<Vec<(Arc<Segment>, Heights)>, ReadError> {
        self.check_branch(heights).await?;
        let (group, mut batches, mut next) = (self.view.group(), Vec::new(), Some(heights.first()));
        while let Some(first) = next {
            let (segment, last) = match group.catalog().at(kind, first) {
                Some(segment) => (segment.clone(), batch_from(segment, first).min(heights.last())),
                // A retracted segment serves only the blocks that the node says are still in the chain.
                None => match self.node_client.hash_at(first).await {
                    Ok(Some(hash)) => (self.segments_of(kind, first, hash).await?.swap_remove(0), first),
                    Err(error) if group.catalog().retracted().any(|it| it.extent.heights.contains(first)) => {
                        return Err(ReadError::Unavailable(format!(
                            "the chain was reorganised near height {first}, and only the node can say which block is \
                             there now: {error}"
                        )));
                    }
                    Ok(None) | Err(_) => return Err(not_archived(&group, kind, first)),
                },
            };
            batches.extend(Heights::new(first, last).map(|run| (segment, run)));
            next = (last < heights.last()).then(|| last.next());
        }
        Ok(batches)
    }

    pub(crate) async fn read(&self, kind: RecordKind, height: Height, hash: BlockHash) -> Result<Bytes, ReadError> {
        self.read_within(kind, height, hash, usize::MAX).await.map(whole)
    }

    pub(crate) async fn read_usual(
        &self,
        kind: RecordKind,
        height: Height,
        hash: BlockHash,
    ) -> Result<Bounded, ReadError> {
        self.read_within(kind, height, hash, USUAL_RECORD_LEN).await
    }

    /// One record for a reader, which counts it.
    async fn read_within(
        &self,
        kind: RecordKind,
        height: Height,
        hash: BlockHash,
        limit: usize,
    ) -> Result<Bounded, ReadError> {
        let shared = (kind == RecordKind::Block).then(|| self.latest_reads.announce(hash));
        if self.view.group().catalog().at(kind, height).is_none() {
            self.await_log_for(kind, Heights::single(height)).await;
        }
        let searched = self.view.group();
        let record = self.record_within(kind, height, hash, limit).await;
        let record = record.map_err(|error| self.final_only_if_known(&searched, error))?;
        if let (Some(shared), Bounded::Whole(block)) = (shared, &record) {
            shared.send_replace(Some(block.clone()));
        }
        self.context.telemetry.count(Counter::RecordsRead, matches!(record, Bounded::Whole(_)).into());
        Ok(record)
    }

    /// The records at `heights`, upward, for a reader.
    pub(crate) async fn restore(
        self: &Arc<Self>,
        kind: RecordKind,
        heights: Heights,
    ) -> Result<impl Stream<Item = Result<Restored, ReadError>> + Send + use<>, ReadError> {
        self.await_log_for(kind, heights).await;
        let searched = self.view.group();
        let batches = self.node_client.impatiently(self.batches(kind, heights)).await;
        let batches = batches.map_err(|error| self.final_only_if_known(&searched, error))?;
        let context = self.context.clone();
        Ok(self.records_of(batches).inspect_ok(move |_| context.telemetry.count(Counter::RecordsRead, 1)))
    }

    /// As [`restore`](Self::restore), for the sidecar's own work.
    pub(crate) async fn records(
        self: &Arc<Self>,
        kind: RecordKind,
        heights: Heights,
    ) -> Result<impl Stream<Item = Result<Restored, ReadError>> + Send + use<>, ReadError> {
        Ok(self.records_of(self.batches(kind, heights).await?))
    }

    /// Only usual records are read ahead. A long one that was would hold the turn that an earlier one waits for.
    fn records_of(
        self: &Arc<Self>,
        batches: Vec<(Arc<Segment>, Heights)>,
    ) -> impl Stream<Item = Result<Restored, ReadError>> + Send + use<> {
        let reader = self.clone();
        let fetch = move |(segment, run): (Arc<Segment>, Heights)| {
            let reader = reader.clone();
            // A task of its own goes on while the stream is not polled, and so does not sit on the readers' turn.
            let mut task = JoinSet::new();
            task.spawn(async move {
                let first = reader.first_records(&segment, run).await?;
                let rest = stream::iter(run.iter().skip(first.len())).then(move |height| {
                    let (reader, segment) = (reader.clone(), segment.clone());
                    async move { reader.record_like(&segment, height).await }
                });
                Ok(stream::iter(first).map(Ok).chain(rest).boxed())
            });
            async move { task.join_all().await.remove(0) }
        };
        stream::iter(batches).map(fetch).buffered(BATCHES_AT_ONCE).try_flatten()
    }

    /// The height of an archived block.
    pub(crate) async fn height_of(&self, hash: BlockHash) -> Result<Height, ReadError> {
        let searched = self.view.group();
        let extents: Vec<_> = searched.catalog().from(RecordKind::Block, Height(0)).map(|it| it.extent).collect();
        let mut unread = 0;
        for extent in extents.into_iter().rev() {
            let headers = self.find_headers(extent, None).await.ok();
            unread += usize::from(headers.is_none());
            let index =
                headers.and_then(|all| all.iter().position(|header| self.context.chain.link(header).hash == hash));
            if let Some(index) = index {
                return Ok(Height(extent.heights.first().0 + index as u32));
            }
        }
        Err(match unread {
            0 => self.final_only_if_known(
                &searched,
                ReadError::NotArchived(format!("the block {hash} is not in the archive")),
            ),
            _ => ReadError::Unavailable(format!("no member online has the headers of {unread} segments")),
        })
    }
}
