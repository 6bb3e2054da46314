//! Records: one block's bytes, or the outputs that it spends, hashed and compressed on their own.

mod frames;
mod join;
mod scripts;
mod spent;
mod split;
mod streams;

use std::cell::RefCell;
use std::fmt;

use serde::{Deserialize, Serialize};
use zstd::bulk::{Compressor, Decompressor};

use self::streams::{Edition, STREAMS};
use crate::{Digest, RecordKind};

/// The most bytes in a record, before compression, under every codec but those with [long records](Codec::has_frames).
pub const MAX_RECORD_LEN: usize = 64 << 20;
/// The most bytes in a record under those codecs, which no valid block's spent outputs reach.
///
/// A block has 1,000,000 bytes outside its witnesses, and an input takes at least 41. What it spends has 8 bytes of
/// value, and a script of at most 10,000 after 3 of length. That makes less than 24,390 × 10,011 = 244,168,290.
pub const MAX_LONG_RECORD_LEN: usize = 245_000_000;

const DIGEST_PURPOSE: &str = "gcblock record 1";

const ZSTD_LEVEL: i32 = 3;
/// Twice the largest valid block. It bounds the memory for splitting and joining.
const MAX_SPLIT_LEN: usize = 8_000_000;

/// How a segment's records are compressed. A number keeps its meaning for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Codec(pub u8);

impl Codec {
    /// The record as it is.
    pub const NONE: Self = Self(0);
    /// One zstd frame that states its content size.
    pub const ZSTD: Self = Self(1);
    /// A Bitcoin block's fields, sorted into streams. Bytes that would not come back exactly are a zstd frame instead.
    pub const FIELDS: Self = Self(2);
    /// As [`ZSTD`](Self::ZSTD), and a record that is too long for that is a run of frames.
    pub const FRAMES: Self = Self(3);
    /// As [`FIELDS`](Self::FIELDS), with keys in 33 bytes, and without the scripts that follow from witnesses.
    pub const COMPACT: Self = Self(4);
    /// Spent outputs, less what their block says of them. Any other record is as under [`FRAMES`](Self::FRAMES).
    pub const AGAINST_BLOCK: Self = Self(5);

    /// What packs this kind best. A group's format level decides what it writes.
    pub fn preferred(kind: RecordKind) -> Self {
        match kind {
            RecordKind::Block => Self::COMPACT,
            RecordKind::Spent => Self::AGAINST_BLOCK,
            // Files are encrypted, so they do not compress.
            RecordKind::File => Self::NONE,
        }
    }

    /// Whether this version can unpack it.
    pub fn is_known(self) -> bool {
        matches!(self, Self::NONE | Self::ZSTD | Self::FIELDS | Self::FRAMES | Self::COMPACT | Self::AGAINST_BLOCK)
    }

    /// Whether a record that is too long for one zstd frame is a run of them.
    pub fn has_frames(self) -> bool {
        matches!(self, Self::FRAMES | Self::AGAINST_BLOCK)
    }

    /// Whether [`Record::pack_spent`] has a use for the block, with a record of `len` bytes.
    pub fn uses_block(self, len: usize) -> bool {
        self == Self::AGAINST_BLOCK && spent::LENS.contains(&len)
    }

    /// The oldest codec that reads this record in the same way.
    fn reading(self, packed: &[u8]) -> Self {
        if self == Self::AGAINST_BLOCK && !Record::needs_block(packed, self) { Self::FRAMES } else { self }
    }

    fn edition(self) -> Edition {
        if self == Self::COMPACT { Edition::Compact } else { Edition::Plain }
    }

    /// The most bytes in one of its records, before compression.
    pub fn max_record_len(self) -> usize {
        if self.has_frames() { MAX_LONG_RECORD_LEN } else { MAX_RECORD_LEN }
    }
}

/// Why packed bytes are not a record.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UnpackError {
    #[error("codec {} is unknown to this version; upgrade gcblock", .0.0)]
    UnknownCodec(Codec),
    #[error("the record would be {0} bytes long, which is more than its codec allows")]
    TooLong(u64),
    #[error("the record's compressed bytes are damaged")]
    Damaged,
    #[error("the record can be unpacked only with its block")]
    NeedsBlock,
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
        Self::pack_block(raw, codec, &[])
    }

    /// As [`pack`](Self::pack), and faster for a caller that has the IDs of the block's transactions already, in their
    /// order and as they are on the wire. Wrong IDs cost space, and never a byte of the block.
    pub fn pack_block(raw: &[u8], codec: Codec, transaction_ids: &[[u8; 32]]) -> Self {
        let packed = match codec {
            _ if codec.has_frames() && raw.len() > MAX_RECORD_LEN => frames::pack(raw),
            Codec::ZSTD | Codec::FRAMES | Codec::AGAINST_BLOCK => compress(raw),
            Codec::FIELDS | Codec::COMPACT => pack_fields(raw, transaction_ids, codec.edition())
                .unwrap_or_else(|| [&[0], compress(raw).as_slice()].concat()),
            _ => raw.to_vec(),
        };
        Self { digest: Self::digest_of(raw), raw_len: raw.len(), codec, packed }
    }

    /// As [`pack`](Self::pack), for the outputs that `block` spends. The result may [need](Self::needs_block) those very
    /// bytes to be unpacked, so the caller must have checked them against their header.
    pub fn pack_spent(raw: &[u8], codec: Codec, block: &[u8]) -> Self {
        if !codec.uses_block(raw.len()) {
            return Self::pack(raw, codec);
        }
        let digest = Self::digest_of(raw);
        let packed = spent::pack(raw, digest, block).unwrap_or_else(|| compress(raw));
        Self { digest, raw_len: raw.len(), codec, packed }
    }

    /// The same record under the codec `to`. `block` may be empty unless one of the two codecs has a use for it.
    pub fn repack(packed: Vec<u8>, from: Codec, to: Codec, block: &[u8]) -> Result<Self, UnpackError> {
        let raw_len = Self::unpacked_len(&packed, from)?;
        if raw_len > MAX_RECORD_LEN {
            // It is a run of frames under any codec that has room for it, and is never unpacked whole.
            let codec = if to.has_frames() { to } else { Codec::FRAMES };
            return Ok(Self { digest: Self::digest_of_packed(&packed, from)?, raw_len, codec, packed });
        }
        Ok(Self::pack_spent(&Self::unpack_with_block(&packed, from, block)?, to, block))
    }

    /// As [`pack`](Self::pack). A long record is packed where it lies, so it is never in memory twice.
    pub fn pack_owned(raw: Vec<u8>, codec: Codec) -> Self {
        if !codec.has_frames() || raw.len() <= MAX_RECORD_LEN {
            return Self::pack(&raw, codec);
        }
        Self { digest: Self::digest_of(&raw), raw_len: raw.len(), codec, packed: frames::pack_in_place(raw) }
    }

    /// Whether only [`unpack_with_block`](Self::unpack_with_block) can unpack it. Such a record has at most 4 MiB.
    pub fn needs_block(packed: &[u8], codec: Codec) -> bool {
        codec == Codec::AGAINST_BLOCK && packed.first() == Some(&spent::MARK)
    }

    /// As [`unpack`](Self::unpack), for any record. Another block than its own gives an error, or the same bytes.
    pub fn unpack_with_block(packed: &[u8], codec: Codec, block: &[u8]) -> Result<Vec<u8>, UnpackError> {
        if Self::needs_block(packed, codec) { spent::unpack(packed, block) } else { Self::unpack(packed, codec) }
    }

    /// The record's own bytes again.
    pub fn unpack(packed: &[u8], codec: Codec) -> Result<Vec<u8>, UnpackError> {
        match codec.reading(packed) {
            Codec::NONE => within(packed.len() as u64, MAX_RECORD_LEN).map(|_| packed.to_vec()),
            Codec::ZSTD => decompress(packed, MAX_RECORD_LEN),
            Codec::FIELDS | Codec::COMPACT => match packed.strip_prefix(&[0]) {
                Some(frame) => decompress(frame, MAX_RECORD_LEN),
                None => unpack_fields(packed, codec.edition()).ok_or(UnpackError::Damaged),
            },
            Codec::FRAMES => Self::unpack_owned(packed.to_vec(), codec),
            Codec::AGAINST_BLOCK => Err(UnpackError::NeedsBlock),
            _ => Err(UnpackError::UnknownCodec(codec)),
        }
    }

    /// As [`unpack`](Self::unpack). A long record is unpacked where it lies, so it is never in memory twice.
    pub fn unpack_owned(packed: Vec<u8>, codec: Codec) -> Result<Vec<u8>, UnpackError> {
        if codec.reading(&packed) != Codec::FRAMES {
            return Self::unpack(&packed, codec);
        }
        match &frames::list(&packed)?[..] {
            [_] => decompress(&packed, MAX_RECORD_LEN),
            frames => frames::unpack_in_place(packed, frames),
        }
    }

    /// The record's own bytes, in order: a long record's a mebibyte at a time, and any other's at once.
    pub fn unpack_pieces(packed: &[u8], codec: Codec) -> impl Iterator<Item = Result<Vec<u8>, UnpackError>> {
        let run = (codec.reading(packed) == Codec::FRAMES).then(|| frames::list(packed).ok()).flatten();
        let whole = run.is_none().then(|| Self::unpack(packed, codec));
        whole
            .into_iter()
            .chain(run.into_iter().flatten().map(|frame| decompress(&packed[frame.packed], frame.raw.len())))
    }

    /// The length that the record states for itself, and that unpacking holds it to. This allocates next to nothing.
    pub fn unpacked_len(packed: &[u8], codec: Codec) -> Result<usize, UnpackError> {
        let stated = match (codec.reading(packed), packed) {
            (Codec::NONE, _) => packed.len() as u64,
            (Codec::ZSTD, frame) | (Codec::FIELDS | Codec::COMPACT, [0, frame @ ..]) => first_frame(frame)?.1,
            (Codec::FIELDS | Codec::COMPACT, mut streams) => {
                take_block_len(&mut streams, codec.edition()).ok_or(UnpackError::Damaged)?
            }
            (Codec::AGAINST_BLOCK, mut record) => spent::Head::take(&mut record)?.len as u64,
            (Codec::FRAMES, _) => frames::raw_len(&frames::list(packed)?) as u64,
            _ => return Err(UnpackError::UnknownCodec(codec)),
        };
        within(stated, codec.max_record_len())
    }

    /// The [`digest_of`](Self::digest_of) a packed record, which is never whole in memory if it is long.
    pub(crate) fn digest_of_packed(packed: &[u8], codec: Codec) -> Result<Digest, UnpackError> {
        Digest::tagged_pieces(DIGEST_PURPOSE, Self::unpack_pieces(packed, codec))
    }

    /// As [`digest_of_packed`](Self::digest_of_packed), but a record that needs its block is taken at its word.
    pub(crate) fn stated_digest(mut packed: &[u8], codec: Codec) -> Result<Digest, UnpackError> {
        if Self::needs_block(packed, codec) {
            return Ok(spent::Head::take(&mut packed)?.digest);
        }
        Self::digest_of_packed(packed, codec)
    }

    /// What a segment's ID commits to for this record.
    pub fn digest_of(raw: &[u8]) -> Digest {
        Digest::tagged(DIGEST_PURPOSE, raw)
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

fn within(len: u64, limit: usize) -> Result<usize, UnpackError> {
    usize::try_from(len).ok().filter(|&len| len <= limit).ok_or(UnpackError::TooLong(len))
}

thread_local! {
    // Making a context asks the CPU for its features, which in a virtual machine takes longer than a short stream.
    static COMPRESSOR: RefCell<Compressor<'static>> = Compressor::new(ZSTD_LEVEL).expect("zstd has this level").into();
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

fn compress(raw: &[u8]) -> Vec<u8> {
    COMPRESSOR.with_borrow_mut(|zstd| zstd.compress(raw)).expect("zstd sizes its own output for the worst case")
}

/// The length of the zstd frame that `bytes` start with, and the length that it states for its content.
fn first_frame(bytes: &[u8]) -> Result<(usize, u64), UnpackError> {
    let stated = zstd::zstd_safe::get_frame_content_size(bytes).ok().flatten();
    zstd::zstd_safe::find_frame_compressed_size(bytes).ok().zip(stated).ok_or(UnpackError::Damaged)
}

fn decompress(frame: &[u8], limit: usize) -> Result<Vec<u8>, UnpackError> {
    let (frame_len, stated) = first_frame(frame)?;
    let len = within(stated, limit)?;
    if frame_len != frame.len() {
        return Err(UnpackError::Damaged);
    }
    let raw = DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(frame, len));
    raw.ok().filter(|raw| raw.len() == len).ok_or(UnpackError::Damaged)
}

/// The block's length, which is never 0, and then its streams.
fn pack_fields(block: &[u8], transaction_ids: &[[u8; 32]], edition: Edition) -> Option<Vec<u8>> {
    let streams = (block.len() <= MAX_SPLIT_LEN).then(|| split::split(block, transaction_ids, edition))??;
    let mut packed = Vec::with_capacity(block.len());
    streams::put_number(&mut packed, block.len() as u64);
    streams::store(&mut packed, &streams);
    (packed.len() <= block.len() && unpack_fields(&packed, edition)? == block).then_some(packed)
}

/// Under codec 4 the streams may be no longer than their block. What codec 2 accepts is frozen.
fn take_block_len(packed: &mut &[u8], edition: Edition) -> Option<u64> {
    let packed_len = packed.len() as u64;
    streams::take_number(packed).filter(|&len| matches!(edition, Edition::Plain) || packed_len <= len)
}

fn unpack_fields(mut packed: &[u8], edition: Edition) -> Option<Vec<u8>> {
    let len = within(take_block_len(&mut packed, edition)?, MAX_SPLIT_LEN).ok()?;
    let streams = streams::load(packed, STREAMS, 2 * len)?;
    join::join(std::array::from_fn(|index| &*streams[index]), len, edition)
}
