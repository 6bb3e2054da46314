//! Sorts a Bitcoin block's fields into streams. It may lose an odd encoding: the caller joins them again and compares.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::streams::{self, PATTERNS, SHORTEST_REPEAT, STREAMS, Stream, tag, take};

/// `None` if the bytes do not parse as a block.
pub(super) fn split(block: &[u8]) -> Option<[Vec<u8>; STREAMS]> {
    let mut splitter = Splitter { rest: block, ..Splitter::default() };
    splitter.streams[Stream::Noise as usize].reserve(block.len());
    splitter.copy(80, Stream::Noise)?;
    for _ in 0..splitter.count()? {
        splitter.transaction()?;
    }
    Some(splitter.streams)
}

#[derive(Default)]
struct Splitter<'a> {
    rest: &'a [u8],
    streams: [Vec<u8>; STREAMS],
    /// The number of each item that can be repeated.
    items: HashMap<&'a [u8], usize>,
    /// The number of each transaction so far, by its ID.
    transaction_numbers: HashMap<[u8; 32], usize>,
    transactions: usize,
    scratch: Vec<u8>,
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
        self.transaction_numbers.insert(streams::transaction_id([version, body, lock_time]), self.transactions);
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
        let pushes = pushes(script);
        self.number(Stream::Counts, pushes.as_ref().map_or(0, |pushes| pushes.len() as u64 + 1));
        pushes.as_deref().unwrap_or(&[script]).iter().for_each(|item| self.item(item));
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
        if let Some(numbers) = self.signature(item) {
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
        for (tag, (prefix, len, suffix)) in (tag::PATTERN..).zip(PATTERNS) {
            if item.len() == prefix.len() + len + suffix.len() && item.starts_with(prefix) && item.ends_with(suffix) {
                self.put(Stream::Tags, &[tag]);
                return self.put(Stream::Noise, &item[prefix.len()..][..len]);
            }
        }
        self.put(Stream::Tags, &[tag::LITERAL]);
        self.number(Stream::Lengths, item.len() as u64);
        self.put(Stream::Literals, item);
    }

    /// The two numbers of an ECDSA signature, if they alone give the item back.
    fn signature(&mut self, item: &[u8]) -> Option<[u8; 64]> {
        let mut rest = item.strip_prefix(&[0x30])?.get(1..)?;
        let mut numbers = [0; 64];
        for number in numbers.chunks_mut(32) {
            let len = take(&mut rest, 2)?[1];
            let digits = take(&mut rest, len.into())?;
            let digits = digits.strip_prefix(&[0]).unwrap_or(digits);
            number[32_usize.checked_sub(digits.len())?..].copy_from_slice(digits);
        }
        self.scratch.clear();
        streams::put_signature(&mut self.scratch, &numbers);
        (self.scratch == item).then_some(numbers)
    }

    fn put(&mut self, stream: Stream, bytes: &[u8]) {
        self.streams[stream as usize].extend_from_slice(bytes);
    }

    fn number(&mut self, stream: Stream, number: u64) {
        streams::put_number(&mut self.streams[stream as usize], number);
    }

    fn copy(&mut self, len: u64, stream: Stream) -> Option<&'a [u8]> {
        take(&mut self.rest, len).inspect(|bytes| self.put(stream, bytes))
    }

    fn integer(&mut self, len: u64) -> Option<u64> {
        take(&mut self.rest, len).map(little_endian)
    }

    fn compact_size(&mut self) -> Option<u64> {
        match self.integer(1)? {
            marker @ 0xfd.. => self.integer(2 << (marker - 0xfd)),
            size => Some(size),
        }
    }

    fn count(&mut self) -> Option<u64> {
        self.compact_size().inspect(|&count| self.number(Stream::Counts, count))
    }

    fn sized(&mut self) -> Option<&'a [u8]> {
        let len = self.compact_size()?;
        take(&mut self.rest, len)
    }
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// What a script pushes, if it does nothing else, and always with the shortest opcode for the length.
fn pushes(mut script: &[u8]) -> Option<Vec<&[u8]>> {
    let mut pushes = Vec::new();
    while let Some(&opcode) = script.split_off_first() {
        let len = match opcode {
            ..0x4c => opcode.into(),
            0x4c => take(&mut script, 1).map(little_endian).filter(|&len| len >= 0x4c)?,
            0x4d => take(&mut script, 2).map(little_endian).filter(|&len| len > 0xff)?,
            _ => return None,
        };
        pushes.push(take(&mut script, len)?);
    }
    Some(pushes)
}
