//! The log's entries, and the proof that an entry was agreed.

use serde::{Deserialize, Serialize};
use tfr::{Digest, Layout};

use crate::{Backing, GroupId, LogHeight, MemberId, Motion, Policy, Profile, PublicKey, Signature, Timestamp};

/// The longest entry, in its stored form.
pub const MAX_ENTRY_LEN: usize = 4 << 20;

pub(crate) const MAX_MOTIONS: usize = 1024;

/// How a group began. Its digest names the group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Genesis {
    pub format_level: u16,
    /// The chain that it archives.
    pub chain: String,
    pub time: Timestamp,
    pub policy: Policy,
    pub layout: Layout,
    pub founder: MemberId,
    pub vote_key: PublicKey,
    pub profile: Profile,
}

impl Genesis {
    pub fn id(&self) -> GroupId {
        GroupId(Digest::of("gcblock genesis 1", self))
    }
}

/// One step of the log. Its motions take effect in order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub height: LogHeight,
    /// The digest of the entry before, or of the genesis.
    pub parent: Digest,
    /// The proposer's clock. It never goes back.
    pub time: Timestamp,
    #[serde(deserialize_with = "crate::at_most::<_, _, MAX_MOTIONS>")]
    pub motions: Vec<Motion>,
}

impl Entry {
    pub fn digest(&self) -> Digest {
        Digest::of("gcblock entry 1", self)
    }
}

/// Why an entry is in the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Certificate {
    /// Over two thirds of the voters precommitted it in one round.
    Commit { round: u32, signatures: Vec<(MemberId, Signature)> },
    /// It begins an epoch, and every survivor that it names has endorsed that.
    Recovery(Vec<Backing>),
}

/// An entry as it is stored, and as members catch up on it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certified {
    pub entry: Entry,
    pub certificate: Certificate,
}

/// The length of `value` on disk and on the wire.
pub(crate) fn stored_len(value: &impl Serialize) -> usize {
    postcard::experimental::serialized_size(value).unwrap_or(usize::MAX)
}
