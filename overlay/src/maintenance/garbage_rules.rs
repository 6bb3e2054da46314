//! Which of the chain's fragments are garbage, as pure functions. Safety rule 4 is here.

use std::time::Duration;

use grouping::Standing;
use tfr::FragmentSet;

use crate::peers::SegmentMargins;

/// What is known of a draft on disk that the log has not sealed.
#[derive(Clone, Copy, Debug)]
pub(super) struct DraftFacts {
    pub(super) is_log_current: bool,
    /// Since the duty node last asked about it.
    pub(super) idle_for: Duration,
    /// How long drafting or checking a segment may take.
    pub(super) work_time: Duration,
    /// The log takes no seal for a layout that it has replaced.
    pub(super) is_for_old_layout: bool,
    /// The log would still take a signature of ours on it, and says when it no longer will.
    pub(super) is_promised: bool,
}

impl DraftFacts {
    pub(super) fn is_dead(self) -> bool {
        self.is_log_current && (self.is_for_old_layout || (self.idle_for > 2 * self.work_time && !self.is_promised))
    }
}

/// What this member has of one coding of a sealed segment.
#[derive(Clone, Copy, Debug)]
pub(super) struct PackFacts {
    pub(super) standing: Standing,
    /// The segment has moved to a later coding.
    pub(super) is_former: bool,
    pub(super) assigned: FragmentSet,
    pub(super) in_file: FragmentSet,
    /// The part of that which is sound and claimed.
    pub(super) held: FragmentSet,
}

impl PackFacts {
    /// The fragments that this member need not keep.
    pub(super) fn surplus(self) -> FragmentSet {
        // Former codings go even before our new fragments have come: that may be what makes room for them.
        if self.is_former {
            return self.in_file;
        }
        // An evicted member keeps its seat's fragments, since it may get that seat back.
        if self.standing.is_present() && self.assigned.is_subset(self.held) {
            self.in_file.difference(self.assigned)
        } else {
            FragmentSet::new()
        }
    }
}

/// Whether this member deletes any surplus now. One that is leaving keeps all until it has gone.
pub(super) fn may_collect(standing: Standing, has_quorum: bool) -> bool {
    matches!(standing, Standing::Present | Standing::Evicted) && has_quorum
}

/// The part of a pack that may go. `margins` are by what members are bound to keep, without anyone's surplus.
pub(super) fn deletable(pack: PackFacts, margins: impl FnOnce() -> SegmentMargins) -> FragmentSet {
    let surplus = pack.surplus();
    if !surplus.is_empty() && margins().suffice() { surplus } else { FragmentSet::new() }
}

#[cfg(test)]
mod tests {
    use tfr::FragmentNo;

    use super::*;

    const SAFE: SegmentMargins = SegmentMargins { receipts: Some(2), needed: 2, online: Some(1), domains: true };

    fn set(numbers: &[u16]) -> FragmentSet {
        numbers.iter().copied().map(FragmentNo).collect()
    }

    /// It holds fragment 0, as it must, and has adopted fragment 1.
    fn pack() -> PackFacts {
        let both = set(&[0, 1]);
        PackFacts { standing: Standing::Present, is_former: false, assigned: set(&[0]), in_file: both, held: both }
    }

    #[test]
    fn a_draft_dies_when_idle_or_with_its_layout_and_never_by_a_log_that_may_be_behind() {
        let work_time = Duration::from_secs(10);
        let on_offer = DraftFacts {
            is_log_current: true,
            idle_for: 2 * work_time,
            work_time,
            is_for_old_layout: false,
            is_promised: false,
        };
        let idle = DraftFacts { idle_for: 3 * work_time, ..on_offer };
        assert!(!on_offer.is_dead() && !DraftFacts { is_promised: true, ..idle }.is_dead());
        for draft in [idle, DraftFacts { is_for_old_layout: true, is_promised: true, ..on_offer }] {
            assert!(draft.is_dead() && !DraftFacts { is_log_current: false, ..draft }.is_dead());
        }
    }

    #[test]
    fn only_what_is_not_assigned_goes_and_only_once_the_rest_is_sound() {
        assert_eq!(deletable(pack(), || SAFE), set(&[1]));
        assert_eq!(deletable(PackFacts { held: set(&[0]), ..pack() }, || SAFE), set(&[1]));
        assert_eq!(deletable(PackFacts { held: set(&[1]), ..pack() }, || SAFE), set(&[]));
    }

    #[test]
    fn an_evicted_member_keeps_the_present_coding_and_drops_a_former_one() {
        let evicted = PackFacts { standing: Standing::Evicted, assigned: set(&[]), ..pack() };
        assert_eq!(deletable(evicted, || SAFE), set(&[]));
        assert_eq!(deletable(PackFacts { is_former: true, ..evicted }, || SAFE), set(&[0, 1]));
    }

    #[test]
    fn each_margin_alone_keeps_every_fragment() {
        let unsafe_margins = [
            SegmentMargins { receipts: Some(1), ..SAFE },
            SegmentMargins { receipts: None, ..SAFE },
            SegmentMargins { online: Some(0), ..SAFE },
            SegmentMargins { domains: false, ..SAFE },
        ];
        for margins in unsafe_margins {
            assert_eq!(deletable(pack(), || margins), set(&[]));
            assert_eq!(deletable(PackFacts { is_former: true, ..pack() }, || margins), set(&[]));
        }
    }

    #[test]
    fn nothing_goes_without_a_quorum_or_at_a_member_that_is_leaving_or_gone() {
        assert!(may_collect(Standing::Present, true) && may_collect(Standing::Evicted, true));
        assert!(!may_collect(Standing::Present, false));
        assert!(!may_collect(Standing::Retiring, true) && !may_collect(Standing::Left, true));
    }
}
