//! What voters send each other and write down, in formats of our own.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tfr::Digest;

use crate::{Entry, Epoch, LogHeight, MemberId, Motion, PublicKey, SecretKey, Signable, Signature};

/// What a voter signs in a round. It signs each at most once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Step {
    /// `valid_round` is an earlier round in which a quorum prevoted the same entry.
    Propose {
        valid_round: Option<u32>,
    },
    Prevote,
    Precommit,
}

/// A vote or a proposal. `entry` is `None` for a vote against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub epoch: Epoch,
    pub height: LogHeight,
    pub round: u32,
    pub step: Step,
    pub voter: MemberId,
    pub entry: Option<Digest>,
}

/// The occasion of a vote: who, in which round, at which step.
pub(super) type Slot = (MemberId, u32, Step);

impl Vote {
    pub(super) fn slot(&self) -> Slot {
        let step = match self.step {
            Step::Propose { .. } => Step::Propose { valid_round: None },
            step => step,
        };
        (self.voter, self.round, step)
    }

    pub(crate) fn contradicts(&self, other: &Self) -> bool {
        (self.epoch, self.height, self.slot()) == (other.epoch, other.height, other.slot()) && self != other
    }

    pub fn sign(self, vote_key: &SecretKey) -> SignedVote {
        SignedVote { vote: self, signature: vote_key.sign(&self) }
    }
}

impl Signable for Vote {
    const PURPOSE: &'static str = "gcblock vote 1";
}

/// A vote, signed with the voting key of the voter's data directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedVote {
    pub vote: Vote,
    pub signature: Signature,
}

impl SignedVote {
    pub(crate) fn is_signed_by(&self, key: PublicKey) -> bool {
        key.signed(&self.vote, &self.signature)
    }
}

/// A message between voters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Message {
    /// Something for a coming entry.
    Motion(Arc<Motion>),
    Proposal(SignedVote, Arc<Entry>),
    Vote(SignedVote),
    /// A quorum's prevotes for one entry in one round.
    Polka(Vec<SignedVote>),
    /// Over a third of the voters have reached this round.
    Reached(Vec<SignedVote>),
    /// A quorum's precommits have ended this round.
    Ended(Vec<SignedVote>),
}

impl Message {
    pub(super) fn votes(&self) -> &[SignedVote] {
        match self {
            Self::Motion(_) => &[],
            Self::Proposal(vote, _) | Self::Vote(vote) => std::slice::from_ref(vote),
            Self::Polka(votes) | Self::Reached(votes) | Self::Ended(votes) => votes,
        }
    }

    /// Whether it may be as long as a whole entry.
    pub fn is_large(&self) -> bool {
        matches!(self, Self::Motion(_) | Self::Proposal(..))
    }
}

/// A wait that can run out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Wait {
    Propose,
    Prevote,
    Precommit,
    Resend,
}

/// A line of the write-ahead log. Replaying the lines of a height puts a voter back where it was.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Note(pub(super) Event);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Event {
    /// `valid` is the verdict on a proposal, which rests on the clock and so cannot be reached again.
    Heard {
        message: Message,
        valid: bool,
    },
    TimedOut {
        round: u32,
        wait: Wait,
    },
    Proposed {
        round: u32,
        entry: Arc<Entry>,
    },
    Signed(Vote),
}
