//! What a segment covers, and the manifest that every slice is proven against.

use std::ops::{Range, RangeInclusive};

use serde::{Deserialize, Serialize};

use crate::{BlockHash, Code, Codec, Digest, Height, Heights, LayoutId, MAX_RECORD_LEN, RecordKind, SegmentId};

/// The most bytes in a segment, before compression, under every codec without [frames](Codec::has_frames).
pub const MAX_SEGMENT_LEN: u64 = 192 << 20;
/// The most records in a segment.
pub const MAX_RECORDS: u32 = 10_000;

pub(crate) const SLICE_SIZES: RangeInclusive<u32> = 1..=1 << 20;
/// Bounds the memory for leaves, which tiny slices would otherwise blow up.
pub(crate) const MAX_DATA_SLICES: u64 = 1 << 18;

/// A segment that is just short of full still has room for the longest record.
pub(crate) fn max_segment_len(codec: Codec) -> u64 {
    MAX_SEGMENT_LEN + (codec.max_record_len() - MAX_RECORD_LEN) as u64
}

/// The most that `records` records of `raw_bytes` in all can grow to under any codec.
fn packed_limit(raw_bytes: u64, records: u64) -> u64 {
    raw_bytes + raw_bytes / 128 + records * 128
}

/// The rows that hold `data_len` bytes. Even an empty segment has one.
pub(crate) fn rows_for(data_len: u64, k: u16, slice_size: u32) -> u64 {
    data_len.div_ceil(u64::from(k) * u64::from(slice_size)).max(1)
}

/// Which records a segment holds, and where they hang in the chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Extent {
    pub kind: RecordKind,
    pub heights: Heights,
    /// The block before the first.
    pub parent_hash: BlockHash,
    pub last_hash: BlockHash,
}

impl Extent {
    /// The ID of the segment with these records, in order of height.
    pub fn segment_id(&self, record_digests: &[Digest]) -> SegmentId {
        SegmentId(Digest::of("gcblock segment 1", &(self, record_digests)))
    }
}

/// One encoding of one segment. Call [`check`](Self::check) on any that comes from outside.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub id: SegmentId,
    pub extent: Extent,
    pub raw_bytes: u64,
    /// Each record's length after packing.
    pub record_lens: Vec<u32>,
    pub codec: Codec,
    pub slice_size: u32,
    pub rows: u32,
    pub layout: LayoutId,
    /// The Merkle root of each fragment, spare rows included.
    pub roots: Vec<Digest>,
}

/// Why a manifest cannot describe a segment.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ManifestError {
    #[error(
        "the manifest lists {records} records for {heights} heights; they must agree, and be at most {MAX_RECORDS}"
    )]
    RecordCount { records: usize, heights: u64 },
    #[error("the manifest uses codec {}, which is unknown to this version; upgrade gcblock", .0.0)]
    UnknownCodec(Codec),
    #[error("the manifest states {0} bytes, which is more than a segment holds")]
    TooLong(u64),
    #[error("the manifest's record lengths do not fit its {0} bytes of content")]
    RecordLengths(u64),
    #[error("the manifest's {rows} rows of {slice_size}-byte slices do not fit its data")]
    Shape { rows: u32, slice_size: u32 },
    #[error("the manifest has {roots} roots for a code of {fragments} fragments")]
    RootCount { roots: usize, fragments: u16 },
}

impl Manifest {
    /// What members sign when they vouch for this encoding.
    pub fn digest(&self) -> Digest {
        Digest::of("gcblock manifest 1", self)
    }

    /// Checks that the fields agree with each other and with `code`, and are within the limits.
    pub fn check(&self, code: &Code) -> Result<(), ManifestError> {
        self.check_records()?;
        let k = code.data_fragments();
        if !SLICE_SIZES.contains(&self.slice_size)
            || u64::from(self.rows) != rows_for(self.data_len(), k, self.slice_size)
            || u64::from(self.rows) * u64::from(k) > MAX_DATA_SLICES
        {
            return Err(ManifestError::Shape { rows: self.rows, slice_size: self.slice_size });
        }
        if self.roots.len() != usize::from(code.fragments()) {
            return Err(ManifestError::RootCount { roots: self.roots.len(), fragments: code.fragments() });
        }
        Ok(())
    }

    fn check_records(&self) -> Result<(), ManifestError> {
        let (records, heights) = (self.record_lens.len(), self.extent.heights.count());
        if records as u64 != heights || heights > u64::from(MAX_RECORDS) {
            return Err(ManifestError::RecordCount { records, heights });
        }
        if !self.codec.is_known() {
            return Err(ManifestError::UnknownCodec(self.codec));
        }
        if self.raw_bytes > max_segment_len(self.codec) {
            return Err(ManifestError::TooLong(self.raw_bytes));
        }
        if self.data_len() > packed_limit(self.raw_bytes, heights)
            || self.record_lens.iter().any(|&len| u64::from(len) > packed_limit(self.codec.max_record_len() as u64, 1))
            || (self.codec == Codec::NONE && self.data_len() != self.raw_bytes)
        {
            return Err(ManifestError::RecordLengths(self.raw_bytes));
        }
        Ok(())
    }

    /// The length of the packed records, end to end. Slice i of them is row i / k of fragment i % k.
    pub fn data_len(&self) -> u64 {
        self.record_lens.iter().copied().map(u64::from).sum()
    }

    /// The length of each fragment. All slices are whole: the last row is padded with zeros.
    pub fn fragment_len(&self) -> u64 {
        u64::from(self.rows) * u64::from(self.slice_size)
    }

    /// Where the record at `height` lies in the packed data.
    pub fn record_span(&self, height: Height) -> Option<Range<u64>> {
        let index = height.0.checked_sub(self.extent.heights.first().0)? as usize;
        let len = u64::from(*self.record_lens.get(index)?);
        let start: u64 = self.record_lens[..index].iter().copied().map(u64::from).sum();
        Some(start..start + len)
    }
}
