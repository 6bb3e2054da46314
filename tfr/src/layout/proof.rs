//! Proves that a segment survives the loss of any so many holders.
//!
//! The exact question is NP-hard, so there are three proofs, and any one suffices: spreading each fragment's weight over
//! its holders, a bound from eigenvalues, and trying every loss. All use integers only.

use super::spectral;
use crate::{Code, FragmentSet};

/// How long a proof may take.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    /// The most losses to try one by one.
    pub(crate) cases: u64,
    /// The most holders for the eigenvalue bound, whose time is cubic in them.
    pub(crate) spectral_holders: usize,
}

impl Effort {
    /// About a millisecond.
    pub(crate) const QUICK: Self = Self { cases: 200_000, spectral_holders: 64 };

    /// What [`Layout::check`](super::Layout::check) spends on each of `tables` tables. Members must agree on which
    /// layouts are valid, so this is part of the format.
    pub(crate) fn to_check(tables: usize) -> Self {
        Self { cases: 4_000_000 / tables as u64, spectral_holders: if tables == 1 { 256 } else { 64 } }
    }
}

/// True only if the data can be decoded after losing any `losses` of `holders`, which hold only the code's fragments.
pub(crate) fn survives(code: &Code, holders: &[FragmentSet], losses: usize, effort: Effort) -> bool {
    let held = FragmentSet::union_of(holders);
    if losses >= holders.len() || !code.decodable(held) {
        return false;
    }
    let slack = held.len() - usize::from(code.data_fragments());
    let mut copies = holders_by_fragment(holders);
    copies.retain(|copies| (1..=losses).contains(&copies.len()));
    weight_bound(&copies, holders.len(), losses) <= slack
        || (holders.len() <= effort.spectral_holders && spectral::loses_at_most(&copies, holders.len(), losses, slack))
        || (binomial(holders.len(), losses) <= effort.cases && every_loss(holders, losses, |left| code.decodable(left)))
}

/// For each fragment number, the indices of its holders.
pub(crate) fn holders_by_fragment(holders: &[FragmentSet]) -> Vec<Vec<usize>> {
    let mut copies = vec![Vec::new(); FragmentSet::union_of(holders).indices().last().map_or(0, |last| last + 1)];
    for (holder, held) in holders.iter().enumerate() {
        held.indices().for_each(|fragment| copies[fragment].push(holder));
    }
    copies
}

/// An upper bound on the items that lose all their keepers when `losses` of `holders` go.
///
/// Each item spreads one unit of weight over its keepers. A lost item has all its weight on lost holders, so the
/// heaviest holders bound the loss. Any spreading is sound; the more level it is, the tighter the bound.
pub(crate) fn weight_bound(keepers: &[Vec<usize>], holders: usize, losses: usize) -> usize {
    const UNIT: u64 = 1 << 32;
    let at_risk = || keepers.iter().filter(|keepers| (1..=losses).contains(&keepers.len()));
    let heaviest = |mut weights: Vec<u64>| {
        weights.sort_unstable();
        (weights.iter().rev().take(losses).sum::<u64>() / UNIT) as usize
    };

    let mut even = vec![0; holders];
    for keepers in at_risk() {
        keepers.iter().for_each(|&keeper| even[keeper] += UNIT.div_ceil(keepers.len() as u64));
    }

    // Items with the least choice go first, and each fills up its lightest keepers like water.
    let mut level = vec![0; holders];
    let mut items: Vec<&Vec<usize>> = at_risk().collect();
    items.sort_by_key(|keepers| keepers.len());
    for keepers in items {
        let mut weights: Vec<u64> = keepers.iter().map(|&keeper| level[keeper]).collect();
        weights.sort_unstable();
        let surfaces = weights.iter().zip(1..).scan(UNIT, |total, (weight, count)| {
            *total += weight;
            Some(total.div_ceil(count))
        });
        let surface = surfaces.min().unwrap_or(0);
        keepers.iter().for_each(|&keeper| level[keeper] = level[keeper].max(surface));
    }

    heaviest(even).min(heaviest(level)) + keepers.iter().filter(|keepers| keepers.is_empty()).count()
}

/// Whether `enough` holds for what is left after every loss of `losses` holders. It must hold for supersets too.
pub(crate) fn every_loss(holders: &[FragmentSet], losses: usize, enough: impl Fn(FragmentSet) -> bool) -> bool {
    let mut from = vec![FragmentSet::new(); holders.len() + 1];
    for (index, &held) in holders.iter().enumerate().rev() {
        from[index] = from[index + 1].union(held);
    }
    losses <= holders.len() && search(holders, &from, FragmentSet::new(), losses, &enough)
}

/// `from[i]` is the union of `holders[i..]`, and `kept` that of the survivors before them.
fn search(
    holders: &[FragmentSet],
    from: &[FragmentSet],
    mut kept: FragmentSet,
    losses: usize,
    enough: &impl Fn(FragmentSet) -> bool,
) -> bool {
    if losses == 0 {
        return enough(kept.union(from[0]));
    }
    if losses == holders.len() {
        return enough(kept);
    }
    (0..=holders.len() - losses).all(|lost| {
        let survived = search(&holders[lost + 1..], &from[lost + 1..], kept, losses - 1, enough);
        kept = kept.union(holders[lost]);
        survived
    })
}

/// The ways to choose `chosen` of `total`, or `u64::MAX` if that is near.
pub(crate) fn binomial(total: usize, chosen: usize) -> u64 {
    let Some(rest) = total.checked_sub(chosen) else { return 0 };
    let step = |ways: u64, taken: usize| Some(ways.checked_mul((total - taken) as u64)? / (taken as u64 + 1));
    (0..chosen.min(rest)).try_fold(1, step).unwrap_or(u64::MAX)
}

/// The highest number from `known` to `limit` for which `holds` was found true; it is taken to hold for `known`.
pub(crate) fn highest(known: usize, limit: usize, mut holds: impl FnMut(usize) -> bool) -> usize {
    let (mut low, mut high) = (known, limit);
    while low < high {
        let middle = (low + high).div_ceil(2);
        if holds(middle) {
            low = middle;
        } else {
            high = middle - 1;
        }
    }
    low
}
