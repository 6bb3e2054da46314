//! Proves that a segment survives the loss of any so many holders.
//!
//! The exact question is NP-hard, so there are several proofs, and any one suffices. Three are quick bounds: weights,
//! a matching and eigenvalues. Two are exact searches, tried while they stay small. All use integers only.

use super::{search, spectral};
use crate::{Code, FragmentSet, MAX_FRAGMENTS};

/// How long a proof may take.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    /// The most steps of an exact search.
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
    let Some(local) = code.local() else { return keeps(holders, code.data_fragments().into(), losses, effort) };

    // Any r of the r + 1 words give the data. Beyond that, each case may cost an elimination.
    let word_survives = |&word: &FragmentSet| {
        let holders: Vec<_> = holders.iter().map(|held| held.intersection(word)).collect();
        keeps(&holders, local.k.into(), losses, Effort { cases: 0, spectral_holders: 0 })
    };
    local.words().filter(word_survives).count() >= usize::from(local.r)
        || (binomial(holders.len(), losses) <= effort.cases / u64::from(code.fragments()).pow(2) * 4
            && search::every_loss(holders, losses, |left| code.decodable(left)))
}

/// True only if `needed` distinct fragments are left after losing any `losses` of `holders`.
fn keeps(holders: &[FragmentSet], needed: usize, losses: usize, effort: Effort) -> bool {
    let Some(slack) = FragmentSet::union_of(holders).len().checked_sub(needed) else { return false };
    let mut copies = holders_by_fragment(holders);
    // Holders that each stand for a fragment of their own take at most one with them.
    if needed + losses <= holders.len() && matching(&copies, holders.len()).iter().flatten().count() >= needed + losses
    {
        return true;
    }
    copies.retain(|copies| (1..=losses).contains(&copies.len()));
    if weight_bound(&copies, holders.len(), losses) <= slack
        || (holders.len() <= effort.spectral_holders && spectral::loses_at_most(&copies, holders.len(), losses, slack))
    {
        true
    } else if binomial(holders.len(), losses) <= effort.cases {
        search::every_loss(holders, losses, |left| left.len() >= needed)
    } else {
        holders.len() <= MAX_FRAGMENTS.into() && search::loses_at_most(&copies, losses, slack, effort.cases / 2)
    }
}

/// Pairs as many items as possible with one of their choices each, no choice twice, favouring earlier items.
/// Gives the item for each of the `places` that can be chosen.
pub(crate) fn matching(choices: &[Vec<usize>], places: usize) -> Vec<Option<usize>> {
    fn place(item: usize, choices: &[Vec<usize>], taken: &mut [Option<usize>], tried: &mut [bool]) -> bool {
        let free = choices[item].iter().find(|&&choice| taken[choice].is_none());
        let found = free.or_else(|| {
            choices[item].iter().find(|&&choice| {
                !std::mem::replace(&mut tried[choice], true)
                    && taken[choice].is_some_and(|other| place(other, choices, taken, tried))
            })
        });
        found.map(|&choice| taken[choice] = Some(item)).is_some()
    }
    let mut taken = vec![None; places];
    for item in 0..choices.len() {
        place(item, choices, &mut taken, &mut vec![false; places]);
    }
    taken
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
