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
    /// Takes this round's absences, each dated back for as long as it has gone on.
    pub(crate) fn replace_absences(&mut self, mut found: BTreeMap<MemberId, Absence>) {
        for (member, absence) in &mut found {
            if let Some(earlier) = self.absences.get(member) {
                *absence = absence.after(*earlier);
            }
        }
        self.absences = found;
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
    /// It is online and short of its share. Any sign of progress starts the wait anew.
    Short {
        segments_held: u64,
        node_height: Option<u32>,
    },
}

impl Absence {
    /// Dates it back to the last round's, unless there is progress since that round. Progress is not measured from
    /// further back, since an adoption or a reshape takes whole segments from a member's count.
    fn after(mut self, earlier: Self) -> Self {
        // A node that only comes back has made no progress.
        if let (AbsenceKind::Short { node_height, .. }, AbsenceKind::Short { node_height: before, .. }) =
            (&mut self.kind, earlier.kind)
        {
            *node_height = node_height.or(before);
        }
        let goes_on = self.admitted == earlier.admitted && !self.kind.is_progress_from(earlier.kind);
        Self { since: if goes_on { earlier.since } else { self.since }, ..self }
    }
}

impl AbsenceKind {
    fn is_progress_from(self, earlier: Self) -> bool {
        match (self, earlier) {
            (Self::Offline, Self::Offline) => false,
            (Self::Short { segments_held, node_height }, Self::Short { segments_held: held, node_height: height }) => {
                segments_held > held || node_height > height
            }
            _ => true,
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
            failures.replace_absences(found.map(|absence| (member, absence)).into_iter().collect());
            failures.absences.get(&member).map(|absence| absence.since.0)
        };
        let rounds = [Some(offline(1, 0)), Some(offline(1, 5)), Some(offline(2, 6)), None, Some(offline(2, 9))];
        assert_eq!(rounds.map(round), [Some(0), Some(0), Some(6), None, Some(9)]);
    }

    #[test]
    fn a_member_that_repairs_steadily_is_not_late_because_it_was_given_more_to_hold() {
        let rounds = [80, 0, 0, 1, 1].into_iter().zip(0..).map(|(segments_held, time)| Absence {
            admitted: LogHeight(1),
            kind: AbsenceKind::Short { segments_held, node_height: None },
            since: Timestamp(time),
        });
        assert_eq!(rounds.reduce(|earlier, absence| absence.after(earlier)).unwrap().since, Timestamp(3));
    }

    #[test]
    fn a_node_that_restarts_at_the_same_height_has_made_no_progress() {
        let rounds = [Some(7), None, Some(7)].into_iter().zip(0..).map(|(node_height, time)| Absence {
            admitted: LogHeight(1),
            kind: AbsenceKind::Short { segments_held: 0, node_height },
            since: Timestamp(time),
        });
        assert_eq!(rounds.reduce(|earlier, absence| absence.after(earlier)).unwrap().since, Timestamp(0));
    }
}
