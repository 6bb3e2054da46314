//! Codec 5: the outputs that a block spends, less all that the block itself says about them.

mod block;
mod implied;
mod join;
mod split;

use std::ops::RangeInclusive;

use self::block::Block;
use self::implied::Hashes;
use super::{MAX_SPLIT_LEN, Record, UnpackError, streams, within};
use crate::Digest;

/// The records that are packed against their block. A shorter one would gain too little to be worth fetching that, and
/// a longer one must be checked a piece at a time.
pub(super) const LENS: RangeInclusive<usize> = 128..=4 << 20;

/// The first byte of such a record. No zstd frame starts with it.
pub(super) const MARK: u8 = 0;

#[derive(Clone, Copy)]
enum Stream {
    /// How each output is stored.
    Tags,
    /// How many transactions back it was made.
    Distances,
    /// Where its script has been seen.
    References,
    /// The lengths of the scripts that fit no pattern.
    Lengths,
    /// Those scripts themselves.
    Literals,
    Amounts,
    /// Each stands in for one amount of its transaction, and is shorter.
    Fees,
    /// Hashes and keys without their framing.
    Noise,
}

const STREAMS: usize = Stream::Noise as usize + 1;

/// A tag is one of these, or `PATTERN` plus an index into [`PATTERNS`](streams::PATTERNS).
mod tag {
    pub(super) const LITERAL: u8 = 0;
    pub(super) const REPEAT: u8 = 1;
    pub(super) const EARLIER_OUTPUT: u8 = 2;
    pub(super) const IMPLIED: u8 = 3;
    pub(super) const PAID_AGAIN: u8 = 4;
    pub(super) const PATTERN: u8 = 5;
}

/// What a record says of itself, and needs no block for.
pub(super) struct Head {
    pub(super) digest: Digest,
    pub(super) len: usize,
}

impl Head {
    /// `packed` is the whole record. It may be no longer than what it unpacks to: padding could take it past
    /// [`LENS`], and readers would then treat it as a long record, which they unpack without its block.
    pub(super) fn take(packed: &mut &[u8]) -> Result<Self, UnpackError> {
        let packed_len = packed.len();
        let rest = packed.strip_prefix(&[MARK]).ok_or(UnpackError::Damaged)?;
        let (digest, rest) = rest.split_first_chunk().ok_or(UnpackError::Damaged)?;
        *packed = rest;
        let len = within(streams::take_number(packed).ok_or(UnpackError::Damaged)?, *LENS.end())?;
        if packed_len > len {
            return Err(UnpackError::Damaged);
        }
        Ok(Self { digest: Digest(*digest), len })
    }
}

/// `None` if the record does not fit the block, would come back changed, or would grow.
pub(super) fn pack(raw: &[u8], digest: Digest, block: &[u8]) -> Option<Vec<u8>> {
    let (block, mut hashes) = (parse(block)?, Hashes::default());
    let mut packed = [&[MARK][..], &digest.0].concat();
    streams::put_number(&mut packed, raw.len() as u64);
    streams::store(&mut packed, &split::split(raw, &block, &mut hashes)?);
    let mut stored = &packed[..];
    let len = Head::take(&mut stored).ok()?.len;
    (join(stored, len, &block, &mut hashes)? == raw).then_some(packed)
}

/// The digest makes sure that another block gives an error, and never other outputs.
pub(super) fn unpack(mut packed: &[u8], block: &[u8]) -> Result<Vec<u8>, UnpackError> {
    let Head { digest, len } = Head::take(&mut packed)?;
    let raw = parse(block).and_then(|block| join(packed, len, &block, &mut Hashes::default()));
    raw.filter(|raw| Record::digest_of(raw) == digest).ok_or(UnpackError::Damaged)
}

fn parse(block: &[u8]) -> Option<Block<'_>> {
    if block.len() > MAX_SPLIT_LEN { None } else { Block::parse(block) }
}

fn join<'a>(stored: &[u8], len: usize, block: &Block<'a>, hashes: &mut Hashes<'a>) -> Option<Vec<u8>> {
    let streams = streams::load(stored, STREAMS, 2 * len)?;
    join::join(std::array::from_fn(|index| &*streams[index]), len, block, hashes)
}
