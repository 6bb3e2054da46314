//! The script that an input spends, where that follows from the key or the script which the input shows.

use std::collections::HashMap;

use foldhash::fast::RandomState;

use super::block::Input;
use crate::record::scripts::{self, KEY_LENS};
use crate::record::streams::{P2PKH, P2SH, P2WPKH, P2WSH, Pattern};

/// The script's pattern, and the item whose hash goes into it. It is only a guess, which the packer tests.
pub(super) fn implied_by<'a>(input: &Input<'a>) -> Option<(&'static Pattern, &'a [u8])> {
    let item = input.last_witness_item;
    if input.script.is_empty() {
        return match input.witness_items {
            0 => None,
            2 if item.len() == 33 => Some((&P2WPKH, item)),
            _ => Some((&P2WSH, item)),
        };
    }
    let push = scripts::last_push(input.script)?;
    let is_key = KEY_LENS.contains(&push.len()) && matches!(push[0], 0x02..=0x04);
    Some((if is_key { &P2PKH } else { &P2SH }, push))
}

/// RIPEMD-160 is the dearest step of this codec, and many inputs show the same key.
#[derive(Default)]
pub(super) struct Hashes<'a> {
    known: HashMap<&'a [u8], [u8; 20], RandomState>,
    latest: [u8; 32],
}

impl<'a> Hashes<'a> {
    /// The hash of `item` that `pattern` frames.
    pub(super) fn of(&mut self, pattern: &Pattern, item: &'a [u8]) -> &[u8] {
        if pattern.1 == 20 {
            return self.known.entry(item).or_insert_with(|| scripts::hash160(item));
        }
        self.latest = scripts::sha256(item);
        &self.latest
    }
}
