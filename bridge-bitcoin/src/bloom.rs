//! A light client's Bloom filter (BIP 37), matched and updated as Core does.

use bitcoin::Script;
use bitcoin::script::Instruction;

use crate::block::Tx;
use crate::wire::{Cursor, write_bytes};

/// Core's own limits.
const MAX_FILTER_LEN: usize = 36_000;
const MAX_HASH_FUNCTIONS: u32 = 50;
const SEED_STEP: u32 = 0xfba4_c795;
/// Which matched outputs have their outpoints added, so that their spends match too.
const UPDATE_MASK: u8 = 3;
const UPDATE_ALL: u8 = 1;
const UPDATE_KEYS_ONLY: u8 = 2;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Bloom {
    bits: Vec<u8>,
    hash_functions: u32,
    tweak: u32,
    flags: u8,
}

impl Bloom {
    /// From the payload of `filterload`.
    pub(crate) fn parse(payload: &[u8]) -> Option<Self> {
        let mut cursor = Cursor(payload);
        let bits = cursor.bytes().ok()?.to_vec();
        let (hash_functions, tweak) =
            (u32::from_le_bytes(*cursor.array().ok()?), u32::from_le_bytes(*cursor.array().ok()?));
        let &[flags] = cursor.array().ok()?;
        (bits.len() <= MAX_FILTER_LEN && hash_functions <= MAX_HASH_FUNCTIONS).then_some(Self {
            bits,
            hash_functions,
            tweak,
            flags,
        })
    }

    pub(crate) fn payload(&self) -> Vec<u8> {
        let mut payload = Vec::new();
        write_bytes(&mut payload, &self.bits);
        payload
            .extend(self.hash_functions.to_le_bytes().into_iter().chain(self.tweak.to_le_bytes()).chain([self.flags]));
        payload
    }

    /// The bytes and the masks that stand for `data`. An empty filter has none, and so matches everything.
    fn places<'a>(&self, data: &'a [u8]) -> impl Iterator<Item = (usize, u8)> + use<'a> {
        let (tweak, len) = (self.tweak, 8 * self.bits.len() as u32);
        (0..self.hash_functions).filter_map(move |number| {
            let hash = murmur3::murmur3_32(&mut &*data, number.wrapping_mul(SEED_STEP).wrapping_add(tweak)).ok()?;
            hash.checked_rem(len).map(|bit| (bit as usize / 8, 1 << (bit % 8)))
        })
    }

    pub(crate) fn insert(&mut self, data: &[u8]) {
        self.places(data).for_each(|(byte, mask)| self.bits[byte] |= mask);
    }

    fn contains(&self, data: &[u8]) -> bool {
        self.places(data).all(|(byte, mask)| self.bits[byte] & mask != 0)
    }

    fn has_a_push_of(&self, script: &[u8]) -> bool {
        let mut instructions = Script::from_bytes(script).instructions().map_while(Result::ok);
        instructions
            .any(|it| matches!(it, Instruction::PushBytes(data) if !data.is_empty() && self.contains(data.as_bytes())))
    }

    pub(crate) fn matches_and_updates(&mut self, tx: &Tx) -> bool {
        let txid = tx.txid();
        let mut is_match = self.contains(&txid);
        for (vout, output) in (0_u32..).zip(tx.outputs().iter()) {
            if !self.has_a_push_of(output.script) {
                continue;
            }
            is_match = true;
            let (script, update) = (Script::from_bytes(output.script), self.flags & UPDATE_MASK);
            if update == UPDATE_ALL || (update == UPDATE_KEYS_ONLY && (script.is_p2pk() || script.is_multisig())) {
                self.insert(&[&txid[..], &vout.to_le_bytes()].concat());
            }
        }
        is_match || tx.inputs().any(|input| self.contains(input.outpoint) || self.has_a_push_of(input.script))
    }
}
