//! No way of leaving takes the last copy of a fragment along.

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::site::{Member, Site};
use serde_json::Value;

use crate::schemes::{FEW_SEGMENTS, pruned_group, warns};

fn is_handing_over(status: &Value) -> bool {
    status["activities"].as_array().unwrap().iter().any(|activity| activity["name"] == "handing over")
}

/// Waits for many rounds of its workers, and asserts that it has not gone meanwhile.
#[track_caller]
fn assert_lingers(member: &Member, standing: &str) {
    member.wait_until(|status| status["group"]["standing"] == "left" || is_handing_over(status));
    assert_eq!(member.after_audits(3)["group"]["standing"], standing);
}

#[test]
#[ignore = "needs a minute"]
fn long_run_members_that_leave_together_do_not_count_on_each_other() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    for member in 0..5 {
        // Those who stay are slow to adopt.
        site.add(if member % 4 == 0 { &[] } else { &["--repair-rate", "1kB"] });
    }
    site.found(&[&["--seats", "4"][..], &FEW_SEGMENTS].concat());
    site.wait_for_pruning(499);
    // These two hold the same seat's fragments. Each finds the margin whole as long as it counts the other.
    let twins = [0, 4];
    std::thread::scope(|scope| {
        for twin in twins.map(|twin| &site.members[twin].sidecar) {
            scope.spawn(|| twin.run(&["group", "leave", "--force", "--detach"]));
        }
    });
    let standings = || twins.map(|twin| site.members[twin].status()["group"]["standing"].clone());
    site.members[1].wait_until(|status| status["group"]["vacant_seats"] == 1);
    site.members[1].after_audits(3);
    assert_ne!(standings(), ["left", "left"]);

    for member in &mut site.members[1..4] {
        member.flags.retain(|flag| !["--repair-rate", "1kB"].contains(&flag.as_str()));
        member.restart();
    }
    for twin in twins {
        site.members[twin].wait_until(|status| status["group"]["standing"] == "left");
    }
    [0, 1, 4].into_iter().for_each(|member| site.members[member].kill());
    site.assert_restores(&site.members[2], 0..=499);
}

#[test]
#[ignore = "needs a minute"]
fn long_run_a_leave_waits_for_a_member_that_is_away_and_must_take_over() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    // The vacant row needs two adopters, which leaves members 2 and 3.
    (0..5).for_each(|member| _ = site.add(if member < 2 { &["--no-adopt"] } else { &[] }));
    site.found(&[&["--seats", "5", "--scheme", "rs"][..], &FEW_SEGMENTS].concat());
    site.wait_for_pruning(499);
    site.members[3].kill();
    site.members[4].wait_until(|status| status["group"]["members"][3]["online"] == false);
    site.members[4].run(&["group", "leave", "--force", "--detach"]);
    assert_lingers(&site.members[4], "retiring");
    let named = format!("evicted first: {:.8}", site.members[3].id());
    site.members[4].wait_until(|status| warns(status, &named));
    site.members[4].run(&["group", "leave", "--cancel"]);
    assert_eq!(site.members[4].status()["group"]["standing"], "present");
    site.members[4].run(&["group", "leave", "--force", "--detach"]);
    site.members[3].restart();
    site.members[4].wait_until(|status| status["group"]["standing"] == "left");
    [0, 4].into_iter().for_each(|member| site.members[member].kill());
    site.assert_restores(&site.members[1], 0..=499);
}

#[test]
fn force_does_not_let_a_member_go_that_the_blocks_cannot_do_without() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    (0..4).for_each(|_| _ = site.add(&["--no-adopt"]));
    site.found(&[&["--seats", "4", "--scheme", "rs"][..], &FEW_SEGMENTS].concat());
    site.wait_for_pruning(499);
    site.members[3].run(&["group", "leave", "--force"]);
    site.members[2].wait_until(|status| status["group"]["vacant_seats"] == 1);
    let refusal = site.members[2].refusal(&["group", "leave", "--force"]);
    assert!(refusal.contains("could not restore every block") && !refusal.contains("--force"), "{refusal}");
}

#[test]
#[ignore = "needs a minute"]
fn long_run_an_evicted_member_hands_over_what_only_it_has_before_it_leaves() {
    let mut site = pruned_group(7, &["--scheme", "rs", "--tolerate", "1", "--grace", "10s"]);
    site.members[5..].iter_mut().for_each(|member| member.kill());
    site.members[0].wait_until(|status| status["group"]["vacant_seats"] == 2);
    for member in &mut site.members[..5] {
        member.flags.extend(["--repair-rate".into(), "1kB".into()]);
        member.restart();
    }
    // With no room for a seat it stays evicted.
    site.members[6].flags.extend(["--max-disk".into(), "1kB".into()]);
    site.members[6].restart();
    site.members[6]
        .wait_until(|status| status["group"]["standing"] == "evicted" && status["group"]["stalled"] == false);
    site.members[6].run(&["group", "leave", "--force", "--detach"]);
    assert_lingers(&site.members[6], "evicted");

    for member in &mut site.members[..5] {
        member.flags.retain(|flag| !["--repair-rate", "1kB"].contains(&flag.as_str()));
        member.restart();
    }
    site.members[6].wait_until(|status| status["group"]["standing"] == "left");
    site.members[6].kill();
    site.assert_restores(&site.members[0], 0..=499);
}
