//! A quick, fixed set of simulated runs. `cargo run --release --example simulate` runs any other.

#![cfg(test)]

use std::collections::BTreeSet;

use gcblock_tests::sim::{Plot, Promise, Sabotage, simulate, simulate_plot};

#[test]
#[ignore = "takes long"]
fn long_run_storms_break_no_promise() {
    let mut happened = BTreeSet::new();
    for seed in 0..40 {
        let run = simulate(seed, None, None);
        assert_eq!(run.broken, None, "seed {seed}");
        happened.extend(run.counts.into_keys());
    }
    // A storm that has stopped doing these would pass for ever.
    for what in [
        "prunings",
        "statuses checked",
        "files checked after healing",
        "nightly outages",
        "suppliers' bytes checked",
        "first archives on slow uplinks",
        "hoarded seals offered",
        "indexes copied",
        "forged runs offered",
        "blocks from Bitcoin peers",
        "newcomers who found the group in the directory",
    ] {
        assert!(happened.contains(what), "there were no {what}");
    }
}

/// These seeds have a liar who offers true runs. Whether it is then asked for a piece of one, or for filters, is left
/// to chance.
#[test]
fn a_liar_that_changes_pieces_of_runs_or_empties_filters_misleads_nobody() {
    let mut unmet = vec!["pieces of runs changed", "filters emptied"];
    let meets_the_last = |seed| {
        let run = simulate(seed, Some(4), None);
        assert_eq!(run.broken, None, "seed {seed}");
        unmet.retain(|what| !run.counts.contains_key(what));
        unmet.is_empty()
    };
    assert!((3..).step_by(14).take(50).any(meets_the_last), "there were no {unmet:?}");
}

/// Seed 4 has an open group.
#[test]
fn no_plot_gets_its_way() {
    let runs = Plot::ALL.map(|(plot, _)| (1, plot)).into_iter().chain([(4, Plot::SelfInvitation)]);
    let runs: Vec<_> = runs.map(|(seed, plot)| (plot, simulate_plot(seed, 4, plot))).collect();
    let broken: Vec<_> = runs.iter().filter_map(|(plot, run)| Some((plot, run.broken.as_ref()?))).collect();
    assert!(broken.is_empty(), "{broken:#?}");
    assert!(runs.iter().any(|(_, run)| run.counts.contains_key("lies whose witness crashed")));
}

#[test]
fn a_seed_replays_its_run() {
    let run = simulate(1, None, None);
    assert_eq!(run, simulate(1, None, None));
    assert_ne!(run.trace, simulate(2, None, None).trace);
}

#[track_caller]
fn assert_caught(sabotage: Sabotage, members: usize, promise: Promise) {
    let breaks = |&seed: &u64| simulate(seed, Some(members), Some(sabotage)).broken.is_some_and(|it| it.0 == promise);
    let seed = (0..200).find(breaks);
    println!("{sabotage:?} is caught at seed {seed:?}.");
    assert!(seed.is_some());
}

#[test]
fn pruning_on_a_thin_margin_is_caught() {
    assert_caught(Sabotage::ThinMargin, 7, Promise::PrunesByRuleOne);
}

#[test]
fn deleting_old_fragments_first_is_caught() {
    assert_caught(Sabotage::OldBeforeNew, 5, Promise::NothingLost);
}

#[test]
fn votes_that_a_crash_forgets_are_caught() {
    assert_caught(Sabotage::UnsyncedVotes, 4, Promise::NoHonestBan);
}

#[test]
fn signing_unproven_slices_is_caught() {
    assert_caught(Sabotage::UnprovenSlices, 4, Promise::NoHonestBan);
}

#[test]
fn damage_that_a_restart_forgets_is_caught() {
    assert_caught(Sabotage::ForgottenDamage, 4, Promise::TrueStatus);
}

#[test]
fn copying_an_index_on_a_liars_word_is_caught() {
    assert_caught(Sabotage::OneWitness, 4, Promise::TrueIndex);
}
