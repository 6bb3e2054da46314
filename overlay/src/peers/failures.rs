//! The failure tracker: who is absent or fails audits, and since when. It is stored, since a grace period outlasts
//! many restarts.

use std::collections::BTreeMap;
use std::time::Duration;

use grouping::{LogHeight, MemberId, Timestamp};
use serde::{Deserialize, Serialize};

use crate::wire::Challenge;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FailureTracker {
    pub(crate) absences: BTreeMap<MemberId, Absence>,
    pub(crate) audit_failures: BTreeMap<MemberId, AuditFailure>,
    /// Since when the group has been far larger or smaller than its seats.
    pub(crate) misfit_since: Option<Timestamp>,
}

impl FailureTracker {
    /// Takes this round's absences, each dated back for as long as it has gone on. `have_duties_changed` says that
    /// deficits cannot be compared with the last round's.
    pub(crate) fn replace_absences(&mut self, mut found: BTreeMap<MemberId, Absence>, have_duties_changed: bool) {
        for (member, absence) in &mut found {
            if let Some(earlier) = self.absences.get(member) {
                *absence = absence.after(*earlier, have_duties_changed);
            }
        }
        self.absences = found;
    }

    /// Takes `time` off the member's absence, since it could do nothing about it then.
    pub(crate) fn excuse(&mut self, member: MemberId, time: Duration, now: Timestamp) {
        if let Some(absence) = self.absences.get_mut(&member) {
            absence.since = absence.since.plus(time).min(now);
        }
    }

    /// Notes an audit that `member` has not passed. Being late is no fault, and nor is time in which either side was
    /// away, which shows as more than `longest_step` between two audits.
    pub(crate) fn note_audit(
        &mut self,
        member: MemberId,
        challenge: Challenge,
        was_only_late: bool,
        now: Timestamp,
        longest_step: Duration,
    ) {
        let failing_for = match self.audit_failures.get(&member) {
            Some(earlier) if !was_only_late => {
                let step = now.since(earlier.failed_at);
                earlier.failing_for + if step <= longest_step { step } else { Duration::ZERO }
            }
            _ => Duration::ZERO,
        };
        self.audit_failures.insert(member, AuditFailure { challenge, failed_at: now, failing_for });
    }
}

/// A member that is not doing its part. That is no evil, but its seat is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Absence {
    pub(crate) admitted: LogHeight,
    pub(crate) kind: AbsenceKind,
    pub(crate) since: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum AbsenceKind {
    Offline,
    /// It lacks fragments of `deficit` segments, which is the fewest since the wait began.
    Short {
        deficit: u64,
        /// Unused. The stored form has it.
        node_height: Option<u32>,
    },
}

impl AbsenceKind {
    pub(crate) fn short_by(deficit: u64) -> Self {
        Self::Short { deficit, node_height: None }
    }
}

impl Absence {
    /// Dates it back to the last round's, unless the member has made progress. Only a deficit that falls below its
    /// lowest is progress: not going offline, and not winning back what it has just lost.
    fn after(self, earlier: Self, have_duties_changed: bool) -> Self {
        use AbsenceKind::{Offline, Short};
        match (earlier.kind, self.kind) {
            _ if self.admitted != earlier.admitted => self,
            (Short { .. }, Offline) if have_duties_changed => Self { kind: AbsenceKind::short_by(0), ..earlier },
            (_, Offline) => earlier,
            // One that returns has missed segments, and gets the time to fetch them.
            (Offline, Short { .. }) => self,
            // A lowest of 0 says that its duties changed while it was away.
            (Short { deficit: lowest, .. }, Short { .. }) if have_duties_changed || lowest == 0 => {
                Self { since: earlier.since, ..self }
            }
            (Short { deficit: lowest, .. }, Short { deficit, .. }) if deficit < lowest => self,
            (Short { .. }, Short { .. }) => earlier,
        }
    }
}

/// A member that has failed an audit, and has not made up for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AuditFailure {
    pub(crate) challenge: Challenge,
    pub(crate) failed_at: Timestamp,
    /// How long it has been online and failing without a break.
    pub(crate) failing_for: Duration,
}

#[cfg(test)]
mod tests {
    use grouping::PublicKey;
    use tfr::{Digest, FragmentNo};

    use super::*;

    #[test]
    fn only_time_spent_online_and_failing_counts_towards_a_ban() {
        let (member, mut failures) = (MemberId(PublicKey([1; 32])), FailureTracker::default());
        let challenge = Challenge { manifest: Digest::default(), fragment: FragmentNo(0), row: 0 };
        let audit = |(seconds, was_only_late): (u64, bool)| {
            failures.note_audit(member, challenge, was_only_late, Timestamp(seconds * 1000), Duration::from_secs(10));
            failures.audit_failures[&member].failing_for.as_secs()
        };
        let audits = [(0, false), (10, false), (500, false), (505, false), (510, true), (512, false)];
        assert_eq!(audits.map(audit), [0, 10, 10, 15, 0, 2]);
    }

    #[test]
    fn a_member_that_is_let_in_again_or_comes_back_starts_with_a_clean_slate() {
        let offline = |admitted, since| Absence {
            admitted: LogHeight(admitted),
            kind: AbsenceKind::Offline,
            since: Timestamp(since),
        };
        let (member, mut failures) = (MemberId(PublicKey([1; 32])), FailureTracker::default());
        let round = |found: Option<Absence>| {
            failures.replace_absences(found.map(|absence| (member, absence)).into_iter().collect(), false);
            failures.absences.get(&member).map(|absence| absence.since.0)
        };
        let rounds = [Some(offline(1, 0)), Some(offline(1, 5)), Some(offline(2, 6)), None, Some(offline(2, 9))];
        assert_eq!(rounds.map(round), [Some(0), Some(0), Some(6), None, Some(9)]);
    }

    /// The round at which the wait last began. Each round is a deficit or offline, and whether duties have changed.
    fn waiting_since(rounds: &[(Option<u64>, bool)]) -> u64 {
        let (member, mut failures) = (MemberId(PublicKey([1; 32])), FailureTracker::default());
        for (&(deficit, have_duties_changed), time) in rounds.iter().zip(0..) {
            let kind = deficit.map_or(AbsenceKind::Offline, AbsenceKind::short_by);
            let absence = Absence { admitted: LogHeight(1), kind, since: Timestamp(time) };
            failures.replace_absences([(member, absence)].into(), have_duties_changed);
        }
        failures.absences[&member].since.0
    }

    #[test]
    fn only_a_deficit_that_falls_below_its_lowest_is_progress() {
        let since = |deficits: &[_]| waiting_since(&deficits.iter().map(|&it| (it, false)).collect::<Vec<_>>());
        assert_eq!(since(&[Some(9), None, Some(9), None, Some(10)]), 0);
        assert_eq!(since(&[Some(9), Some(12), Some(9)]), 0);
        assert_eq!(since(&[Some(9), None, Some(8), Some(8)]), 2);
        assert_eq!(since(&[None, None, Some(9), None, Some(9)]), 2);
    }

    #[test]
    fn a_member_that_is_given_more_to_hold_is_measured_from_there_and_gains_no_time_by_it() {
        assert_eq!(waiting_since(&[(Some(2), false), (Some(80), true), (Some(79), false)]), 2);
        assert_eq!(waiting_since(&[(Some(2), false), (None, true), (Some(80), false), (Some(79), false)]), 3);
        assert_eq!(waiting_since(&[(Some(80), false), (Some(2), true), (Some(2), false)]), 0);
    }
}
