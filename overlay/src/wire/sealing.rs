//! The requests by which a duty node gets a segment drafted, spread and signed.
//!
//! Each is answered within seconds. The work goes on behind them, for as long as the links need.

use std::sync::Arc;

use grouping::{Attestation, MAX_MEMBERS, MemberId, at_most};
use serde::{Deserialize, Serialize};
use tfr::{Digest, FragmentSet, Manifest};

use super::{Job, Refusal};

const MAX_NAMED: usize = MAX_MEMBERS as usize;

/// Older members refuse these, and are sent `Draft` and `Attest` instead.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum SealRequest {
    /// As `Draft`, but answered with `Working` until the draft is there. Asking again does not start it again.
    Supply(Job),
    /// Start on [`Task::Judge`]. This and the next two are answered with a [`DraftReport`].
    Offer { manifest: Arc<Manifest>, author: Attestation },
    /// Start on a task, unless one is under way.
    Assign { draft: Digest, order: Order },
    /// The draft is still on offer.
    Poll(Digest),
    /// For status: how fast a backlog is being sealed.
    Pace(SealingPace),
}

/// A step in a voter's work on a draft.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Task {
    /// Compare it with the node, and sign if that, or the disk, has all that is needed.
    Judge,
    /// Store these of its own fragments from the supplier, for others to copy.
    Copy(FragmentSet),
    /// Store all its own fragments, and sign.
    Hold,
    /// Recompute every root, too. With `serve`, keep the whole draft in memory for others.
    Check { serve: bool },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Order {
    pub task: Task,
    /// Who has which fragments. The supplier is asked only for what these cannot give.
    #[serde(deserialize_with = "at_most::<_, _, MAX_NAMED>")]
    pub helpers: Vec<(MemberId, FragmentSet)>,
}

/// How far a voter is with a draft.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DraftReport {
    pub state: TaskState,
    /// On its disk.
    pub held: FragmentSet,
    /// It has the whole draft in memory.
    pub serves_all: bool,
    /// Its node has the records, so a check costs it no traffic.
    pub in_node: bool,
    pub attestation: Option<Attestation>,
    /// What its latest task has fetched.
    #[serde(deserialize_with = "at_most::<_, _, MAX_NAMED>")]
    pub inflows: Vec<Inflow>,
    /// What its node's blocks and spent outputs take, if it has pruned none.
    pub chain_bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum TaskState {
    /// `progress` moves while slices reach the member.
    Working {
        task: Task,
        progress: u64,
    },
    Done,
    Failed(Refusal),
}

/// Slices from one member, and how long they were waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Inflow {
    pub from: MemberId,
    pub bytes: u64,
    pub millis: u64,
}

/// What the duty node has measured of a backlog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SealingPace {
    /// Of packed data.
    pub bytes_per_second: u64,
    /// Zero says that the backlog is over.
    pub bytes_left: u64,
    /// The member that sent most slowly, and its bytes a second.
    pub slowest: Option<(MemberId, u64)>,
}
