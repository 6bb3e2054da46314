//! The keys and scripts that codecs 4 and 5 can write out from fewer bytes.

use bitcoin_hashes::{Hash as _, ripemd160};
use secp256k1::PublicKey;
use sha2::{Digest as _, Sha256};

use super::streams::take;

pub(super) const OP_1: u8 = 0x51;
pub(super) const OP_CHECKSIG: u8 = 0xac;
pub(super) const OP_CHECKMULTISIG: u8 = 0xae;

pub(super) const KEY_LENS: [usize; 2] = [33, 65];

/// How an input's script starts if all that it pushes is a witness program, and the length of the hash that follows.
pub(super) const NESTED: [([u8; 3], usize); 2] = [([22, 0, 20], 20), ([34, 0, 32], 32)];

pub(super) fn sha256(bytes: &[u8]) -> [u8; 32] {
    Sha256::digest(bytes).into()
}

pub(super) fn hash160(bytes: &[u8]) -> [u8; 20] {
    ripemd160::Hash::hash(&sha256(bytes)).to_byte_array()
}

/// Fills in the hash, of 20 or 32 bytes, of a witness program whose witness ends with `item`.
pub(super) fn put_program(hash: &mut [u8], item: &[u8]) {
    if hash.len() == 20 { hash.copy_from_slice(&hash160(item)) } else { hash.copy_from_slice(&sha256(item)) }
}

/// Which of [`NESTED`] the script is, and its hash.
pub(super) fn nested_program(script: &[u8]) -> Option<(usize, &[u8])> {
    let hash_in = |(prefix, len): &([u8; 3], usize)| script.strip_prefix(prefix).filter(|hash| hash.len() == *len);
    NESTED.iter().enumerate().find_map(|(form, nested)| Some((form, hash_in(nested)?)))
}

/// Whether y is odd, and x, if the item is a key of 65 bytes that lies on the curve.
pub(super) fn short_key(item: &[u8]) -> Option<(bool, &[u8])> {
    let is_key = item.len() == 65 && item[0] == 0x04 && PublicKey::from_slice(item).is_ok();
    is_key.then(|| (item[64] % 2 == 1, &item[1..33]))
}

/// Undoes [`short_key`]. `None` if the curve has no point at `x`.
pub(super) fn long_key(is_odd: bool, x: &[u8; 32]) -> Option<[u8; 65]> {
    let mut short = [0x02 + u8::from(is_odd); 33];
    short[1..].copy_from_slice(x);
    Some(PublicKey::from_slice(&short).ok()?.serialize_uncompressed())
}

fn take_key<'a>(script: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = script.split_off_first().filter(|&&len| KEY_LENS.contains(&len.into()))?;
    take(script, (*len).into())
}

/// The key of `<key> OP_CHECKSIG`.
pub(super) fn paid_key(script: &[u8]) -> Option<&[u8]> {
    let mut rest = script.strip_suffix(&[OP_CHECKSIG])?;
    take_key(&mut rest).filter(|_| rest.is_empty())
}

/// 16(m − 1) + n − 1, and the keys, of `m <n keys> n OP_CHECKMULTISIG`.
pub(super) fn multisig(script: &[u8]) -> Option<(u8, Vec<&[u8]>)> {
    let [m @ OP_1..=0x60, pushes @ .., n @ OP_1..=0x60, OP_CHECKMULTISIG] = script else { return None };
    let mut rest = pushes;
    let keys = (OP_1..=*n).map(|_| take_key(&mut rest)).collect::<Option<_>>()?;
    rest.is_empty().then_some((16 * (m - OP_1) + (n - OP_1), keys))
}

/// What the last opcode pushes: nothing unless it is a push of bytes. `None` if the script is empty or cut short.
pub(super) fn last_push(mut script: &[u8]) -> Option<&[u8]> {
    let mut last = None;
    while let Some(&opcode) = script.split_off_first() {
        let len = match opcode {
            ..0x4c => opcode.into(),
            0x4c..=0x4e => little_endian(take(&mut script, 1 << (opcode - 0x4c))?),
            _ => 0,
        };
        last = Some(take(&mut script, len)?);
    }
    last
}

pub(super) fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}
