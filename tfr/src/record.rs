//! Records: one block's bytes, or the outputs that it spends, hashed and compressed on their own.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Digest, RecordKind};

/// The most bytes in a record, before compression.
pub const MAX_RECORD_LEN: usize = 64 << 20;

const ZSTD_LEVEL: i32 = 3;

/// How a segment's records are compressed. A number keeps its meaning for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Codec(pub u8);

impl Codec {
    /// The record as it is.
    pub const NONE: Self = Self(0);
    /// One zstd frame that states its content size.
    pub const ZSTD: Self = Self(1);

    /// The codec for new segments of this kind.
    pub fn preferred(kind: RecordKind) -> Self {
        match kind {
            RecordKind::Block | RecordKind::Spent => Self::ZSTD,
            // Files are encrypted, so they do not compress.
            RecordKind::File => Self::NONE,
        }
    }

    /// Whether this version can unpack it.
    pub fn is_known(self) -> bool {
        matches!(self, Self::NONE | Self::ZSTD)
    }
}

/// Why packed bytes are not a record.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UnpackError {
    #[error("codec {} is unknown to this version; upgrade gcblock", .0.0)]
    UnknownCodec(Codec),
    #[error("the record would be {0} bytes long, and the most is {MAX_RECORD_LEN}")]
    TooLong(u64),
    #[error("the record's compressed bytes are damaged")]
    Damaged,
}

/// A record that is ready to go into a segment.
#[derive(Clone, PartialEq, Eq)]
pub struct Record {
    digest: Digest,
    raw_len: usize,
    pub(crate) codec: Codec,
    pub(crate) packed: Vec<u8>,
}

impl Record {
    /// Hashes and compresses. A [`BodyBuilder`](crate::BodyBuilder) refuses the result if the codec is unknown.
    pub fn pack(raw: &[u8], codec: Codec) -> Self {
        let packed = match codec {
            Codec::ZSTD => compress(raw),
            _ => raw.to_vec(),
        };
        Self { digest: Self::digest_of(raw), raw_len: raw.len(), codec, packed }
    }

    /// The record's own bytes again.
    pub fn unpack(packed: &[u8], codec: Codec) -> Result<Vec<u8>, UnpackError> {
        match codec {
            Codec::NONE => within_limit(packed.len() as u64).map(|_| packed.to_vec()),
            Codec::ZSTD => decompress(packed),
            _ => Err(UnpackError::UnknownCodec(codec)),
        }
    }

    /// What a segment's ID commits to for this record.
    pub fn digest_of(raw: &[u8]) -> Digest {
        Digest::tagged("gcblock record 1", raw)
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn raw_len(&self) -> usize {
        self.raw_len
    }

    pub fn packed(&self) -> &[u8] {
        &self.packed
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Record({:?}, {} bytes)", self.digest, self.raw_len)
    }
}

fn within_limit(len: u64) -> Result<usize, UnpackError> {
    usize::try_from(len).ok().filter(|&len| len <= MAX_RECORD_LEN).ok_or(UnpackError::TooLong(len))
}

fn compress(raw: &[u8]) -> Vec<u8> {
    zstd::bulk::compress(raw, ZSTD_LEVEL).expect("zstd sizes its own output for the worst case")
}

fn decompress(frame: &[u8]) -> Result<Vec<u8>, UnpackError> {
    let stated = zstd::zstd_safe::get_frame_content_size(frame).ok().flatten().ok_or(UnpackError::Damaged)?;
    let len = within_limit(stated)?;
    if zstd::zstd_safe::find_frame_compressed_size(frame) != Ok(frame.len()) {
        return Err(UnpackError::Damaged);
    }
    zstd::bulk::decompress(frame, len).ok().filter(|raw| raw.len() == len).ok_or(UnpackError::Damaged)
}
