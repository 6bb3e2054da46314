//! When a member that is leaving may go, and when an expelled one may be cut off.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use grouping::files::{File, Placer};
use grouping::{Census, Group, Intent, Segment};
use tfr::Variant;

use super::own_record::OwnRecord;
use super::pending::Leaving;
use crate::peers::Peers;

/// How one segment stands without a member that is leaving.
#[derive(Clone, Copy, Debug)]
struct Handover {
    /// By what the members online are bound to keep.
    stayers_margin: Option<u16>,
    tolerance: u16,
    /// Every seated member holds its part, also those that are away.
    all_have_theirs: bool,
}

impl Handover {
    fn is_done(self, leaving: Leaving) -> bool {
        let least = if leaving.force { 0 } else { 1 };
        // A member that is away is waited for too: without its part, one more loss would be for good.
        self.stayers_margin >= Some(least) && (self.stayers_margin >= Some(self.tolerance) || self.all_have_theirs)
    }
}

/// Also of members that are away and not evicted, for as long as their receipts last.
fn census_with_absent(peers: &Peers, group: &Arc<Group>) -> Census {
    let online = peers.around(group);
    peers.census(group, |id, _| group.is_present(id) || online.contains(&id))
}

/// How many of the segments that `is_meant` picks are not safe enough yet without the members that have no seat.
fn not_handed_over(peers: &Peers, group: &Arc<Group>, leaving: Leaving, is_meant: impl Fn(&Segment) -> bool) -> usize {
    // Only what members are bound to keep counts, or two that leave together would each rely on the other.
    let mut stayers = peers.online_census(group).of_assigned();
    let mut with_absent = census_with_absent(peers, group);
    let is_needed_for = |segment: &&Arc<Segment>| {
        if !is_meant(segment) || with_absent.is_write_off(segment) {
            return false;
        }
        let Some(shape) = group.shape(segment.coding.layout) else { return true };
        let handover = Handover {
            stayers_margin: stayers.margin(segment),
            tolerance: shape.layout().tolerance(),
            all_have_theirs: with_absent.laggards(segment).next().is_none(),
        };
        !handover.is_done(leaving)
    };
    group.catalog().iter().filter(is_needed_for).count()
}

pub(super) fn is_safe_without_leavers(peers: &Peers, group: &Arc<Group>) -> bool {
    not_handed_over(peers, group, Leaving { force: false }, |_| true) == 0
}

impl OwnRecord {
    fn has_part_in(&self, segment: &Segment) -> bool {
        segment.codings().any(|it| self.context.store.packs.has_file(it.manifest))
    }

    /// The segments and stripes that are not safe enough without this member yet.
    pub(super) fn to_hand_over(&self, group: &Arc<Group>, leaving: Leaving) -> u64 {
        // Old spent outputs that need no blocks are replaced only by the new ones together with those.
        let stands_in = |it: &&Arc<Segment>| {
            it.former.iter().any(|old| it.needs_blocks_unlike(old) && self.context.store.packs.has_file(old.manifest))
        };
        let awaited = group.catalog().iter().filter(stands_in).filter_map(|it| group.catalog().blocks_of(it));
        let awaited: BTreeSet<_> = awaited.map(|blocks| blocks.no).collect();
        let is_meant = |segment: &Segment| self.has_part_in(segment) || awaited.contains(&segment.no);
        let segments = not_handed_over(&self.peers, group, leaving, is_meant);
        segments as u64 + self.file_server.file_stripes_held()
    }

    /// The least margin that the others could reach if this member left. `None` is history lost.
    pub(crate) fn margin_without_us(&self, group: &Arc<Group>) -> Option<u16> {
        let after = group.preview(&self.view.statement(group, Intent::Retire), self.context.now().wall);
        let after = after.as_ref().unwrap_or(group);
        let mut with_absent = census_with_absent(&self.peers, group);
        let own =
            group.catalog().iter().filter(|segment| self.has_part_in(segment) && !with_absent.is_write_off(segment));
        let layouts: BTreeSet<_> = own.map(|segment| segment.coding.layout).collect();
        let in_use = after.shapes().filter(|shape| layouts.contains(&shape.id()));
        let margins = in_use.flat_map(|shape| (0..shape.layout().variants()).map(|it| shape.full_margin(Variant(it))));
        margins.min().unwrap_or(Some(u16::MAX))
    }

    /// What the operator must know of a handing over that cannot end by itself, or not soon.
    pub(super) fn why_nobody_takes_over(
        &self,
        group: &Arc<Group>,
        leaving: Leaving,
        still_for: Duration,
    ) -> Option<String> {
        let online = self.peers.around(group);
        let away: Vec<_> = group.seniority().into_iter().filter(|id| !online.contains(id)).collect();
        let ways_out = "Invite another member, or run `gcblock group leave --cancel`";
        let why = match self.margin_without_us(group) {
            None => format!("the members that stay could not restore every block without this one. {ways_out}"),
            Some(0) if !leaving.force => format!("the members that stay would have no margin. {ways_out}"),
            _ if self.has_homeless_file(group) => {
                format!("no member that stays may hold a file that is here. {ways_out}")
            }
            _ if away.is_empty() && still_for > self.view.timing().work() => {
                format!("nothing has moved for a while, as the others lack room or this disk is failing. {ways_out}")
            }
            _ if away.is_empty() || !self.peers.is_initial_probe_done(group) => return None,
            _ => {
                let names: Vec<_> = away.iter().map(|id| format!("{id:.8}")).collect();
                format!("these are offline, and may have to take over or be evicted first: {}", names.join(", "))
            }
        };
        Some(format!("Leaving waits: {why}."))
    }

    fn has_homeless_file(&self, group: &Group) -> bool {
        let is_here = |file: &&Arc<File>| file.contents.stripes.iter().any(|&it| self.context.store.files.has_file(it));
        group.shelf().files().filter(is_here).any(|file| Placer::of(group, file).holders(file, 0).is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_done(stayers_margin: Option<u16>, all_have_theirs: bool, force: bool) -> bool {
        Handover { stayers_margin, tolerance: 2, all_have_theirs }.is_done(Leaving { force })
    }

    #[test]
    fn a_member_goes_at_the_full_margin_or_once_the_others_have_all_that_they_ever_will() {
        assert!(is_done(Some(2), false, false) && is_done(Some(1), true, false));
        assert!(!is_done(Some(1), false, false));
    }

    #[test]
    fn only_force_leaves_no_margin_and_not_even_force_loses_a_block() {
        assert!(!is_done(Some(0), true, false) && is_done(Some(0), true, true));
        assert!(!is_done(None, true, true) && !is_done(Some(0), false, true));
    }
}
