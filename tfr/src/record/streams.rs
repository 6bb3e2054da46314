//! The streams that a block's fields are sorted into, and how they are stored.

use std::borrow::Cow;

use super::{compress, decompress};

/// Which of the two codecs for blocks.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Edition {
    /// Codec 2.
    #[default]
    Plain,
    /// Codec 4, which also knows long keys, scripts of keys, and nested witness programs.
    Compact,
}

/// Like fields compress better side by side, and bytes that look random need not be tried at all.
#[derive(Clone, Copy)]
pub(super) enum Stream {
    /// How many transactions, inputs, outputs, pushes and witness items.
    Counts,
    /// How each item is stored.
    Tags,
    /// How far back a repeated item or a spent transaction is.
    Distances,
    /// The lengths of the items that fit no pattern.
    Lengths,
    /// Those items themselves.
    Literals,
    Versions,
    LockTimes,
    Sequences,
    OutputIndices,
    Amounts,
    /// The header, and hashes, keys and signatures without their framing.
    Noise,
}

pub(super) const STREAMS: usize = Stream::Noise as usize + 1;

/// An item is a spent transaction's ID, a push, a witness item or a script. Its tag is one of these, or `PATTERN` plus
/// an index into [`PATTERNS`].
pub(super) mod tag {
    pub(crate) const LITERAL: u8 = 0;
    pub(crate) const REPEAT: u8 = 1;
    pub(crate) const EARLIER_TRANSACTION: u8 = 2;
    pub(crate) const SIGNATURE: u8 = 3;
    pub(crate) const PATTERN: u8 = 4;
    // Codec 4 alone has the rest.
    pub(crate) const EVEN_LONG_KEY: u8 = 16;
    pub(crate) const ODD_LONG_KEY: u8 = 17;
    pub(crate) const PAY_TO_KEY: u8 = 18;
    pub(crate) const MULTISIG: u8 = 19;
    /// These two follow a transaction, and say where the hash of each nested witness program comes from.
    pub(crate) const HASH_OF_WITNESS: u8 = 20;
    pub(crate) const OTHER_HASH: u8 = 21;
}

/// A prefix, so many bytes of noise, and a suffix.
pub(super) type Pattern = (&'static [u8], usize, &'static [u8]);

pub(super) const UNFRAMED: Pattern = (&[], 0, &[]);
pub(super) const P2PKH: Pattern = (&[0x76, 0xa9, 20], 20, &[0x88, 0xac]);
pub(super) const P2SH: Pattern = (&[0xa9, 20], 20, &[0x87]);
pub(super) const P2WPKH: Pattern = (&[0x00, 20], 20, &[]);
pub(super) const P2WSH: Pattern = (&[0x00, 32], 32, &[]);

pub(super) static PATTERNS: [Pattern; 12] = [
    (&[], 0, &[]),
    (&[], 32, &[]),     // a transaction's ID
    (&[], 64, &[]),     // a Schnorr signature
    (&[], 64, &[0x01]), // the same, with SIGHASH_ALL spelled out
    (&[0x02], 32, &[]), // public keys
    (&[0x03], 32, &[]), //
    (&[0x04], 64, &[]), //
    P2PKH,
    P2SH,
    P2WPKH,
    P2WSH,
    (&[0x51, 32], 32, &[]), // P2TR
];

/// The item's noise, if it fits the pattern.
#[inline]
pub(super) fn unframed<'a>(item: &'a [u8], &(prefix, len, suffix): &Pattern) -> Option<&'a [u8]> {
    // Comparing byte by byte saves two calls of `memcmp`.
    let is_framed = || item[..prefix.len()].iter().eq(prefix) && item[prefix.len() + len..].iter().eq(suffix);
    (item.len() == prefix.len() + len + suffix.len() && is_framed()).then(|| &item[prefix.len()..][..len])
}

/// The same bytes, for as long as the block lives. A visitor is lent its parts for one call only.
#[inline]
pub(super) fn part_of<'a>(block: &'a [u8], part: &[u8]) -> &'a [u8] {
    let start = part.as_ptr().addr() - block.as_ptr().addr();
    &block[start..][..part.len()]
}

/// Literals and patterns of at least this length are numbered, so that a repeat can point back at them.
pub(super) const SHORTEST_REPEAT: usize = 20;

/// Appends the strict DER form, with SIGHASH_ALL, of a signature given as two 32-byte numbers.
pub(super) fn put_signature(out: &mut Vec<u8>, numbers: &[u8; 64]) {
    let start = out.len();
    out.extend([0x30, 0]);
    for number in numbers.as_chunks::<32>().0 {
        let zeros = number[..31].iter().take_while(|&&byte| byte == 0).count();
        let sign = usize::from(number[zeros] >> 7);
        // The sign is as good as random, so it must not be branched on.
        out.extend([0x02, (sign + 32 - zeros) as u8, 0]);
        out.truncate(out.len() - 1 + sign);
        if zeros == 0 { out.extend(*number) } else { out.extend(&number[zeros..]) }
    }
    out[start + 1] = (out.len() - start - 2) as u8;
    out.push(0x01);
}

/// The two numbers of an ECDSA signature, if [`put_signature`] gives the item back from them.
pub(super) fn signature_numbers(item: &[u8]) -> Option<[u8; 64]> {
    let [0x30, len, rest @ .., 0x01] = item else { return None };
    let (mut rest, mut numbers) = (Some(rest).filter(|rest| rest.len() == usize::from(*len))?, [0; 64]);
    for number in numbers.as_chunks_mut::<32>().0 {
        let [0x02, len] = *take(&mut rest, 2)? else { return None };
        let digits = take(&mut rest, len.into())?;
        let has_sign = (*digits.first()? == 0) & (digits.len() > 1);
        let digits = &digits[usize::from(has_sign)..];
        if has_sign != (digits[0] >= 0x80) {
            return None;
        }
        match digits.try_into() {
            Ok(whole) => *number = whole,
            Err(_) => number[32_usize.checked_sub(digits.len())?..].copy_from_slice(digits),
        }
    }
    rest.is_empty().then_some(numbers)
}

/// People like round amounts, so the last digit counts the zeros that were taken off. `None` if that overflows.
pub(super) fn short_amount(mut satoshis: u64) -> Option<u64> {
    let mut zeros = 0;
    while satoshis != 0 && satoshis.is_multiple_of(10) && zeros < 9 {
        (satoshis, zeros) = (satoshis / 10, zeros + 1);
    }
    satoshis.checked_mul(10)?.checked_add(zeros)
}

pub(super) fn long_amount(digits: u64) -> Option<u64> {
    (digits / 10).checked_mul(10_u64.pow((digits % 10) as u32))
}

pub(super) fn put_compact_size(out: &mut Vec<u8>, size: u64) {
    let (marker, len) = match size {
        ..0xfd => return out.push(size as u8),
        0xfd..=0xffff => (0xfd, 2),
        0x1_0000..=0xffff_ffff => (0xfe, 4),
        _ => (0xff, 8),
    };
    out.push(marker);
    out.extend(&size.to_le_bytes()[..len]);
}

/// LEB128.
#[inline]
pub(super) fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub(super) fn take_number(input: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *input.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[inline]
pub(super) fn take<'a>(input: &mut &'a [u8], len: u64) -> Option<&'a [u8]> {
    input.split_off(..usize::try_from(len).ok()?)
}

/// Appends each stream as twice its stored length, plus one if it is a zstd frame, and then its bytes.
/// The last is noise.
pub(super) fn store(out: &mut Vec<u8>, streams: &[Vec<u8>]) {
    /// Below this, a frame's own header eats the gain.
    const SHORTEST_COMPRESSED: usize = 32;
    for (index, stream) in streams.iter().enumerate() {
        let worth_trying = index + 1 < streams.len() && stream.len() >= SHORTEST_COMPRESSED;
        let frame = worth_trying.then(|| compress(stream)).filter(|frame| frame.len() < stream.len());
        let stored = frame.as_ref().unwrap_or(stream);
        put_number(out, stored.len() as u64 * 2 + u64::from(frame.is_some()));
        out.extend(stored);
    }
}

/// Undoes [`store`], unless the streams come to more than `room` bytes.
pub(super) fn load(mut input: &[u8], count: usize, mut room: usize) -> Option<Vec<Cow<'_, [u8]>>> {
    let mut streams = Vec::with_capacity(count);
    for _ in 0..count {
        let header = take_number(&mut input)?;
        let stored = take(&mut input, header / 2)?;
        let stream = if header % 2 == 1 { Cow::Owned(decompress(stored, room).ok()?) } else { Cow::Borrowed(stored) };
        room = room.checked_sub(stream.len())?;
        streams.push(stream);
    }
    input.is_empty().then_some(streams)
}

/// A transaction's ID, from its version, its inputs and outputs, and its lock time.
pub(super) fn transaction_id(parts: [&[u8]; 3]) -> [u8; 32] {
    use sha2::{Digest as _, Sha256};
    Sha256::digest(parts.into_iter().fold(Sha256::new(), Sha256::chain_update).finalize()).into()
}
