//! The local groups of an `lrc` layout, and how they share the work of encoding.

use super::Layout;
use crate::{FragmentSet, Seat, Variant};

impl Layout {
    /// The seats that repair each other by XOR. Empty unless the scheme is `lrc`.
    pub fn local_groups(&self) -> Vec<Vec<Seat>> {
        let groups = self.code.local().into_iter().flat_map(|local| local.groups());
        groups.map(|group| group.map(Seat).collect()).collect()
    }

    /// What `seat` computes if its local group splits the encoding: the group's fragments of one word.
    ///
    /// The first r seats of a group each encode one part of the data, and the next XORs their results. Any further
    /// seat, and every seat under another scheme, has no part.
    pub fn encoding_part(&self, seat: Seat) -> FragmentSet {
        let part = || {
            let local = self.code.local()?;
            let group = local.groups().find(|group| group.contains(&seat.0))?;
            let held = self.table(Variant(0)).get(group.start.into()..group.end.into())?;
            Some(local.words().nth((seat.0 - group.start).into())?.intersection(FragmentSet::union_of(held)))
        };
        part().unwrap_or_default()
    }
}
