//! Who keeps a vacant seat's fragments until someone takes the seat.

use super::Layout;
use crate::{Digest, FragmentSet, Variant, dice};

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
        let nothing = vec![FragmentSet::new(); seated.len()];
        if orphans.is_empty() {
            return nothing;
        }

        let margin_with = |adopted: &[FragmentSet]| {
            let holders: Vec<_> = seated.iter().zip(adopted).map(|(held, &extra)| held.union(extra)).collect();
            self.margin(variant, &holders)
        };
        let mut best = (margin_with(&nothing), nothing);
        for copies in 1..=usize::from(self.tolerance) + 1 {
            if best.0 >= Some(self.tolerance) {
                break;
            }
            let adopted = share_out(orphans, copies, seated, has_room);
            let margin = margin_with(&adopted);
            if margin > best.0 {
                best = (margin, adopted);
            }
        }
        best.1
    }
}

/// Brings each orphan up to `copies` holders, by rendezvous hashing with bounded loads: an orphan always prefers the
/// same members, and passes over only those a quarter above the average. So a small change moves few fragments.
fn share_out(orphans: FragmentSet, copies: usize, seated: &[FragmentSet], has_room: &[bool]) -> Vec<FragmentSet> {
    let lacking = |orphan| copies.saturating_sub(seated.iter().filter(|held| held.contains(orphan)).count());
    // A member is known by what it holds, so that its lot does not change with its place in the list.
    let willing = seated.iter().zip(has_room).enumerate().filter(|(_, (_, has_room))| **has_room);
    let willing: Vec<(usize, u64)> = willing.map(|(member, (held, _))| (member, name_of(held))).collect();
    let fair_load = (5 * orphans.iter().map(lacking).sum::<usize>()).div_ceil(4 * willing.len().max(1));

    let mut adopted = vec![FragmentSet::new(); seated.len()];
    for orphan in orphans.iter() {
        let mut queue: Vec<_> = willing.iter().filter(|(member, _)| !seated[*member].contains(orphan)).collect();
        queue.sort_by_key(|&&(member, name)| {
            ((adopted[member].len() + 1).saturating_sub(fair_load), dice::scramble(name ^ u64::from(orphan.0)))
        });
        for &(member, _) in queue.into_iter().take(lacking(orphan)) {
            adopted[member].insert(orphan);
        }
    }
    adopted
}

fn name_of(held: &FragmentSet) -> u64 {
    let [a, b, c, d, e, f, g, h, ..] = Digest::of("gcblock adopter 1", held).0;
    u64::from_le_bytes([a, b, c, d, e, f, g, h])
}
