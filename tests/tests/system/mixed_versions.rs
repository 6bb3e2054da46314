//! Groups in which some members run the release of format level 1, whose binary `RELEASED_GCBLOCK_EXE` names.

use std::fs;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::released_exe;
use gcblock_tests::site::{Member, Site};
use grouping::FORMAT_LEVEL;
use serde_json::Value;

use crate::schemes::warns;

fn upgrade(member: &mut Member) {
    member.exe = None;
    member.restart();
}

/// Four seats, with the last `released` members on the released binary, all pruned.
fn group_with(members: usize, released: usize, create_flags: &[&str]) -> Site {
    let mut site = Site::new(StandInChain::generate(510, 1));
    for member in 0..members {
        site.exe = (member >= members - released).then(released_exe);
        site.add(&[]);
    }
    site.exe = None;
    site.found(&[&["--seats", "4"], create_flags].concat());
    site.wait_for_pruning(499);
    site
}

fn level(status: &Value) -> u16 {
    status["group"]["format_level"].as_u64().unwrap() as u16
}

/// How many members the log knows to run this version.
fn upgraded(status: &Value) -> usize {
    status["group"]["members"].as_array().unwrap().iter().filter(|it| it["format_level"] == FORMAT_LEVEL).count()
}

fn holds_up(status: &Value, member: &Member) -> bool {
    warns(status, &format!("Format level {FORMAT_LEVEL} waits")) && warns(status, &member.id()[..8])
}

#[test]
#[ignore = "needs RELEASED_GCBLOCK_EXE"]
fn released_group_is_upgraded_one_member_at_a_time_while_it_seals_and_is_read_and_then_raises_its_level() {
    // The founder goes down second, so the duty passes on while versions are mixed.
    let mut site = group_with(4, 4, &[]);
    let (notes, text) = (site.folder().join("notes"), "kept through the upgrade".repeat(5000));
    fs::write(&notes, &text).unwrap();
    let file = site.members[1].run(&["file", "put", notes.to_str().unwrap()]);
    site.add_pruned(&[]);

    let mut top = 499;
    for turn in [2, 0, 3, 1] {
        // The new blocks reach the nodes as the member goes down, and the others seal and serve without it.
        site.mine(50);
        site.members[turn].kill();
        site.assert_restores(&site.members[(turn + 1) % 4], 0..=top);
        assert!(holds_up(&site.members[4].status(), &site.members[turn]));
        upgrade(&mut site.members[turn]);
        top += 50;
        site.wait_for_pruning(top);
        site.assert_restores(&site.members[turn], 0..=top);
        assert_eq!(site.members[turn].run(&["file", "get", &file, "--out", "-"]), text);
    }

    site.members.iter().for_each(|member| _ = member.wait_until(|status| level(status) == FORMAT_LEVEL));
    assert_eq!(site.members[0].status()["group"]["fills_past"], false);
    site.mine(100);
    site.wait_for_pruning(top + 100);
    site.members[0].kill();
    site.assert_restores(&site.members[1], 0..=top + 100);
    assert_eq!(site.members[2].run(&["file", "get", &file, "--out", "-"]), text);
    assert_eq!(site.members[3].json(&["verify", "--deep"])["restored_spent"], top + 101);
}

#[test]
#[ignore = "needs RELEASED_GCBLOCK_EXE"]
fn released_members_can_join_a_group_that_is_held_at_level_one_until_its_founder_raises_it() {
    let mut site = group_with(4, 2, &["--format-level", "1"]);
    assert!(site.members[0].refusal(&["group", "set", "--format-level", "2"]).contains("must upgrade"));
    site.members[2..].iter_mut().for_each(upgrade);
    site.members[0].wait_until(|status| upgraded(status) == 4);
    assert_eq!(level(&site.members[0].after_audits(2)), 1);
    assert_eq!(site.members[0].json(&["group", "set", "--format-level", "3"])["format-level"], "3");

    site.exe = Some(released_exe());
    let ticket = site.members[0].run(&["group", "invite"]);
    assert!(site.add(&[]).refusal(&["group", "join", &ticket]).contains("upgrade gcblock"));
}

#[test]
#[ignore = "needs RELEASED_GCBLOCK_EXE"]
fn released_member_that_is_away_holds_the_raise_up_until_the_authority_goes_ahead() {
    let mut site = group_with(5, 5, &[]);
    site.members[4].kill();
    site.members[..4].iter_mut().for_each(upgrade);
    // It takes all four to log that, so the group is no longer stalled by their restarts.
    site.members[0].wait_until(|status| upgraded(status) == 4 && status["group"]["members"][4]["online"] == false);
    assert_eq!(site.members[0].json(&["group", "evict", &site.members[4].id()])["evicted"], true);
    site.members[1].wait_until(|status| holds_up(status, &site.members[4]) && warns(status, "may return"));
    assert_eq!(level(&site.members[1].after_audits(2)), 1);

    assert_eq!(site.members[0].json(&["group", "set", "--format-level", "3"])["format-level"], "3");
    site.members[4].restart();
    site.members[4].wait_until(|status| status["group"]["standing"] == "evicted");
    site.assert_restores(&site.members[4], 0..=499);
    upgrade(&mut site.members[4]);
    site.members[4].wait_until(|status| level(status) == FORMAT_LEVEL);
}

#[test]
#[ignore = "needs RELEASED_GCBLOCK_EXE"]
fn released_member_cannot_veto_its_expulsion_by_not_upgrading() {
    let mut site = group_with(4, 4, &[]);
    site.members[..3].iter_mut().for_each(upgrade);
    site.members[0].wait_until(|status| upgraded(status) == 3);
    assert_eq!(site.members[0].json(&["group", "expel", &site.members[3].id()])["expelled"], true);
    assert!(level(&site.members[0].status()) >= 2);
    site.members[3].wait_until(|status| status["group"]["standing"] == "evicted");
    site.assert_restores(&site.members[3], 0..=499);

    site.members[3].kill();
    site.members[0]
        .wait_until(|status| status["archive"]["margin"] == 1 && status["group"]["evicted"][0]["online"] == false);
    site.members[1].kill();
    site.assert_restores(&site.members[0], 0..=499);
}
