//! Sorts a Bitcoin block's fields into streams, as `bitcoin_slices` finds them.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::ControlFlow;

use bitcoin_slices::{Visit as _, Visitor, bsl};
use foldhash::fast::RandomState;

use super::scripts::{self, NESTED, little_endian};
use super::streams::{self, Edition, PATTERNS, SHORTEST_REPEAT, STREAMS, Stream, short_amount, tag, take};

/// Real blocks have an item that can be repeated for about this many bytes.
const BYTES_AN_ITEM: usize = 80;

/// `None` if the bytes do not parse as a block. Transaction IDs beyond `known_ids` are worked out.
///
/// Bytes after the block's end are lost, and so is an odd encoding: the caller joins the streams again and compares.
pub(super) fn split(block: &[u8], known_ids: &[[u8; 32]], edition: Edition) -> Option<[Vec<u8>; STREAMS]> {
    let mut splitter = Splitter { block, known_ids, edition, ..Splitter::default() };
    splitter.streams[Stream::Noise as usize].reserve(block.len());
    splitter.items.reserve(block.len() / BYTES_AN_ITEM);
    splitter.transaction_numbers.reserve(known_ids.len());
    bsl::Block::visit(block, &mut splitter).ok()?;
    Some(splitter.streams)
}

#[derive(Default)]
struct Splitter<'a> {
    block: &'a [u8],
    known_ids: &'a [[u8; 32]],
    edition: Edition,
    streams: [Vec<u8>; STREAMS],
    /// The number of each item that can be repeated.
    items: HashMap<&'a [u8], usize, RandomState>,
    /// The number of each transaction so far, by its ID.
    transaction_numbers: HashMap<[u8; 32], usize, RandomState>,
    transactions: usize,
    /// Where the count of this transaction's inputs starts in its stream. Its lowest bit says that witnesses follow.
    input_count_at: usize,
    /// Those of the script in hand.
    pushes: Vec<&'a [u8]>,
    /// This transaction's inputs with a nested witness program, and its hash.
    nested: Vec<(usize, &'a [u8])>,
    /// The last item of each of its witnesses.
    last_items: Vec<&'a [u8]>,
}

impl Visitor for Splitter<'_> {
    fn visit_block_header(&mut self, header: &bsl::BlockHeader) -> ControlFlow<()> {
        self.put(Stream::Noise, header.as_ref());
        ControlFlow::Continue(())
    }

    fn visit_block_begin(&mut self, transactions: usize) {
        self.number(Stream::Counts, transactions as u64);
    }

    fn visit_tx_ins(&mut self, inputs: usize) {
        self.input_count_at = self.streams[Stream::Counts as usize].len();
        // The count is only a claim so far. One that overflows fails to parse.
        self.number(Stream::Counts, (inputs as u64).saturating_mul(2));
    }

    fn visit_tx_in(&mut self, no: usize, input: &bsl::TxIn) -> ControlFlow<()> {
        self.spent_transaction(self.in_block(input.prevout().txid()));
        self.number(Stream::OutputIndices, input.prevout().vout().into());
        self.input_script(no, self.in_block(input.script_sig()));
        self.put(Stream::Sequences, &input.sequence().to_le_bytes());
        ControlFlow::Continue(())
    }

    fn visit_tx_outs(&mut self, outputs: usize) {
        self.number(Stream::Counts, outputs as u64);
    }

    fn visit_tx_out(&mut self, _: usize, output: &bsl::TxOut) -> ControlFlow<()> {
        let Some(amount) = short_amount(output.value()) else { return ControlFlow::Break(()) };
        self.number(Stream::Amounts, amount);
        self.item(self.in_block(output.script_pubkey()));
        ControlFlow::Continue(())
    }

    fn visit_witness_total_element(&mut self, items: usize) {
        self.streams[Stream::Counts as usize][self.input_count_at] |= 1;
        self.number(Stream::Counts, items as u64);
        self.last_items.push(&[]);
    }

    fn visit_witness_element(&mut self, _: usize, item: &[u8]) {
        let item = self.in_block(item);
        self.item(item);
        if let Some(last) = self.last_items.last_mut() {
            *last = item;
        }
    }

    /// Comes after the transaction's parts.
    fn visit_transaction(&mut self, transaction: &bsl::Transaction) -> ControlFlow<()> {
        self.nested_hashes();
        self.put(Stream::Versions, &transaction.version().to_le_bytes());
        self.put(Stream::LockTimes, &transaction.locktime().to_le_bytes());
        let known_id = self.known_ids.get(self.transactions).copied();
        let id = known_id.unwrap_or_else(|| streams::transaction_id(transaction.txid_preimage().into()));
        self.transaction_numbers.insert(id, self.transactions);
        self.transactions += 1;
        ControlFlow::Continue(())
    }
}

impl<'a> Splitter<'a> {
    #[inline]
    fn in_block(&self, part: &[u8]) -> &'a [u8] {
        streams::part_of(self.block, part)
    }

    fn spent_transaction(&mut self, id: &'a [u8]) {
        if let Some(&earlier) = self.transaction_numbers.get(id) {
            self.put(Stream::Tags, &[tag::EARLIER_TRANSACTION]);
            self.number(Stream::Distances, (self.transactions - 1 - earlier) as u64);
        } else {
            self.item(id);
        }
    }

    /// A script of pushes is stored as their count plus one; any other as 0, and then as one item.
    /// Codec 4 puts the forms of nested witness programs between the two.
    fn input_script(&mut self, input: usize, script: &'a [u8]) {
        let nested_forms = if self.edition == Edition::Compact { NESTED.len() } else { 0 };
        if nested_forms > 0
            && let Some((form, hash)) = scripts::nested_program(script)
        {
            self.number(Stream::Counts, 1 + form as u64);
            self.nested.push((input, hash));
        } else if find_pushes(script, &mut self.pushes).is_some() {
            self.number(Stream::Counts, (1 + nested_forms + self.pushes.len()) as u64);
            (0..self.pushes.len()).for_each(|index| self.item(self.pushes[index]));
        } else {
            self.number(Stream::Counts, 0);
            self.item(script);
        }
    }

    /// Only now that the witnesses have come is it known which hashes follow from them.
    fn nested_hashes(&mut self) {
        for index in 0..self.nested.len() {
            let (input, hash) = self.nested[index];
            let follows = self.last_items.get(input).is_some_and(|item| {
                let derived = &mut [0; 32][..hash.len()];
                scripts::put_program(derived, item);
                derived == hash
            });
            if follows {
                self.put(Stream::Tags, &[tag::HASH_OF_WITNESS]);
            } else {
                self.put(Stream::Tags, &[tag::OTHER_HASH]);
                self.put(Stream::Noise, hash);
            }
        }
        self.nested.clear();
        self.last_items.clear();
    }

    /// Stores a long key or a script of keys, and says whether the item was one.
    fn item_of_keys(&mut self, item: &'a [u8]) -> bool {
        if let Some((is_odd, x)) = scripts::short_key(item) {
            self.put(Stream::Tags, &[if is_odd { tag::ODD_LONG_KEY } else { tag::EVEN_LONG_KEY }]);
            self.put(Stream::Noise, x);
        } else if let Some(key) = scripts::paid_key(item) {
            self.put(Stream::Tags, &[tag::PAY_TO_KEY]);
            self.item(key);
        } else if let Some((counts, keys)) = scripts::multisig(item) {
            self.put(Stream::Tags, &[tag::MULTISIG, counts]);
            keys.into_iter().for_each(|key| self.item(key));
        } else {
            return false;
        }
        true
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
        if self.edition == Edition::Compact && self.item_of_keys(item) {
            return;
        }
        for (tag, pattern) in (tag::PATTERN..).zip(&PATTERNS) {
            if let Some(noise) = streams::unframed(item, pattern) {
                self.put(Stream::Tags, &[tag]);
                return self.put(Stream::Noise, noise);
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
