//! Moving a member to a new machine, in the ways that docs/running-a-group.md gives.

use std::fs;
use std::process::Command;

use gcblock_tests::site::Site;
use rustix::process::Signal;
use serde_json::json;

use crate::files::wait_until_settled;

/// Stops the last member, and starts it on a copy of its data directory, at a new address and beside a new node.
fn move_last_member(site: &mut Site, with_log: bool) {
    let mut old = site.members.pop().unwrap();
    old.signal(Signal::TERM);
    old.wait();
    let new = site.add(&[]);
    new.kill();
    fs::remove_dir_all(new.datadir()).unwrap();
    assert!(Command::new("cp").arg("-a").args([old.datadir(), new.datadir()]).status().unwrap().success());
    fs::remove_dir_all(old.datadir()).unwrap();
    if !with_log {
        fs::remove_file(new.datadir().join("state.redb")).unwrap();
    }
    new.restart();
}

#[track_caller]
fn assert_is_back_and_votes(site: &mut Site, id: &str, grace: &str) {
    wait_until_settled(site);
    site.wait_for_margin(1);
    // With another of the four away, the log moves only with its vote.
    site.members[1].kill();
    site.members[0].run(&["group", "set", "--grace", grace]);
    site.members[1].restart();
    let status = site.members[3].status();
    assert_eq!([&status["id"], &status["group"]["members"][3]["id"]], [id; 2]);
    assert_eq!([&status["group"]["bans"], &status["counters"]["repair_fetched_bytes"]], [&json!([]), &json!(0)]);
    site.assert_restores(&site.members[3], 0..=499);
}

#[test]
#[ignore = "takes up to a minute"]
fn long_run_a_member_moves_with_its_seat_and_its_share_with_or_without_its_log() {
    let mut site = Site::group(4, &["--segment-blocks", "250"]);
    site.wait_for_pruning(499);
    let id = site.members[3].id();

    move_last_member(&mut site, true);
    assert_is_back_and_votes(&mut site, &id, "70h");

    let height = site.members[0].status()["group"]["log_height"].as_u64().unwrap();
    move_last_member(&mut site, false);
    site.members[3].join(&site.members[0]);
    // One entry has its new voting key, and one gives it its vote back.
    site.members[0].wait_until(|status| status["group"]["log_height"].as_u64() >= Some(height + 2));
    assert_is_back_and_votes(&mut site, &id, "71h");
}
