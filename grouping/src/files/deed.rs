//! What members can log about files, and why it may be refused.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Contents, FilePlan, MAX_FILE_LEN, Rules, UploadId, WrappedKey};
use crate::{GroupId, MemberId, Signable};

/// A change to the group's files.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Deed {
    /// Opens the upload that [`UploadId::new`] names.
    Begin {
        nonce: [u8; 32],
        plan: FilePlan,
    },
    Abandon(UploadId),
    /// Makes a file of an upload whose fragments are all on disk.
    Put {
        upload: UploadId,
        contents: Contents,
        rules: RuleChange,
        keys: BTreeMap<MemberId, WrappedKey>,
    },
    Rule {
        upload: UploadId,
        change: RuleChange,
        keys: BTreeMap<MemberId, WrappedKey>,
    },
    /// A reader passes the key to members that the rules admit and that have none, such as newcomers.
    Share {
        upload: UploadId,
        keys: BTreeMap<MemberId, WrappedKey>,
    },
    /// Spends a token.
    Read(UploadId),
    EndRead(UploadId),
    Remove(UploadId),
    Avoid {
        upload: UploadId,
        member: MemberId,
    },
    /// Ends the uploads and counted reads that have outlasted their time.
    Expire,
}

/// A deed as its doer signs it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileStatement {
    pub group: GroupId,
    /// How many of the signer's deeds the log holds, so that none fits twice.
    pub done: u64,
    pub deed: Deed,
}

impl Signable for FileStatement {
    const PURPOSE: &'static str = "gcblock file statement 1";
}

/// An owner's change to a file's rules. What it does not name stays.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleChange {
    /// Whether to start from no rules.
    pub reset: bool,
    pub allow: BTreeSet<MemberId>,
    pub deny: BTreeSet<MemberId>,
    /// Members to take off the denied list, without starting an allow list.
    pub undeny: BTreeSet<MemberId>,
    pub tokens: Option<u32>,
}

impl RuleChange {
    pub fn applied_to(&self, rules: &Rules) -> Rules {
        let mut rules = if self.reset { Rules::default() } else { rules.clone() };
        rules.deny.retain(|member| !self.allow.contains(member) && !self.undeny.contains(member));
        rules.allow.extend(&self.allow);
        rules.deny.extend(&self.deny);
        rules.tokens = self.tokens.or(rules.tokens);
        rules
    }
}

/// A rule about files that a deed breaks.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FileObjection {
    #[error("files are turned off in this group; its --file-quota is 0")]
    TurnedOff,
    #[error(
        "the file has {len} bytes, and this member has {left} left of its quota of {quota}; remove a file, or have \
         the group raise --file-quota"
    )]
    OverQuota { len: u64, left: u64, quota: u64 },
    #[error("the file has {0} bytes, and the most is {MAX_FILE_LEN}; split it")]
    TooLong(u64),
    #[error("a member can keep {0} files; remove one, or put several into an archive")]
    TooManyFiles(usize),
    #[error("the group has no such file: it may have been removed, or have had its last read; see `gcblock file list`")]
    Unknown,
    #[error("the upload took too long, and the group has given it up; try again")]
    UploadEnded,
    #[error("only the file's owner, {0:.8}, can do that")]
    OwnerOnly(MemberId),
    #[error("the file's rules do not let this member read it; its owner can change them with `gcblock file rules`")]
    Denied,
    #[error("{0:.8} is not a member; see `gcblock group members`")]
    UnknownMember(MemberId),
    #[error("{0:.8} cannot be denied: it owns the file, or is allowed in the same breath")]
    Contradiction(MemberId),
    #[error("--tokens must be at least 1")]
    NoTokens,
    #[error("no member is in the domain {0:?}; see `gcblock group members`")]
    UnknownDomain(String),
    #[error(
        "to survive the loss of {tolerance} members and {domains} domains, the file needs more holders than the \
         {able} that are online, have room, and are neither denied nor excluded"
    )]
    TooFewHolders { able: usize, tolerance: u16, domains: u16 },
}
