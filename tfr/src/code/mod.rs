//! Systematic linear codes: which fragments there are, and which of them give the data back.

mod local;
mod recipe;

use serde::{Deserialize, Serialize};

pub(crate) use self::local::LocalCode;
pub use self::recipe::Recipe;
use crate::{FragmentSet, MAX_FRAGMENTS, field};

/// An erasure code. Fragments below k are the data; the others are combinations of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Family", into = "Family")]
pub struct Code(Family);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Family {
    ReedSolomon { k: u16, parity: u16 },
    Local(LocalCode),
}

/// Why there is no such code.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    #[error("a code needs at least one data fragment")]
    NoData,
    #[error("the code would have {0} fragments, and the most is {MAX_FRAGMENTS}")]
    TooManyFragments(u64),
    #[error("a locally repairable code of length {n} needs k up to {n} and a locality below it, not {k} and {r}")]
    Locality { n: u16, k: u16, r: u16 },
}

impl Code {
    /// Reed-Solomon with the Backblaze matrix: any `k` of the `k + parity` fragments decode.
    pub fn reed_solomon(k: u16, parity: u16) -> Result<Self, CodeError> {
        Family::ReedSolomon { k, parity }.try_into()
    }

    /// `r` Reed-Solomon words of `n` fragments with `k` of data each, and the XOR of the words. Any fragment is the
    /// XOR of `r` others.
    pub fn locally_repairable(n: u16, k: u16, r: u16) -> Result<Self, CodeError> {
        Family::Local(LocalCode { n, k, r }).try_into()
    }

    /// k: how many slices of data make a row.
    pub fn data_fragments(&self) -> u16 {
        self.0.data_fragments() as u16
    }

    /// How many fragments there are, spare rows included.
    pub fn fragments(&self) -> u16 {
        self.0.fragments() as u16
    }

    pub(crate) fn local(&self) -> Option<LocalCode> {
        match self.0 {
            Family::ReedSolomon { .. } => None,
            Family::Local(local) => Some(local),
        }
    }

    pub fn all(&self) -> FragmentSet {
        FragmentSet::below(self.fragments())
    }

    pub fn data(&self) -> FragmentSet {
        FragmentSet::below(self.data_fragments())
    }

    /// Whether these fragments give all the data back.
    pub fn decodable(&self, available: FragmentSet) -> bool {
        let available = available.intersection(self.all());
        let solvable = || recipe::solve(self, self.data().difference(available), available).is_some();
        available.len() >= usize::from(self.data_fragments())
            && self.local().is_none_or(|local| local.decodes_word_by_word(available) || solvable())
    }

    /// How to make `wanted` from as few of `available` as will do; `None` if they do not suffice.
    pub fn recipe(&self, wanted: FragmentSet, available: FragmentSet) -> Option<Recipe> {
        Recipe::find(self, wanted, available)
    }

    /// For each fragment from k up, its factors on the k data fragments.
    pub(crate) fn parity_rows(&self) -> Vec<Vec<u8>> {
        match self.0 {
            Family::ReedSolomon { k, parity } => backblaze_rows(k, k + parity),
            Family::Local(local) => local.parity_rows(),
        }
    }
}

/// Backblaze multiplies a Vandermonde matrix by the inverse of its top square. That makes fragment x the value at x of
/// the polynomial through the data at 0..k, so Lagrange's formula gives the same rows without an inversion.
fn backblaze_rows(k: u16, fragments: u16) -> Vec<Vec<u8>> {
    let points = || (0..k).map(|point| point as u8);
    let distances = |x: u8| points().filter(|&point| point != x).fold(1, |all, point| field::multiply(all, point ^ x));
    let denominators: Vec<u8> = points().map(distances).collect();
    let row = |x: u8| {
        let numerator = distances(x);
        let factor = |(point, &rest)| field::multiply(numerator, field::inverse(field::multiply(rest, x ^ point)));
        points().zip(&denominators).map(factor).collect()
    };
    (k..fragments).map(|x| row(x as u8)).collect()
}

impl Family {
    fn data_fragments(self) -> u64 {
        match self {
            Self::ReedSolomon { k, .. } => k.into(),
            Self::Local(LocalCode { k, r, .. }) => u64::from(k) * u64::from(r),
        }
    }

    fn fragments(self) -> u64 {
        match self {
            Self::ReedSolomon { k, parity } => u64::from(k) + u64::from(parity),
            Self::Local(LocalCode { n, r, .. }) => u64::from(n) * (u64::from(r) + 1),
        }
    }
}

impl TryFrom<Family> for Code {
    type Error = CodeError;

    fn try_from(family: Family) -> Result<Self, CodeError> {
        match family {
            _ if family.data_fragments() == 0 => Err(CodeError::NoData),
            Family::Local(LocalCode { n, k, r }) if k > n || r >= n => Err(CodeError::Locality { n, k, r }),
            _ if family.fragments() > MAX_FRAGMENTS.into() => Err(CodeError::TooManyFragments(family.fragments())),
            _ => Ok(Self(family)),
        }
    }
}

impl From<Code> for Family {
    fn from(code: Code) -> Self {
        code.0
    }
}
