//! Sorts a Bitcoin block's fields into streams. It may lose an odd encoding: the caller joins them again and compares.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use foldhash::fast::RandomState;

use super::streams::{self, PATTERNS, SHORTEST_REPEAT, STREAMS, Stream, tag, take};

/// Real blocks have an item that can be repeated for about this many bytes.
const BYTES_AN_ITEM: usize = 80;

/// `None` if the bytes do not parse as a block. Transaction IDs beyond `known_ids` are worked out.
pub(super) fn split(block: &[u8], known_ids: &[[u8; 32]]) -> Option<[Vec<u8>; STREAMS]> {
    let mut splitter = Splitter { rest: block, known_ids, ..Splitter::default() };
    splitter.streams[Stream::Noise as usize].reserve(block.len());
    splitter.items.reserve(block.len() / BYTES_AN_ITEM);
    splitter.transaction_numbers.reserve(known_ids.len());
    splitter.copy(80, Stream::Noise)?;
    for _ in 0..splitter.count()? {
        splitter.transaction()?;
    }
    Some(splitter.streams)
}

#[derive(Default)]
struct Splitter<'a> {
    rest: &'a [u8],
    known_ids: &'a [[u8; 32]],
    streams: [Vec<u8>; STREAMS],
    /// The number of each item that can be repeated.
    items: HashMap<&'a [u8], usize, RandomState>,
    /// The number of each transaction so far, by its ID.
    transaction_numbers: HashMap<[u8; 32], usize, RandomState>,
    transactions: usize,
    /// Those of the script in hand.
    pushes: Vec<&'a [u8]>,
}

impl<'a> Splitter<'a> {
    fn transaction(&mut self) -> Option<()> {
        let version = self.copy(4, Stream::Versions)?;
        let has_witness = self.rest.strip_prefix(&[0, 1]).map(|rest| self.rest = rest).is_some();
        let body = self.rest;
        let inputs = self.compact_size()?;
        self.number(Stream::Counts, inputs.checked_mul(2)? + u64::from(has_witness));
        for _ in 0..inputs {
            self.input()?;
        }
        for _ in 0..self.count()? {
            self.output()?;
        }
        let body = &body[..body.len() - self.rest.len()];
        for _ in 0..if has_witness { inputs } else { 0 } {
            for _ in 0..self.count()? {
                self.sized().map(|item| self.item(item))?;
            }
        }
        let lock_time = self.copy(4, Stream::LockTimes)?;
        let known_id = self.known_ids.get(self.transactions).copied();
        let id = known_id.unwrap_or_else(|| streams::transaction_id([version, body, lock_time]));
        self.transaction_numbers.insert(id, self.transactions);
        self.transactions += 1;
        Some(())
    }

    fn input(&mut self) -> Option<()> {
        let spent = take(&mut self.rest, 32)?;
        if let Some(&earlier) = self.transaction_numbers.get(spent) {
            self.put(Stream::Tags, &[tag::EARLIER_TRANSACTION]);
            self.number(Stream::Distances, (self.transactions - 1 - earlier) as u64);
        } else {
            self.item(spent);
        }
        self.integer(4).map(|index| self.number(Stream::OutputIndices, index))?;

        // A script of pushes is stored as their count plus one; any other as 0, and then as one item.
        let script = self.sized()?;
        if find_pushes(script, &mut self.pushes).is_some() {
            self.number(Stream::Counts, self.pushes.len() as u64 + 1);
            (0..self.pushes.len()).for_each(|index| self.item(self.pushes[index]));
        } else {
            self.number(Stream::Counts, 0);
            self.item(script);
        }
        self.copy(4, Stream::Sequences).map(drop)
    }

    fn output(&mut self) -> Option<()> {
        // People like round amounts, so the last digit counts the zeros that were taken off.
        let (mut amount, mut zeros) = (self.integer(8)?, 0);
        while amount != 0 && amount % 10 == 0 && zeros < 9 {
            (amount, zeros) = (amount / 10, zeros + 1);
        }
        self.number(Stream::Amounts, amount.checked_mul(10)?.checked_add(zeros)?);
        self.sized().map(|script| self.item(script))
    }

    fn item(&mut self, item: &'a [u8]) {
        if let Some(numbers) = streams::signature_numbers(item) {
            self.put(Stream::Tags, &[tag::SIGNATURE]);
            return self.put(Stream::Noise, &numbers);
        }
        if item.len() >= SHORTEST_REPEAT {
            let next = self.items.len();
            match self.items.entry(item) {
                Entry::Vacant(entry) => _ = entry.insert(next),
                Entry::Occupied(entry) => {
                    let distance = next - 1 - entry.get();
                    self.put(Stream::Tags, &[tag::REPEAT]);
                    return self.number(Stream::Distances, distance as u64);
                }
            }
        }
        for (tag, &(prefix, len, suffix)) in (tag::PATTERN..).zip(&PATTERNS) {
            // Comparing byte by byte saves two calls of `memcmp`.
            let is_framed = || item[..prefix.len()].iter().eq(prefix) && item[prefix.len() + len..].iter().eq(suffix);
            if item.len() == prefix.len() + len + suffix.len() && is_framed() {
                self.put(Stream::Tags, &[tag]);
                return self.put(Stream::Noise, &item[prefix.len()..][..len]);
            }
        }
        self.put(Stream::Tags, &[tag::LITERAL]);
        self.number(Stream::Lengths, item.len() as u64);
        self.put(Stream::Literals, item);
    }

    #[inline]
    fn put(&mut self, stream: Stream, bytes: &[u8]) {
        self.streams[stream as usize].extend_from_slice(bytes);
    }

    #[inline]
    fn number(&mut self, stream: Stream, number: u64) {
        streams::put_number(&mut self.streams[stream as usize], number);
    }

    #[inline]
    fn copy(&mut self, len: u64, stream: Stream) -> Option<&'a [u8]> {
        take(&mut self.rest, len).inspect(|bytes| self.put(stream, bytes))
    }

    #[inline]
    fn integer(&mut self, len: u64) -> Option<u64> {
        take(&mut self.rest, len).map(little_endian)
    }

    #[inline]
    fn compact_size(&mut self) -> Option<u64> {
        match self.integer(1)? {
            marker @ 0xfd.. => self.integer(2 << (marker - 0xfd)),
            size => Some(size),
        }
    }

    fn count(&mut self) -> Option<u64> {
        self.compact_size().inspect(|&count| self.number(Stream::Counts, count))
    }

    #[inline]
    fn sized(&mut self) -> Option<&'a [u8]> {
        let len = self.compact_size()?;
        take(&mut self.rest, len)
    }
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// What a script pushes, if it does nothing else, and always with the shortest opcode for the length.
fn find_pushes<'a>(mut script: &'a [u8], pushes: &mut Vec<&'a [u8]>) -> Option<()> {
    pushes.clear();
    while let Some(&opcode) = script.split_off_first() {
        let len = match opcode {
            ..0x4c => opcode.into(),
            0x4c => take(&mut script, 1).map(little_endian).filter(|&len| len >= 0x4c)?,
            0x4d => take(&mut script, 2).map(little_endian).filter(|&len| len > 0xff)?,
            _ => return None,
        };
        pushes.push(take(&mut script, len)?);
    }
    Some(())
}
