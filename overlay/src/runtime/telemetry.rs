//! Where workers post what they are doing, what has happened, and what is wrong.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use grouping::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::topic::{Topic, Warning};
use crate::ports::Host;

const EVENTS_KEPT: usize = 50;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Counter {
    Sent,
    Received,
    RepairFetched,
    ReadFetched,
    RecordsRead,
    ReadsFailed,
    AuditsPassed,
    AuditsFailed,
    CachedReads,
    Exchanged,
    IndexFetched,
    IndexedFromNode,
    IndexedWhileSealing,
    IndexedFromArchive,
    IndexedFromPeers,
    ArchivedFromPeers,
}

/// Background work that has an end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum BackgroundJob {
    Sealing,
    Reshaping,
    Repairing,
    HandingOver,
    Verifying,
    Restoring,
    Indexing,
}

impl BackgroundJob {
    fn name_and_unit(self) -> (&'static str, &'static str) {
        match self {
            Self::Sealing => ("sealing", "blocks"),
            Self::Reshaping => ("reshaping", "segments"),
            Self::Repairing => ("repairing", "segments"),
            Self::HandingOver => ("handing over", "segments"),
            Self::Verifying => ("verifying", "segments"),
            Self::Restoring => ("test restoring", "records"),
            Self::Indexing => ("indexing", "blocks"),
        }
    }
}

struct Progress {
    began: Timestamp,
    done: u64,
    left: u64,
    /// How often `done` has risen, and when it last did.
    steps: u32,
    last_step: Timestamp,
}

impl Progress {
    /// `None` before the first step, and while it stands still.
    fn seconds_left(&self, now: Timestamp) -> Option<u64> {
        let usual_step = self.last_step.since(self.began).checked_div(self.steps)?;
        let seconds_each = now.since(self.began).as_secs_f64() / self.done as f64;
        let moves = now.since(self.last_step) <= (5 * usual_step).max(Duration::from_secs(30));
        moves.then(|| (seconds_each * self.left as f64).ceil() as u64)
    }
}

/// A warning, and when its cause was last seen.
struct Raised {
    text: String,
    at: Instant,
}

pub(crate) struct Telemetry {
    host: Arc<dyn Host>,
    counters: Mutex<Counters>,
    warnings: Mutex<BTreeMap<Topic, Raised>>,
    events: Mutex<VecDeque<Event>>,
    jobs: Mutex<BTreeMap<BackgroundJob, Progress>>,
}

impl Telemetry {
    pub(crate) fn new(host: Arc<dyn Host>) -> Self {
        let (counters, warnings, events, jobs) = Default::default();
        Self { host, counters, warnings, events, jobs }
    }

    pub(crate) fn count(&self, counter: Counter, more: usize) {
        let mut counters = self.counters.lock();
        *match counter {
            Counter::Sent => &mut counters.sent_bytes,
            Counter::Received => &mut counters.received_bytes,
            Counter::RepairFetched => &mut counters.repair_fetched_bytes,
            Counter::ReadFetched => &mut counters.read_fetched_bytes,
            Counter::RecordsRead => &mut counters.records_read,
            Counter::ReadsFailed => &mut counters.reads_failed,
            Counter::AuditsPassed => &mut counters.audits_passed,
            Counter::AuditsFailed => &mut counters.audits_failed,
            Counter::CachedReads => &mut counters.cached_reads,
            Counter::Exchanged => &mut counters.exchanged_bytes,
            Counter::IndexFetched => &mut counters.index_fetched_bytes,
            Counter::IndexedFromNode => &mut counters.blocks_indexed_from_node,
            Counter::IndexedWhileSealing => &mut counters.blocks_indexed_while_sealing,
            Counter::IndexedFromArchive => &mut counters.blocks_indexed_from_archive,
            Counter::IndexedFromPeers => &mut counters.blocks_indexed_from_peers,
            Counter::ArchivedFromPeers => &mut counters.blocks_archived_from_peers,
        } += more as u64;
    }

    /// A topic has one warning at a time, which is logged when it first appears and when it ends.
    pub(crate) fn set_warning(&self, topic: Topic, warning: Option<String>) {
        let mut warnings = self.warnings.lock();
        match warning {
            Some(text) => {
                if !warnings.contains_key(&topic) {
                    tracing::warn!("{text}");
                }
                warnings.insert(topic, Raised { text, at: Instant::now() });
            }
            None => {
                if let Some(ended) = warnings.remove(&topic) {
                    tracing::info!("This no longer holds: {}", ended.text);
                }
            }
        }
    }

    pub(crate) fn warning(&self, topic: Topic) -> Option<String> {
        self.warnings.lock().get(&topic).map(|raised| raised.text.clone())
    }

    /// Ends a warning of something that may never be tried again, once it has not been raised for `quiet_for`.
    pub(crate) fn expire_warning(&self, topic: Topic, quiet_for: Duration) {
        let is_old = self.warnings.lock().get(&topic).is_some_and(|raised| raised.at.elapsed() >= quiet_for);
        if is_old {
            self.set_warning(topic, None);
        }
    }

    pub(crate) fn tell(&self, text: String) {
        tracing::info!("{text}");
        self.add_event(text);
    }

    /// An event that is logged as a warning.
    pub(crate) fn tell_bad_news(&self, text: String) {
        tracing::warn!("{text}");
        self.add_event(text);
    }

    fn add_event(&self, text: String) {
        let mut events = self.events.lock();
        events.truncate(EVENTS_KEPT - 1);
        events.push_front(Event { time_ms: self.host.wall_clock().0, text });
    }

    /// Says how much of a job is left. Zero ends it.
    pub(crate) fn set_left(&self, job: BackgroundJob, left: u64) {
        let mut jobs = self.jobs.lock();
        if left == 0 {
            jobs.remove(&job);
            return;
        }
        let now = self.host.wall_clock();
        let progress = jobs.entry(job).or_insert(Progress { began: now, done: 0, left, steps: 0, last_step: now });
        if left < progress.left {
            progress.done += progress.left - left;
            (progress.steps, progress.last_step) = (progress.steps.saturating_add(1), now);
        }
        progress.left = left;
    }

    pub(crate) fn repair_fetched(&self) -> u64 {
        self.counters.lock().repair_fetched_bytes
    }

    pub(crate) fn counters(&self) -> Counters {
        self.counters.lock().clone()
    }

    pub(crate) fn warnings(&self) -> Vec<Warning> {
        self.warnings.lock().iter().map(|(topic, raised)| topic.warn(&raised.text)).collect()
    }

    pub(crate) fn events(&self) -> Vec<Event> {
        self.events.lock().iter().cloned().collect()
    }

    pub(crate) fn activities(&self) -> Vec<Activity> {
        let now = self.host.wall_clock();
        let describe = |(job, progress): (&BackgroundJob, &Progress)| {
            let (name, unit) = job.name_and_unit();
            Activity {
                name: name.to_owned(),
                unit: unit.to_owned(),
                done: progress.done,
                total: progress.done + progress.left,
                seconds_left: progress.seconds_left(now),
            }
        };
        self.jobs.lock().iter().map(describe).collect()
    }
}

/// Background work in progress.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Activity {
    pub name: String,
    pub unit: String,
    pub done: u64,
    pub total: u64,
    pub seconds_left: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// Milliseconds since 1970.
    pub time_ms: u64,
    pub text: String,
}

/// Totals since the sidecar started.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Counters {
    /// Messages to and from other sidecars, without the network's own framing.
    pub sent_bytes: u64,
    pub received_bytes: u64,
    /// Slices and their proofs, fetched to store and fetched for readers.
    pub repair_fetched_bytes: u64,
    pub read_fetched_bytes: u64,
    /// For readers, and not for the sidecar's own checks.
    pub records_read: u64,
    pub reads_failed: u64,
    pub audits_passed: u64,
    pub audits_failed: u64,
    /// Under `bft`: records that came from another member's cache.
    pub cached_reads: u64,
    /// Under `lrc`: slices of this member's part of a split encoding, given to its local group.
    pub exchanged_bytes: u64,
    /// Runs of the indexes that were copied from members.
    pub index_fetched_bytes: u64,
    /// Blocks read for the indexes alone, those that sealing had read anyway, and those that came from the group.
    pub blocks_indexed_from_node: u64,
    pub blocks_indexed_while_sealing: u64,
    pub blocks_indexed_from_archive: u64,
    /// Blocks that Bitcoin peers gave for the indexes, and for sealing or repair.
    pub blocks_indexed_from_peers: u64,
    pub blocks_archived_from_peers: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_that_stands_still_promises_no_end() {
        let progress = Progress { began: Timestamp(0), done: 4, left: 8, steps: 4, last_step: Timestamp(40_000) };
        assert_eq!([40_000, 100_000].map(|now| progress.seconds_left(Timestamp(now))), [Some(80), None]);
    }
}
