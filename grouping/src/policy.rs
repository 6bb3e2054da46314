//! The settings that a whole group shares.

use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The most members that a group can have at once.
pub const MAX_MEMBERS: u16 = 256;

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

/// Whose word changes a group's layout or policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Authority {
    /// The founder's while it is a member, then a quorum's.
    Founder,
    /// That of over two thirds of the voters' operators.
    Quorum,
}

/// Whose tickets admit. It came after [`Policy`], which cannot gain fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Invites {
    #[default]
    Anyone,
    /// The founder's while it decides alone, and else those that a quorum of operators has approved.
    Authority,
}

impl fmt::Display for Invites {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Anyone => "anyone",
            Self::Authority => "authority",
        })
    }
}

/// The terms on which a group admits strangers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OpenPolicy {
    /// The longest round trip from the duty node to a newcomer.
    pub max_round_trip: Duration,
    /// How many members may share an IPv4 /24 or an IPv6 /48.
    pub per_subnet: u16,
    /// The shortest time between two admissions without a ticket.
    pub admit_every: Duration,
}

impl Default for OpenPolicy {
    fn default() -> Self {
        Self { max_round_trip: Duration::from_millis(150), per_subnet: 1, admit_every: 10 * MINUTE }
    }
}

/// The /24 or /48 around an address.
pub fn subnet(ip: IpAddr) -> IpAddr {
    match ip.to_canonical() {
        IpAddr::V4(ip) => IpAddr::from((ip.to_bits() & !0 << 8).to_be_bytes()),
        IpAddr::V6(ip) => IpAddr::from((ip.to_bits() & !0 << 80).to_be_bytes()),
    }
}

/// A group's settings. They are part of its log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Policy {
    /// How many blocks must follow a block before it is sealed.
    pub depth: u32,
    /// A segment closes at this many blocks, or at `segment_bytes` before compression.
    pub segment_blocks: u32,
    pub segment_bytes: u64,
    pub heartbeat: Duration,
    /// How long a member may be offline, or fail audits, before it loses its seat.
    pub grace: Duration,
    /// How long a duty node serves.
    pub term: Duration,
    pub audit_every: Duration,
    /// How long a free-rider stays banned.
    pub ban_term: Duration,
    pub authority: Authority,
    /// Whether the group changes its seats by itself to follow its size.
    pub auto_reshape: bool,
    /// How many whole failure domains the archive must be able to lose.
    pub lose_domains: u16,
    pub max_members: u16,
    /// `None` admits by ticket only.
    pub open: Option<OpenPolicy>,
    /// The bytes of files that each member may keep in the group. Zero turns files off.
    pub file_quota: u64,
    /// Under `lrc`: whether the members of a local group each compute a part of an encoding, and exchange the results.
    pub split_encoding: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            depth: 144,
            segment_blocks: 1000,
            segment_bytes: 64 << 20,
            heartbeat: 2 * MINUTE,
            grace: 72 * HOUR,
            term: 24 * HOUR,
            audit_every: 10 * MINUTE,
            ban_term: 30 * 24 * HOUR,
            authority: Authority::Founder,
            auto_reshape: false,
            lose_domains: 0,
            max_members: 128,
            open: None,
            file_quota: 16 << 30,
            split_encoding: false,
        }
    }
}

/// A setting outside its bounds.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("--{flag} must be {bounds}")]
pub struct PolicyError {
    flag: &'static str,
    bounds: &'static str,
}

impl Policy {
    pub fn check(&self) -> Result<(), PolicyError> {
        fn within<T: PartialOrd>(
            value: T,
            range: RangeInclusive<T>,
            flag: &'static str,
            bounds: &'static str,
        ) -> Result<(), PolicyError> {
            if range.contains(&value) { Ok(()) } else { Err(PolicyError { flag, bounds }) }
        }
        let shortest = Duration::from_millis(50);
        within(self.depth, 1..=100_000, "depth", "from 1 to 100000 blocks")?;
        within(self.segment_blocks, 1..=tfr::MAX_RECORDS, "segment-blocks", "from 1 to 10000")?;
        within(self.segment_bytes, 1 << 10..=128 << 20, "segment-size", "from 1KiB to 128MiB")?;
        within(self.heartbeat, shortest..=HOUR, "heartbeat", "from 50ms to 1h")?;
        within(self.grace, 3 * self.heartbeat..=YEAR, "grace", "from three heartbeats to a year")?;
        within(self.term, 3 * self.heartbeat..=YEAR, "term", "from three heartbeats to a year")?;
        within(self.audit_every, shortest..=24 * HOUR, "audit-every", "from 50ms to 24h")?;
        within(self.ban_term, shortest..=YEAR, "ban-term", "from 50ms to a year")?;
        within(self.max_members, 3..=MAX_MEMBERS, "max-members", "from 3 to 256")?;
        within(self.lose_domains, 0..=64, "lose-domains", "at most 64")?;
        if let Some(open) = self.open {
            within(open.per_subnet, 1..=MAX_MEMBERS, "per-subnet", "from 1 to 256")?;
        }
        Ok(())
    }

    /// Whether a segment of this size has reached a limit.
    pub fn fills_segment(&self, records: u64, raw_bytes: u64) -> bool {
        records >= u64::from(self.segment_blocks) || raw_bytes >= self.segment_bytes
    }
}
