//! `group recover` used too early, or on the wrong side, is undone without loss.

use serde_json::Value;

use crate::reshaping::wait_until_settled;
use crate::schemes::{pruned_group, warns};

fn is_stalled(status: &Value) -> bool {
    status["group"]["stalled"] == true
}

fn online(status: &Value) -> usize {
    status["group"]["members"].as_array().unwrap().iter().filter(|member| member["online"] == true).count()
}

#[test]
fn a_recovery_that_waits_for_another_operator_does_not_go_ahead_when_that_member_drops_out() {
    let mut site = pruned_group(4, &[]);
    site.members[2..].iter_mut().for_each(|member| member.kill());
    site.members[0].wait_until(|status| is_stalled(status) && online(status) == 2);
    assert_eq!(site.members[0].json(&["group", "recover"])["recovered"], false);
    site.members[1].kill();
    site.members[0].restart();
    site.members[0].wait_until(|it| (is_stalled(it) && warns(it, "recovery waits")) || it["group"]["epoch"] == 1);

    site.members[1].restart();
    site.members[1].wait_until(|status| online(status) == 2);
    assert_eq!(site.members[0].status()["group"]["epoch"], 0);
    site.members[1].run(&["group", "recover", "--wait"]);
    site.members[0].wait_until(|status| status["group"]["epoch"] == 1 && online(status) == 2);
}

#[test]
#[ignore = "needs a minute"]
fn long_run_a_member_that_recovers_alone_on_an_old_log_cannot_draw_the_others_onto_it() {
    let mut site = pruned_group(5, &[]);
    site.members[4].kill();
    site.evict_until_vacant(1);
    site.members[0].run(&["group", "reshape", "--seats", "4"]);
    wait_until_settled(&site, 1);

    site.members[..4].iter_mut().for_each(|member| member.kill());
    site.members[4].restart();
    site.members[4].wait_until(is_stalled);
    site.members[4].run(&["group", "recover", "--wait"]);
    site.members[0].restart();
    site.members[0].wait_until(|status| warns(status, "recovered the group without this one"));
    let ticket = site.members[4].run(&["group", "invite"]);
    assert!(site.members[0].refusal(&["group", "join", &ticket]).contains("that member's log lacks"));

    site.members[1..4].iter_mut().for_each(|member| member.restart());
    site.members[0].wait_until(|status| online(status) == 4);
    site.assert_restores(&site.members[0], 0..=499);
    site.members[4].wait_until(|status| warns(status, "another log"));
    let expired = site.members[0].run(&["group", "invite", "--valid-for", "0s"]);
    // No seat is vacant since the reshape, so its eviction keeps it out for a few seconds, whatever its ticket.
    site.members[4].wait_until(|_| !site.members[4].refusal(&["group", "join", &expired]).contains("limit list"));
    assert_eq!(site.members[4].status()["group"]["epoch"], 1, "it keeps its log until it is let in");
    site.members[4].join(&site.members[0]);
    site.members[4].wait_until(|status| status["group"]["epoch"] == 0 && status["group"]["layout"] == 1);
    site.assert_restores(&site.members[4], 0..=499);
}

#[test]
#[ignore = "needs a minute"]
fn long_run_members_that_recovered_as_a_minority_are_evicted_by_the_rest_and_can_join_again() {
    let mut site = pruned_group(4, &[]);
    site.members[..3].iter_mut().for_each(|member| member.kill());
    site.members[3].wait_until(is_stalled);
    site.members[3].run(&["group", "recover", "--wait"]);
    site.add(&[]);
    site.members[4].join(&site.members[3]);
    site.members[4]
        .wait_until(|status| status["group"]["members"].as_array().unwrap().iter().all(|it| it["votes"] == true));
    let notes = site.folder().join("notes");
    std::fs::write(&notes, "on the smaller side only").unwrap();
    let file = site.members[3].run(&["file", "put", notes.to_str().unwrap()]);
    site.members[..3].iter_mut().for_each(|member| member.restart());
    site.members[0].wait_until(|status| !is_stalled(status) && online(status) == 4 && warns(status, "another log"));
    let ticket = site.members[0].run(&["group", "invite"]);
    assert!(site.members[3].refusal(&["group", "join", &ticket]).contains("evicted"));

    site.evict_until_vacant(1);
    assert!(site.members[3].refusal(&["group", "join", &ticket]).contains(&format!("lacks the file {file:.8}")));
    site.members[3].run(&["file", "rm", &file]);
    site.members[4].wait_until(|_| site.members[4].json(&["file", "list"])["files"][0].is_null());
    site.members[3].run(&["group", "join", &ticket]);
    // The rest have never heard of this one.
    site.members[4].join(&site.members[0]);
    site.mine(125);
    site.wait_for_pruning(624);
    assert_eq!(site.members[3].status()["group"]["epoch"], 0);
}
