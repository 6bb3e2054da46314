//! When a member that is leaving may go.

use std::sync::Arc;

use grouping::{Group, Intent, Segment, Standing};
use tfr::Variant;

use super::Leaving;
use crate::session::Session;

impl Session {
    /// The segments and stripes that are not safe enough without this member yet.
    pub(super) fn to_hand_over(&self, group: &Arc<Group>, leaving: Leaving) -> u64 {
        // Only what members are bound to keep counts, or two that leave together would each rely on the other.
        let (mut stayers, online) = (self.online_census(group).of_assigned(), self.online(group));
        // A retracted segment is not given up while its holders are only away, and not evicted.
        let mut with_absent = self.census(group, |id, _| group.is_present(id));
        let is_needed_for = |segment: &&Arc<Segment>| {
            let holds_some = segment.codings().any(|coding| self.base.store.packs.has_file(coding.manifest));
            if !holds_some || with_absent.is_write_off(segment) {
                return false;
            }
            let margin = stayers.margin(segment);
            let tolerance = group.shape(segment.coding.layout).map(|shape| shape.layout().tolerance());
            let all_have_theirs = || {
                online.iter().all(|(id, peer)| {
                    let claimed = peer.news().map(|news| news.receipt.claims(segment.no, &segment.coding));
                    group.assigned(*id, segment).is_subset(claimed.unwrap_or_default())
                })
            };
            let least = if leaving.force { 0 } else { 1 };
            margin < Some(least) || (margin < tolerance && !all_have_theirs())
        };
        let segments = group.catalog().iter().filter(is_needed_for).count() as u64;
        // An evicted member's stripes are the others' to mend.
        let hands_over_files = !leaving.force && self.standing(group) == Standing::Retiring;
        segments + if hands_over_files { self.file_stripes_held() } else { 0 }
    }

    /// The least margin that the others could reach if this member left. `None` is history lost.
    pub(crate) fn margin_without_us(&self, group: &Group) -> Option<u16> {
        let after = group.preview(&self.statement(group, Intent::Retire), self.base.now().wall);
        let after = after.as_ref().unwrap_or(group);
        let in_use = after.shapes().filter(|shape| group.catalog().iter().any(|it| it.coding.layout == shape.id()));
        let margins = in_use.flat_map(|shape| (0..shape.layout().variants()).map(|it| shape.full_margin(Variant(it))));
        margins.min().unwrap_or(Some(u16::MAX))
    }

    /// What the operator must know of a handing over that cannot end.
    pub(super) fn why_nobody_takes_over(&self, group: &Group, leaving: Leaving) -> Option<String> {
        let lacks = match self.margin_without_us(group) {
            None => "could not restore every block",
            Some(0) if !leaving.force => "would have no margin",
            Some(_) => return None,
        };
        Some(format!(
            "Leaving waits: the members that stay {lacks} without this one. Invite another member, or run \
             `gcblock group leave --cancel`."
        ))
    }
}
