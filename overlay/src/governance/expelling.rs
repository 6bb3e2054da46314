//! Whether the group can spare a member now. An expelled one may switch off at once.

use std::sync::Arc;

use grouping::{Group, MemberId, Quorum, Segment};
use tfr::Variant;

use crate::peers::Peers;

/// Why a member cannot be expelled yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Need {
    #[error("the others could never restore every block without it; invite another member first")]
    Seat,
    #[error("the members online cannot restore every block without it; wait until `gcblock status` shows a margin")]
    Fragments,
    #[error("too few voters are online to agree on anything without it; wait for those that are away, or evict them")]
    Vote,
}

/// How the group would stand without the member.
#[derive(Clone, Copy, Debug)]
struct Without {
    /// Once the others hold what they then must, and by what those online hold now.
    can_ever_restore: bool,
    can_restore_now: bool,
    voters: usize,
    able_voters: usize,
}

impl Without {
    fn need(self) -> Option<Need> {
        if !self.can_ever_restore {
            Some(Need::Seat)
        } else if !self.can_restore_now {
            Some(Need::Fragments)
        } else {
            (self.able_voters < Quorum::of(self.voters).agreement()).then_some(Need::Vote)
        }
    }
}

pub(crate) fn need_for(peers: &Peers, group: &Arc<Group>, member: MemberId) -> Option<Need> {
    let in_chain = || group.catalog().iter().filter(|segment| !segment.retracted);
    let can_ever_restore =
        group.shapes().filter(|it| in_chain().any(|segment| segment.coding.layout == it.id())).all(|shape| {
            let without = shape.without(member);
            (0..shape.layout().variants()).all(|variant| without.full_margin(Variant(variant)).is_some())
        });
    // What is out of reach with it is no reason to keep it, but that is known only once every holder is counted.
    let mut with = peers.online_census(group);
    let is_all_counted = group.members().all(|(id, _)| with.counts(id) || !group.has_access(id));
    let mut may_help = |it: &Segment| !is_all_counted || with.readable_margin(it).is_some();
    let mut without = peers.online_census(group).without(member).without_expelled();
    let can_restore_now = in_chain().all(|it| without.readable_margin(it).is_some() || !may_help(it));
    let facts = Without {
        can_ever_restore,
        can_restore_now,
        voters: group.voters().filter(|&voter| voter != member).count(),
        able_voters: peers.able_voters(group).into_iter().filter(|&voter| voter != member).count(),
    };
    facts.need().filter(|_| group.has_access(member))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_is_kept_while_any_block_or_the_quorum_depends_on_it() {
        let spare = Without { can_ever_restore: true, can_restore_now: true, voters: 3, able_voters: 3 };
        assert_eq!(spare.need(), None);
        assert_eq!(Without { can_ever_restore: false, ..spare }.need(), Some(Need::Seat));
        assert_eq!(Without { can_restore_now: false, ..spare }.need(), Some(Need::Fragments));
        assert_eq!(Without { able_voters: 2, ..spare }.need(), Some(Need::Vote));
    }
}
