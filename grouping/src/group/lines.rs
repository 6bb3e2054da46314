//! Who invited whom. One person with many sidecars shows as a line that has grown large.

use std::collections::{BTreeMap, BTreeSet};

use super::Group;
use crate::MemberId;

/// An inviter and all who came in through it, directly or not, as far as they are present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Line {
    pub inviter: MemberId,
    pub members: usize,
    pub votes: usize,
    /// On level 0.
    pub seats: usize,
}

impl Line {
    /// The lines that could stall the log or lose blocks by going at once. The founder's is the whole group, so lines
    /// start below it.
    pub fn powerful_in(group: &Group) -> Vec<Self> {
        let (shape, mut lines) = (group.current_shape(), BTreeMap::new());
        for (id, member) in group.members().filter(|(_, member)| member.standing.is_present()) {
            let inviter = head_of_line(group, id);
            let line = lines.entry(inviter).or_insert(Line { inviter, members: 0, votes: 0, seats: 0 });
            line.members += 1;
            line.votes += usize::from(member.votes);
            line.seats += usize::from(shape.position(id).is_some_and(|position| position.level == 0));
        }
        let (voters, tolerance) = (group.voters().count(), usize::from(shape.layout().tolerance()));
        lines.into_values().filter(|it| it.members > 1 && (3 * it.votes >= voters || it.seats > tolerance)).collect()
    }
}

fn head_of_line(group: &Group, id: MemberId) -> MemberId {
    let (mut head, mut passed) = (id, BTreeSet::from([id]));
    while let Some(inviter) = group.members[&head].invited_by.filter(|&inviter| inviter != group.founder) {
        // A member that came back on its own guest's ticket closes a circle, which is one line.
        if !passed.insert(inviter) {
            return lowest_in_circle(group, inviter);
        }
        head = inviter;
    }
    head
}

fn lowest_in_circle(group: &Group, start: MemberId) -> MemberId {
    let next = |id: &MemberId| group.members[id].invited_by.filter(|&inviter| inviter != start);
    std::iter::successors(Some(start), next).min().unwrap_or(start)
}
