//! Whether this member's log keeps up with the others'.

use grouping::{FORMAT_LEVEL, Group, LogHeight, MemberId};

use super::{Peer, Peers};

/// The longest log that is worth waiting for. A claim that its maker has failed to back counts only if `one_honest`
/// make it, since an honest member may have failed for a bad link.
fn credible_height(claims: &[(LogHeight, bool)], one_honest: usize) -> LogHeight {
    let mut heights: Vec<_> = claims.iter().map(|(height, _)| *height).collect();
    heights.sort_unstable_by(|one, other| other.cmp(one));
    let untested = claims.iter().filter(|(_, is_bluffing)| !is_bluffing).map(|(height, _)| *height);
    untested.chain(heights.get(one_honest - 1).copied()).max().unwrap_or_default()
}

impl Peers {
    /// Notes whether a member that said that it was ahead gave the entries.
    pub(crate) fn note_catch_up(&self, id: MemberId, has_delivered: bool) {
        if let Some(peer) = self.table.lock().get_mut(&id) {
            peer.is_bluffing = !has_delivered;
        }
    }

    pub(crate) fn note_other_log(&self, id: MemberId) {
        if let Some(peer) = self.table.lock().get_mut(&id) {
            peer.on_other_log = true;
        }
    }

    pub(crate) fn note_proven_level(&self, level: u16) {
        *self.proven_level.lock() = Some(level);
    }

    /// How far the log goes, by the members online.
    pub(crate) fn latest_height(&self, group: &Group) -> LogHeight {
        let claims: Vec<_> = self.online(group).iter().map(|(_, peer)| (peer.height, peer.is_bluffing)).collect();
        credible_height(&claims, group.quorum().one_honest())
    }

    /// Whether `group` is the latest that the members have agreed on. One that is cut off, or has fetched its log
    /// anew, cannot tell what nobody needs from what it has yet to hear of.
    pub(crate) fn is_log_current(&self, group: &Group) -> bool {
        self.has_quorum(group) && self.latest_height(group) <= group.height()
    }

    /// Whether members that are online have recovered the group along a log that is not ours.
    pub(crate) fn is_left_behind(&self, group: &Group) -> bool {
        let ahead = |peer: &Peer| peer.on_other_log && peer.epoch > group.epoch().number;
        !self.has_quorum(group) && self.online(group).iter().any(|(_, peer)| ahead(peer))
    }

    /// The group's format level, if this version does not know it: by a certified entry, or by enough voters' word.
    pub(crate) fn level_beyond_ours(&self, group: &Group) -> Option<u16> {
        let voters = self.online(group).into_iter().filter(|(id, _)| group.is_voter(*id));
        let mut levels: Vec<_> = voters.filter_map(|(_, peer)| peer.format_level).collect();
        levels.sort_unstable_by(|one, other| other.cmp(one));
        let by_word = levels.get(group.quorum().one_honest() - 1).copied();
        by_word.max(*self.proven_level.lock()).filter(|&level| level > FORMAT_LEVEL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_height_that_one_member_cannot_back_is_not_waited_for_and_one_that_two_claim_is() {
        let credible = |claims: &[(u64, bool)]| {
            credible_height(&claims.iter().map(|&(height, bluffs)| (LogHeight(height), bluffs)).collect::<Vec<_>>(), 2)
                .0
        };
        assert_eq!(credible(&[(5, false), (900, false), (5, false)]), 900);
        assert_eq!(credible(&[(5, false), (900, true), (5, false)]), 5);
        assert_eq!(credible(&[(5, false), (900, true), (7, true)]), 7);
    }
}
