//! Building a segment's body from this member's own node, or from its Bitcoin peers.

use std::pin::pin;

use bytes::Bytes;
use futures::{Stream, StreamExt as _, stream};
use tfr::{BlockHash, Body, BodyBuilder, Codec, Extent, Height, Heights, Record, RecordKind};

use super::draft::Supplier;
use crate::node::lowest_supplied;
use crate::ports::{Bounded, Header, USUAL_RECORD_LEN};
use crate::runtime::{Counter, Flaw, WorkError};

/// Records that are being fetched or compressed at once.
const RECORDS_AT_ONCE: usize = 4;

/// The size of the blocks that wait above the archive, so that each is read once and not at every new block.
#[derive(Clone, Copy)]
pub(super) struct Tally {
    heights: Heights,
    last_hash: BlockHash,
    raw_bytes: u64,
}

/// Where the blocks come from that the node has pruned.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fallback {
    None,
    BitcoinPeers,
}

impl Supplier {
    async fn raw_record(
        &self,
        (kind, fallback): (RecordKind, Fallback),
        height: Height,
        hash: BlockHash,
        limit: usize,
    ) -> Result<Bounded, WorkError> {
        let group = self.view.group();
        match self.node_client.ask(self.context.chain.record_within(kind, hash, limit)).await? {
            Some(raw) => Ok(raw),
            None if (kind, fallback) == (RecordKind::Block, Fallback::BitcoinPeers) => {
                let block = self.context.chain.block_from_peers(hash).await.map_err(WorkError::NotFromPeers)?;
                self.context.telemetry.count(Counter::ArchivedFromPeers, 1);
                Ok(Bounded::of(block, limit))
            }
            None if lowest_supplied(&group, kind, height.next()) <= height => {
                self.reader.record_within(kind, height, hash, limit).await.map_err(|_| WorkError::OutOfReach)
            }
            None => Err(WorkError::NotInNode { kind, height }),
        }
    }

    /// A checked block: the node's if that is sound, and else the archive's.
    async fn block(&self, height: Height, header: Header) -> Result<Bytes, WorkError> {
        match self.node.checked_block(height, header).await {
            Some(block) => Ok(block),
            None => self.read_block(height, &header).await,
        }
    }

    /// From any segment that has it, retracted or not.
    pub(super) async fn read_block(&self, height: Height, header: &Header) -> Result<Bytes, WorkError> {
        let hash = self.context.chain.link(header).hash;
        self.reader.block(height, hash).await.map_err(|_| WorkError::OutOfReach)
    }

    /// One of the node's records, checked and compressed, or else its length if that is over `limit`.
    async fn packed_record(
        &self,
        (kind, fallback): (RecordKind, Fallback),
        codec: Codec,
        (height, header): (Height, Header),
        limit: usize,
    ) -> Result<Result<Record, usize>, WorkError> {
        self.node.check_not_too_long(kind, height, &header)?;
        let flawed = |flaw| self.node.note_flaw(kind, height, header, flaw);
        match self.raw_record((kind, fallback), height, self.context.chain.link(&header).hash, limit).await? {
            Bounded::Whole(raw) => {
                let block = if codec.uses_block(raw.len()) { Some(self.block(height, header).await?) } else { None };
                self.node.pack(kind, height, header, raw, codec, block).await.map(Ok).map_err(flawed)
            }
            Bounded::TooLong(len) if len > self.view.group().rules().max_record_len(kind) => {
                Err(flawed(Flaw::of_length(len)))
            }
            Bounded::TooLong(len) => Ok(Err(len)),
        }
    }

    /// The node's records under these headers, checked and compressed, in the order given.
    ///
    /// Only usual records are fetched ahead. A longer one is fetched when it is asked for, so several in a row are
    /// never in memory together, and none is fetched for a segment that is full.
    fn packed_records(
        &self,
        (kind, fallback): (RecordKind, Fallback),
        codec: Codec,
        headers: Vec<(Height, Header)>,
    ) -> impl Stream<Item = Result<Record, WorkError>> {
        let ahead =
            move |at| async move { (at, self.packed_record((kind, fallback), codec, at, USUAL_RECORD_LEN).await) };
        stream::iter(headers).map(ahead).buffered(RECORDS_AT_ONCE).then(move |(at, packed)| async move {
            match packed? {
                Ok(record) => Ok(record),
                Err(_) => {
                    let limit = self.view.group().rules().max_record_len(kind);
                    self.packed_record((kind, fallback), codec, at, limit).await?.map_err(|_| WorkError::NotYet)
                }
            }
        })
    }

    /// The node's own version of a known extent.
    pub(super) async fn body_from_node(
        &self,
        extent: Extent,
        codec: Codec,
        headers: &[Header],
    ) -> Result<Body, WorkError> {
        // The node's last known height may be behind, but it has just given these headers.
        let first = extent.heights.first();
        let has_start = self
            .node
            .info()
            .is_some_and(|node| lowest_supplied(&self.view.group(), extent.kind, node.first_block) <= first);
        if !has_start && !self.node.holds(&extent) {
            return Err(WorkError::NotInNode { kind: extent.kind, height: first });
        }
        self.body_under(extent, codec, headers, Fallback::None).await
    }

    pub(super) async fn body_under(
        &self,
        extent: Extent,
        codec: Codec,
        headers: &[Header],
        fallback: Fallback,
    ) -> Result<Body, WorkError> {
        let headers = extent.heights.iter().zip(headers.iter().copied()).collect();
        let mut records = pin!(self.packed_records((extent.kind, fallback), codec, headers));
        let mut builder = BodyBuilder::new(codec);
        while let Some(record) = records.next().await {
            builder.push(record?).map_err(|error| WorkError::Unfit(error.to_string()))?;
        }
        builder.finish(extent).map_err(|error| WorkError::Unfit(error.to_string()))
    }

    async fn node_headers(&self, heights: Heights) -> Result<Vec<(Height, Header)>, WorkError> {
        let headers = self.node_client.ask(self.context.chain.headers(heights)).await?.ok_or(WorkError::NotYet)?;
        Ok(heights.iter().zip(headers).collect())
    }

    fn finish(&self, builder: BodyBuilder, kind: RecordKind, headers: &[(Height, Header)]) -> Result<Body, WorkError> {
        let ((first, lowest), (last, highest)) = headers.first().zip(headers.last()).ok_or(WorkError::NotYet)?;
        let (parent_hash, last_hash) = (self.context.chain.link(lowest).parent, self.context.chain.link(highest).hash);
        let heights = Heights::new(*first, *last).ok_or(WorkError::NotYet)?;
        builder
            .finish(Extent { kind, heights, parent_hash, last_hash })
            .map_err(|error| WorkError::Unfit(error.to_string()))
    }

    pub(super) async fn body_upward(
        &self,
        kind: RecordKind,
        first: Height,
        limit: Height,
        may_end: bool,
    ) -> Result<Body, WorkError> {
        let group = self.view.group();
        let codec = group.rules().codec(kind);
        let longest = Height(first.0.saturating_add(group.policy().segment_blocks - 1));
        let last = limit.min(longest).min(self.node.sealable_height().ok_or(WorkError::NotYet)?);
        let (heights, may_end) = (Heights::new(first, last).ok_or(WorkError::NotYet)?, may_end && last == limit);
        let was_short = kind == RecordKind::Block && self.tally.lock().is_some_and(|it| it.heights.first() == first);
        if was_short && !may_end && !self.fills_segment(heights).await? {
            return Err(WorkError::NotYet);
        }
        let headers = self.node_headers(heights).await?;
        let (mut records, mut builder) =
            (pin!(self.packed_records((kind, Fallback::None), codec, headers.clone())), BodyBuilder::new(codec));
        let is_full =
            |builder: &BodyBuilder| group.policy().fills_segment(builder.records().into(), builder.raw_bytes());
        while !is_full(&builder)
            && let Some(record) = records.next().await
        {
            builder.push(record?).map_err(|error| WorkError::Unfit(error.to_string()))?;
        }
        let (is_closed, headers) = (may_end || is_full(&builder), &headers[..builder.records() as usize]);
        let body = self.finish(builder, kind, headers)?;
        if !is_closed && kind == RecordKind::Block {
            let tally = Tally { heights, last_hash: body.extent().last_hash, raw_bytes: body.raw_bytes() };
            *self.tally.lock() = Some(tally);
        }
        if is_closed { Ok(body) } else { Err(WorkError::NotYet) }
    }

    pub(super) async fn body_downward(
        &self,
        last: Height,
        floor: Height,
        fallback: Fallback,
    ) -> Result<Body, WorkError> {
        let (group, kind) = (self.view.group(), RecordKind::Block);
        let first = floor.max(Height(last.0.saturating_sub(group.policy().segment_blocks - 1)));
        let heights = Heights::new(first, last).filter(|_| self.node.sealable_height() >= Some(last));
        let headers = self.node_headers(heights.ok_or(WorkError::NotYet)?).await?;
        let codec = group.rules().codec(kind);
        let mut records = pin!(self.packed_records((kind, fallback), codec, headers.iter().rev().copied().collect()));
        let (mut highest_first, mut raw_bytes) = (Vec::new(), 0);
        while !group.policy().fills_segment(highest_first.len() as u64, raw_bytes)
            && let Some(record) = records.next().await
        {
            let record = record?;
            raw_bytes += record.raw_len() as u64;
            highest_first.push(record);
        }
        let (headers, mut builder) = (&headers[headers.len() - highest_first.len()..], BodyBuilder::new(codec));
        while let Some(record) = highest_first.pop() {
            builder.push(record).map_err(|error| WorkError::Unfit(error.to_string()))?;
        }
        self.finish(builder, kind, headers)
    }

    /// Whether the size of the waiting blocks is known up to `height`.
    pub(super) fn has_counted(&self, height: Height) -> bool {
        self.tally.lock().is_some_and(|tally| tally.heights.last() >= height)
    }

    /// Whether the node's blocks at `heights` are enough for a segment.
    pub(crate) async fn fills_segment(&self, heights: Heights) -> Result<bool, WorkError> {
        let group = self.view.group();
        if group.policy().fills_segment(heights.count(), 0) {
            return Ok(true);
        }
        let headers = self.node_headers(heights).await?;
        let hashes: Vec<_> =
            headers.iter().map(|(height, header)| (*height, self.context.chain.link(header).hash)).collect();
        let still_holds =
            |it: &Tally| it.heights.first() == heights.first() && hashes.contains(&(it.heights.last(), it.last_hash));
        let known = self.tally.lock().filter(still_holds);
        let (counted, mut raw_bytes) = known.map_or((0, 0), |it| (it.heights.count() as usize, it.raw_bytes));
        for &(height, last_hash) in &hashes[counted..] {
            if group.policy().fills_segment(0, raw_bytes) {
                break;
            }
            raw_bytes += match self
                .raw_record((RecordKind::Block, Fallback::None), height, last_hash, USUAL_RECORD_LEN)
                .await?
            {
                Bounded::Whole(block) => block.len() as u64,
                Bounded::TooLong(len) => len as u64,
            };
            let counted = Heights::new(heights.first(), height);
            *self.tally.lock() = counted.map(|heights| Tally { heights, last_hash, raw_bytes });
        }
        Ok(group.policy().fills_segment(0, raw_bytes))
    }
}
