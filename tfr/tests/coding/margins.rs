//! Margins, checks and adoptions, beside trying every loss.

use gcblock_tfr::{Code, FragmentSet, Layout, LayoutError, Scheme, Variant};
use rand::RngExt as _;

use crate::{level, mutated, planned, seeded, set, some_of, true_margin, union};

/// A layout as a peer could send it.
fn claimed(scheme: Scheme, code: &Code, tolerance: u16, table: &[FragmentSet]) -> Layout {
    postcard::from_bytes(&postcard::to_stdvec(&(scheme, code, tolerance, vec![table])).unwrap()).unwrap()
}

#[test]
fn the_margin_of_any_few_holders_is_exact_or_under_lrc_never_too_high() {
    let mut rng = seeded(1);
    for layout in Scheme::ALL.iter().flat_map(|&scheme| [4, 7].map(|seats| planned(scheme, seats))) {
        for _ in 0..150 {
            let count = rng.random_range(1..11);
            let mut holders = some_of(&mut rng, count, [level(&layout, 0, 0), level(&layout, 1, 0)].concat());
            for held in holders.iter_mut().take(rng.random_range(0..4)) {
                let other = set(some_of(&mut rng, 3, 0..layout.code().fragments() + 1));
                *held = if rng.random() { held.union(other) } else { held.difference(other) };
            }
            let (margin, truth) = (layout.margin(Variant(0), &holders), true_margin(&layout, &holders));
            assert!(margin == truth || (layout.scheme() == Scheme::Lrc && margin.is_some() && margin < truth));
        }
    }
}

#[test]
fn full_levels_multiply_the_margin_and_each_vacancy_costs_at_most_one() {
    for (&scheme, seats) in Scheme::ALL.iter().flat_map(|scheme| [5, 22, 40].map(|seats| (scheme, seats))) {
        let layout = planned(scheme, seats);
        let (tolerance, variant) = (layout.tolerance(), layout.variants() - 1);
        let table = level(&layout, 0, variant);
        for vacant in 0..=tolerance {
            let margin = layout.margin(Variant(variant), &table[vacant.into()..]);
            assert!(margin >= Some(tolerance - vacant), "{scheme} {seats} less {vacant}: {margin:?}");
        }
        let margin = layout.margin(Variant(variant), &table.repeat(3));
        assert!(margin >= Some(3 * tolerance + 2), "{scheme} {seats} thrice: {margin:?}");
    }
}

#[test]
fn a_check_accepts_a_random_table_exactly_up_to_its_true_tolerance() {
    let mut rng = seeded(2);
    for _ in 0..400 {
        let (seats, fragments) = (rng.random_range(2..12), rng.random_range(4..30));
        let k = rng.random_range(1..=fragments);
        let code = Code::reed_solomon(k, fragments - k).unwrap();
        let per_seat = rng.random_range(1..9);
        let table: Vec<_> = (0..seats).map(|_| set(some_of(&mut rng, per_seat, 0..fragments))).collect();
        let truth = true_margin(&claimed(Scheme::Tfr, &code, 0, &table), &table);
        for claim in 0..=seats {
            assert_eq!(claimed(Scheme::Tfr, &code, claim, &table).check().is_ok(), Some(claim) <= truth);
        }
    }
}

/// Too large to try every loss, but the worst is known: half from each side.
#[test]
fn a_large_bipartite_table_is_proven_exactly() {
    let seat = |at: u16| if at < 16 { set(at * 16..at * 16 + 16) } else { set((at - 16..256).step_by(16)) };
    let table: Vec<_> = (0..32).map(seat).collect();
    let check = |parity| claimed(Scheme::Tfr, &Code::reed_solomon(256 - parity, parity).unwrap(), 10, &table).check();
    assert_eq!((check(25), check(24)), (Ok(()), Err(LayoutError::Unproven(10))));
}

#[test]
fn a_damaged_layout_fails_its_check_or_keeps_its_promise() {
    let mut rng = seeded(3);
    for &scheme in Scheme::ALL {
        let stored = postcard::to_stdvec(&planned(scheme, 6)).unwrap();
        for _ in 0..2000 {
            let Ok(layout) = postcard::from_bytes::<Layout>(&mutated(&mut rng, &stored)) else { continue };
            for variant in (0..layout.variants()).filter(|_| layout.check().is_ok()) {
                assert!(true_margin(&layout, &level(&layout, 0, variant)) >= Some(layout.tolerance()));
            }
        }
    }
    let code = Code::reed_solomon(1, 1).unwrap();
    assert_eq!(claimed(Scheme::Tfr, &code, 0, &[]).check(), Err(LayoutError::Shape));
    assert_eq!(claimed(Scheme::Tfr, &code, 0, &[set([2])]).check(), Err(LayoutError::Seat));
    assert_eq!(claimed(Scheme::Rs, &code, 0, &[set([1])]).check(), Err(LayoutError::Scheme(Scheme::Rs)));
}

#[test]
fn adoption_brings_the_margin_back_and_shares_the_load() {
    for (&scheme, seats) in Scheme::ALL.iter().flat_map(|scheme| [4, 7, 22, 40].map(|seats| (scheme, seats))) {
        let layout = planned(scheme, seats);
        let table = level(&layout, 0, 0);
        assert!(union(layout.adoptions(Variant(0), &table, &vec![true; table.len()])).is_empty());
        for vacant in 1..=layout.tolerance().min(2).into() {
            let seated = &table[vacant..];
            let adopted = layout.adoptions(Variant(0), seated, &vec![true; seated.len()]);
            let holders: Vec<_> = seated.iter().zip(&adopted).map(|(held, &extra)| held.union(extra)).collect();
            if usize::from(layout.tolerance()) < seated.len() {
                assert!(
                    layout.margin(Variant(0), &holders) >= Some(layout.tolerance()),
                    "{scheme} {seats} less {vacant}"
                );
            }
            assert!(union(adopted.iter().copied()).is_subset(union(table[..vacant].iter().copied())));
            let loads = || adopted.iter().map(|extra| extra.len());
            assert!(
                loads().max().unwrap() <= (5 * loads().sum::<usize>()).div_ceil(4 * seated.len()) + 1,
                "{adopted:?}"
            );
        }
    }
}

#[test]
fn adoption_skips_members_without_room_and_ignores_their_order() {
    let layout = planned(Scheme::Tfr, 10);
    let mut seated = level(&layout, 0, 0).split_off(1);
    let mut has_room: Vec<bool> = (0..9).map(|member| member != 2).collect();
    let adopted = layout.adoptions(Variant(0), &seated, &has_room);
    assert!(adopted[2].is_empty());
    assert_eq!(
        adopted.iter().map(|extra| extra.len()).sum::<usize>(),
        seated[0].len() * usize::from(layout.tolerance())
    );
    seated.reverse();
    has_room.reverse();
    assert!(layout.adoptions(Variant(0), &seated, &has_room).iter().rev().eq(&adopted));
}

#[test]
fn one_member_running_out_of_room_moves_few_adoptions() {
    let layout = planned(Scheme::Tfr, 22);
    let seated = level(&layout, 0, 0).split_off(1);
    let before = layout.adoptions(Variant(0), &seated, &[true; 21]);
    let moved = |full: usize| {
        let after = layout.adoptions(Variant(0), &seated, &std::array::from_fn::<_, 21, _>(|member| member != full));
        after.iter().zip(&before).map(|(after, &before)| after.difference(before).len()).sum::<usize>()
    };
    // Each member's own adoptions have to move, which makes `all` in sum.
    let (moved, all) = ((0..21).map(moved).sum::<usize>(), before.iter().map(|extra| extra.len()).sum::<usize>());
    assert!(moved <= 3 * all, "{moved} moves where {all} are needed");
}
