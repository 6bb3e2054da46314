//! The one value behind the terminal's status, the JSON, the metrics and the page.

mod clocks;
mod filling;
mod gaps;
mod health;
mod indexes;
mod membership;
mod report;
mod verdict;
mod warnings;

use grouping::{Invites, Offence};
use serde::{Deserialize, Serialize};

pub use crate::peers::{MemberName, NameError};
use crate::ports::PruneMode;
pub use crate::runtime::{Activity, Counters, Event, Topic, Warning, WorkerStatus};
use crate::wire::SealingPace;
pub use gaps::Gap;
pub use indexes::IndexStatus;
pub(crate) use report::{Reporter, status_without_group};

/// A sidecar's health at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    pub id: String,
    pub health: Health,
    /// One sentence: whether history is safe, how many more members can go, and how much disk is saved.
    pub summary: String,
    pub archive: ArchiveStatus,
    pub node: NodeStatus,
    /// `None` before a group is joined.
    pub group: Option<GroupStatus>,
    /// Why pruning is held up, if it is.
    pub pruning_waits: Option<String>,
    /// While more than a segment waits to be sealed, as for the first archive.
    #[serde(default)]
    pub backlog: Option<Backlog>,
    pub activities: Vec<Activity>,
    pub warnings: Vec<String>,
    /// The same warnings, each with its topic.
    #[serde(default)]
    pub warnings_by_topic: Vec<Warning>,
    /// The newest first.
    pub events: Vec<Event>,
    /// Where other sidecars can dial this one, and in a few words how they get through.
    pub addresses: Vec<String>,
    pub reached: String,
    /// Members have tried to dial this one, and none got through.
    #[serde(default)]
    pub behind_nat: bool,
    pub counters: Counters,
    #[serde(default)]
    pub workers: Vec<WorkerStatus>,
    #[serde(default)]
    pub indexes: Vec<IndexStatus>,
    /// `None` before a group is joined.
    #[serde(default)]
    pub files: Option<FilesStatus>,
}

/// Members' files, in figures alone: a status needs no token, and their names are secret.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FilesStatus {
    /// This member's files, and what they take of its quota together with its uploads.
    pub own_files: u64,
    pub used_bytes: u64,
    pub quota_bytes: u64,
    /// Those of its files that every member may read.
    pub own_files_open_to_all: u64,
    /// Everyone's.
    pub group_files: u64,
    pub group_bytes: u64,
    /// This member's fragments of anyone's files.
    pub stored_bytes: u64,
}

impl Status {
    /// The text of the first warning on `topic`.
    pub fn warning(&self, topic: Topic) -> Option<&str> {
        self.warnings_by_topic.iter().find(|warning| warning.topic == topic).map(|warning| warning.text.as_str())
    }

    /// For what runs beside the sidecar, such as its gateway.
    pub fn add_warning(&mut self, topic: Topic, text: String) {
        self.add_warnings(vec![topic.warn(text)]);
    }

    fn add_warnings(&mut self, warnings: Vec<Warning>) {
        self.warnings.extend(warnings.iter().map(|warning| warning.text.clone()));
        self.warnings_by_topic.extend(warnings);
    }
}

/// How fast the blocks that wait are being sealed, as the duty node measures it. Bytes are of packed data.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Backlog {
    pub bytes_per_second: u64,
    /// These two are estimates.
    pub bytes_left: u64,
    pub seconds_left: Option<u64>,
    /// `None` while no transfer has lasted a second.
    pub slowest_link: Option<Uplink>,
}

/// How fast a member has sent its part of recent drafts.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Uplink {
    pub member: String,
    pub bytes_per_second: u64,
}

impl Backlog {
    fn of(SealingPace { bytes_per_second, bytes_left, slowest }: SealingPace) -> Self {
        let slowest_link = slowest.map(|(id, bytes_per_second)| Uplink { member: id.to_string(), bytes_per_second });
        Self { bytes_per_second, bytes_left, seconds_left: bytes_left.checked_div(bytes_per_second), slowest_link }
    }
}

/// How history stands, by the members that are online.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Health {
    /// Nothing is archived yet.
    Empty,
    /// The margin is the layout's tolerance or more.
    Safe,
    /// The margin is at least 1.
    Reduced,
    /// One more loss would put blocks out of reach.
    AtRisk,
    /// Some blocks cannot be produced until members return.
    Unavailable,
    /// The margin is at least 1, but blocks above the archive's first are neither archived nor in the node.
    Incomplete,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ArchiveStatus {
    pub first_height: Option<u32>,
    pub top_height: Option<u32>,
    /// The highest block whose spent outputs are archived.
    pub spent_top_height: Option<u32>,
    /// The least of any segment. `None` while the archive is empty, or some segment is out of reach.
    pub margin: Option<u16>,
    pub segments: u64,
    pub unavailable_segments: u64,
    /// Blocks and spent outputs, before compression and after it.
    pub raw_bytes: u64,
    pub packed_bytes: u64,
    /// This member's fragment files.
    pub stored_bytes: u64,
    /// What the node has pruned since this sidecar first saw it, less `stored_bytes`.
    pub saved_bytes: u64,
    /// Segments of which this member lacks some of its own fragments.
    pub segments_to_repair: u64,
    /// Segments that have yet to move to the current layout.
    pub segments_to_move: u64,
    /// The archived blocks, upward, cut wherever the margin changes.
    pub stretches: Vec<Stretch>,
    /// The blocks that are not archived, upward from genesis, as far as the archive's top or the node's first block.
    #[serde(default)]
    pub gaps: Vec<Gap>,
    /// Archived blocks whose spent outputs are neither archived nor in the node, and which so have no fees.
    #[serde(default)]
    pub blocks_without_spent: u64,
    /// The blocks that the node has pruned, while nothing is sealed and so there are no `gaps`.
    #[serde(default)]
    pub pruned_before_sealing: Option<Gap>,
}

impl ArchiveStatus {
    /// Whether blocks are missing that are not merely older than the archive.
    pub fn has_hole(&self) -> bool {
        let is_above_first = |gap: &Gap| self.first_height.is_some_and(|first| first < gap.first_height);
        self.gaps.iter().any(|gap| !gap.in_node && is_above_first(gap))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stretch {
    pub first_height: u32,
    pub last_height: u32,
    pub margin: Option<u16>,
}

/// The node as it last answered.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeStatus {
    pub online: bool,
    pub chain: Option<String>,
    pub height: Option<u32>,
    /// Its lowest block, as Core's `pruneheight`.
    pub prune_height: Option<u32>,
    pub prune_mode: Option<PruneMode>,
    pub syncing: bool,
    pub disk_bytes: Option<u64>,
    /// While it downloads the blocks below the UTXO snapshot that it started from: how far it has got, and that height.
    #[serde(default)]
    pub backfill_height: Option<u32>,
    #[serde(default)]
    pub snapshot_height: Option<u32>,
    /// Archival Bitcoin peers can be expected to give the blocks that it has pruned.
    #[serde(default)]
    pub has_archival_peers: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GroupStatus {
    pub id: String,
    pub chain: String,
    pub duty: String,
    pub epoch: u32,
    pub log_height: u64,
    pub scheme: String,
    pub seats: u16,
    pub vacant_seats: u16,
    pub share: f64,
    /// How many seats the data survives losing, and how many voters the log does.
    pub tolerates: u16,
    pub log_tolerates: u16,
    /// How many times the layout, and the policy, have been replaced.
    pub layout: u32,
    pub policy_revision: u32,
    pub archiving: bool,
    /// Too few voters are online, or vote, for the log to move.
    pub stalled: bool,
    /// This sidecar's own: `present`, `retiring`, `left`, `evicted` or `banned`.
    pub standing: String,
    pub members: Vec<MemberStatus>,
    /// Those that have lost their seats and votes, and still read and serve.
    pub evicted: Vec<MemberStatus>,
    /// The IDs of banned members. `bans` says more of each.
    pub blacklist: Vec<String>,
    pub bans: Vec<Ban>,
    /// Changes that operators have asked for, and that wait for more of them.
    pub proposals: Vec<Proposal>,
    /// Whether this member's operator has asked for a layout that has not taken effect.
    pub asks_to_reshape: bool,
    #[serde(default = "first_format_level")]
    pub format_level: u16,
    /// It was founded below the newest level, and stays there until its authority says.
    #[serde(default)]
    pub format_level_held: bool,
    #[serde(default)]
    pub invites: Invites,
    /// Those that were removed for good. They are among `evicted` until nobody needs their fragments.
    #[serde(default)]
    pub expelled: Vec<Expelled>,
    /// It archives, from Bitcoin peers, the blocks that none of its nodes has.
    #[serde(default)]
    pub fills_past: bool,
}

fn first_format_level() -> u16 {
    1
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Expelled {
    pub id: String,
    /// Milliseconds since 1970.
    pub reads_until_ms: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberStatus {
    pub id: String,
    pub level: Option<u16>,
    pub seat: Option<u16>,
    pub online: bool,
    pub votes: bool,
    pub standing: String,
    /// It is failing this member's audits, so its receipt does not count.
    pub doubted: bool,
    pub round_trip_ms: Option<f64>,
    /// From 0 to 1. `None` for this member itself.
    pub stability: Option<f64>,
    pub domain: Option<String>,
    pub addresses: Vec<String>,
    /// The newest format level that it has said that it knows.
    #[serde(default = "first_format_level")]
    pub format_level: u16,
    #[serde(default)]
    pub invited_by: Option<String>,
    /// What it calls itself, which is always a [`MemberName`]. Only the ID says who it is.
    #[serde(default)]
    pub name: Option<String>,
    /// Another member for whose name or ID that name could be taken. Show it wherever the name is shown.
    #[serde(default)]
    pub name_resembles: Option<String>,
    /// Of its program, as it last said.
    #[serde(default)]
    pub version: Option<String>,
    /// When this member last heard from it, in milliseconds since 1970. `None` for this member itself.
    #[serde(default)]
    pub last_seen_ms: Option<u64>,
    /// While it is offline or short of its share: the time until this member votes to evict it.
    #[serde(default)]
    pub eviction_in_seconds: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ban {
    pub id: String,
    pub offence: Offence,
    /// Milliseconds since 1970. `None` is for ever.
    pub until_ms: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Proposal {
    /// What `gcblock group approve` takes.
    pub id: String,
    pub what: String,
    pub backers: Vec<String>,
    pub needs: usize,
}
