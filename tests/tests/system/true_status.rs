//! Status says what the disks and the members really are.

use std::fs;
use std::path::PathBuf;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::core::exchange;
use gcblock_tests::sidecar::{Sidecar, eventually};
use gcblock_tests::site::Site;
use rustix::process::Signal;
use serde_json::Value;
use tfr::{Height, RecordKind};

use crate::codecs::manifest_in;
use crate::operator::control_address;
use crate::schemes::{number, warns};

/// No audit or scrub runs in the course of a test, so nothing is found by chance.
const NO_AUDITS: [&str; 4] = ["--audit-every", "1h", "--segment-blocks", "200"];

fn get(sidecar: &Sidecar, path: &str) -> (u16, String) {
    let (code, body) = exchange(control_address(sidecar).parse().unwrap(), path, "", None).unwrap();
    (code, String::from_utf8(body).unwrap())
}

fn summary(status: &Value) -> &str {
    status["summary"].as_str().unwrap()
}

fn has_event(status: &Value, words: &str) -> bool {
    status["events"].to_string().contains(words)
}

/// A pruned group of four whose nodes are then away, so that they can supply no repair.
fn group_without_nodes() -> Site {
    let site = Site::group(4, &NO_AUDITS);
    site.wait_for_pruning(399);
    site.wait_for_margin(1);
    site.members.iter().for_each(|member| member.node.set_available(false));
    for member in &site.members {
        member.wait_until(|status| {
            status["node"]["online"] == false && first_pack(member).extension().unwrap() == "pack"
        });
    }
    site
}

/// The same segment's at every member.
fn first_pack(sidecar: &Sidecar) -> PathBuf {
    sidecar.datadir().join("fragments").read_dir().unwrap().map(|file| file.unwrap().path()).min().unwrap()
}

/// The first status of the group in which it has heard from everyone.
fn once_all_are_heard(sidecar: &Sidecar) -> Value {
    sidecar.wait_until(|status| {
        let members = status["group"]["members"].as_array().unwrap();
        members.iter().all(|member| member["online"] == true) && !summary(status).contains("not known yet")
    })
}

#[test]
fn damage_that_verify_has_found_is_still_known_after_a_restart() {
    let mut site = group_without_nodes();
    for (index, member) in site.members[..3].iter_mut().enumerate() {
        member.kill();
        let mut bytes = fs::read(first_pack(member)).unwrap();
        let head = 12 + u32::from_le_bytes(bytes[8..12].try_into().unwrap()) as usize;
        match index {
            0 => bytes.clear(),
            // Neither the length nor the description shows this.
            _ => bytes[head..].fill(0),
        }
        fs::write(first_pack(member), bytes).unwrap();
    }
    for member in &mut site.members[..3] {
        member.restart();
        assert!(member.try_run(&["verify"]).is_err());
    }
    site.members.iter_mut().for_each(|member| member.kill());
    site.members.iter_mut().for_each(|member| member.restart());
    for member in &site.members {
        assert_eq!(once_all_are_heard(member)["health"], "unavailable");
    }
    assert!(warns(&site.members[1].status(), "missing or damaged"));
}

#[test]
fn packs_that_are_deleted_or_cut_short_are_noticed_without_a_read_and_count_again_once_back() {
    let site = group_without_nodes();
    let packs: Vec<_> =
        site.members[..3].iter().map(|it| (first_pack(it), fs::read(first_pack(it)).unwrap())).collect();
    // Spent outputs are out of reach along with their blocks.
    let lost = if manifest_in(&packs[0].1).extent.kind == RecordKind::Block { 2 } else { 1 };
    // Stopped members cannot repair one pack from the others before those have gone too.
    site.members.iter().for_each(|member| member.signal(Signal::STOP));
    fs::remove_file(&packs[0].0).unwrap();
    fs::remove_file(&packs[1].0).unwrap();
    fs::write(&packs[2].0, &packs[2].1[..packs[2].1.len() / 2]).unwrap();
    site.members.iter().for_each(|member| member.signal(Signal::CONT));
    site.members[3].wait_until(|status| status["archive"]["unavailable_segments"] == lost);
    site.members[0].wait_until(|status| has_event(status, "1 file is missing or cut short"));

    fs::write(&packs[0].0, &packs[0].1).unwrap();
    fs::write(&packs[1].0, &packs[1].1).unwrap();
    for member in &site.members {
        member
            .wait_until(|it| it["health"] == "safe" && !warns(it, "missing or damaged") && !warns(it, "Repair waits"));
    }
}

#[test]
fn a_hole_in_the_archive_is_in_the_sentence_the_page_and_the_metrics() {
    let mut site = Site::new(StandInChain::generate(700, 1));
    (0..3).for_each(|_| _ = site.add_with(&[], |node| node.tip = Some(Height(210))));
    site.found(&["--seats", "3", "--segment-blocks", "100"]);
    site.members[0].wait_until(|status| status["archive"]["spent_top_height"] == 199);
    (0..3).for_each(|member| site.replace_node_with(member, |node| node.first_block = Height(399)));

    let member = &site.members[0];
    let status = member.wait_until(|it| it["archive"]["spent_top_height"] == 598 && it["health"] == "incomplete");
    assert!(summary(&status).contains("Blocks 200 to 398 are neither archived nor in the node"), "{status}");
    assert!(!summary(&status).contains("is safe"), "{status}");
    assert!(member.run(&["status"]).contains("blocks 0 to 199 and 399 to 598"));
    assert!(get(member, "/").1.contains("missing: 199 blocks, 200 to 398"));
    let metrics = get(member, "/metrics").1;
    assert!(metrics.contains("gcblock_blocks_missing 199\n") && metrics.contains("gcblock_archive_has_hole 1\n"));
}

#[test]
fn blocks_that_wait_in_the_only_archival_node_are_a_hole_only_once_its_member_is_gone() {
    let mut site = Site::new(StandInChain::generate(700, 1));
    (0..4).for_each(|_| _ = site.add_with(&["--no-prune"], |node| node.tip = Some(Height(210))));
    site.found(&["--seats", "4", "--tolerate", "3", "--segment-blocks", "100"]);
    site.members[0].wait_until(|it| it["archive"]["spent_top_height"] == 199 && it["archive"]["margin"] == 3);
    // Without a quorum nothing is sealed, so the state lasts.
    site.members[2..].iter_mut().for_each(|member| member.kill());
    site.replace_node_with(0, |node| node.first_block = Height(399));
    site.replace_node_with(1, |node| node.tip = None);
    let status = site.members[0].wait_until(|it| summary(it).starts_with("History is not all archived yet"));
    assert!(summary(&status).contains("Blocks 200 to 398 wait to be archived, and another member says"), "{status}");
    assert_eq!(status["health"], "incomplete");
    site.members[1].kill();
    site.members[0].wait_until(|it| summary(it).contains("Blocks 200 to 398 are neither archived nor in the node"));
}

#[test]
fn an_archive_that_starts_late_says_so_and_a_node_that_had_pruned_has_saved_nothing() {
    let mut site = Site::new(StandInChain::generate(1100, 1));
    (0..3).for_each(|_| _ = site.add_with(&[], |node| node.first_block = Height(50)));
    site.found(&["--seats", "4", "--segment-blocks", "250"]);
    site.add_pruned(&[]);
    site.wait_for_pruning(1049);
    let [pruned_for_us, had_pruned] = [0, 3].map(|member| site.members[member].wait_until(|it| it["health"] == "safe"));
    assert!(summary(&had_pruned).starts_with("History is safe only from height 50:"), "{had_pruned}");
    assert!(get(&site.members[3], "/metrics").1.contains("gcblock_blocks_missing 50\n"));
    assert!(number(&pruned_for_us["archive"]["saved_bytes"]) > 0);
    assert!(had_pruned["archive"]["saved_bytes"] == 0 && summary(&had_pruned).contains("no disk is saved"));
}

/// With a heartbeat of an hour, nothing but the closed connections can show it before the test gives up.
#[test]
fn members_that_stop_or_are_killed_show_as_offline_without_a_heartbeat_and_the_outage_is_logged() {
    let mut site = Site::group(4, &["--segment-blocks", "250"]);
    site.wait_for_pruning(499);
    site.members[0].run(&["group", "set", "--heartbeat", "1h", "--audit-every", "1h"]);
    site.members.iter().for_each(|member| _ = member.wait_until(|status| status["group"]["policy_revision"] == 1));
    site.members[0].wait_until(|status| has_event(status, "History is safe"));
    site.members[2].kill();
    site.members[3].signal(Signal::TERM);
    site.members[3].wait();

    let member = &site.members[0];
    let online =
        |it: &Value| it["group"]["members"].as_array().unwrap().iter().filter(|it| it["online"] == true).count();
    member.wait_until(|status| online(status) == 2 && has_event(status, "The group is stalled"));
    assert_eq!(get(member, "/healthz").0, 503);
    eventually(|| {
        Some(member.log())
            .filter(|log| log.contains("History is at risk") || log.contains("not safe"))
            .ok_or_else(|| member.log())
    });

    site.members[2..].iter_mut().for_each(|member| member.restart());
    site.members[0].wait_until(|status| status["health"] == "safe" && has_event(status, "no longer stalled"));
}

#[test]
fn new_segments_are_not_at_risk_while_a_slow_member_fetches_its_part() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    (0..4).for_each(|_| _ = site.add_with(&[], |node| node.tip = Some(Height(10))));
    site.found(&["--seats", "4", "--segment-blocks", "250"]);
    site.members[0].wait_until(|status| status["group"]["members"][3]["votes"] == true);
    // The seals go ahead without this member, which is waiting for its node.
    site.members[3].node.set_frozen(true);
    site.members.iter().for_each(|member| member.node.set_tip(Height(509)));
    site.members[0].wait_until(|status| {
        let all_online = status["group"]["members"].as_array().unwrap().iter().all(|member| member["online"] == true);
        assert!(status["health"] != "at_risk" || !all_online, "{status}");
        status["health"] == "safe" && status["archive"]["spent_top_height"] == 499
    });
}

#[test]
fn pruning_and_sealing_name_the_member_that_is_out_of_room() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    (0..4).for_each(|_| _ = site.add_with(&[], |node| node.tip = Some(Height(10))));
    site.found(&["--seats", "4", "--segment-blocks", "250"]);
    site.members[0].wait_until(|status| status["group"]["members"].to_string().matches("\"votes\":true").count() == 4);
    let fill_up = |site: &mut Site, member: usize| {
        site.members[member].flags.extend(["--max-disk".into(), "1".into()]);
        site.members[member].restart();
        format!("member {:.8} ", site.members[member].id())
    };
    let full = fill_up(&mut site, 3);
    site.members.iter().for_each(|member| member.node.set_tip(Height(300)));
    let blames = |status: &Value| status["pruning_waits"].to_string().contains(&format!("{full}does not hold its"));
    site.members[1].wait_until(blames);

    let also_full = fill_up(&mut site, 2);
    site.members.iter().for_each(|member| member.node.set_tip(Height(509)));
    site.members[1].wait_until(|status| warns(status, &format!("{also_full}does not sign, as it has no room")));
}
