//! Who keeps a vacant seat's fragments until someone takes the seat.

use super::Layout;
use crate::{Digest, FragmentNo, FragmentSet, Variant, dice};

impl Layout {
    /// The extra fragments that each seated member should keep for the vacant seats, to bring the margin back to the
    /// tolerance or as near as room allows. Members without room get none.
    ///
    /// One more copy is seldom enough: the adopter then takes more with it when it goes. With tolerance + 1 copies a
    /// fragment cannot be lost at all, which always suffices; this takes the fewest copies that give the same margin.
    pub fn adoptions(&self, variant: Variant, seated: &[FragmentSet], has_room: &[bool]) -> Vec<FragmentSet> {
        let mut vacant = self.table(variant).to_vec();
        for held in seated {
            if let Some(seat) = vacant.iter().position(|seat| seat == held) {
                vacant.swap_remove(seat);
            }
        }
        let orphans = FragmentSet::union_of(&vacant);
        let mut adopted = vec![FragmentSet::new(); seated.len()];
        if orphans.is_empty() {
            return adopted;
        }

        let margin_with = |adopted: &[FragmentSet]| {
            let holders: Vec<_> = seated.iter().zip(adopted).map(|(held, &extra)| held.union(extra)).collect();
            self.margin(variant, &holders)
        };
        // A member is known by what it holds, so that its lot does not change with its place in the list.
        let names: Vec<u64> = seated.iter().map(name_of).collect();
        let mut best = (margin_with(&adopted), adopted.clone());
        for copies in 1..=usize::from(self.tolerance) + 1 {
            if best.0 >= Some(self.tolerance) {
                break;
            }
            let mut grew = false;
            for fragment in orphans.iter() {
                let lacks = |&member: &usize| !seated[member].union(adopted[member]).contains(fragment);
                if seated.len() - (0..seated.len()).filter(lacks).count() >= copies {
                    continue;
                }
                let candidates = (0..seated.len()).filter(lacks).filter(|&member| has_room.get(member) == Some(&true));
                if let Some(member) = candidates.min_by_key(|&at| (adopted[at].len(), lot(names[at], fragment))) {
                    grew |= adopted[member].insert(fragment);
                }
            }
            if let Some(margin) = grew.then(|| margin_with(&adopted)).filter(|&margin| margin > best.0) {
                best = (margin, adopted.clone());
            }
        }
        best.1
    }
}

fn name_of(held: &FragmentSet) -> u64 {
    let [a, b, c, d, e, f, g, h, ..] = Digest::of("gcblock adopter 1", held).0;
    u64::from_le_bytes([a, b, c, d, e, f, g, h])
}

/// Rendezvous hashing: among equally loaded members, a fragment always prefers the same one.
fn lot(name: u64, fragment: FragmentNo) -> u64 {
    dice::scramble(name ^ u64::from(fragment.0))
}
