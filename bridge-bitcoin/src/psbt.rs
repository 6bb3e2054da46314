//! Adds previous transactions to a PSBT (BIP 174 and 370), and leaves every other byte as it is.
//!
//! The `bitcoin` crate would check and reorder fields that are the node's to judge.

use crate::block::Tx;
use crate::wire::{Cursor, Hash, Malformed, write_bytes};

const MAGIC: &[u8] = b"psbt\xff";
/// Keys of the global map, and then of an input's.
const UNSIGNED_TX: &[u8] = &[0x00];
const INPUT_COUNT: &[u8] = &[0x04];
const NON_WITNESS_UTXO: &[u8] = &[0x00];
const PREVIOUS_TXID: &[u8] = &[0x0e];
const OUTPUT_INDEX: &[u8] = &[0x0f];

/// An input without its previous transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BareInput {
    pub txid: Hash,
    pub vout: u32,
    /// Where its map starts in the PSBT.
    at: usize,
}

struct Map<'a>(Vec<(&'a [u8], &'a [u8])>);

impl<'a> Map<'a> {
    fn read(cursor: &mut Cursor<'a>) -> Result<Self, Malformed> {
        let mut pairs = Vec::new();
        loop {
            let key = cursor.bytes()?;
            if key.is_empty() {
                return Ok(Self(pairs));
            }
            pairs.push((key, cursor.bytes()?));
        }
    }

    fn get(&self, wanted: &[u8]) -> Option<&'a [u8]> {
        self.0.iter().find(|(key, _)| *key == wanted).map(|(_, value)| *value)
    }
}

/// `None` if `psbt` is not one.
pub(crate) fn bare_inputs(psbt: &[u8]) -> Option<Vec<BareInput>> {
    let mut cursor = Cursor(psbt.strip_prefix(MAGIC)?);
    let global = Map::read(&mut cursor).ok()?;
    let outpoints: Vec<_> = match global.get(UNSIGNED_TX) {
        Some(tx) => Tx::read(&mut Cursor(tx)).ok()?.inputs().map(|input| input.outpoint).collect(),
        None => Vec::new(),
    };
    let stated_count = |count: &[u8]| bitcoin_slices::bsl::scan_len(count, &mut 0).ok();
    let count = global.get(INPUT_COUNT).map_or(Some(outpoints.len() as u64), stated_count)?;
    let mut inputs = Vec::new();
    for number in 0..count {
        let (at, map) = (psbt.len() - cursor.0.len(), Map::read(&mut cursor).ok()?);
        let (txid, vout) = match outpoints.get(number as usize) {
            Some(outpoint) => outpoint.split_at(size_of::<Hash>()),
            None => (map.get(PREVIOUS_TXID)?, map.get(OUTPUT_INDEX)?),
        };
        if map.get(NON_WITNESS_UTXO).is_none() {
            inputs.push(BareInput { txid: txid.try_into().ok()?, vout: u32::from_le_bytes(vout.try_into().ok()?), at });
        }
    }
    Some(inputs)
}

/// `previous` is in the order of [`bare_inputs`].
pub(crate) fn with_previous<'a>(psbt: &[u8], previous: impl Iterator<Item = (BareInput, &'a [u8])>) -> Vec<u8> {
    let (mut out, mut copied) = (Vec::new(), 0);
    for (input, tx) in previous {
        out.extend_from_slice(&psbt[copied..input.at]);
        write_bytes(&mut out, NON_WITNESS_UTXO);
        write_bytes(&mut out, tx);
        copied = input.at;
    }
    out.extend_from_slice(&psbt[copied..]);
    out
}

#[cfg(test)]
mod tests {
    use bitcoin::consensus::serialize;
    use bitcoin::hashes::Hash as _;
    use bitcoin::{OutPoint, Psbt, Transaction, TxIn, TxOut};

    use super::*;

    fn spending(outpoints: &[OutPoint]) -> Transaction {
        let input = outpoints.iter().map(|&previous_output| TxIn { previous_output, ..TxIn::default() }).collect();
        let (version, lock_time) = (bitcoin::transaction::Version::TWO, bitcoin::absolute::LockTime::ZERO);
        Transaction { version, lock_time, input, output: vec![TxOut::NULL; 3] }
    }

    #[test]
    fn only_inputs_without_their_previous_transaction_gain_it() {
        let previous = spending(&[OutPoint::null()]);
        let outpoints = [0, 1, 2].map(|vout| OutPoint::new(previous.compute_txid(), vout));
        let mut psbt = Psbt::from_unsigned_tx(spending(&outpoints)).unwrap();
        psbt.inputs[1].non_witness_utxo = Some(previous.clone());
        psbt.inputs[2].witness_utxo = Some(TxOut::NULL);
        let (bytes, raw) = (psbt.serialize(), serialize(&previous));
        let bare = bare_inputs(&bytes).unwrap();
        let txid = previous.compute_txid().to_byte_array();
        assert_eq!(bare.iter().map(|input| (input.txid, input.vout)).collect::<Vec<_>>(), [(txid, 0), (txid, 2)]);
        psbt.inputs.iter_mut().for_each(|input| input.non_witness_utxo = Some(previous.clone()));
        assert_eq!(with_previous(&bytes, bare.iter().map(|&input| (input, &raw[..]))), psbt.serialize());
        assert!((0..bare[1].at).all(|len| bare_inputs(&bytes[..len]).is_none()));
    }

    #[test]
    fn version_2_names_the_outpoint_in_the_input() {
        let psbt = [MAGIC, &[1, 4, 1, 1, 0], &[1, 0x0e, 32], &[7; 32], &[1, 0x0f, 4, 5, 0, 0, 0, 0]].concat();
        assert_eq!(bare_inputs(&psbt), Some(vec![BareInput { txid: [7; 32], vout: 5, at: 10 }]));
    }
}
