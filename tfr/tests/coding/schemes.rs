//! The planner meets the published figures, and every layout keeps its tolerance.

use gcblock_tfr::*;
use rand::RngExt as _;

use crate::{after_each_loss, level, planned, seeded, some_of, true_margin, union};

fn asking(scheme: Scheme, seats: u16, change: impl FnOnce(&mut PlanRequest)) -> PlanRequest {
    let mut request = PlanRequest::new(scheme, seats, None);
    change(&mut request);
    request
}

#[test]
fn every_small_layout_survives_every_loss_within_its_tolerance() {
    for (&scheme, seats) in Scheme::ALL.iter().flat_map(|scheme| (2..=11).map(move |seats| (scheme, seats))) {
        for tolerate in 1..if scheme == Scheme::Bft { u16::div_ceil(seats, 2) } else { seats } {
            let layout = plan(&PlanRequest::new(scheme, seats, Some(tolerate))).unwrap();
            assert_eq!((layout.check(), layout.seats()), (Ok(()), seats), "{layout:?}");
            assert!(layout.tolerance() >= tolerate);
            for table in (0..layout.variants()).map(|variant| level(&layout, 0, variant)) {
                assert!(after_each_loss(&table, layout.tolerance().into()).all(|left| layout.code().decodable(left)));
                assert!(layout.margin(Variant(0), &level(&layout, 0, 0)) >= Some(layout.tolerance()));
            }
        }
    }
}

#[test]
fn large_layouts_pass_their_check_and_survive_a_search_for_the_worst_loss() {
    let mut rng = seeded(1);
    for (&scheme, seats) in Scheme::ALL.iter().flat_map(|scheme| [25, 47, 64].map(|seats| (scheme, seats))) {
        let layout = planned(scheme, seats);
        layout.check().unwrap();
        let mut table = some_of(&mut rng, seats.into(), level(&layout, 0, 0));
        let lost = usize::from(layout.tolerance());
        let mut least = layout.code().all();
        for _ in 0..5000 {
            let (a, b) = (rng.random_range(0..lost), rng.random_range(lost..table.len()));
            table.swap(a, b);
            match union(table[lost..].iter().copied()) {
                left if left.len() <= least.len() => least = left,
                _ => table.swap(a, b),
            }
        }
        assert!(layout.code().decodable(least));
    }
}

#[test]
fn tfr_stores_no_more_than_the_best_tables_of_degree_up_to_eight() {
    let known = [(4, 1, 2, 4), (7, 2, 6, 20), (10, 3, 4, 18), (13, 4, 8, 46), (16, 5, 6, 42), (22, 7, 8, 75)];
    for (seats, tolerance, d, k) in known {
        let layout = planned(Scheme::Tfr, seats);
        assert!(layout.share() <= f64::from(d) / f64::from(k), "{seats} seats store {}", layout.share());
        assert_eq!(layout.tolerance(), tolerance);
        assert!(after_each_loss(&level(&layout, 0, 0), tolerance.into()).all(|left| layout.code().decodable(left)));
        let repair = layout.repair().unwrap();
        assert!(repair.by_copying && repair.traffic == layout.share());
    }
}

fn explicit(seats: u16, k: u16, parity: u16, per_seat: u16, copies: u16) -> Result<Layout, PlanError> {
    plan(&asking(Scheme::Tfr, seats, |request| {
        (request.data_fragments, request.parity) = (Some(k), Some(parity));
        (request.per_seat, request.copies) = (Some(per_seat), Some(copies));
    }))
}

#[test]
fn explicit_codes_get_regular_tables() {
    let layout = explicit(22, 20, 2, 3, 3).unwrap();
    assert_eq!((layout.share(), layout.tolerance(), layout.check()), (0.15, 5, Ok(())));
    for (seats, k, parity, d, rho) in
        [(6, 6, 3, 3, 2), (7, 5, 2, 3, 3), (10, 12, 3, 6, 4), (5, 2, 1, 3, 5), (9, 2, 1, 1, 3)]
    {
        let layout = explicit(seats, k, parity, d, rho).unwrap();
        let table = level(&layout, 0, 0);
        assert!(table.iter().all(|held| held.len() == usize::from(d)));
        assert!(
            layout
                .code()
                .all()
                .iter()
                .all(|at| table.iter().filter(|held| held.contains(at)).count() == usize::from(rho))
        );
        assert_eq!(true_margin(&layout, &table), Some(layout.tolerance()));
    }
}

#[test]
fn impossible_requests_name_their_cause() {
    let refusal = |request: PlanRequest| plan(&request).unwrap_err().to_string();
    assert_eq!(refusal(PlanRequest::new(Scheme::Tfr, 0, None)), "--seats must be from 2 to 256 here, not 0");
    assert_eq!(refusal(PlanRequest::new(Scheme::Rs, 5, Some(5))), "--tolerate must be from 1 to 4 here, not 5");
    assert_eq!(refusal(PlanRequest::new(Scheme::Bft, 6, Some(3))), "--tolerate must be from 1 to 2 here, not 3");
    assert!(refusal(asking(Scheme::Rs, 5, |request| request.locality = Some(2))).contains("no option --locality"));
    assert!(refusal(asking(Scheme::Lea, 5, |request| request.read_rates = vec![0; 5])).contains("read rate"));
    assert!(matches!(explicit(22, 20, 2, 4, 3), Err(PlanError::Unbalanced { .. })));
    assert!(matches!(explicit(4, 4, 0, 1, 1), Err(PlanError::ToleranceMissed { reached: 0, .. })));
}

#[test]
fn any_request_gives_a_checked_layout_or_an_error() {
    let mut rng = seeded(2);
    let mut layouts = 0;
    for &scheme in Scheme::ALL.iter().cycle().take(1500) {
        let mut request = PlanRequest::new(scheme, rng.random_range(0..10), None);
        let PlanRequest { tolerate, data_fragments, parity, per_seat, copies, .. } = &mut request;
        let mut odd = || [None, None, Some(rng.random_range(0..7)), Some(u16::MAX)][rng.random_range(0..25) / 8];
        [*tolerate, *data_fragments, *parity, *per_seat, *copies] = [(); 5].map(|()| odd());
        [request.spare_rows, request.fault_factor, request.locality, request.storage_weight] = [(); 4].map(|()| odd());
        if let Ok(layout) = plan(&request.under(scheme)) {
            assert_eq!(layout.check(), Ok(()), "{request:?}");
            layouts += 1;
        }
    }
    assert!(layouts > 300);
}

#[test]
fn under_rs_each_newcomer_takes_a_spare_row_and_raises_the_margin() {
    let layout = planned(Scheme::Rs, 6);
    let members = [level(&layout, 0, 0), level(&layout, 1, 0)].concat();
    assert_eq!(union(members[..9].iter().copied()), layout.code().all());
    assert_eq!(members[9], members[0]);
    assert_eq!([6, 7, 8, 9].map(|count| layout.margin(Variant(0), &members[..count])), [1, 2, 3, 4].map(Some));
}

#[test]
fn bft_stores_the_papers_bytes_and_moves_its_copies() {
    let request = asking(Scheme::Bft, 40, |request| (request.fault_factor, request.copies) = (Some(4), Some(3)));
    let layout = plan(&request).unwrap();
    assert_eq!(format!("{:.2}", layout.share() * 40.0), "5.45");
    assert_ne!(level(&layout, 0, 0), level(&layout, 0, 1));
    let variants = (0..=255).map(|byte| layout.variant_of(SegmentId(Digest::tagged("", &[byte]))));
    assert_eq!(variants.collect::<std::collections::BTreeSet<_>>().len(), usize::from(layout.variants()));
}

#[test]
fn lrc_repairs_within_the_local_group() {
    let layout = plan(&PlanRequest::new(Scheme::Lrc, 9, Some(3))).unwrap();
    assert_eq!((layout.code().data_fragments(), layout.repair().unwrap().members), (12, 2));
    for layout in [layout, planned(Scheme::Lrc, 7), planned(Scheme::Lrc, 22)] {
        let table = level(&layout, 0, 0);
        assert_eq!(layout.local_groups().concat(), (0..layout.seats()).map(Seat).collect::<Vec<_>>());
        for group in layout.local_groups() {
            let held = union(group.iter().map(|seat| table[usize::from(seat.0)]));
            assert_eq!(union(group.iter().map(|&seat| layout.encoding_part(seat))), held);
            for lost in group.iter().map(|seat| table[usize::from(seat.0)]) {
                assert!(
                    layout.code().recipe(lost, layout.code().all().difference(lost)).unwrap().sources().is_subset(held)
                );
            }
        }
    }
}

/// Two towns: 5 ms within each, and 150 ms between them.
fn two_towns(seats: u16) -> Vec<Vec<u32>> {
    let trip = |a, b| {
        if a == b {
            0
        } else if a % 2 == b % 2 {
            5_000
        } else {
            150_000
        }
    };
    (0..seats).map(|a| (0..seats).map(|b| trip(a, b)).collect()).collect()
}

#[test]
fn lea_gives_each_town_all_the_data_and_stays_near_its_bound() {
    let request = asking(Scheme::Lea, 16, |request| request.round_trips_us = two_towns(16));
    let layout = plan(&request).unwrap();
    assert_eq!(layout.read_latency(&two_towns(16), &[]).unwrap().slowest_ms, 5.0);
    assert!(level(&layout, 0, 0).iter().all(|held| held.len() <= 3));
    let costs = lea_costs(&request).unwrap();
    assert!(costs.bound <= costs.improved + 1e-3 && costs.improved <= costs.rounded, "{costs:?}");
    assert!(costs.improved < costs.bound * 1.1, "{costs:?}");
}

#[test]
fn lea_follows_the_readers_and_the_weight() {
    let stored = |weight, rates: &[u32]| {
        let mut request = asking(Scheme::Lea, 10, |request| request.round_trips_us = two_towns(10));
        (request.storage_weight, request.read_rates) = (Some(weight), rates.to_vec());
        let layout = plan(&request).unwrap();
        let copies: usize = level(&layout, 0, 0).iter().map(|held| held.len()).sum();
        (copies, layout.read_latency(&two_towns(10), rates).unwrap().slowest_ms)
    };
    assert!(stored(99, &[]).0 < stored(50, &[]).0);
    let (copies, slowest_ms) = stored(80, &[1, 0].repeat(5));
    assert!(copies < stored(80, &[]).0 && slowest_ms == 5.0);
}

#[test]
fn under_lea_a_lighter_storage_weight_does_not_slow_reads_once_the_seats_are_full() {
    let mut rng = seeded(7);
    let places: Vec<(f64, f64)> = (0..22).map(|_| (rng.random_range(0.0..2e5), rng.random_range(0.0..1e5))).collect();
    let from = |a: &(f64, f64)| places.iter().map(|b| (a.0 - b.0).hypot(a.1 - b.1) as u32).collect();
    let trips: Vec<Vec<u32>> = places.iter().map(from).collect();
    let [lightest, usual] = [1, 80].map(|weight| {
        let mut request = asking(Scheme::Lea, 22, |request| request.storage_weight = Some(weight));
        request.round_trips_us.clone_from(&trips);
        plan(&request).unwrap().read_latency(&trips, &[]).unwrap().mean_ms
    });
    assert!(lightest <= usual, "{lightest} ms against {usual} ms");
}

#[test]
fn another_size_keeps_what_was_chosen_and_follows_the_defaults_otherwise() {
    let like = |request: PlanRequest, scheme, seats| PlanRequest::like(&plan(&request).unwrap(), scheme, seats);
    let tolerance = |from, chosen, to| like(PlanRequest::new(Scheme::Rs, from, chosen), Scheme::Rs, to).tolerate;
    assert_eq!([tolerance(4, None, 10), tolerance(7, Some(1), 13)], [None, Some(2)]);
    assert_eq!([20, 7, 5, 2].map(|seats| tolerance(10, Some(4), seats)), [8, 3, 2, 1].map(Some));
    assert_eq!(like(PlanRequest::new(Scheme::Rs, 7, Some(5)), Scheme::Bft, 7).tolerate, Some(3));

    let chosen = [
        asking(Scheme::Bft, 7, |request| (request.tolerate, request.copies) = (Some(1), Some(1))),
        asking(Scheme::Lrc, 9, |request| (request.tolerate, request.locality) = (Some(3), Some(4))),
        asking(Scheme::Rs, 7, |request| request.spare_rows = Some(0)),
        asking(Scheme::Tfr, 7, |request| request.tolerate = Some(3)),
    ];
    for request in chosen {
        assert_eq!(like(request.clone(), request.scheme, request.seats), request);
        for (&scheme, seats) in Scheme::ALL.iter().flat_map(|scheme| (3..9).map(move |seats| (scheme, seats))) {
            assert!(plan(&like(request.clone(), scheme, seats)).is_ok(), "{request:?} to {scheme} {seats}");
        }
    }
}

#[test]
fn loss_odds_agree_with_a_count_by_hand() {
    // A ring of 4 survives one loss, and two only if they are opposite: 2 pairs of the 6.
    let (up, down) = (0.9_f64, 0.1_f64);
    let expected = 4.0 * (up * down).powi(2) + 4.0 * up * down.powi(3) + down.powi(4);
    let odds = planned(Scheme::Tfr, 4).loss_odds(up);
    assert!((odds.probability - expected).abs() < 1e-12 && odds.at_most == odds.probability);
    let large = planned(Scheme::Tfr, 40);
    assert!(large.loss_odds(0.9).probability < large.loss_odds(0.9).at_most);
    assert!(large.loss_odds(0.0).probability > 1.0 - 1e-12 && large.loss_odds(1.0).at_most == 0.0);
}
