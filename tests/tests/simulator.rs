//! A quick, fixed set of simulated runs. `cargo run --release --example simulate` runs any other.

#![cfg(test)]

use gcblock_tests::sim::{Promise, Sabotage, simulate};

#[test]
fn storms_break_no_promise() {
    for seed in 0..40 {
        assert_eq!(simulate(seed, None, None).broken, None, "seed {seed}");
    }
}

#[test]
fn a_seed_replays_its_run() {
    let run = simulate(1, None, None);
    assert_eq!(run, simulate(1, None, None));
    assert_ne!(run.trace, simulate(2, None, None).trace);
}

#[track_caller]
fn assert_caught(sabotage: Sabotage, members: usize, seed: u64, promise: Promise) {
    assert_eq!(simulate(seed, Some(members), None).broken, None);
    let seeds =
        (seed..seed + 200).filter_map(|seed| simulate(seed, Some(members), Some(sabotage)).broken.map(|it| (seed, it)));
    let caught = seeds.into_iter().find(|(_, (broken, _))| *broken == promise);
    println!("{sabotage:?}: {caught:?}");
    assert!(caught.is_some());
}

#[test]
fn pruning_on_a_thin_margin_is_caught() {
    assert_caught(Sabotage::ThinMargin, 7, 0, Promise::PrunesByRuleOne);
}

#[test]
fn deleting_old_fragments_first_is_caught() {
    assert_caught(Sabotage::OldBeforeNew, 5, 0, Promise::NothingLost);
}

#[test]
fn votes_that_a_crash_forgets_are_caught() {
    assert_caught(Sabotage::UnsyncedVotes, 4, 0, Promise::NoHonestBan);
}

#[test]
fn signing_unproven_slices_is_caught() {
    assert_caught(Sabotage::UnprovenSlices, 4, 0, Promise::NoHonestBan);
}
