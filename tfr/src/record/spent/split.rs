//! Sorts into streams what a block does not say about the outputs that it spends.

use std::collections::HashMap;

use bitcoin_slices::bsl;
use foldhash::fast::RandomState;

use super::block::{Block, Input, Output};
use super::implied::{Hashes, implied_by};
use super::{STREAMS, Stream, tag};
use crate::record::streams::{self, PATTERNS, short_amount, take, unframed};

/// `None` unless the record has an output for each input, and pays for what each transaction pays.
///
/// Bytes after its end are lost, and so is an odd encoding: the caller joins the streams again and compares.
pub(super) fn split<'a>(mut raw: &'a [u8], block: &Block<'a>, hashes: &mut Hashes<'a>) -> Option<[Vec<u8>; STREAMS]> {
    let mut splitter = Splitter::default();
    splitter.made.reserve(block.outputs.len());
    splitter.paid = block.outputs.iter().map(|output| output.script).zip(0..).collect();
    if take_count(&mut raw)? != block.transactions() as u64 || take_count(&mut raw)? != 0 {
        return None;
    }
    for transaction in 1..block.transactions() {
        splitter.transaction(&mut raw, block, transaction, hashes)?;
    }
    Some(splitter.streams)
}

#[derive(Default)]
struct Splitter<'a> {
    streams: [Vec<u8>; STREAMS],
    /// The latest transaction with such an output at such an index. Any will do, so no ID has to be worked out.
    made: HashMap<(u32, Output<'a>), usize, RandomState>,
    /// An output of the block with this script.
    paid: HashMap<&'a [u8], u64, RandomState>,
    /// The number of each script that can be repeated.
    scripts: HashMap<&'a [u8], usize, RandomState>,
}

impl<'a> Splitter<'a> {
    fn transaction(&mut self, raw: &mut &'a [u8], block: &Block<'a>, no: usize, hashes: &mut Hashes<'a>) -> Option<()> {
        let inputs = block.inputs_of(no);
        take_count(raw).filter(|&count| count == inputs.len() as u64)?;
        // An amount is held back until the next comes, since the fee takes the place of the last.
        let (mut total, mut held_back) = (0_u64, None);
        for input in inputs {
            let output = take_output(raw)?;
            total = total.checked_add(output.satoshis)?;
            if let Some(&earlier) = self.made.get(&(input.index, output)) {
                self.put(Stream::Tags, &[tag::EARLIER_OUTPUT]);
                self.number(Stream::Distances, (no - 1 - earlier) as u64);
                continue;
            }
            self.script(input, output.script, hashes);
            if let Some(satoshis) = held_back.replace(output.satoshis) {
                self.number(Stream::Amounts, short_amount(satoshis)?);
            }
        }
        if held_back.is_some() {
            self.number(Stream::Fees, short_amount(total.checked_sub(block.paid_by(no)?)?)?);
        }
        self.made.extend((0..).zip(block.outputs_of(no)).map(|(index, &output)| ((index, output), no)));
        Some(())
    }

    fn script(&mut self, input: &Input<'a>, script: &'a [u8], hashes: &mut Hashes<'a>) {
        if let Some((pattern, item)) = implied_by(input)
            && unframed(script, pattern).is_some_and(|hash| hash == hashes.of(pattern, item))
        {
            return self.put(Stream::Tags, &[tag::IMPLIED]);
        }
        let next = self.scripts.len();
        let number = *self.scripts.entry(script).or_insert(next);
        let framed = |(tag, pattern)| Some((tag, unframed(script, pattern)?));
        if number < next {
            self.put(Stream::Tags, &[tag::REPEAT]);
            self.number(Stream::References, (next - 1 - number) as u64);
        } else if let Some(&output) = self.paid.get(script) {
            self.put(Stream::Tags, &[tag::PAID_AGAIN]);
            self.number(Stream::References, output);
        } else if let Some((tag, noise)) = (tag::PATTERN..).zip(&PATTERNS).find_map(framed) {
            self.put(Stream::Tags, &[tag]);
            self.put(Stream::Noise, noise);
        } else {
            self.put(Stream::Tags, &[tag::LITERAL]);
            self.number(Stream::Lengths, script.len() as u64);
            self.put(Stream::Literals, script);
        }
    }

    fn put(&mut self, stream: Stream, bytes: &[u8]) {
        self.streams[stream as usize].extend_from_slice(bytes);
    }

    fn number(&mut self, stream: Stream, number: u64) {
        streams::put_number(&mut self.streams[stream as usize], number);
    }
}

fn take_count(raw: &mut &[u8]) -> Option<u64> {
    let mut len = 0;
    let count = bsl::scan_len(raw, &mut len).ok()?;
    take(raw, len as u64).map(|_| count)
}

fn take_output<'a>(raw: &mut &'a [u8]) -> Option<Output<'a>> {
    let satoshis = u64::from_le_bytes(*take(raw, 8)?.first_chunk()?);
    let len = take_count(raw)?;
    Some(Output { satoshis, script: take(raw, len)? })
}
