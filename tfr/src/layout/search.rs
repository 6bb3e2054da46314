//! Exact searches for a fatal loss: over sets of holders, and over sets of fragments.

use crate::FragmentSet;

/// Whether `enough` holds for what is left after every loss of `losses` holders. It must hold for supersets too.
pub(crate) fn every_loss(holders: &[FragmentSet], losses: usize, enough: impl Fn(FragmentSet) -> bool) -> bool {
    let mut from = vec![FragmentSet::new(); holders.len() + 1];
    for (index, &held) in holders.iter().enumerate().rev() {
        from[index] = from[index + 1].union(held);
    }
    losses <= holders.len() && descend(holders, &from, FragmentSet::new(), losses, &enough)
}

/// `from[i]` is the union of `holders[i..]`, and `kept` that of the survivors before them.
fn descend(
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
        let survived = descend(&holders[lost + 1..], &from[lost + 1..], kept, losses - 1, enough);
        kept = kept.union(holders[lost]);
        survived
    })
}

/// True only if no `losses` holders have all the copies of more than `slack` fragments. Gives up after `steps`.
/// With little slack this is far shorter than trying every loss. There must be at most 256 holders.
pub(super) fn loses_at_most(copies: &[Vec<usize>], losses: usize, slack: usize, mut steps: u64) -> bool {
    let keepers: Vec<Holders> = copies.iter().map(|keepers| Holders::of(keepers.iter().copied())).collect();
    stays_within(&keepers, Holders::new(), losses, slack, &mut steps)
}

/// The bitmap serves for the indices of holders too.
type Holders = FragmentSet;

/// With `lost` gone, tries each of the fragments kept by `keepers` as the next to go.
fn stays_within(keepers: &[Holders], lost: Holders, losses: usize, slack: usize, steps: &mut u64) -> bool {
    let Some(left) = steps.checked_sub(keepers.len() as u64 + 8) else { return false };
    *steps = left;
    let (gone, in_reach): (Vec<Holders>, Vec<Holders>) = keepers
        .iter()
        .filter(|keepers| keepers.union(lost).len() <= losses)
        .partition(|keepers| keepers.is_subset(lost));
    slack.checked_sub(gone.len()).is_some_and(|slack| {
        (0..in_reach.len().saturating_sub(slack))
            .all(|next| stays_within(&in_reach[next..], lost.union(in_reach[next]), losses, slack, steps))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dice::Dice;
    use crate::layout::proof::holders_by_fragment;

    #[test]
    fn both_searches_agree() {
        let mut dice = Dice::new(1);
        for _ in 0..300 {
            let holders: Vec<_> = (0..9).map(|_| FragmentSet::of(dice.pick(4, 0..16))).collect();
            let mut copies = holders_by_fragment(&holders);
            copies.retain(|keepers| !keepers.is_empty());
            for (losses, slack) in (1..9).flat_map(|losses| (0..12).map(move |slack| (losses, slack))) {
                let by_holders = every_loss(&holders, losses, |left| left.len() + slack >= copies.len());
                assert_eq!(loses_at_most(&copies, losses, slack, u64::MAX), by_holders);
                assert!(by_holders || !loses_at_most(&copies, losses, slack, 100));
            }
        }
    }
}
