//! A segment's packed records, end to end: built from a node's blocks, or recovered from fragments.

use std::fmt;

use crate::manifest::max_segment_len;
use crate::{Codec, Digest, Extent, MAX_RECORD_LEN, MAX_RECORDS, Manifest, Record, SegmentId, UnpackError};

/// A body that outgrows the first gets room for the second at once. Pages cost nothing until they are written, whereas
/// the allocator would keep the buffers of each doubling.
const SMALL_BODY_LEN: usize = 1 << 20;
const USUAL_BODY_LEN: usize = 64 << 20;

/// Why a record does not go into a segment.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PushError {
    #[error("the record is {0} bytes long, which is more than its codec allows")]
    RecordTooLong(usize),
    #[error("the segment is full: it has {MAX_RECORDS} records, or no room for the bytes of this one")]
    Full,
    #[error("the record was packed with codec {}, which is unknown or is not the segment's", .0.0)]
    WrongCodec(Codec),
}

/// Why records do not make a segment.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FinishError {
    #[error("the segment has {records} records for {heights} heights")]
    RecordCount { records: u32, heights: u64 },
}

/// Why decoded bytes are not the segment that a manifest names.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    #[error("the decoded data is shorter than the manifest's records")]
    Truncated,
    #[error("the padding after the last record is not zero")]
    Padding,
    #[error("record {index} of the segment does not unpack: {source}")]
    Record { index: usize, source: UnpackError },
    #[error("the records do not add up to the manifest's {0} bytes")]
    RawBytes(u64),
    #[error("the records do not hash to the manifest's ID")]
    WrongId,
}

/// Collects records, in order of height.
#[derive(Clone, PartialEq, Eq)]
pub struct BodyBuilder {
    codec: Codec,
    raw_bytes: u64,
    digests: Vec<Digest>,
    record_lens: Vec<u32>,
    data: Vec<u8>,
}

impl BodyBuilder {
    pub fn new(codec: Codec) -> Self {
        Self { codec, raw_bytes: 0, digests: Vec::new(), record_lens: Vec::new(), data: Vec::new() }
    }

    /// Appends a record, or leaves the builder as it was.
    ///
    /// [`Codec::FRAMES`] reads all that [`Codec::ZSTD`] writes, so the two mix, and make a segment of the former.
    pub fn push(&mut self, record: Record) -> Result<(), PushError> {
        let codec = match (self.codec, record.codec) {
            (Codec::ZSTD, Codec::FRAMES) | (Codec::FRAMES, Codec::ZSTD) => Codec::FRAMES,
            (ours, its) if ours == its && ours.is_known() => ours,
            _ => return Err(PushError::WrongCodec(record.codec)),
        };
        if record.raw_len() > record.codec.max_record_len() {
            return Err(PushError::RecordTooLong(record.raw_len()));
        }
        let raw_bytes = self.raw_bytes + record.raw_len() as u64;
        if self.records() == MAX_RECORDS || raw_bytes > max_segment_len(codec) {
            return Err(PushError::Full);
        }
        (self.codec, self.raw_bytes) = (codec, raw_bytes);
        self.digests.push(record.digest());
        self.record_lens.push(record.packed.len() as u32);
        self.append(record.packed);
        Ok(())
    }

    fn append(&mut self, mut packed: Vec<u8>) {
        if packed.len() > MAX_RECORD_LEN.max(self.data.len()) {
            // Copying a long record would have it in memory twice, so the others move into its buffer.
            let (before, own) = (self.data.len(), packed.len());
            packed.reserve_exact(before);
            packed.resize(before + own, 0);
            packed.copy_within(..own, before);
            packed[..before].copy_from_slice(&self.data);
            self.data = packed;
            return;
        }
        if self.data.len() + packed.len() > SMALL_BODY_LEN {
            self.data.reserve(USUAL_BODY_LEN.saturating_sub(self.data.len()));
        }
        self.data.extend_from_slice(&packed);
    }

    pub fn records(&self) -> u32 {
        self.digests.len() as u32
    }

    pub fn raw_bytes(&self) -> u64 {
        self.raw_bytes
    }

    /// Closes the segment. `extent` must have a height for each record.
    pub fn finish(self, extent: Extent) -> Result<Body, FinishError> {
        if u64::from(self.records()) != extent.heights.count() {
            return Err(FinishError::RecordCount { records: self.records(), heights: extent.heights.count() });
        }
        let Self { codec, raw_bytes, digests, record_lens, data } = self;
        Ok(Body { id: extent.segment_id(&digests), extent, codec, raw_bytes, record_lens, data })
    }
}

impl fmt::Debug for BodyBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BodyBuilder({} records, {} bytes)", self.records(), self.raw_bytes)
    }
}

/// A segment's packed records, which are known to hash to its ID.
#[derive(Clone, PartialEq, Eq)]
pub struct Body {
    id: SegmentId,
    extent: Extent,
    codec: Codec,
    raw_bytes: u64,
    pub(crate) record_lens: Vec<u32>,
    pub(crate) data: Vec<u8>,
}

impl Body {
    /// Takes the decoded rows of a checked manifest, and unpacks every record to see that they are its segment.
    /// It fails if a record [needs its block](Record::needs_block).
    pub fn from_data(manifest: &Manifest, data: Vec<u8>) -> Result<Self, DecodeError> {
        Self::from_data_by(manifest, data, Record::digest_of_packed)
    }

    /// As [`from_data`](Self::from_data), but a record that needs its block counts with the digest that it states.
    ///
    /// That is enough for the data of a sealed manifest, whose checkers have unpacked it. For any other, the caller must
    /// put each such record through [`Record::unpack_with_block`], which holds it to that digest.
    pub fn from_data_without_blocks(manifest: &Manifest, data: Vec<u8>) -> Result<Self, DecodeError> {
        Self::from_data_by(manifest, data, Record::stated_digest)
    }

    fn from_data_by(
        manifest: &Manifest,
        mut data: Vec<u8>,
        digest_of: fn(&[u8], Codec) -> Result<Digest, UnpackError>,
    ) -> Result<Self, DecodeError> {
        let data_len = usize::try_from(manifest.data_len()).map_err(|_| DecodeError::Truncated)?;
        if data.get(data_len..).ok_or(DecodeError::Truncated)?.iter().any(|&byte| byte != 0) {
            return Err(DecodeError::Padding);
        }
        data.truncate(data_len);
        let Manifest { id, extent, codec, raw_bytes, .. } = *manifest;
        let body = Self { id, extent, codec, raw_bytes, record_lens: manifest.record_lens.clone(), data };

        let mut digests = Vec::with_capacity(body.record_lens.len());
        let mut bytes_left = raw_bytes;
        for (index, packed) in body.packed_records().enumerate() {
            let bad_record = |source| DecodeError::Record { index, source };
            let len = Record::unpacked_len(packed, codec).map_err(bad_record)?;
            // Stopping here bounds the work that a segment of compression bombs can cause.
            bytes_left = bytes_left.checked_sub(len as u64).ok_or(DecodeError::RawBytes(raw_bytes))?;
            digests.push(digest_of(packed, codec).map_err(bad_record)?);
        }
        if bytes_left != 0 {
            return Err(DecodeError::RawBytes(raw_bytes));
        }
        if extent.segment_id(&digests) != id {
            return Err(DecodeError::WrongId);
        }
        Ok(body)
    }

    pub fn id(&self) -> SegmentId {
        self.id
    }

    pub fn extent(&self) -> Extent {
        self.extent
    }

    pub fn codec(&self) -> Codec {
        self.codec
    }

    pub fn raw_bytes(&self) -> u64 {
        self.raw_bytes
    }

    /// The records in order of height, each ready for [`Record::unpack_with_block`].
    pub fn packed_records(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = self.data.as_slice();
        self.record_lens.iter().map_while(move |&len| rest.split_off(..len as usize))
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Body({} {}, {:?})", self.extent.kind, self.extent.heights, self.id.0)
    }
}
