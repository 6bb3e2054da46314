//! What an entry can change, and the endorsements that some changes need.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tfr::{Digest, Layout, LayoutId};

use crate::{
    Admission, Epoch, Evidence, Group, Invites, LogHeight, MemberId, Policy, PublicKey, Seal, SecretKey, SegmentNo,
    Signable, Signature, Signed, Statement, Timestamp,
};

/// An endorsement lapses after this many entries, so that opinions long given up cannot be collected into a quorum.
const ENDORSEMENT_LIFE: u64 = 32;

/// A change to the group. Each carries all that is needed to judge it, so every member judges it alike.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Motion {
    Admit(Box<Signed<Admission>>),
    Say(Box<Signed<Statement>>),
    Seal(Box<Seal>),
    Resolve {
        resolution: Box<Resolution>,
        backers: Vec<Backing>,
    },
    /// Each ballot is a candidate, and a voter's endorsement of [`Resolution::Elect`] for it.
    Elect {
        ballots: Vec<(MemberId, Backing)>,
    },
    Convict(Box<Evidence>),
    RaiseFormat(u16),
    /// Alone in its entry, under a recovery certificate: these become the voters, with these keys.
    Recover(BTreeMap<MemberId, PublicKey>),
    File(Box<Signed<crate::files::FileStatement>>),
}

/// A matter of opinion, which voters settle by endorsing it. Each names the state that it changes, so none fits twice.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Resolution {
    Evict {
        member: MemberId,
        admitted: LogHeight,
    },
    /// A free-rider is banned for the policy's term.
    Ban {
        member: MemberId,
        admitted: LogHeight,
    },
    /// The chain has been reorganised: this segment of blocks, and all above it, must be sealed again.
    Retract(SegmentNo),
    /// `seated` fills level 0 at least, in seat order. Other members follow by seniority.
    Reshape {
        replaces: LayoutId,
        layout: Layout,
        seated: Vec<MemberId>,
    },
    SetPolicy {
        revision: u32,
        policy: Policy,
    },
    Elect {
        term: u64,
        candidate: MemberId,
    },
    Recover {
        head: Digest,
        survivors: BTreeMap<MemberId, PublicKey>,
    },
    /// The authority ends an absent member's grace period. It is never logged: voters that miss the member too
    /// endorse [`Evict`](Self::Evict).
    EndGrace {
        member: MemberId,
        admitted: LogHeight,
    },
    /// The authority removes a member for good.
    Expel(MemberId),
    /// An expelled member's time to read is over, and the others hold its fragments.
    CutOff(MemberId),
    SetInvites {
        revision: u32,
        invites: Invites,
    },
    /// The authority approves a member's ticket.
    Invite {
        inviter: MemberId,
        key: PublicKey,
        expires: Timestamp,
    },
    /// The authority raises the format level, although it was held or absent members hold it up.
    Raise(u16),
    /// Whether blocks that no member's node has are archived from Bitcoin peers.
    SetFillPast {
        revision: u32,
        fills: bool,
    },
}

impl Resolution {
    /// Whether a version that knows only format level 1 can decode it.
    pub fn is_of_level_one(&self) -> bool {
        use Resolution::*;
        match self {
            Evict { .. }
            | Ban { .. }
            | Retract(_)
            | Reshape { .. }
            | SetPolicy { .. }
            | Elect { .. }
            | Recover { .. } => true,
            EndGrace { .. }
            | Expel(_)
            | CutOff(_)
            | SetInvites { .. }
            | Invite { .. }
            | Raise(_)
            | SetFillPast { .. } => false,
        }
    }

    /// Whether it takes the word of the group's [`Authority`](crate::Authority), and not what voters have seen.
    pub fn is_for_operators(&self) -> bool {
        use Resolution::*;
        match self {
            Reshape { .. }
            | SetPolicy { .. }
            | EndGrace { .. }
            | Expel(_)
            | SetInvites { .. }
            | Invite { .. }
            | Raise(_)
            | SetFillPast { .. } => true,
            Evict { .. } | Ban { .. } | Retract(_) | Elect { .. } | Recover { .. } | CutOff(_) => false,
        }
    }

    pub fn digest(&self) -> Digest {
        Digest::of("gcblock resolution 1", self)
    }
}

/// One member's endorsement of a resolution.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backing {
    pub member: MemberId,
    at: LogHeight,
    signature: Signature,
}

#[derive(Serialize)]
struct Endorsement {
    epoch: Epoch,
    at: LogHeight,
    resolution: Digest,
}

impl Signable for Endorsement {
    const PURPOSE: &'static str = "gcblock endorsement 1";
}

impl Backing {
    pub fn new(group: &Group, resolution: Digest, identity: &SecretKey) -> Self {
        // Rounding keeps the signature the same over many entries, so it is not sent again after each.
        let at = LogHeight(group.height().0 - group.height().0 % (ENDORSEMENT_LIFE / 2));
        let signature = identity.sign(&Endorsement { epoch: group.epoch(), at, resolution });
        Self { member: identity.id(), at, signature }
    }

    /// In how many more entries it can be logged.
    pub fn entries_left(&self, group: &Group) -> u64 {
        group.height().0.checked_sub(self.at.0).map_or(0, |age| ENDORSEMENT_LIFE.saturating_sub(age))
    }

    /// Whether it is genuine, and still counts.
    pub fn backs(&self, group: &Group, resolution: Digest) -> bool {
        let endorsement = Endorsement { epoch: group.epoch(), at: self.at, resolution };
        self.entries_left(group) > 0 && self.member.0.signed(&endorsement, &self.signature)
    }
}
