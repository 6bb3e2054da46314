//! How much one member may put into the log, which every member keeps for ever.

use std::time::Duration;

use crate::{Objection, Timestamp};

/// A burst, and after that one unit in each interval.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    burst: u32,
    interval: Duration,
}

/// In statements.
pub(crate) const STATEMENTS: Rate = Rate { burst: 32, interval: Duration::from_secs(3600) };

/// In KiB, with each deed rounded up. The burst holds the longest entry, or a whole quota of files put one by one.
pub(crate) const DEEDS: Rate = Rate { burst: 8192, interval: Duration::from_secs(30) };

/// The time at which all that has been spent is earned back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Allowance(Timestamp);

impl Allowance {
    /// What is left after spending `units` at `now`.
    pub(crate) fn after(self, rate: Rate, units: u32, now: Timestamp) -> Result<Self, Objection> {
        let earned_back = self.0.max(now).plus(rate.interval * units);
        let wait = earned_back.since(now).saturating_sub(rate.interval * rate.burst);
        if wait.is_zero() { Ok(Self(earned_back)) } else { Err(Objection::TooOften(wait)) }
    }
}
