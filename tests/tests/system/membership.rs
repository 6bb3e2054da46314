//! Who is in the group: replacing the dead, evicting, expelling, and whose tickets admit.

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::Sidecar;
use gcblock_tests::site::Site;
use serde_json::Value;

use crate::schemes::{pruned_group, warns};

fn seat_of(status: &Value, id: &str) -> Option<(u64, u64)> {
    let member = status["group"]["members"].as_array()?.iter().find(|member| member["id"] == id)?;
    member["level"].as_u64().zip(member["seat"].as_u64())
}

/// What a command that succeeds says beside its result.
fn remarks(member: &Sidecar, args: &[&str]) -> String {
    let output = member.command(args).output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{said}");
    said
}

fn approve_the_proposal(member: &Sidecar) {
    let status = member.wait_until(|status| status["group"]["proposals"][0]["id"].is_string());
    member.run(&["group", "approve", status["group"]["proposals"][0]["id"].as_str().unwrap()]);
}

#[test]
fn a_replacement_covers_the_dead_members_seat_at_once_and_takes_it_when_that_is_evicted() {
    let mut site = pruned_group(4, &[]);
    let dead = site.members[2].id();
    // After a seal, a member counts as short of its share until the founder's next round. A decision takes one.
    site.members[0].wait_until(|status| status["archive"]["segments"] == 8 && status["archive"]["margin"] == 1);
    site.members[0].run(&["group", "set", "--grace", "70h"]);
    assert!(site.members[0].refusal(&["group", "evict", &dead]).contains("online and holds its share"));
    site.members[2].kill();
    site.members[0].wait_until(|status| status["archive"]["margin"] == 0);
    assert!(site.members[0].refusal(&["group", "expel", &site.members[3].id()]).contains("cannot be expelled yet"));
    let newcomer = site.add_pruned(&[]).id();
    site.wait_for_margin(1);
    assert_eq!(seat_of(&site.members[0].status(), &newcomer), Some((1, 2)));

    assert!(site.members[1].refusal(&["group", "evict", &dead]).contains("only the founder"));
    assert_eq!(site.members[0].json(&["group", "evict", &dead[..8]])["evicted"], true);
    let status = site.members[0].status();
    assert_eq!((seat_of(&status, &newcomer), &status["group"]["vacant_seats"]), (Some((0, 2)), &0.into()));
    site.members[1].kill();
    site.assert_restores(&site.members[4], 0..=499);
}

#[test]
#[ignore = "takes long"]
fn long_run_an_expelled_member_reads_for_a_grace_period_and_is_let_go_only_when_no_block_needs_it() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    (0..4).for_each(|_| _ = site.add(&["--no-adopt"]));
    site.found(&["--seats", "4"]);
    site.wait_for_pruning(499);
    let (outcast, founder) = (site.members[3].id(), site.members[0].id());
    assert!(site.members[0].refusal(&["group", "expel", &founder]).contains("group leave"));
    assert_eq!(site.members[0].json(&["group", "expel", &outcast])["expelled"], true);
    site.members[3].wait_until(|status| status["health"] == "at_risk" && warns(status, "was expelled"));
    // It is online, and nobody has taken over.
    assert_eq!(site.members[0].status()["archive"]["margin"], 0);
    site.assert_restores(&site.members[3], 0..=499);
    let ticket = site.members[0].run(&["group", "invite"]);
    assert!(site.members[3].refusal(&["group", "join", &ticket]).contains("expelled"));
    // Nobody adopts, so the two that would be left could not do without a second one.
    assert!(site.members[0].refusal(&["group", "expel", &site.members[2].id()]).contains("invite another"));

    site.add_pruned(&["--no-adopt"]);
    site.members[0]
        .wait_until(|status| status["group"]["members"].as_array().unwrap().iter().all(|it| it["votes"] == true));
    let second = site.members[2].id();
    site.members[0].run(&["group", "set", "--grace", "3s"]);
    site.members[0].run(&["group", "expel", &second]);
    site.members[0].run(&["group", "set", "--grace", "1h"]);
    site.members[2].wait_until(|status| status["health"] == "unavailable");
    site.members[2].refusal(&["restore", "0..499", "--out", "-"]);
    let is_kept = |status: &Value| status["group"]["evicted"].as_array().unwrap().iter().any(|it| it["id"] == second);
    assert!(is_kept(&site.members[0].after_audits(3)), "it is let go although the rest have no margin");

    site.add_pruned(&["--no-adopt"]);
    site.members[0].wait_until(|status| !is_kept(status));
    site.members[1..4].iter_mut().for_each(|member| member.kill());
    site.assert_restores(&site.members[0], 0..=499);
}

#[test]
fn tickets_can_be_reserved_to_the_authority_and_a_long_line_of_them_is_named() {
    let mut site = Site::new(StandInChain::generate(5, 1));
    (0..4).for_each(|_| _ = site.add(&[]));
    let created = site.members[0].run(&["group", "create", "--seats", "3", "--heartbeat", "250ms"]);
    assert!(created.contains("Any member can invite. That trusts each"), "{created}");
    site.members[1].join(&site.members[0]);
    site.members[2].join(&site.members[1]);
    let line = format!("Member {:.8} and those who came in through it", site.members[1].id());
    site.members[0].wait_until(|status| warns(status, &line));

    let earlier_ticket = site.members[1].run(&["group", "invite"]);
    assert_eq!(site.members[0].json(&["group", "set", "--invites", "authority"])["invites"], "authority");
    site.members[1].wait_until(|status| status["group"]["invites"] == "authority");
    assert!(site.members[1].refusal(&["group", "invite"]).contains("only the founder"));
    assert!(site.members[3].refusal(&["group", "join", &earlier_ticket]).contains("only tickets of its authority"));

    site.members[0].run(&["group", "set", "--authority", "quorum"]);
    site.members[1..3].iter().for_each(|member| _ = member.wait_until(|it| it["group"]["policy_revision"] == 1));
    let ticket = site.members[1].run(&["group", "invite"]);
    site.members[3].refusal(&["group", "join", &ticket]);
    [0, 2].into_iter().for_each(|member| approve_the_proposal(&site.members[member]));
    site.members[1].wait_until(|status| status["group"]["proposals"][0].is_null());
    site.members[3].run(&["group", "join", &ticket]);
}

#[test]
fn a_grace_period_changes_the_heartbeat_only_if_it_must_and_then_says_so() {
    let mut site = Site::new(StandInChain::generate(5, 1));
    let founder = site.add(&[]);
    founder.run(&["group", "create", "--seats", "3", "--heartbeat", "1s"]);
    assert_eq!(remarks(founder, &["group", "set", "--grace", "4s"]), "");
    assert_eq!(founder.json(&["group", "set"])["heartbeat"], "1s");
    assert!(remarks(founder, &["group", "set", "--grace", "2s"]).contains("heartbeat goes from 1s to 400ms"));
}

#[test]
fn a_ticket_mends_a_group_whose_members_have_all_moved() {
    let mut site = Site::new(StandInChain::generate(5, 1));
    (0..2).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "2"]);
    site.members[0].wait_until(|status| status["group"]["archiving"] == true);
    site.members.iter_mut().for_each(|member| member.kill());
    for member in &mut site.members {
        let listen = member.flags.iter().position(|flag| flag == "--listen").unwrap();
        member.flags.drain(listen..listen + 2);
        member.sidecar = Sidecar::start(member.datadir().to_owned(), member.flags.clone());
    }
    site.members[1].wait_until(|status| status["group"]["stalled"] == true);
    let ticket = site.members[0].run(&["group", "invite"]);
    assert!(remarks(&site.members[1], &["group", "join", &ticket]).contains("a member already"));
    site.members.iter().for_each(|member| _ = member.wait_until(|status| status["group"]["stalled"] == false));
}

#[test]
fn those_whom_a_recovery_left_out_return_only_with_a_ticket() {
    let mut site = pruned_group(4, &[]);
    site.members[2..].iter_mut().for_each(|member| member.kill());
    site.members[..2].iter().for_each(|member| _ = member.wait_until(|status| status["group"]["stalled"] == true));
    site.members[0].run(&["group", "recover"]);
    site.members[1].run(&["group", "recover", "--wait"]);
    site.members[2].restart();
    site.members[2].wait_until(|status| warns(status, "recovered without this member"));
    assert_eq!(site.members[2].after_audits(2)["group"]["standing"], "evicted");
    site.assert_restores(&site.members[2], 0..=499);
    site.members[2].join(&site.members[0]);
}

#[test]
fn nobody_is_expelled_while_blocks_wait_for_a_members_return() {
    let mut site = pruned_group(4, &[]);
    site.members[0].wait_until(|status| status["archive"]["segments"] == 8 && status["archive"]["margin"] == 1);
    let away = site.members[2].id();
    site.members[2..].iter_mut().for_each(|member| member.kill());
    std::fs::remove_dir_all(site.members[3].datadir().join("fragments")).unwrap();
    site.members[3].restart();
    site.members[0].wait_until(|status| status["health"] == "unavailable" && status["group"]["stalled"] == false);
    let assert_both_are_kept = || {
        for member in [&away, &site.members[1].id()] {
            let refusal = site.members[0].refusal(&["group", "expel", member]);
            assert!(refusal.contains("restore every block without it"), "{refusal}");
        }
    };
    assert_both_are_kept();
    site.members[0].run(&["group", "evict", &away]);
    assert_both_are_kept();
}
