//! Warnings, and what each is about.

use serde::{Deserialize, Serialize};

/// Something that the operator should know, for as long as its cause lasts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Warning {
    pub topic: Topic,
    pub text: String,
}

impl Topic {
    pub(crate) fn warn(self, text: impl Into<String>) -> Warning {
        Warning { topic: self, text: text.into() }
    }
}

/// The subject of a warning, for programs to go by. Its text is for people, and may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Topic {
    /// The node does not answer.
    Node,
    /// The node is on another network than the group.
    Chain,
    /// The node's chain has left the archive's.
    Fork,
    /// The node gives a record that cannot be archived.
    NodeData,
    NodeDisk,
    /// Fragments cannot be read.
    Disk,
    /// Fragment files are missing or damaged.
    Damage,
    /// Fragments cannot be stored.
    Store,
    /// The group's log cannot be written.
    Log,
    /// The stored log cannot be read.
    LogRead,
    Rejoin,
    Stalled,
    /// A recovery waits for a member.
    Recovery,
    /// Some members follow another log, since a recovery.
    OtherLog,
    /// This member is evicted, banned or gone.
    Standing,
    Seat,
    Sealing,
    Repair,
    Prune,
    /// Spare fragments cannot be deleted.
    Garbage,
    Reshaping,
    Leaving,
    Domains,
    /// Blocks are neither archived nor in the node.
    Gap,
    /// A member shares no protocol version with this one.
    Version,
    FileRoom,
    FileGarbage,
    WeakFiles,
    Directory,
    /// The group has moved to a format level that this version does not know.
    Upgrade,
    /// Members hold up the next format level.
    FormatLevel,
    Expulsion,
    /// One inviter's line holds many votes or seats.
    Inviter,
    Clock,
    /// An index cannot be made whole.
    Index,
    /// A wallet lacks history that it has asked for.
    Rescan,
    /// `--as-archival` is not in force.
    Archival,
    /// The node prunes by itself, whether or not its spent outputs are archived.
    AutomaticPruning,
    /// Nothing is archived, so nothing prunes the node.
    NodeGrowth,
    /// Tor is down, a member is out of reach without it, or the sidecar shows an address that its node hides.
    Tor,
    /// One that only a newer gcblock knows.
    #[serde(other)]
    Other,
}
