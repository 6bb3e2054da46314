//! One bucket's bits: for each posting, the Rice-coded gap to its position, and then its value.

use super::footer::BadRun;
use super::geometry::Geometry;

/// A position, and the value that is kept with it.
pub(super) type Entry = (u64, u64);

/// What is left of 64 bits that are read from within a byte.
const WORD_BITS: u32 = 57;

fn low_bits(count: u32) -> u128 {
    (1 << count) - 1
}

/// Fills each byte from its lowest bit.
struct BitWriter<'a> {
    out: &'a mut Vec<u8>,
    pending: u128,
    pending_bits: u32,
}

impl BitWriter<'_> {
    fn push(&mut self, value: u64, bits: u32) {
        self.pending |= (u128::from(value) & low_bits(bits)) << self.pending_bits;
        self.pending_bits += bits;
        if self.pending_bits >= u64::BITS {
            self.out.extend_from_slice(&(self.pending as u64).to_le_bytes());
            self.pending >>= u64::BITS;
            self.pending_bits -= u64::BITS;
        }
    }

    fn finish(self) {
        self.out.extend_from_slice(&self.pending.to_le_bytes()[..self.pending_bits.div_ceil(8) as usize]);
    }
}

/// `entries` are sorted, and lie in `bucket`.
pub(super) fn encode(geometry: &Geometry, bucket: u32, entries: &[Entry], out: &mut Vec<u8>) {
    let mut bits = BitWriter { out, pending: 0, pending_bits: 0 };
    let mut previous = geometry.first_position(bucket);
    for &(position, value) in entries {
        let gap = position - previous;
        (0..gap >> geometry.remainder_bits).for_each(|_| bits.push(0, 1));
        bits.push(1, 1);
        bits.push(gap, geometry.remainder_bits);
        bits.push(value, geometry.value_bits);
        previous = position;
    }
    bits.finish();
}

/// Gives a bucket's entries in order.
pub(super) struct Decoder<'a> {
    geometry: &'a Geometry,
    bytes: &'a [u8],
    at_bit: usize,
    first_position: u64,
    /// From the bucket's first position.
    offset: u128,
}

impl<'a> Decoder<'a> {
    pub(super) fn new(geometry: &'a Geometry, bucket: u32, bytes: &'a [u8]) -> Self {
        Self { geometry, bytes, at_bit: 0, first_position: geometry.first_position(bucket), offset: 0 }
    }

    /// The next 120 bits or more, with zeros past the end.
    fn window(&self) -> u128 {
        let rest = self.bytes.get(self.at_bit / 8..).unwrap_or_default();
        let bytes = rest.first_chunk().copied().unwrap_or_else(|| {
            let mut padded = [0; 16];
            padded[..rest.len()].copy_from_slice(rest);
            padded
        });
        u128::from_le_bytes(bytes) >> (self.at_bit % 8)
    }

    /// The value of the next entry at `position`. Those below it are passed over, and those above it stay.
    pub(super) fn next_at(&mut self, position: u64) -> Result<Option<u64>, BadRun> {
        loop {
            self.skip_below(position - self.first_position);
            let before = (self.at_bit, self.offset);
            match self.next()? {
                Some((at, _)) if at < position => {}
                Some((at, value)) if at == position => return Ok(Some(value)),
                _ => {
                    (self.at_bit, self.offset) = before;
                    return Ok(None);
                }
            }
        }
    }

    /// Nearly all of a search's time goes here, so it reads one word for each entry, and no values. It stops early at
    /// a long gap and near the end, which [`next`](Self::next) can read.
    fn skip_below(&mut self, limit: u64) {
        let Geometry { remainder_bits, value_bits, .. } = *self.geometry;
        let Some(most_zeros) = WORD_BITS.checked_sub(1 + remainder_bits) else { return };
        let (mask, fixed_bits) = (low_bits(remainder_bits) as u64, (1 + remainder_bits + value_bits) as usize);
        let (mut at_bit, mut offset) = (self.at_bit, self.offset as u64);
        // No entry that this loop takes is longer than 16 bytes.
        while let Some(bytes) = self.bytes.get(at_bit / 8..at_bit / 8 + 16) {
            let word = u64::from_le_bytes(bytes.as_chunks().0[0]) >> (at_bit % 8);
            let zeros = word.trailing_zeros();
            if zeros > most_zeros {
                break;
            }
            let next = offset + (u64::from(zeros) << remainder_bits | word >> (zeros + 1) & mask);
            if next >= limit {
                break;
            }
            (at_bit, offset) = (at_bit + fixed_bits + zeros as usize, next);
        }
        (self.at_bit, self.offset) = (at_bit, offset.into());
    }

    /// The zeros that pad the last byte end the bucket.
    pub(super) fn next(&mut self) -> Result<Option<Entry>, BadRun> {
        let Geometry { remainder_bits, value_bits, width_bits, .. } = *self.geometry;
        let (began, end) = (self.at_bit, 8 * self.bytes.len());
        loop {
            if self.at_bit >= end {
                return if end - began < 8 { Ok(None) } else { Err(BadRun::Bucket) };
            }
            let zeros = (self.window() as u64).trailing_zeros();
            self.at_bit += zeros as usize;
            if zeros < u64::BITS {
                break;
            }
        }
        let quotient = (self.at_bit - began) as u128;
        let fields = self.window() >> 1;
        self.at_bit += (1 + remainder_bits + value_bits) as usize;
        self.offset += quotient << remainder_bits | fields & low_bits(remainder_bits);
        if self.at_bit > end || self.offset >> width_bits != 0 {
            return Err(BadRun::Bucket);
        }
        let value = fields >> remainder_bits & low_bits(value_bits);
        Ok(Some((self.first_position + self.offset as u64, value as u64)))
    }
}
