//! A set of fragment numbers, as a bitmap.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::FragmentNo;

/// A code over GF(2^8) has at most this many fragments.
pub const MAX_FRAGMENTS: u16 = 256;

/// A set of fragments. Numbers from [`MAX_FRAGMENTS`] up are never members.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<u8>", into = "Vec<u8>")]
pub struct FragmentSet([u64; 4]);

impl FragmentSet {
    pub const fn new() -> Self {
        Self([0; 4])
    }

    /// The fragments numbered below `count`.
    pub(crate) fn below(count: u16) -> Self {
        Self([0, 64, 128, 192].map(|start| u64::MAX.unbounded_shr(64 - count.saturating_sub(start).min(64) as u32)))
    }

    pub(crate) fn of(numbers: impl IntoIterator<Item = usize>) -> Self {
        numbers.into_iter().filter_map(|number| u16::try_from(number).ok().map(FragmentNo)).collect()
    }

    /// Whether the set grew.
    pub fn insert(&mut self, fragment: FragmentNo) -> bool {
        let grows = fragment.0 < MAX_FRAGMENTS && !self.contains(fragment);
        if grows {
            self.flip(fragment);
        }
        grows
    }

    /// Whether the set shrank.
    pub fn remove(&mut self, fragment: FragmentNo) -> bool {
        let shrinks = self.contains(fragment);
        if shrinks {
            self.flip(fragment);
        }
        shrinks
    }

    fn flip(&mut self, fragment: FragmentNo) {
        self.0[usize::from(fragment.0 / 64)] ^= 1 << (fragment.0 % 64);
    }

    pub fn contains(self, fragment: FragmentNo) -> bool {
        self.0.get(usize::from(fragment.0 / 64)).is_some_and(|word| word >> (fragment.0 % 64) & 1 == 1)
    }

    pub fn len(self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(self) -> bool {
        self == Self::new()
    }

    /// The members, lowest first.
    pub fn iter(self) -> impl Iterator<Item = FragmentNo> + Clone + Send + use<> {
        let mut words = self.0;
        std::iter::from_fn(move || {
            let index = words.iter().position(|&word| word != 0)?;
            let bit = words[index].trailing_zeros();
            words[index] &= words[index] - 1;
            Some(FragmentNo(index as u16 * 64 + bit as u16))
        })
    }

    pub(crate) fn indices(self) -> impl Iterator<Item = usize> + Clone {
        self.iter().map(|fragment| usize::from(fragment.0))
    }

    #[must_use]
    pub fn union(self, other: Self) -> Self {
        self.combine(other, |a, b| a | b)
    }

    #[must_use]
    pub fn difference(self, other: Self) -> Self {
        self.combine(other, |a, b| a & !b)
    }

    #[must_use]
    pub fn intersection(self, other: Self) -> Self {
        self.combine(other, |a, b| a & b)
    }

    pub fn is_subset(self, other: Self) -> bool {
        self.difference(other).is_empty()
    }

    fn combine(self, other: Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|index| operation(self.0[index], other.0[index])))
    }

    pub(crate) fn union_of(sets: &[Self]) -> Self {
        sets.iter().copied().fold(Self::new(), Self::union)
    }
}

impl FromIterator<FragmentNo> for FragmentSet {
    fn from_iter<I: IntoIterator<Item = FragmentNo>>(fragments: I) -> Self {
        let mut set = Self::new();
        for fragment in fragments {
            set.insert(fragment);
        }
        set
    }
}

/// The stored form: the bitmap, lowest bit first, without trailing zero bytes.
impl From<FragmentSet> for Vec<u8> {
    fn from(set: FragmentSet) -> Self {
        let mut bytes: Self = set.0.iter().flat_map(|word| word.to_le_bytes()).collect();
        bytes.truncate(bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
        bytes
    }
}

impl TryFrom<Vec<u8>> for FragmentSet {
    type Error = &'static str;

    fn try_from(bytes: Vec<u8>) -> Result<Self, Self::Error> {
        if bytes.len() > 32 || bytes.last() == Some(&0) {
            return Err("a set of fragments is too long, or ends in a zero byte");
        }
        let mut set = Self::new();
        for (index, byte) in bytes.into_iter().enumerate() {
            set.0[index / 8] |= u64::from(byte) << (index % 8 * 8);
        }
        Ok(set)
    }
}

impl fmt::Debug for FragmentSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.indices()).finish()
    }
}
