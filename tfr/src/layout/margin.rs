//! How many more of the actual holders can be lost.

use super::Layout;
use super::proof::{self, Effort};
use crate::{FragmentSet, Variant};

impl Layout {
    /// How many of `holders`, whichever they are, can be lost with the segment still decodable; `None` if it is not
    /// decodable now. It is never too high, and under Reed-Solomon it is exact for up to 20 holders. With every
    /// seat held it is at least the tolerance. A holder may be a member or a whole failure domain.
    pub fn margin(&self, variant: Variant, holders: &[FragmentSet]) -> Option<u16> {
        let all = self.code.all();
        let mut holders: Vec<_> =
            holders.iter().map(|held| held.intersection(all)).filter(|held| !held.is_empty()).collect();
        // The bounds break ties by order, and the answer must not depend on the caller's.
        holders.sort_unstable();
        if !self.code.decodable(FragmentSet::union_of(&holders)) {
            return None;
        }
        let limit = (holders.len() - 1).min(u16::MAX.into());
        let copies = proof::holders_by_fragment(&holders);
        let by_seats = |losses| self.survives_by_seats(variant, &holders, &copies, losses);
        let tolerance = usize::from(self.tolerance);
        let known = if tolerance <= limit && by_seats(tolerance) { tolerance } else { 0 };
        let known = proof::highest(known, limit, by_seats);

        // Mostly the seats have said all there is, so one failed proof ends the search.
        let by_fragments = |losses| proof::survives(&self.code, &holders, losses, Effort::QUICK);
        let more = known < limit && by_fragments(known + 1);
        Some(if more { proof::highest(known + 1, limit, by_fragments) } else { known } as u16)
    }

    /// Leans on the checked tolerance: the data survives if all but that many seats still have all their fragments.
    fn survives_by_seats(
        &self,
        variant: Variant,
        holders: &[FragmentSet],
        copies: &[Vec<usize>],
        losses: usize,
    ) -> bool {
        let safe = FragmentSet::of((0..copies.len()).filter(|&fragment| copies[fragment].len() > losses));
        let keepers = |at_risk: FragmentSet| {
            let candidates = at_risk.indices().next().and_then(|fragment| copies.get(fragment)).into_iter().flatten();
            candidates.copied().filter(|&holder| at_risk.is_subset(holders[holder])).collect()
        };
        let table = self.table(variant);
        let at_risk = table.iter().map(|seat| seat.difference(safe)).filter(|at_risk| !at_risk.is_empty());
        let keepers: Vec<Vec<usize>> = at_risk.map(keepers).collect();
        !table.is_empty()
            && (proof::weight_bound(&keepers, holders.len(), losses) <= usize::from(self.tolerance)
                || (losses <= usize::from(self.tolerance) && each_has_its_own(table, holders)))
    }
}

/// Whether every seat has a holder to itself. Small seats that lie within larger ones can hide this from the weights.
fn each_has_its_own(table: &[FragmentSet], holders: &[FragmentSet]) -> bool {
    let able = |seat: &FragmentSet| (0..holders.len()).filter(|&holder| seat.is_subset(holders[holder])).collect();
    let choices: Vec<Vec<usize>> = table.iter().map(able).collect();
    proof::matching(&choices, holders.len()).iter().flatten().count() == table.len()
}
