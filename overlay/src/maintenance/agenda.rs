//! When each task of repair is next worth doing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::runtime::{Backoff, Timing, WorkError};

enum LastTry {
    /// With the uptime until which it rests.
    Done(Duration),
    Failed(Backoff, WorkError),
}

/// By each task's key: what its last try rested on, and how that went.
pub(super) struct Agenda<Key, Basis>(BTreeMap<Key, (Basis, LastTry)>);

impl<Key, Basis> Default for Agenda<Key, Basis> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<Key: Ord + Copy, Basis: PartialEq> Agenda<Key, Basis> {
    pub(super) fn keep_only(&mut self, planned: impl IntoIterator<Item = Key>) {
        let planned: BTreeSet<_> = planned.into_iter().collect();
        self.0.retain(|key, _| planned.contains(key));
    }

    fn last_try(&self, key: Key, basis: &Basis) -> Option<&LastTry> {
        self.0.get(&key).filter(|(then, _)| then == basis).map(|(_, last)| last)
    }

    pub(super) fn is_due(&self, key: Key, basis: &Basis, uptime: Duration) -> bool {
        match self.last_try(key, basis) {
            Some(LastTry::Done(rests_until)) => uptime >= *rests_until,
            Some(LastTry::Failed(backoff, _)) => !backoff.is_waiting(uptime),
            None => true,
        }
    }

    pub(super) fn succeed(&mut self, key: Key, basis: Basis, rests_until: Duration) {
        self.0.insert(key, (basis, LastTry::Done(rests_until)));
    }

    pub(super) fn fail(&mut self, key: Key, basis: Basis, error: WorkError, uptime: Duration, timing: Timing) {
        let mut backoff = match self.last_try(key, &basis) {
            Some(LastTry::Failed(backoff, _)) => *backoff,
            Some(LastTry::Done(_)) | None => Backoff::default(),
        };
        backoff.fail(uptime, timing);
        self.0.insert(key, (basis, LastTry::Failed(backoff, error)));
    }

    /// The tasks that have failed too often for chance.
    pub(super) fn stuck(&self) -> Vec<(Key, WorkError)> {
        let stuck = |(key, (_, last)): (&Key, &(Basis, LastTry))| match last {
            LastTry::Failed(backoff, error) if backoff.is_persistent() => Some((*key, error.clone())),
            LastTry::Failed(..) | LastTry::Done(_) => None,
        };
        self.0.iter().filter_map(stuck).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMING: Timing = Timing { heartbeat: Duration::from_secs(4) };

    fn first_due(agenda: &Agenda<u8, char>, basis: char) -> Option<u64> {
        (0..100).find(|&seconds| agenda.is_due(1, &basis, Duration::from_secs(seconds)))
    }

    #[test]
    fn a_task_that_fails_waits_ever_longer_until_what_it_rests_on_changes() {
        let mut agenda = Agenda::default();
        agenda.fail(1, 'a', WorkError::OutOfReach, Duration::ZERO, TIMING);
        assert_eq!((first_due(&agenda, 'a'), agenda.stuck()), (Some(2), vec![]));
        agenda.fail(1, 'a', WorkError::OutOfReach, Duration::ZERO, TIMING);
        assert_eq!((first_due(&agenda, 'a'), agenda.stuck()), (Some(4), vec![(1, WorkError::OutOfReach)]));
        assert_eq!(first_due(&agenda, 'b'), Some(0));
        agenda.keep_only([2]);
        assert_eq!((first_due(&agenda, 'a'), agenda.stuck()), (Some(0), vec![]));
    }

    #[test]
    fn a_task_that_is_done_rests_until_its_time_or_a_change() {
        let mut agenda = Agenda::default();
        agenda.succeed(1, 'a', Duration::from_secs(50));
        assert_eq!([first_due(&agenda, 'a'), first_due(&agenda, 'b')], [Some(50), Some(0)]);
    }
}
