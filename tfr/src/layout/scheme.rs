//! The names of the schemes.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A way to choose a layout.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Scheme {
    /// Fractional repetition: a lost seat is refilled by copying.
    #[default]
    Tfr,
    /// Plain Reed-Solomon: the least disk.
    Rs,
    /// BFT-Store: copies at offsets that change from segment to segment.
    Bft,
    /// Locally repairable: a lost seat is the XOR of a few neighbours.
    Lrc,
    /// Copies placed by round trips and read rates.
    Lea,
}

impl Scheme {
    pub const ALL: &[Self] = &[Self::Tfr, Self::Rs, Self::Bft, Self::Lrc, Self::Lea];

    fn name(self) -> &'static str {
        match self {
            Self::Tfr => "tfr",
            Self::Rs => "rs",
            Self::Bft => "bft",
            Self::Lrc => "lrc",
            Self::Lea => "lea",
        }
    }
}

/// A name that is no scheme's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no scheme {0:?}; choose tfr, rs, bft, lrc or lea")]
pub struct UnknownScheme(String);

impl FromStr for Scheme {
    type Err = UnknownScheme;

    fn from_str(name: &str) -> Result<Self, UnknownScheme> {
        let known = Self::ALL.iter().find(|scheme| scheme.name().eq_ignore_ascii_case(name));
        known.copied().ok_or_else(|| UnknownScheme(name.to_owned()))
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
