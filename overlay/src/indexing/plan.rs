//! What to make next, and whose word to take for a run, as pure functions.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use grouping::MemberId;
use tfr::Heights;
use tfr::index::{IndexKind, MAX_FOOTER_LEN};

use crate::index::{Coverage, Provenance, Run};
use crate::wire::RunOffer;

/// A closed tile, and the smaller runs that fill it.
pub(super) fn next_merge(coverage: &Coverage, kind: IndexKind) -> Option<(Heights, Vec<Arc<Run>>)> {
    let runs: Vec<_> = coverage.runs(kind).cloned().collect();
    let parent = |run: &Arc<Run>| coverage.tiling.parent(run.head().heights);
    runs.chunk_by(|lower, upper| parent(lower) == parent(upper)).find_map(|children| {
        let tile = parent(&children[0]).filter(|&tile| coverage.tiling.is_closed(tile, coverage.tip.height))?;
        let is_full = children.iter().map(|run| run.head().heights.count()).sum::<u64>() == tile.count();
        is_full.then(|| (tile, children.to_vec()))
    })
}

/// The lowest of the smallest tiles that lies both in one of `gaps` and in one of `available`.
pub(super) fn next_leaf(coverage: &Coverage, gaps: &[Heights], available: &[Heights]) -> Option<Heights> {
    let both = gaps.iter().flat_map(|gap| available.iter().filter_map(|heights| gap.overlap(*heights)));
    both.filter_map(|within| coverage.first_leaf_from(within, within.first())).min()
}

/// The highest such tile.
pub(super) fn last_leaf(coverage: &Coverage, gaps: &[Heights], available: &[Heights]) -> Option<Heights> {
    let both = gaps.iter().flat_map(|gap| available.iter().filter_map(|heights| gap.overlap(*heights)));
    let last_in = |within: Heights| {
        Some(coverage.tiling.leaf_at(within.last())).filter(|&leaf| within.overlap(leaf) == Some(leaf))
    };
    both.filter_map(last_in).max()
}

/// A run that enough voters have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Witnessed {
    pub(super) offer: RunOffer,
    pub(super) holders: Vec<MemberId>,
    pub(super) provenance: Provenance,
}

/// `None` if the word of so many `witnesses` is not enough. Among `proof` voters one is honest, and the operator may
/// have `chosen` another number.
pub(super) fn provenance_of(
    witnesses: usize,
    is_contradicted: bool,
    proof: usize,
    chosen: Option<u16>,
) -> Option<Provenance> {
    if witnesses < chosen.map_or(proof, usize::from) {
        return None;
    }
    // Honest members agree. Where members differ, one lies, and a word taken on trust may be that one's.
    if witnesses >= proof { Some(Provenance::Proven) } else { (!is_contradicted).then_some(Provenance::Trusted) }
}

/// The runs that may be copied, the largest first.
pub(super) fn witnessed(answers: Vec<(MemberId, Vec<RunOffer>)>, proof: usize, chosen: Option<u16>) -> Vec<Witnessed> {
    let mut holders = BTreeMap::<RunOffer, BTreeSet<MemberId>>::new();
    for (member, offers) in answers {
        for offer in offers.into_iter().filter(|offer| offer.footer_len as usize <= MAX_FOOTER_LEN) {
            holders.entry(offer).or_default().insert(member);
        }
    }
    let versions_of = |offer: &RunOffer| {
        let block_range = |it: &RunOffer| (it.head.kind, it.head.heights, it.head.last_hash);
        holders.keys().filter(|other| block_range(other) == block_range(offer)).count()
    };
    let judge = |(offer, members): (&RunOffer, &BTreeSet<MemberId>)| {
        let provenance = provenance_of(members.len(), versions_of(offer) > 1, proof, chosen)?;
        Some(Witnessed { offer: *offer, holders: members.iter().copied().collect(), provenance })
    };
    let mut runs: Vec<_> = holders.iter().filter_map(judge).collect();
    runs.sort_by_key(|run| (run.provenance, Reverse(run.offer.head.heights.count())));
    runs
}

/// Whether `offer` is a tile of the node's chain, by its heights, and would close some of the index's gaps.
pub(super) fn is_of_use(coverage: &Coverage, gaps: &[Heights], offer: &RunOffer) -> bool {
    let heights = offer.head.heights;
    heights.last() <= coverage.tip.height
        && coverage.tiling.form_of(offer.head.kind, heights) == Some(offer.head.form)
        && gaps.iter().any(|gap| gap.overlap(heights).is_some())
}

#[cfg(test)]
mod tests {
    use grouping::SecretKey;
    use tfr::index::{Form, RunHead};
    use tfr::{BlockHash, Digest, Height};

    use super::*;

    fn offer(version: u8) -> RunOffer {
        let (heights, hash) = (Heights::new(Height(0), Height(3)).unwrap(), BlockHash::default());
        let (kind, form) = (IndexKind::Transactions, Form::Long);
        let head = RunHead { kind, form, heights, parent_hash: hash, last_hash: hash, postings: 4 };
        RunOffer { head, digest: Digest([version; 32]), footer_len: 200 }
    }

    /// Each member offers these versions of one run.
    fn copied(members: &[&[u8]], chosen: Option<u16>) -> Vec<(u8, Provenance)> {
        let answer = |(seed, versions): (u8, &&[u8])| {
            (SecretKey::from_seed([seed; 32]).id(), versions.iter().copied().map(offer).collect())
        };
        let runs = witnessed((0..).zip(members).map(answer).collect(), 2, chosen);
        runs.into_iter().map(|run| (run.offer.digest.0[0], run.provenance)).collect()
    }

    #[test]
    fn a_run_needs_enough_members_however_often_one_offers_it() {
        assert_eq!(copied(&[&[9, 9, 9], &[1]], None), []);
        assert_eq!(copied(&[&[9], &[1], &[1]], None), [(1, Provenance::Proven)]);
        assert_eq!(copied(&[&[1], &[1]], Some(3)), []);
    }

    #[test]
    fn fewer_members_are_trusted_only_by_choice_and_while_nobody_contradicts_them() {
        assert_eq!(copied(&[&[1], &[]], None), []);
        assert_eq!(copied(&[&[1], &[]], Some(1)), [(1, Provenance::Trusted)]);
        assert_eq!(copied(&[&[1], &[9]], Some(1)), []);
        assert_eq!(copied(&[&[9], &[1], &[1]], Some(1)), [(1, Provenance::Proven)]);
    }
}
