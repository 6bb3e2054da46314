//! Members' files as the log knows them: who owns and may read each, and where its fragments belong.

mod deed;
mod placement;
mod shelf;
mod slots;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tfr::{Code, Digest, merkle};

pub use deed::{Deed, FileObjection, FileStatement, RuleChange};
pub use placement::{Links, Placer};
pub use shelf::Shelf;

use crate::{Group, MemberId, Timestamp};

/// The bytes of a file in each stripe but the last. A whole stripe fits one message.
pub const STRIPE_LEN: u64 = 4_000_000;
/// The longest file. It keeps a file's log entry small.
pub const MAX_FILE_LEN: u64 = 8000 * STRIPE_LEN;

/// The root of the tree over a file, its stripes and their fragments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FileId(pub Digest);

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names a file from before its ID is known. Every stripe's manifest commits to it, so no other file can claim one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UploadId(pub Digest);

impl UploadId {
    pub fn new(owner: MemberId, nonce: [u8; 32]) -> Self {
        Self(Digest::of("gcblock upload 1", &(owner, nonce)))
    }
}

/// A file's key, encrypted for one member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WrappedKey {
    pub encapsulated: [u8; 32],
    pub ciphertext: [u8; 32],
    pub tag: [u8; 16],
}

/// Who may read a file. Its owner always may.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rules {
    /// Empty allows every present member.
    pub allow: BTreeSet<MemberId>,
    /// It overrides `allow`. These members hold no fragments either.
    pub deny: BTreeSet<MemberId>,
    /// The reads that are left, if they are counted.
    pub tokens: Option<u32>,
}

impl Rules {
    pub fn admit(&self, member: MemberId) -> bool {
        !self.deny.contains(&member) && (self.allow.is_empty() || self.allow.contains(&member))
    }
}

/// How a file is coded and spread. It is fixed before the first byte is sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FilePlan {
    pub len: u64,
    pub code: Code,
    /// The most fragments of a stripe that belong in one failure domain.
    pub per_domain: u16,
    /// Domains that hold none.
    pub excluded: BTreeSet<String>,
}

impl FilePlan {
    /// Even an empty file has one.
    pub fn stripes(&self) -> u32 {
        self.len.div_ceil(STRIPE_LEN).clamp(1, u32::MAX.into()) as u32
    }

    /// The file's bytes in this stripe.
    pub fn stripe_len(&self, stripe: u32) -> u64 {
        self.len.saturating_sub(u64::from(stripe) * STRIPE_LEN).min(STRIPE_LEN)
    }
}

/// A file that is on its way in. It counts against the quota, and holders take its fragments.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upload {
    pub owner: MemberId,
    pub plan: FilePlan,
    until: Timestamp,
}

/// What an upload has produced.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contents {
    /// The file's name, encrypted.
    pub label: Vec<u8>,
    /// The digest of each stripe's manifest, which lists its fragments' roots.
    pub stripes: Vec<Digest>,
    pub links: Links,
}

impl Contents {
    pub fn id(&self, upload: UploadId, plan: &FilePlan) -> FileId {
        FileId(Digest::of("gcblock file 1", &(upload, plan.len, &plan.code, &self.label, merkle::root(&self.stripes))))
    }
}

/// A file that the group keeps.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct File {
    pub id: FileId,
    pub upload: UploadId,
    pub owner: MemberId,
    pub stored: Timestamp,
    pub plan: FilePlan,
    pub contents: Arc<Contents>,
    pub rules: Rules,
    /// None is ever taken out: the log has shown it to its member.
    pub keys: BTreeMap<MemberId, WrappedKey>,
    /// Counted reads that have not ended, and when each lapses.
    pub grants: BTreeMap<MemberId, Timestamp>,
    /// Members that were full or failed an audit. They are the last choice for its fragments, until its rules change.
    pub avoided: BTreeSet<MemberId>,
}

impl File {
    /// Whether it was removed or has had its last read, and stays only for reads that were granted.
    pub fn is_spent(&self) -> bool {
        self.rules.tokens == Some(0)
    }

    /// Whether the rules let `member` read, tokens aside.
    pub fn admits(&self, group: &Group, member: MemberId) -> bool {
        if member == self.owner {
            group.has_access(member)
        } else {
            group.is_present(member) && self.rules.admit(member)
        }
    }

    /// Whether `member` may fetch fragments without a token. The owner can grant itself any number, so it always may.
    pub fn is_open_to(&self, group: &Group, member: MemberId) -> bool {
        self.admits(group, member) && (member == self.owner || self.rules.tokens.is_none())
    }

    /// Whether `member` may read it, and its owner has no seat any more. Somebody must then repair it, tokens or not.
    pub fn is_left_to(&self, group: &Group, member: MemberId) -> bool {
        !group.is_present(self.owner) && self.admits(group, member)
    }

    /// Whether the group has come to demand more than this file's code was made to survive.
    pub fn is_weaker_than(&self, group: &Group) -> bool {
        let parity = self.plan.code.fragments() - self.plan.code.data_fragments();
        parity < FilePlan::parity(group) || parity < self.plan.per_domain.saturating_mul(group.policy().lose_domains)
    }

    /// Whether `member` is not denied and has never had the key, so that it can repair the file and learn nothing.
    pub fn is_opaque_to(&self, group: &Group, member: MemberId) -> bool {
        let might_read = self.keys.contains_key(&member) || self.rules.admit(member);
        group.is_present(member) && !might_read && !self.rules.deny.contains(&member)
    }
}
