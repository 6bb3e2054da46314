//! Every wait of the sidecar, derived from the group's heartbeat so that test groups run fast.

use std::time::Duration;

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// How long a receipt counts towards a margin.
pub(crate) const RECEIPT_LIFE: Duration = seconds(24 * 3600);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub(crate) heartbeat: Duration,
}

impl Timing {
    /// The shortest time between two passes of a worker, or two pushes of news.
    pub(crate) fn pause(self) -> Duration {
        (self.heartbeat / 4).clamp(Duration::from_millis(50), seconds(2))
    }

    /// For a small request that needs no work.
    pub(crate) fn reply(self) -> Duration {
        (2 * self.heartbeat).clamp(seconds(5), seconds(20))
    }

    /// How long a question about work under way waits for its end, before it is answered with the progress.
    pub(crate) fn poll(self) -> Duration {
        self.reply() / 2
    }

    /// For such a question. Its receiver may first wait for the log.
    pub(crate) fn poll_timeout(self) -> Duration {
        self.poll() + self.reply() * 3 / 2
    }

    /// A member not heard from for this long is offline.
    pub(crate) fn silence(self) -> Duration {
        3 * self.heartbeat + seconds(3)
    }

    /// How long a member whose connection has closed has to answer on a new one.
    pub(crate) fn redial(self) -> Duration {
        self.reply() / 2
    }

    /// How long a transfer may stand still.
    pub(crate) fn transfer(self) -> Duration {
        (6 * self.heartbeat).clamp(seconds(30), seconds(120))
    }

    /// For encoding or checking a whole segment.
    pub(crate) fn work(self) -> Duration {
        (10 * self.heartbeat).clamp(seconds(120), seconds(600))
    }

    /// For work that says it is moving. This bounds what a member can hold up by saying so falsely.
    pub(crate) fn longest_work(self) -> Duration {
        12 * self.work()
    }

    /// How long a duty node may let sealable blocks wait.
    pub(crate) fn duty_patience(self) -> Duration {
        (20 * self.heartbeat).max(self.work() + seconds(30))
    }
}

/// A wait that doubles with each failure.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backoff {
    failures: u32,
    /// An uptime.
    until: Duration,
}

impl Backoff {
    pub(crate) fn fail(&mut self, uptime: Duration, timing: Timing) {
        self.until = uptime + (timing.pause() * (2 << self.failures)).min(16 * timing.heartbeat);
        self.failures = (self.failures + 1).min(12);
    }

    /// Whether it has failed too often for chance.
    pub(crate) fn is_persistent(&self) -> bool {
        self.failures >= 2
    }

    pub(crate) fn is_waiting(&self, uptime: Duration) -> bool {
        uptime < self.until
    }
}

/// A value that is looked at in each round, and the uptime since which it has not changed.
#[derive(Debug, Default)]
pub(crate) struct Watched<T> {
    value: T,
    since: Duration,
}

impl<T: PartialEq> Watched<T> {
    /// For how long it has been `value`.
    pub(crate) fn still_for(&mut self, value: T, uptime: Duration) -> Duration {
        if value != self.value {
            *self = Self { value, since: uptime };
        }
        uptime - self.since
    }
}
