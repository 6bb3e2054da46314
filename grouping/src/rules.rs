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
    /// Every member tells its operator to upgrade when the group outgrows it.
    UpgradeWarnings,
    Expulsion,
    /// A member that a recovery has left out needs a ticket.
    FinalRecovery,
    /// Spares fill vacant seats, and move to cover absent members.
    MovingSpares,
    /// Tickets can be reserved to the authority.
    Invites,
    /// In an open group, tickets and returns obey the limits on strangers.
    OpenLimitsForAll,
    /// A member's statements and deeds are rationed.
    Allowances,
}

impl Feature {
    /// The first level that has it.
    pub fn level(self) -> u16 {
        match self {
            Self::LapsingAttestations
            | Self::UpgradeWarnings
            | Self::Expulsion
            | Self::FinalRecovery
            | Self::MovingSpares
            | Self::Invites
            | Self::OpenLimitsForAll
            | Self::Allowances => 2,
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
