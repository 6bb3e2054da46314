//! Motions that wait for an entry.

use std::sync::Arc;

use tfr::Digest;

use crate::entry::{MAX_MOTIONS, stored_len};
use crate::{Entry, Group, LogHeight, MAX_ENTRY_LEN, MemberId, Motion, Objection, Timestamp};

/// What one member may have waiting, and all together.
const MOTIONS_EACH: usize = 64;
const BYTES_EACH: usize = MAX_ENTRY_LEN;
const BYTES_IN_ALL: usize = 4 * MAX_ENTRY_LEN;
/// A proposer stops adding motions here, since its uplink carries the entry to every voter.
const ENTRY_TARGET: usize = 256 << 10;
/// Room for an entry's own fields.
const ENTRY_OVERHEAD: usize = 128;
/// A duty node that leaves a motion out of this many entries is censoring it.
const PATIENCE: u64 = 8;

struct Waiting {
    motion: Arc<Motion>,
    digest: Digest,
    len: usize,
    from: MemberId,
    since: LogHeight,
}

/// Motions that are valid when taken in their order.
pub(super) struct Pool {
    waiting: Vec<Waiting>,
    /// The group as it would be after them all.
    outcome: Option<Arc<Group>>,
}

impl Pool {
    pub(super) fn new() -> Self {
        Self { waiting: Vec::new(), outcome: None }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn outcome(&self) -> Option<&Arc<Group>> {
        self.outcome.as_ref().filter(|_| !self.is_empty())
    }

    pub(super) fn motions(&self) -> impl Iterator<Item = (MemberId, &Arc<Motion>)> {
        self.waiting.iter().map(|waiting| (waiting.from, &waiting.motion))
    }

    /// `Ok(false)` if it is waiting already.
    pub(super) fn add(
        &mut self,
        group: &Group,
        motion: &Arc<Motion>,
        from: MemberId,
        now: Timestamp,
    ) -> Result<bool, Objection> {
        let digest = digest_of(motion);
        if self.waiting.iter().any(|waiting| waiting.digest == digest) {
            return Ok(false);
        }
        let len = stored_len(motion);
        let theirs = || self.waiting.iter().filter(|waiting| waiting.from == from);
        if theirs().count() >= MOTIONS_EACH
            || theirs().map(|waiting| waiting.len).sum::<usize>() + len + ENTRY_OVERHEAD > BYTES_EACH
            || self.waiting.iter().map(|waiting| waiting.len).sum::<usize>() + len > BYTES_IN_ALL
        {
            return Err(Objection::TooLarge);
        }
        if self.is_empty() {
            self.outcome = None;
        }
        Arc::make_mut(self.outcome.get_or_insert_with(|| Arc::new(group.trial(now)))).try_motion(motion)?;
        self.waiting.push(Waiting { motion: motion.clone(), digest, len, from, since: group.height() });
        Ok(true)
    }

    /// Drops what the log has taken or overtaken.
    pub(super) fn review(&mut self, group: &Group, now: Timestamp) {
        self.outcome = (!self.is_empty()).then(|| {
            let mut outcome = group.trial(now);
            self.waiting.retain(|waiting| outcome.try_motion(&waiting.motion).is_ok());
            Arc::new(outcome)
        });
    }

    pub(super) fn next_entry(&mut self, group: &Group, now: Timestamp) -> Entry {
        self.review(group, now);
        let mut len = 0;
        let fitting = self.waiting.iter().take(MAX_MOTIONS).take_while(|waiting| {
            len += waiting.len;
            len == waiting.len || len <= ENTRY_TARGET
        });
        let motions = fitting.map(|waiting| Motion::clone(&waiting.motion)).collect();
        Entry { height: group.height().next(), parent: group.head(), time: group.time().max(now), motions }
    }

    /// Whether `entry` passes over a motion that has waited too long.
    pub(super) fn is_censored_by(&self, entry: &Entry) -> bool {
        let overdue = self.waiting.first().filter(|oldest| entry.height.0 - oldest.since.0 > PATIENCE);
        overdue.is_some_and(|oldest| !entry.motions.iter().any(|motion| digest_of(motion) == oldest.digest))
    }
}

fn digest_of(motion: &Motion) -> Digest {
    Digest::of("gcblock motion", motion)
}
