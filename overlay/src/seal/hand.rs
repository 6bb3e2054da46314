//! The drafts that the duty node has out for signing, in the order in which they must be sealed.

use std::sync::Arc;
use std::time::Duration;

use grouping::{Attestation, MemberId};
use parking_lot::Mutex;
use tfr::{Digest, Manifest};

use crate::runtime::{Listener, Signal};
use crate::segments::DRAFT_BYTES;
use crate::wire::Job;

const MAX_QUEUED: usize = 4;

pub(super) struct Drafted {
    pub(super) supplier: MemberId,
    pub(super) job: Job,
    pub(super) manifest: Arc<Manifest>,
    pub(super) digest: Digest,
    pub(super) author: Attestation,
}

impl Drafted {
    pub(super) fn is_move(&self) -> bool {
        matches!(self.job, Job::Move(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Next,
    Later,
    Gone,
}

#[derive(Default)]
struct Drafts {
    queue: Vec<Arc<Drafted>>,
    /// They came after one that failed, so they may not fit. They go on being signed, and rejoin the queue when their
    /// jobs come up again. Each has the uptime at which it was set aside.
    aside: Vec<(Arc<Drafted>, Duration)>,
    failures: u64,
}

#[derive(Default)]
pub(super) struct Hand {
    drafts: Mutex<Drafts>,
    changed: Signal,
}

impl Hand {
    pub(super) fn changes(&self) -> Listener<'_> {
        self.changed.listen()
    }

    pub(super) fn queue(&self) -> Vec<Arc<Drafted>> {
        self.drafts.lock().queue.clone()
    }

    /// A supplier keeps only so much in memory while it makes another draft.
    pub(super) fn has_room(&self) -> bool {
        let queue = &self.drafts.lock().queue;
        queue.len() < MAX_QUEUED && queue.iter().map(|it| it.manifest.data_len()).sum::<u64>() <= DRAFT_BYTES
    }

    /// A count that tells whether the queue has lost a draft since a job was chosen.
    pub(super) fn failures(&self) -> u64 {
        self.drafts.lock().failures
    }

    pub(super) fn place_of(&self, drafted: &Drafted) -> Place {
        let (drafts, is_it) = (self.drafts.lock(), |it: &Arc<Drafted>| std::ptr::eq(&**it, drafted));
        match drafts.queue.iter().position(is_it) {
            Some(0) => Place::Next,
            None if !drafts.aside.iter().any(|(it, _)| is_it(it)) => Place::Gone,
            _ => Place::Later,
        }
    }

    /// `failures` is the count from when its job was chosen.
    pub(super) fn add(&self, drafted: Arc<Drafted>, failures: u64, uptime: Duration) {
        let mut drafts = self.drafts.lock();
        drafts.aside.retain(|(it, _)| it.digest != drafted.digest);
        if drafts.failures == failures || drafted.is_move() {
            drafts.queue.push(drafted);
        } else {
            drafts.aside.push((drafted, uptime));
        }
        self.changed.raise();
    }

    /// Puts the first of those set aside that `fits` back in the queue. Returns whether there was one.
    pub(super) fn take_up(&self, fits: impl Fn(&Drafted) -> bool) -> bool {
        let mut drafts = self.drafts.lock();
        let Some(index) = drafts.aside.iter().position(|(it, _)| fits(it)) else { return false };
        let (drafted, _) = drafts.aside.remove(index);
        drafts.queue.push(drafted);
        self.changed.raise();
        true
    }

    pub(super) fn remove(&self, drafted: &Arc<Drafted>) {
        let mut drafts = self.drafts.lock();
        drafts.queue.retain(|it| !Arc::ptr_eq(it, drafted));
        drafts.aside.retain(|(it, _)| !Arc::ptr_eq(it, drafted));
        self.changed.raise();
    }

    /// Removes it, and sets aside the new segments that were to follow it.
    pub(super) fn fail(&self, drafted: &Arc<Drafted>, uptime: Duration) {
        let mut drafts = self.drafts.lock();
        if let Some(index) = drafts.queue.iter().position(|it| Arc::ptr_eq(it, drafted)).filter(|_| !drafted.is_move())
        {
            let later: Vec<_> = drafts.queue.extract_if(index + 1.., |it| !it.is_move()).collect();
            drafts.aside.extend(later.into_iter().map(|it| (it, uptime)));
            drafts.failures += 1;
        }
        drop(drafts);
        self.remove(drafted);
    }

    /// Gives up those that were set aside before `uptime`, and the oldest of too many.
    pub(super) fn clear_up(&self, uptime: Duration) {
        let aside = &mut self.drafts.lock().aside;
        aside.retain(|(_, since)| *since >= uptime);
        aside.drain(..aside.len().saturating_sub(MAX_QUEUED));
    }
}

#[cfg(test)]
mod tests {
    use grouping::{Diligence, GroupId, SecretKey};
    use tfr::{BlockHash, Codec, Extent, Height, Heights, LayoutId, RecordKind, SegmentId};

    use super::*;

    fn drafted(first: u32) -> Arc<Drafted> {
        let (key, digest, first) = (SecretKey::from_seed([1; 32]), Digest([first as u8; 32]), Height(first));
        let (kind, hash) = (RecordKind::Block, BlockHash(digest));
        let manifest = Arc::new(Manifest {
            id: SegmentId(digest),
            extent: Extent { kind, heights: Heights::single(first), parent_hash: hash, last_hash: hash },
            raw_bytes: 1,
            record_lens: vec![1],
            codec: Codec::NONE,
            slice_size: 1,
            rows: 1,
            layout: LayoutId(0),
            roots: Vec::new(),
        });
        let job = Job::Upward { kind, first, limit: first, may_end: true };
        let author = Attestation::new(GroupId(digest), digest, Diligence::Confirmed, &key);
        Arc::new(Drafted { supplier: key.id(), job, manifest, digest, author })
    }

    #[test]
    fn a_failure_keeps_the_later_drafts_but_none_is_sealed_before_its_job_comes_up_again() {
        let (hand, [first, second, third, again]) = (Hand::default(), [1, 2, 3, 1].map(drafted));
        let places = || [&first, &second, &third].map(|it| hand.place_of(it));
        hand.add(first.clone(), 0, Duration::ZERO);
        hand.add(second.clone(), 0, Duration::ZERO);
        hand.fail(&first, Duration::ZERO);
        hand.add(third.clone(), 0, Duration::ZERO);
        assert_eq!(places(), [Place::Gone, Place::Later, Place::Later]);

        hand.add(again.clone(), hand.failures(), Duration::ZERO);
        assert!(hand.take_up(|it| it.job == second.job));
        hand.remove(&again);
        hand.clear_up(Duration::from_secs(1));
        assert_eq!(places(), [Place::Gone, Place::Next, Place::Gone]);
    }
}
