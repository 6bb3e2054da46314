//! What each format level allows. The fold and whoever drafts a segment both ask here, and nowhere else.
//!
//! A level that has been released is frozen: whatever is new takes the next.

use tfr::{Codec, Manifest, RecordKind};

/// The newest rules of the log that this version knows.
pub const FORMAT_LEVEL: u16 = 2;

/// The rules of one format level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    level: u16,
}

/// A rule of the fold that came after level 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Feature {
    /// An attestation lapses with its [`Occasion`](crate::Occasion).
    LapsingAttestations,
}

impl Feature {
    /// The first level that has it.
    pub fn level(self) -> u16 {
        match self {
            Self::LapsingAttestations => 2,
        }
    }
}

impl Rules {
    pub fn of(level: u16) -> Self {
        Self { level }
    }

    pub fn has(self, feature: Feature) -> bool {
        self.level >= feature.level()
    }

    /// What new segments of this kind are packed with.
    pub fn codec(self, kind: RecordKind) -> Codec {
        Codec::preferred(kind)
    }

    /// Whether every member at this level can read such a segment.
    pub fn allows(self, manifest: &Manifest) -> bool {
        matches!(manifest.codec, Codec::NONE | Codec::ZSTD | Codec::FIELDS)
    }
}
