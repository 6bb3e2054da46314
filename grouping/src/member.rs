//! What the log knows of a member, and what a member can say about itself.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use tfr::Seat;

use crate::allowance::Allowance;
use crate::{FORMAT_LEVEL, GroupId, LogHeight, MemberId, PublicKey, SegmentNo, Signable, Signature, Signed, Timestamp};

/// The longest name of a failure domain, in bytes.
const MAX_DOMAIN_LEN: usize = 64;

/// What a member declares about its machine.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Profile {
    pub format_level: u16,
    /// What it may fail together with: an operator, a provider, a region.
    pub domain: Option<String>,
    /// Whether it can take on a vacant seat's fragments.
    pub has_room: bool,
    /// Its uplink in bytes a second, and the bytes that it offers. They weight the placing of files.
    pub bandwidth: u64,
    pub capacity: u64,
}

impl Default for Profile {
    fn default() -> Self {
        Self { format_level: FORMAT_LEVEL, domain: None, has_room: true, bandwidth: 2_500_000, capacity: 100 << 30 }
    }
}

impl Profile {
    pub fn is_well_formed(&self) -> bool {
        let plain = |name: &String| (1..=MAX_DOMAIN_LEN).contains(&name.len()) && !name.chars().any(char::is_control);
        self.domain.as_ref().is_none_or(plain)
    }
}

/// Why a member is on the blacklist.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Offence {
    BadSlice,
    BadEncoding,
    DoubleVote,
    FreeRiding,
}

impl fmt::Display for Offence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::BadSlice => "signing a bad slice",
            Self::BadEncoding => "signing a bad encoding",
            Self::DoubleVote => "voting twice",
            Self::FreeRiding => "not serving what it claimed",
        })
    }
}

/// How a member stands with its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Present,
    /// It has given up its seat, and stays until others hold its fragments.
    Retiring,
    Left,
    /// It has lost its vote and its seat, but still reads and serves.
    Evicted,
    /// `until` is `None` for a proven cheat.
    Banned {
        offence: Offence,
        until: Option<Timestamp>,
    },
}

impl Standing {
    pub fn is_present(self) -> bool {
        matches!(self, Self::Present | Self::Retiring)
    }

    /// Whether fragments go to and come from such a member.
    pub fn has_access(self) -> bool {
        self.is_present() || self == Self::Evicted
    }
}

/// Somebody who is or was in the group.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    pub standing: Standing,
    /// A newcomer votes only once it holds its share.
    pub votes: bool,
    pub vote_key: PublicKey,
    pub profile: Profile,
    /// Where its sponsor saw it come from.
    pub ip: Option<IpAddr>,
    /// Its latest admission.
    pub admitted: LogHeight,
    /// Its admission, or its latest election.
    pub tenure_from: LogHeight,
    /// How many of its applications and statements the log holds. Each names this count, so none fits twice.
    pub said: u64,
    pub evictions: u32,
    /// Until then it is on the limit list.
    pub limited_until: Timestamp,
    /// Whose ticket last let it in. `None` for the founder, for strangers, and for tickets that a quorum approved.
    pub invited_by: Option<MemberId>,
    /// A recovery went on without it, so it returns only with a ticket.
    pub is_left_out: bool,
    pub expulsion: Option<Expulsion>,
    pub(crate) statements: Allowance,
    pub(crate) deeds: Allowance,
    /// Its last few voting keys, so that a new key is no escape from evidence.
    pub(crate) former_vote_keys: Vec<PublicKey>,
    pub(crate) former_seat: Option<Seat>,
}

/// What is left to a member that was removed for good. It stands as evicted until it is cut off, and then as left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Expulsion {
    /// It may read the segments before this one, until `reads_until`.
    pub first_unread: SegmentNo,
    pub reads_until: Timestamp,
}

/// A request to be admitted, signed by the applicant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Application {
    pub group: GroupId,
    pub said: u64,
    pub vote_key: PublicKey,
    pub profile: Profile,
}

/// A member's word that the holder of `key`'s secret may join, once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    pub group: GroupId,
    pub key: PublicKey,
    pub expires: Timestamp,
}

/// What a ticket's secret signs, so that nobody who sees the ticket in use can take it.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Bearer(pub MemberId);

/// An applicant's right to a place.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Pass {
    Ticket {
        invitation: Box<Signed<Invitation>>,
        bearer: Signature,
    },
    /// It was evicted, or has served a ban.
    Return,
    /// The group is open, and the duty node is the sponsor.
    Open,
}

/// An application as a member passes it on to the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admission {
    pub application: Signed<Application>,
    pub pass: Pass,
    pub ip: Option<IpAddr>,
}

/// A change that a member makes to its own record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Intent {
    /// It holds its share, and will vote.
    Ready,
    /// It has a new data directory, and votes again once it is ready.
    Rekey(PublicKey),
    Declare(Profile),
    /// It gives up its seat, so that others take over its fragments.
    Retire,
    /// It takes back its retirement.
    Stay,
    Leave,
    /// It is a spare, and moves to repeat this member's seat.
    Cover(MemberId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statement {
    pub group: GroupId,
    pub said: u64,
    pub intent: Intent,
}

impl Signable for Application {
    const PURPOSE: &'static str = "gcblock application 1";
}

impl Signable for Invitation {
    const PURPOSE: &'static str = "gcblock invitation 1";
}

impl Signable for Bearer {
    const PURPOSE: &'static str = "gcblock bearer 1";
}

impl Signable for Admission {
    const PURPOSE: &'static str = "gcblock admission 1";
}

impl Signable for Statement {
    const PURPOSE: &'static str = "gcblock statement 1";
}
