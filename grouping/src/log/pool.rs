//! Motions that wait for an entry.

use std::collections::BTreeSet;
use std::sync::Arc;

use tfr::Digest;

use crate::entry::{MAX_MOTIONS, stored_len};
use crate::{Backing, Entry, Group, LogHeight, MAX_ENTRY_LEN, MemberId, Motion, Objection, Timestamp};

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
    /// Another member than `from` has sent it too.
    is_seconded: bool,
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
        if let Some(waiting) = self.waiting.iter_mut().find(|waiting| waiting.digest == digest) {
            waiting.is_seconded |= waiting.from != from;
            return Ok(false);
        }
        let len = stored_len(motion);
        // Tallies need a quorum's word, so they cannot flood the pool, and a flood must not keep them out.
        let theirs = || self.waiting.iter().filter(|waiting| waiting.from == from);
        if theirs().count() >= MOTIONS_EACH
            || theirs().map(|waiting| waiting.len).sum::<usize>() + len + ENTRY_OVERHEAD > BYTES_EACH
            || (!is_tally(motion) && self.waiting.iter().map(|waiting| waiting.len).sum::<usize>() + len > BYTES_IN_ALL)
        {
            return Err(Objection::TooLarge);
        }
        if self.is_empty() {
            self.outcome = None;
        }
        Arc::make_mut(self.outcome.get_or_insert_with(|| Arc::new(group.trial(now)))).try_motion(motion)?;
        self.waiting.push(Waiting {
            motion: motion.clone(),
            digest,
            len,
            from,
            is_seconded: false,
            since: group.height(),
        });
        Ok(true)
    }

    /// Most motions cannot apply twice. A seal that has moved a retracted segment can, and would undo the retraction.
    pub(super) fn drop_logged(&mut self, entry: &Entry) {
        if !self.is_empty() {
            let logged: BTreeSet<_> = entry.motions.iter().map(digest_of).collect();
            self.waiting.retain(|waiting| !logged.contains(&waiting.digest));
        }
    }

    /// Drops what the log has overtaken.
    pub(super) fn review(&mut self, group: &Group, now: Timestamp) {
        self.outcome = (!self.is_empty()).then(|| {
            let mut outcome = group.trial(now);
            self.waiting.retain(|waiting| outcome.try_motion(&waiting.motion).is_ok());
            Arc::new(outcome)
        });
    }

    pub(super) fn next_entry(&mut self, group: &Group, now: Timestamp) -> Entry {
        // Endorsements lapse, so a tally that has been passed over goes ahead of the queue.
        self.waiting
            .sort_by_key(|waiting| !(is_tally(&waiting.motion) && waiting.is_overdue_at(group.height().next())));
        self.review(group, now);
        let mut len = 0;
        let fitting = self.waiting.iter().take(MAX_MOTIONS).take_while(|waiting| {
            len += waiting.len;
            len == waiting.len || len <= ENTRY_TARGET
        });
        let motions = fitting.map(|waiting| Motion::clone(&waiting.motion)).collect();
        Entry { height: group.height().next(), parent: group.head(), time: group.time().max(now), motions }
    }

    /// Whether `entry` passes over a motion that has waited too long. `after` is the group with the entry applied.
    ///
    /// The proposer's own motions prove nothing, or it could keep the head of every queue for them.
    pub(super) fn is_censored_by(&self, proposer: MemberId, entry: &Entry, after: &Group) -> bool {
        let has_room = stored_len(entry) < ENTRY_TARGET / 2 && entry.motions.len() < MAX_MOTIONS;
        let overdue =
            self.waiting.iter().filter(|it| (it.from != proposer || it.is_seconded) && it.is_overdue_at(entry.height));
        let mut owed = overdue.enumerate().filter(|(place, it)| has_room || *place == 0 || is_tally(&it.motion));
        // Each voter makes a tally from other endorsements, so a motion counts as taken once it no longer applies.
        owed.any(|(_, waiting)| after.preview(&waiting.motion, entry.time).is_ok())
    }
}

impl Waiting {
    fn is_overdue_at(&self, height: LogHeight) -> bool {
        height.0 - self.since.0 > PATIENCE
    }
}

/// Whether it counts endorsements. Every voter makes such a motion for itself.
pub(super) fn is_tally(motion: &Motion) -> bool {
    matches!(motion, Motion::Resolve { .. } | Motion::Elect { .. })
}

/// Whether it is a tally that would lapse before it could be overdue. From a peer, one such after another could keep
/// our own out of the pool for ever.
pub(super) fn lapses_unnoticed(motion: &Motion, group: &Group) -> bool {
    let lapses = |backing: &Backing| backing.entries_left(group) <= PATIENCE + 2;
    match motion {
        Motion::Resolve { backers, .. } => backers.iter().any(lapses),
        Motion::Elect { ballots } => ballots.iter().any(|(_, backing)| lapses(backing)),
        _ => false,
    }
}

fn digest_of(motion: &Motion) -> Digest {
    Digest::of("gcblock motion", motion)
}
