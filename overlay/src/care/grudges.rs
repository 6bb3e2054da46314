//! What this member holds against others. It is stored, since a grace period outlasts many restarts.

use std::collections::BTreeMap;
use std::time::Duration;

use grouping::{LogHeight, MemberId, Timestamp};
use serde::{Deserialize, Serialize};

use crate::wire::Challenge;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Grudges {
    pub(super) lapses: BTreeMap<MemberId, Lapse>,
    pub(super) doubts: BTreeMap<MemberId, Doubt>,
    /// Since when the group has been far larger or smaller than its seats.
    pub(super) misfit_since: Option<Timestamp>,
}

/// A member that is not doing its part. That is no evil, but its seat is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Lapse {
    pub(super) admitted: LogHeight,
    pub(super) kind: LapseKind,
    pub(super) since: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum LapseKind {
    Offline,
    /// It is online and short of its share. Any sign of progress starts the wait anew.
    Short {
        segments_held: u64,
        node_height: Option<u32>,
    },
}

/// A member that has failed an audit, and has not made up for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Doubt {
    pub(super) challenge: Challenge,
    pub(super) failed_at: Timestamp,
    /// How long it has been online and failing without a break.
    pub(super) failing_for: Duration,
}
