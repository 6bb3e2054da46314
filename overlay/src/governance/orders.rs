//! What the group's authority has ordered beyond layouts and policies, and what voters make of that.

use std::collections::BTreeSet;

use grouping::{Feature, Group, Holdups, MemberId, Objection, Resolution, Timestamp};

use crate::peers::Peers;

/// Whether an operator's order has yet to be carried out, and still can be.
pub(super) fn is_open(order: &Resolution, group: &Group, now: Timestamp, is_absent: impl Fn(MemberId) -> bool) -> bool {
    match *order {
        // A member that comes back meanwhile has its whole grace period again.
        Resolution::EndGrace { member, admitted } => {
            group.is_present(member)
                && group.member(member).is_some_and(|it| it.admitted == admitted)
                && is_absent(member)
        }
        _ => !matches!(group.check_resolution(order, now), Err(Objection::Stale | Objection::NotAMember)),
    }
}

/// Level 1 has no expulsions, so an order to expel is also one to raise the level, if only those to be expelled hold
/// that up.
pub(super) fn implied_raise(orders: &[Resolution], group: &Group) -> Option<Resolution> {
    let level = Feature::Expulsion.level();
    let Holdups { absent, is_held, .. } = Holdups::of(group, level);
    let is_to_go = |&member: &MemberId| orders.contains(&Resolution::Expel(member));
    let only_they_hold_it_up = !absent.is_empty() && absent.iter().all(is_to_go) && !is_held;
    let raise = Resolution::Raise(level);
    (only_they_hold_it_up && !orders.contains(&raise)).then_some(raise)
}

/// The members that the authority wants out, by the endorsements of those online.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ordered {
    pub(crate) grace_ended: BTreeSet<MemberId>,
    /// The log has not expelled them yet.
    pub(crate) to_expel: BTreeSet<MemberId>,
}

impl Ordered {
    pub(crate) fn among(peers: &Peers, group: &Group) -> Self {
        let mut ordered = Self::default();
        let is_removal = |it: &Resolution| matches!(it, Resolution::EndGrace { .. } | Resolution::Expel(_));
        for (resolution, backers) in peers.endorsements(group, is_removal) {
            if group.check_support(&resolution, &backers.iter().map(|backing| backing.member).collect()).is_err() {
                continue;
            }
            match resolution {
                Resolution::EndGrace { member, admitted }
                    if group.member(member).is_some_and(|it| it.admitted == admitted) =>
                {
                    ordered.grace_ended.insert(member);
                }
                Resolution::Expel(member) if group.expulsion(member).is_none() => {
                    ordered.to_expel.insert(member);
                }
                _ => {}
            }
        }
        ordered
    }
}
