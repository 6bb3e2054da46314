//! The locally repairable code of Papailiopoulos and Dimakis, as LRB uses it, and its placement in local groups.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::backblaze_rows;
use crate::{FragmentNo, FragmentSet};

/// Words 0..r are (n, k) Reed-Solomon words over their own parts of the data, and word r is their XOR.
///
/// Fragments are numbered: the data of each word in turn, then the parity of each word in turn, then the XOR.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LocalCode {
    pub(crate) n: u16,
    pub(crate) k: u16,
    pub(crate) r: u16,
}

impl LocalCode {
    fn fragment(self, word: u16, index: u16) -> FragmentNo {
        let Self { n, k, r } = self;
        FragmentNo(match index.checked_sub(k) {
            _ if word == r => r * n + index,
            Some(parity) => r * k + word * (n - k) + parity,
            None => word * k + index,
        })
    }

    pub(crate) fn words(self) -> impl Iterator<Item = FragmentSet> {
        (0..=self.r).map(move |word| (0..self.n).map(|index| self.fragment(word, index)).collect())
    }

    /// For each index, its fragment in every word. Each such stripe sums to zero.
    fn stripes(self) -> impl Iterator<Item = FragmentSet> {
        (0..self.n).map(move |index| (0..=self.r).map(|word| self.fragment(word, index)).collect())
    }

    /// The r fragments whose XOR is this one.
    pub(super) fn siblings(self, fragment: FragmentNo) -> FragmentSet {
        let mut stripe = self.stripes().find(|stripe| stripe.contains(fragment)).unwrap_or_default();
        stripe.remove(fragment);
        stripe
    }

    /// Whether local repair, and then each word by itself, gives the data. Some losses need the words together.
    pub(super) fn decodes_word_by_word(self, available: FragmentSet) -> bool {
        let repairable = self.stripes().filter(|stripe| stripe.difference(available).len() == 1);
        let repaired = repairable.fold(available, FragmentSet::union);
        self.words().filter(|word| word.intersection(repaired).len() >= self.k.into()).count() >= self.r.into()
    }

    pub(super) fn parity_rows(self) -> Vec<Vec<u8>> {
        let (k, r) = (usize::from(self.k), usize::from(self.r));
        let parity = backblaze_rows(self.k, self.n);
        let in_word = |word: usize, row: &[u8]| [&vec![0; word * k], row, &vec![0; (r - 1 - word) * k]].concat();
        let identity = (0..k).map(|index| (0..k).map(|column| u8::from(column == index)).collect());
        let xor = identity.chain(parity.iter().cloned()).map(|row: Vec<u8>| row.repeat(r));
        (0..r).flat_map(|word| parity.iter().map(move |row| in_word(word, row))).chain(xor).collect()
    }

    /// Runs of r + 1 seats. Where that does not divide n, the rest are shared out, which makes some runs longer.
    pub(crate) fn groups(self) -> impl Iterator<Item = Range<u16>> {
        let count = self.n / (self.r + 1);
        (0..count).map(move |group| self.n * group / count..self.n * (group + 1) / count)
    }

    /// Each seat holds one fragment of every word, each from a different stripe of its own group.
    pub(crate) fn table(self) -> Vec<FragmentSet> {
        let held = |group: &Range<u16>, seat: u16| {
            let index = |word: u16| group.start + (seat - group.start + word) % (group.end - group.start);
            (0..=self.r).map(|word| self.fragment(word, index(word))).collect()
        };
        self.groups().flat_map(|group| group.clone().map(move |seat| held(&group, seat))).collect()
    }
}
