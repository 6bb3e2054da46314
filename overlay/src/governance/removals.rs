//! Whom this member would evict or ban, as pure functions over what it has seen.

use std::time::Duration;

use grouping::{LogHeight, MemberId, Resolution, Timestamp};

use super::orders::Ordered;
use crate::peers::{AbsenceKind, FailureTracker};

/// What is known of another member in one round.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Conduct {
    /// It answers, follows our log, and has given a receipt.
    pub(super) is_online: bool,
    /// The segments of which it lacks fragments that the members online could rebuild, and those that they could not.
    pub(super) lacks_in_reach: u64,
    pub(super) lacks_out_of_reach: u64,
    /// Some member is offline, so what is out of reach may come back.
    pub(super) is_anyone_away: bool,
}

impl Conduct {
    /// `None` if the member is doing its part. Another's reboot must not wipe out a deficit.
    pub(super) fn absence(self) -> Option<AbsenceKind> {
        if !self.is_online {
            return Some(AbsenceKind::Offline);
        }
        let deficit = self.lacks_in_reach + if self.is_anyone_away { self.lacks_out_of_reach } else { 0 };
        (deficit > 0).then(|| AbsenceKind::short_by(deficit))
    }

    /// Whether it could fetch nothing that it lacks. Its grace period then stands still.
    pub(super) fn is_excused(self) -> bool {
        self.is_online && self.lacks_in_reach == 0
    }
}

/// The times that a removal depends on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Clock {
    pub(super) now: Timestamp,
    pub(super) grace: Duration,
    pub(super) heartbeat: Duration,
    /// For how long this member has seen a quorum online, without a break.
    pub(super) quorum_for: Duration,
}

/// The bans, and then the evictions, that are due. `admitted` gives the entry that last let a member in.
pub(super) fn removals(
    failures: &FailureTracker,
    clock: Clock,
    admitted: impl Fn(MemberId) -> Option<LogHeight>,
) -> Vec<Resolution> {
    let mut removals = Vec::new();
    // After an outage of our own, or of the whole group, the others get a moment to come back too.
    if clock.quorum_for < clock.grace.min(10 * clock.heartbeat) {
        return removals;
    }
    for (&member, failure) in &failures.audit_failures {
        if failure.failing_for >= clock.grace {
            removals.extend(admitted(member).map(|admitted| Resolution::Ban { member, admitted }));
        }
    }
    for (&member, absence) in &failures.absences {
        if clock.now.since(absence.since) >= clock.grace {
            removals.push(Resolution::Evict { member, admitted: absence.admitted });
        }
    }
    removals
}

/// The evictions that the authority has ordered. Ending a grace period takes a member that this one misses too.
/// `admitted` knows only members that have a seat to lose.
pub(super) fn ordered_evictions(
    ordered: &Ordered,
    failures: &FailureTracker,
    log_can_expel: bool,
    admitted: impl Fn(MemberId) -> Option<LogHeight>,
) -> Vec<Resolution> {
    let absent = ordered.grace_ended.iter().filter(|member| failures.absences.contains_key(member));
    // An eviction is all that level 1 has, and it takes away the member's hold on the level.
    let unwanted = ordered.to_expel.iter().filter(|_| !log_can_expel);
    let evict = |&member| Some(Resolution::Evict { member, admitted: admitted(member)? });
    absent.chain(unwanted).filter_map(evict).collect()
}

#[cfg(test)]
mod tests {
    use grouping::PublicKey;
    use tfr::{Digest, FragmentNo};

    use super::*;
    use crate::peers::{Absence, AuditFailure};
    use crate::wire::Challenge;

    const MEMBER: MemberId = MemberId(PublicKey([1; 32]));
    const GRACE: Duration = Duration::from_secs(1000);
    const CLOCK: Clock =
        Clock { now: Timestamp(5_000_000), grace: GRACE, heartbeat: Duration::from_secs(10), quorum_for: GRACE };

    fn absent_for(time: Duration) -> FailureTracker {
        let since = Timestamp(CLOCK.now.0 - time.as_millis() as u64);
        let absence = Absence { admitted: LogHeight(3), kind: AbsenceKind::Offline, since };
        FailureTracker { absences: [(MEMBER, absence)].into(), ..FailureTracker::default() }
    }

    fn failing_for(failing_for: Duration) -> FailureTracker {
        let challenge = Challenge { manifest: Digest::default(), fragment: FragmentNo(0), row: 0 };
        let failure = AuditFailure { challenge, failed_at: CLOCK.now, failing_for };
        FailureTracker { audit_failures: [(MEMBER, failure)].into(), ..FailureTracker::default() }
    }

    fn due(failures: &FailureTracker, clock: Clock) -> Vec<Resolution> {
        removals(failures, clock, |_| Some(LogHeight(8)))
    }

    #[test]
    fn a_member_is_absent_only_if_it_is_offline_or_lacks_what_it_could_get() {
        let diligent = Conduct { is_online: true, lacks_in_reach: 0, lacks_out_of_reach: 2, is_anyone_away: false };
        assert_eq!(diligent.absence(), None);
        assert_eq!(Conduct { is_online: false, ..diligent }.absence(), Some(AbsenceKind::Offline));
        let short = Conduct { lacks_in_reach: 4, ..diligent };
        assert_eq!((short.absence(), short.is_excused()), (Some(AbsenceKind::short_by(4)), false));
        let in_an_outage = Conduct { is_anyone_away: true, ..diligent };
        assert_eq!((in_an_outage.absence(), in_an_outage.is_excused()), (Some(AbsenceKind::short_by(2)), true));
    }

    #[test]
    fn the_authority_has_a_member_evicted_that_is_absent_or_that_the_log_cannot_expel() {
        let (absent, none) = (absent_for(Duration::ZERO), FailureTracker::default());
        let evicts = |ordered: &Ordered, failures, log_can_expel| {
            ordered_evictions(ordered, failures, log_can_expel, |_| Some(LogHeight(8)))
                == [Resolution::Evict { member: MEMBER, admitted: LogHeight(8) }]
        };
        let grace_ended = Ordered { grace_ended: [MEMBER].into(), ..Ordered::default() };
        assert!(evicts(&grace_ended, &absent, true) && !evicts(&grace_ended, &none, true));
        let to_expel = Ordered { to_expel: [MEMBER].into(), ..Ordered::default() };
        assert!(evicts(&to_expel, &none, false) && !evicts(&to_expel, &none, true));
        assert_eq!(ordered_evictions(&to_expel, &none, false, |_| None), []);
        assert!(!evicts(&Ordered::default(), &absent, false));
    }

    #[test]
    fn an_eviction_takes_a_whole_grace_period_and_names_the_admission_in_which_that_began() {
        assert_eq!(due(&absent_for(GRACE - Duration::from_millis(1)), CLOCK), []);
        assert_eq!(due(&absent_for(GRACE), CLOCK), [Resolution::Evict { member: MEMBER, admitted: LogHeight(3) }]);
    }

    #[test]
    fn a_ban_takes_a_whole_grace_period_of_failed_audits_and_a_member_that_the_log_knows() {
        assert_eq!(due(&failing_for(GRACE - Duration::from_millis(1)), CLOCK), []);
        assert_eq!(due(&failing_for(GRACE), CLOCK), [Resolution::Ban { member: MEMBER, admitted: LogHeight(8) }]);
        assert_eq!(removals(&failing_for(GRACE), CLOCK, |_| None), []);
    }

    #[test]
    fn nobody_is_removed_for_ten_heartbeats_after_an_outage() {
        for failures in [absent_for(GRACE), failing_for(GRACE)] {
            let after = |seconds| due(&failures, Clock { quorum_for: Duration::from_secs(seconds), ..CLOCK }).len();
            assert_eq!([99, 100].map(after), [0, 1]);
        }
    }
}
