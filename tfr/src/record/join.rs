//! Puts a Bitcoin block together again from its streams, which may come from a hostile peer.

use std::ops::Range;

use super::scripts::{self, KEY_LENS, NESTED, OP_1, OP_CHECKMULTISIG, OP_CHECKSIG};
use super::streams::{
    self, Edition, PATTERNS, Pattern, SHORTEST_REPEAT, STREAMS, Stream, UNFRAMED, put_compact_size, tag,
};

/// `None` unless the streams, to their last byte, make exactly `len` bytes.
///
/// Every step takes from a stream, and none writes much past `len`, so time and memory are bounded by those.
pub(super) fn join(streams: [&[u8]; STREAMS], len: usize, edition: Edition) -> Option<Vec<u8>> {
    let mut joiner = Joiner { streams, len, edition, block: Vec::with_capacity(len), ..Joiner::default() };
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
    edition: Edition,
    block: Vec<u8>,
    /// The items that can be repeated.
    items: Vec<Item<'a>>,
    /// Copies of the long keys and scripts of keys, since their place in the block may yet move.
    built: Vec<u8>,
    transactions: Vec<Transaction>,
    /// This transaction's inputs with a nested witness program, and where its hash is to go.
    nested: Vec<(usize, Range<usize>)>,
    /// Where the last item of each of its witnesses lies.
    last_items: Vec<Range<usize>>,
}

#[derive(Clone)]
enum Item<'a> {
    Framed(&'static Pattern, &'a [u8]),
    Built(Range<usize>),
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
        for no in 0..usize::try_from(inputs).ok()? {
            self.input(no)?;
        }
        for _ in 0..self.count()? {
            let satoshis = streams::long_amount(self.number(Stream::Amounts)?)?;
            self.block.extend(satoshis.to_le_bytes());
            self.sized_item()?;
        }
        let body = start..self.block.len();
        for _ in 0..if has_witness { inputs } else { 0 } {
            let mut last_len = 0;
            for _ in 0..self.count()? {
                last_len = self.sized_item()?;
            }
            self.last_items.push(self.block.len() - last_len..self.block.len());
        }
        self.nested_hashes()?;
        let lock_time = self.copy(Stream::LockTimes, 4)?;
        self.transactions.push(Transaction { parts: [version, body, lock_time], id: None });
        Some(())
    }

    fn input(&mut self, no: usize) -> Option<()> {
        self.item()?;
        let index = u32::try_from(self.number(Stream::OutputIndices)?).ok()?;
        self.block.extend(index.to_le_bytes());
        let nested_forms = if self.edition == Edition::Compact { NESTED.len() as u64 } else { 0 };
        match self.number(Stream::Counts)?.checked_sub(1) {
            Some(form) if form < nested_forms => self.nested_program(no, NESTED[form as usize]),
            Some(pushes) => self.script_of(pushes - nested_forms)?,
            None => _ = self.sized_item()?,
        }
        self.copy(Stream::Sequences, 4).map(drop)
    }

    /// Leaves room for the hash, which comes once the witness has.
    fn nested_program(&mut self, input: usize, (prefix, len): ([u8; 3], usize)) {
        self.block.push((prefix.len() + len) as u8);
        self.block.extend(prefix);
        let start = self.block.len();
        self.block.resize(start + len, 0);
        self.nested.push((input, start..start + len));
    }

    fn nested_hashes(&mut self) -> Option<()> {
        for index in 0..self.nested.len() {
            let (input, place) = self.nested[index].clone();
            let hash = &mut [0; 32][..place.len()];
            match self.take(Stream::Tags, 1)?[0] {
                tag::HASH_OF_WITNESS => scripts::put_program(hash, &self.block[self.last_items.get(input)?.clone()]),
                tag::OTHER_HASH => hash.copy_from_slice(self.take(Stream::Noise, place.len() as u64)?),
                _ => return None,
            }
            self.block[place].copy_from_slice(hash);
        }
        self.nested.clear();
        self.last_items.clear();
        Some(())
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

    /// Gives the item's length.
    fn sized_item(&mut self) -> Option<usize> {
        let size = self.leave_a_byte();
        self.item()?;
        let len = self.block.len() - size - 1;
        self.fill_in_size(size);
        Some(len)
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
            tag::REPEAT => match self.earlier(self.items.len()).map(|earlier| self.items[earlier].clone())? {
                Item::Framed(pattern, middle) => self.put_framed(pattern, middle),
                Item::Built(copy) => self.block.extend_from_slice(&self.built[copy]),
            },
            tag @ tag::EVEN_LONG_KEY..=tag::MULTISIG if self.edition == Edition::Compact => self.item_of_keys(tag)?,
            tag::LITERAL => {
                let len = self.number(Stream::Lengths)?;
                self.take(Stream::Literals, len).map(|literal| self.new_item(&UNFRAMED, literal))?;
            }
            tag => {
                let pattern = PATTERNS.get(usize::from(tag - tag::PATTERN))?;
                self.take(Stream::Noise, pattern.1 as u64).map(|noise| self.new_item(pattern, noise))?;
            }
        }
        (self.block.len() <= self.len).then_some(())
    }

    /// A long key, or a script of keys. A script is numbered before its keys are.
    fn item_of_keys(&mut self, tag: u8) -> Option<()> {
        let (start, number) = (self.block.len(), self.items.len());
        self.items.push(Item::Built(0..0));
        match tag {
            tag::PAY_TO_KEY => {
                self.key()?;
                self.block.push(OP_CHECKSIG);
            }
            tag::MULTISIG => {
                let counts = self.take(Stream::Tags, 1)?[0];
                self.block.push(OP_1 + counts / 16);
                (0..=counts % 16).try_for_each(|_| self.key())?;
                self.block.extend([OP_1 + counts % 16, OP_CHECKMULTISIG]);
            }
            _ => {
                let x = self.take(Stream::Noise, 32)?.first_chunk()?;
                self.block.extend(scripts::long_key(tag == tag::ODD_LONG_KEY, x)?);
            }
        }
        let copy = self.built.len();
        self.built.extend_from_slice(&self.block[start..]);
        self.items[number] = Item::Built(copy..self.built.len());
        Some(())
    }

    /// A key is never a script of keys, so this recurses once at most.
    fn key(&mut self) -> Option<()> {
        if matches!(*self.streams[Stream::Tags as usize].first()?, tag::PAY_TO_KEY | tag::MULTISIG) {
            return None;
        }
        KEY_LENS.contains(&self.sized_item()?).then_some(())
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
            self.items.push(Item::Framed(pattern, middle));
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
