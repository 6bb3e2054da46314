//! Puts a Bitcoin block together again from its streams, which may come from a hostile peer.

use std::ops::Range;

use super::streams::{self, PATTERNS, Pattern, SHORTEST_REPEAT, STREAMS, Stream, tag};

/// `None` unless the streams, to their last byte, make exactly `len` bytes.
///
/// Every step takes from a stream, and none writes much past `len`, so time and memory are bounded by those.
pub(super) fn join(streams: [&[u8]; STREAMS], len: usize) -> Option<Vec<u8>> {
    let mut joiner = Joiner { streams, len, block: Vec::with_capacity(len), ..Joiner::default() };
    joiner.copy(Stream::Noise, 80)?;
    for _ in 0..joiner.count()? {
        joiner.transaction()?;
    }
    (joiner.block.len() == len && joiner.streams.iter().all(|rest| rest.is_empty())).then_some(joiner.block)
}

#[derive(Default)]
struct Joiner<'a> {
    streams: [&'a [u8]; STREAMS],
    len: usize,
    block: Vec<u8>,
    /// The items that can be repeated, each with the pattern that frames it.
    items: Vec<(&'static Pattern, &'a [u8])>,
    transactions: Vec<Transaction>,
}

struct Transaction {
    /// Where the parts that its ID covers lie in the block.
    parts: [Range<usize>; 3],
    /// Most transactions are not spent in their own block, so they are hashed only on demand.
    id: Option<[u8; 32]>,
}

impl<'a> Joiner<'a> {
    fn transaction(&mut self) -> Option<()> {
        let version = self.copy(Stream::Versions, 4)?;
        let (inputs, has_witness) = self.number(Stream::Counts).map(|both| (both / 2, both % 2 == 1))?;
        if has_witness {
            self.block.extend([0, 1]);
        }
        let start = self.block.len();
        put_compact_size(&mut self.block, inputs);
        for _ in 0..inputs {
            self.input()?;
        }
        for _ in 0..self.count()? {
            let digits = self.number(Stream::Amounts)?;
            self.block.extend((digits / 10).checked_mul(10_u64.pow((digits % 10) as u32))?.to_le_bytes());
            self.sized_item()?;
        }
        let body = start..self.block.len();
        for _ in 0..if has_witness { inputs } else { 0 } {
            for _ in 0..self.count()? {
                self.sized_item()?;
            }
        }
        let lock_time = self.copy(Stream::LockTimes, 4)?;
        self.transactions.push(Transaction { parts: [version, body, lock_time], id: None });
        Some(())
    }

    fn input(&mut self) -> Option<()> {
        self.item()?;
        let index = u32::try_from(self.number(Stream::OutputIndices)?).ok()?;
        self.block.extend(index.to_le_bytes());
        match self.number(Stream::Counts)?.checked_sub(1) {
            Some(pushes) => self.script_of(pushes)?,
            None => self.sized_item()?,
        }
        self.copy(Stream::Sequences, 4).map(drop)
    }

    fn script_of(&mut self, pushes: u64) -> Option<()> {
        let script = self.leave_a_byte();
        for _ in 0..pushes {
            let push = self.leave_a_byte();
            self.item()?;
            match u16::try_from(self.block.len() - push - 1).ok()?.to_le_bytes() {
                [len @ ..0x4c, 0] => self.block[push] = len,
                [len, 0] => self.fill_in(push, &[0x4c, len]),
                [low, high] => self.fill_in(push, &[0x4d, low, high]),
            }
        }
        self.fill_in_size(script);
        Some(())
    }

    fn sized_item(&mut self) -> Option<()> {
        let size = self.leave_a_byte();
        self.item().map(|()| self.fill_in_size(size))
    }

    /// For a length that is not known yet. One byte is nearly always enough, so what follows rarely has to move.
    fn leave_a_byte(&mut self) -> usize {
        self.block.push(0);
        self.block.len() - 1
    }

    #[cold]
    fn fill_in(&mut self, place: usize, bytes: &[u8]) {
        self.block.splice(place..=place, bytes.iter().copied());
    }

    /// Writes the length of all that follows `place`.
    fn fill_in_size(&mut self, place: usize) {
        match self.block.len() - place - 1 {
            size @ ..0xfd => self.block[place] = size as u8,
            size => {
                let mut bytes = Vec::new();
                put_compact_size(&mut bytes, size as u64);
                self.fill_in(place, &bytes);
            }
        }
    }

    fn item(&mut self) -> Option<()> {
        match self.take(Stream::Tags, 1)?[0] {
            tag::SIGNATURE => {
                let numbers = self.take(Stream::Noise, 64)?.first_chunk()?;
                streams::put_signature(&mut self.block, numbers);
            }
            tag::EARLIER_TRANSACTION => {
                let earlier = self.earlier(self.transactions.len())?;
                let Transaction { parts, id } = &mut self.transactions[earlier];
                let id =
                    *id.get_or_insert_with(|| streams::transaction_id(parts.clone().map(|part| &self.block[part])));
                self.block.extend(id);
            }
            tag::REPEAT => {
                let (pattern, middle) = self.earlier(self.items.len()).map(|earlier| self.items[earlier])?;
                self.put_framed(pattern, middle);
            }
            tag::LITERAL => {
                let len = self.number(Stream::Lengths)?;
                self.take(Stream::Literals, len).map(|literal| self.new_item(&(&[], 0, &[]), literal))?;
            }
            tag => {
                let pattern = PATTERNS.get(usize::from(tag - tag::PATTERN))?;
                self.take(Stream::Noise, pattern.1 as u64).map(|noise| self.new_item(pattern, noise))?;
            }
        }
        (self.block.len() <= self.len).then_some(())
    }

    #[inline]
    fn put_framed(&mut self, (prefix, _, suffix): &Pattern, middle: &[u8]) {
        // These are too short to be worth a call of `memcpy`.
        prefix.iter().for_each(|&byte| self.block.push(byte));
        self.block.extend_from_slice(middle);
        suffix.iter().for_each(|&byte| self.block.push(byte));
    }

    #[inline]
    fn new_item(&mut self, pattern: &'static Pattern, middle: &'a [u8]) {
        self.put_framed(pattern, middle);
        if pattern.0.len() + middle.len() + pattern.2.len() >= SHORTEST_REPEAT {
            self.items.push((pattern, middle));
        }
    }

    /// The index that the next distance points at, counting back from the last of `count`.
    fn earlier(&mut self, count: usize) -> Option<usize> {
        count.checked_sub(1)?.checked_sub(self.number(Stream::Distances)?.try_into().ok()?)
    }

    fn take(&mut self, stream: Stream, len: u64) -> Option<&'a [u8]> {
        streams::take(&mut self.streams[stream as usize], len)
    }

    fn number(&mut self, stream: Stream) -> Option<u64> {
        streams::take_number(&mut self.streams[stream as usize])
    }

    fn count(&mut self) -> Option<u64> {
        self.number(Stream::Counts).inspect(|&count| put_compact_size(&mut self.block, count))
    }

    /// Gives where the bytes went.
    #[inline]
    fn copy(&mut self, stream: Stream, len: u64) -> Option<Range<usize>> {
        let (start, bytes) = (self.block.len(), self.take(stream, len)?);
        self.block.extend(bytes);
        (self.block.len() <= self.len).then_some(start..self.block.len())
    }
}

fn put_compact_size(out: &mut Vec<u8>, size: u64) {
    let (marker, len) = match size {
        ..0xfd => return out.push(size as u8),
        0xfd..=0xffff => (0xfd, 2),
        0x1_0000..=0xffff_ffff => (0xfe, 4),
        _ => (0xff, 8),
    };
    out.push(marker);
    out.extend(&size.to_le_bytes()[..len]);
}
