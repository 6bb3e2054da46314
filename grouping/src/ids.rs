//! Names for groups, epochs, places in the log and moments in time.

use std::fmt;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use tfr::Digest;

/// The digest of a group's genesis.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId(pub Digest);

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A stretch of the log between two recoveries. Two halves of a group that each recover get different epochs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch {
    pub number: u32,
    /// The digest of the genesis, or of the entry that began the epoch.
    pub origin: Digest,
}

/// An entry's place in the log. The genesis is at 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LogHeight(pub u64);

impl LogHeight {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for LogHeight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Which of a group's segments, in the order that they were first sealed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentNo(pub u32);

/// Milliseconds since 1970, by somebody's wall clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(pub u64);

impl Timestamp {
    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)))
    }

    /// Zero if `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    /// In RFC 3339, to the second.
    pub fn date(self) -> impl fmt::Display {
        // The year 9999, beyond which the format has no form.
        const LATEST_MS: u64 = 253_370_764_800_000;
        humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_millis(self.0.min(LATEST_MS)))
    }
}

/// The present, by both of a machine's clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    /// It can be set back, but runs while the machine sleeps.
    pub wall: Timestamp,
    /// Time since the sidecar started. It never goes back, but stands still while the machine sleeps.
    pub uptime: Duration,
}

impl Now {
    /// The longer of what the two clocks say, so that nothing looks fresher than it is.
    pub fn since(self, earlier: Self) -> Duration {
        self.wall.since(earlier.wall).max(self.uptime.saturating_sub(earlier.uptime))
    }
}
