//! JSON text that is being written. Nothing that goes into it needs an escape.

use std::fmt::Display;
use std::io::Write as _;
use std::ops::Range;

use crate::wire::{Hash, reversed};

pub(super) struct Text(Vec<u8>);

impl Text {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity))
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn since(&self, start: usize) -> &[u8] {
        &self.0[start..]
    }

    pub(super) fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    pub(super) fn push(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        self.0.extend_from_slice(text.as_ref());
        self
    }

    /// Before the element of a list that has this `number`.
    pub(super) fn comma(&mut self, number: usize) -> &mut Self {
        self.push(if number == 0 { "" } else { "," })
    }

    pub(super) fn repeat(&mut self, written: Range<usize>) -> &mut Self {
        self.0.extend_from_within(written);
        self
    }

    pub(super) fn show(&mut self, value: impl Display) -> &mut Self {
        write!(self.0, "{value}").expect("writing to memory cannot fail");
        self
    }

    pub(super) fn hex(&mut self, bytes: &[u8]) -> &mut Self {
        let start = self.0.len();
        self.0.resize(start + 2 * bytes.len(), 0);
        const_hex::encode_to_slice(bytes, &mut self.0[start..]).expect("there are two digits for each byte");
        self
    }

    pub(super) fn hash(&mut self, hash: Hash) -> &mut Self {
        self.hex(&reversed(hash))
    }
}
