//! Puts spent outputs together again from their block, and from streams that may come from a hostile peer.

use super::block::{Block, Input, Output};
use super::implied::{Hashes, implied_by};
use super::{STREAMS, Stream, tag};
use crate::record::streams::{self, PATTERNS, Pattern, UNFRAMED, long_amount, put_compact_size};

/// `None` unless the streams, to their last byte, make exactly `len` bytes.
///
/// There is one step for each of the block's inputs, which hashes no more than that input. None writes much past `len`.
pub(super) fn join<'a>(
    streams: [&[u8]; STREAMS],
    len: usize,
    block: &Block<'a>,
    hashes: &mut Hashes<'a>,
) -> Option<Vec<u8>> {
    let mut joiner = Joiner { streams, len, block, hashes, raw: Vec::with_capacity(len), scripts: Vec::new() };
    put_compact_size(&mut joiner.raw, block.transactions() as u64);
    // The coinbase spends nothing.
    joiner.raw.push(0);
    (1..block.transactions()).try_for_each(|transaction| joiner.transaction(transaction))?;
    (joiner.raw.len() == len && joiner.streams.iter().all(|rest| rest.is_empty())).then_some(joiner.raw)
}

struct Joiner<'a, 'b> {
    streams: [&'b [u8]; STREAMS],
    len: usize,
    block: &'b Block<'a>,
    hashes: &'b mut Hashes<'a>,
    raw: Vec<u8>,
    /// The scripts that can be repeated, each with the pattern that frames it.
    scripts: Vec<(&'static Pattern, &'b [u8])>,
}

impl<'a, 'b> Joiner<'a, 'b> {
    fn transaction(&mut self, no: usize) -> Option<()> {
        let inputs = self.block.inputs_of(no);
        put_compact_size(&mut self.raw, inputs.len() as u64);
        // An amount is filled in when the next is due, since the last follows from the fee.
        let (mut total, mut unfilled) = (0_u64, None);
        for input in inputs {
            let (place, tag) = (self.raw.len(), self.take(Stream::Tags, 1)?[0]);
            self.raw.extend([0; 8]);
            if tag == tag::EARLIER_OUTPUT {
                let Output { satoshis, script } = self.earlier_output(no, input)?;
                put_script(&mut self.raw, self.len, &UNFRAMED, script)?;
                total = total.checked_add(self.fill_in(place, satoshis))?;
                continue;
            }
            self.script(tag, input)?;
            if let Some(place) = unfilled.replace(place) {
                let satoshis = long_amount(self.number(Stream::Amounts)?)?;
                total = total.checked_add(self.fill_in(place, satoshis))?;
            }
        }
        if let Some(place) = unfilled {
            let fee = long_amount(self.number(Stream::Fees)?)?;
            self.fill_in(place, self.block.paid_by(no)?.checked_add(fee)?.checked_sub(total)?);
        }
        Some(())
    }

    fn fill_in(&mut self, place: usize, satoshis: u64) -> u64 {
        self.raw[place..][..8].copy_from_slice(&satoshis.to_le_bytes());
        satoshis
    }

    fn earlier_output(&mut self, transaction: usize, input: &Input) -> Option<Output<'a>> {
        let earlier = self.earlier(Stream::Distances, transaction)?;
        self.block.outputs_of(earlier).get(input.index as usize).copied()
    }

    fn script(&mut self, tag: u8, input: &Input<'a>) -> Option<()> {
        let (pattern, middle) = match tag {
            tag::IMPLIED => {
                let (pattern, item) = implied_by(input)?;
                return put_script(&mut self.raw, self.len, pattern, self.hashes.of(pattern, item));
            }
            tag::REPEAT => self.earlier(Stream::References, self.scripts.len()).map(|it| self.scripts[it])?,
            tag::PAID_AGAIN => {
                let output = usize::try_from(self.number(Stream::References)?).ok()?;
                (&UNFRAMED, self.block.outputs.get(output)?.script)
            }
            tag::LITERAL => {
                let len = self.number(Stream::Lengths)?;
                (&UNFRAMED, self.take(Stream::Literals, len)?)
            }
            _ => {
                let pattern = PATTERNS.get(usize::from(tag.checked_sub(tag::PATTERN)?))?;
                (pattern, self.take(Stream::Noise, pattern.1 as u64)?)
            }
        };
        if tag != tag::REPEAT {
            self.scripts.push((pattern, middle));
        }
        put_script(&mut self.raw, self.len, pattern, middle)
    }

    /// The index that the stream's next number points at, counting back from the last of `count`.
    fn earlier(&mut self, stream: Stream, count: usize) -> Option<usize> {
        count.checked_sub(1)?.checked_sub(self.number(stream)?.try_into().ok()?)
    }

    fn take(&mut self, stream: Stream, len: u64) -> Option<&'b [u8]> {
        streams::take(&mut self.streams[stream as usize], len)
    }

    fn number(&mut self, stream: Stream) -> Option<u64> {
        streams::take_number(&mut self.streams[stream as usize])
    }
}

/// Appends a script after its length, unless that would make more than `limit` bytes.
fn put_script(raw: &mut Vec<u8>, limit: usize, (prefix, _, suffix): &Pattern, middle: &[u8]) -> Option<()> {
    let len = prefix.len() + middle.len() + suffix.len();
    put_compact_size(raw, len as u64);
    (raw.len() + len <= limit).then(|| [*prefix, middle, *suffix].iter().for_each(|part| raw.extend_from_slice(part)))
}
