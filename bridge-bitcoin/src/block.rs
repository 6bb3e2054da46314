//! Views of a block's transactions, which `bitcoin_slices` parses without copying them or building a tree of objects.

use std::iter;

use bitcoin::hashes::Hash as _;
use bitcoin::merkle_tree::PartialMerkleTree;
use bitcoin_slices::bsl;
use overlay::{HEADER_LEN, Header};

use crate::wire::{Cursor, Hash, Malformed, count_len, sha256d, write_bytes, write_count};

/// No valid block is longer.
pub(crate) const MAX_BLOCK_LEN: usize = 4_000_000;
/// Follows the version of a transaction that has witnesses (BIP 144).
const WITNESS_MARKER: [u8; 2] = [0, 1];
/// What a coinbase spends.
pub(crate) const NO_OUTPOINT: [u8; 36] = {
    let mut outpoint = [0; 36];
    (outpoint[32], outpoint[33], outpoint[34], outpoint[35]) = (0xff, 0xff, 0xff, 0xff);
    outpoint
};

pub(crate) struct Block<'a> {
    pub raw: &'a [u8],
    pub header: &'a Header,
    /// The first is a coinbase.
    pub txs: Vec<Tx<'a>>,
}

impl<'a> Block<'a> {
    /// Accepts only the one serialization that a block has.
    pub(crate) fn parse(raw: &'a [u8]) -> Result<Self, Malformed> {
        let mut cursor = Cursor(raw);
        let header = cursor.array()?;
        let txs = (0..cursor.count()?).map(|_| Tx::read(&mut cursor)).collect::<Result<Vec<_>, _>>()?;
        cursor.finish()?;
        if txs.first().is_some_and(Tx::is_coinbase) {
            Ok(Self { raw, header, txs })
        } else {
            Err(Malformed::NoCoinbase)
        }
    }

    pub(crate) fn stripped_len(&self) -> usize {
        self.raw.len() - self.txs.iter().map(|tx| tx.raw.len() - tx.stripped_len()).sum::<usize>()
    }

    pub(crate) fn weight(&self) -> usize {
        3 * self.stripped_len() + self.raw.len()
    }

    /// Its header, and the part of its merkle tree that proves the transactions whose `matches` are true.
    pub(crate) fn proof(&self, txids: &[Hash], matches: &[bool]) -> Vec<u8> {
        let txids: Vec<_> = txids.iter().copied().map(bitcoin::Txid::from_byte_array).collect();
        [&self.header[..], &bitcoin::consensus::serialize(&PartialMerkleTree::from_txids(&txids, matches))].concat()
    }

    /// The block as a client from before segwit wants it.
    pub(crate) fn without_witnesses(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.stripped_len());
        out.extend_from_slice(&self.raw[..HEADER_LEN]);
        write_count(&mut out, self.txs.len());
        self.txs.iter().flat_map(Tx::stripped_parts).for_each(|part| out.extend_from_slice(part));
        out
    }
}

pub(crate) struct Tx<'a> {
    pub raw: &'a [u8],
    /// The inputs, then the outputs, each list after its count.
    lists: &'a [u8],
    /// Empty if it has none.
    witnesses: &'a [u8],
}

impl<'a> Tx<'a> {
    pub(crate) fn read(cursor: &mut Cursor<'a>) -> Result<Self, Malformed> {
        let (tx, raw) = cursor.parse::<bsl::Transaction>()?;
        let between_version_and_lock_time = &raw[4..raw.len() - 4];
        let Some(after_marker) = between_version_and_lock_time.strip_prefix(&WITNESS_MARKER) else {
            return Ok(Self { raw, lists: between_version_and_lock_time, witnesses: &[] });
        };
        let (_, lists, _) = tx.txid_preimage();
        let witnesses = &after_marker[lists.len()..];
        // The library lets a marker pass where there are no inputs. Core does not.
        if witnesses.is_empty() { Err(Malformed::BadFlags) } else { Ok(Self { raw, lists, witnesses }) }
    }

    fn stripped_parts(&self) -> [&'a [u8]; 3] {
        [&self.raw[..4], self.lists, &self.raw[self.raw.len() - 4..]]
    }

    pub(crate) fn without_witnesses(&self) -> Vec<u8> {
        self.stripped_parts().concat()
    }

    pub(crate) fn txid(&self) -> Hash {
        sha256d(&self.stripped_parts())
    }

    pub(crate) fn has_witness(&self) -> bool {
        !self.witnesses.is_empty()
    }

    fn stripped_len(&self) -> usize {
        self.lists.len() + 8
    }

    pub(crate) fn weight(&self) -> usize {
        3 * self.stripped_len() + self.raw.len()
    }

    pub(crate) fn version(&self) -> u32 {
        u32::from_le_bytes(*self.raw.first_chunk().expect("a parsed transaction has a version"))
    }

    pub(crate) fn lock_time(&self) -> u32 {
        u32::from_le_bytes(*self.raw.last_chunk().expect("a parsed transaction has a lock time"))
    }

    pub(crate) fn inputs(&self) -> impl Iterator<Item = Input<'a>> + use<'a> {
        list(self.lists, Input::read)
    }

    pub(crate) fn outputs(&self) -> Outputs<'a> {
        let (_, inputs) = Cursor(self.lists).parse::<bsl::TxIns>().expect("a parsed transaction has inputs");
        Outputs(&self.lists[inputs.len()..])
    }

    pub(crate) fn wtxid(&self) -> Hash {
        sha256d(&[self.raw])
    }

    pub(crate) fn is_coinbase(&self) -> bool {
        self.inputs().map(|input| input.outpoint).eq([&NO_OUTPOINT])
    }

    /// The items of each input's witness, and then empty lists without end.
    pub(crate) fn witnesses(&self) -> impl Iterator<Item = impl Iterator<Item = &'a [u8]> + use<'a>> + use<'a> {
        let mut cursor = Cursor(self.witnesses);
        iter::repeat_with(move || {
            let items = list(cursor.0, Cursor::bytes);
            (0..cursor.count().unwrap_or(0)).for_each(|_| _ = cursor.bytes());
            items
        })
    }

    /// The items of the first input's witness.
    pub(crate) fn first_witness(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        list(self.witnesses, Cursor::bytes)
    }
}

/// Walks a counted list that has been read once already, and so cannot fail.
fn list<'a, T>(
    bytes: &'a [u8],
    read: fn(&mut Cursor<'a>) -> Result<T, Malformed>,
) -> impl Iterator<Item = T> + use<'a, T> {
    let mut cursor = Cursor(bytes);
    let count = cursor.count().unwrap_or(0);
    iter::from_fn(move || read(&mut cursor).ok()).take(count)
}

pub(crate) struct Input<'a> {
    pub outpoint: &'a [u8; 36],
    pub script: &'a [u8],
    pub sequence: u32,
}

impl<'a> Input<'a> {
    /// The txid and the number of the output that it spends.
    pub(crate) fn spends(&self) -> (Hash, u32) {
        (self.outpoint.as_chunks().0[0], u32::from_le_bytes(self.outpoint.as_chunks().0[8]))
    }

    fn read(cursor: &mut Cursor<'a>) -> Result<Self, Malformed> {
        let (input, raw) = cursor.parse::<bsl::TxIn>()?;
        let script_end = raw.len() - size_of::<u32>();
        let script = &raw[script_end - input.script_sig().len()..script_end];
        Ok(Self { outpoint: Cursor(raw).array()?, script, sequence: input.sequence() })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Output<'a> {
    pub satoshis: i64,
    pub script: &'a [u8],
}

impl<'a> Output<'a> {
    fn read(cursor: &mut Cursor<'a>) -> Result<Self, Malformed> {
        let (output, raw) = cursor.parse::<bsl::TxOut>()?;
        Ok(Self { satoshis: output.value().cast_signed(), script: &raw[raw.len() - output.script_pubkey().len()..] })
    }

    pub(crate) fn serialized_len(self) -> usize {
        8 + count_len(self.script.len()) + self.script.len()
    }

    pub(crate) fn write(self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.satoshis.to_le_bytes());
        write_bytes(out, self.script);
    }
}

/// A well-formed list of outputs after their count: those that a transaction makes, or those that it spends.
#[derive(Clone, Copy)]
pub(crate) struct Outputs<'a>(&'a [u8]);

impl<'a> Outputs<'a> {
    pub(crate) fn read(cursor: &mut Cursor<'a>) -> Result<Self, Malformed> {
        cursor.parse::<bsl::TxOuts>().map(|(_, raw)| Self(raw))
    }

    pub(crate) fn raw(self) -> &'a [u8] {
        self.0
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = Output<'a>> + use<'a> {
        list(self.0, Output::read)
    }

    pub(crate) fn satoshis(self) -> i64 {
        self.iter().fold(0, |sum, output| sum.saturating_add(output.satoshis))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION: &[u8] = &[2, 0, 0, 0];
    const LOCK_TIME: &[u8] = &[0; 4];

    fn read(parts: &[&[u8]]) -> Result<(), Malformed> {
        Tx::read(&mut Cursor(&parts.concat())).map(drop)
    }

    fn one_input() -> Vec<u8> {
        [&[1][..], &NO_OUTPOINT, &[0], &[0xff; 4]].concat()
    }

    #[test]
    fn a_witness_marker_needs_a_witness() {
        let (inputs, no_outputs) = (one_input(), &[0]);
        assert_eq!(read(&[VERSION, &WITNESS_MARKER, &inputs, no_outputs, &[1, 0], LOCK_TIME]), Ok(()));
        assert_eq!(read(&[VERSION, &WITNESS_MARKER, &inputs, no_outputs, &[0], LOCK_TIME]), Err(Malformed::BadFlags));
        assert_eq!(read(&[VERSION, &WITNESS_MARKER, &[0], no_outputs, LOCK_TIME]), Err(Malformed::BadFlags));
        assert_eq!(read(&[VERSION, &[0, 2], &inputs, no_outputs, &[1, 0], LOCK_TIME]), Err(Malformed::BadFlags));
    }

    #[test]
    fn the_largest_count_is_refused_wherever_it_stands() {
        let tx = [VERSION, &WITNESS_MARKER, &one_input(), &[1], &[0; 9], &[1, 0], LOCK_TIME].concat();
        assert_eq!(read(&[&tx]), Ok(()));
        // The inputs, their script, the outputs, their script, the witness and its item.
        for at in [6, 43, 48, 57, 58, 59] {
            assert_eq!(read(&[&tx[..at], &[0xff; 9], &tx[at + 1..]]), Err(Malformed::Truncated), "byte {at}");
        }
    }
}
