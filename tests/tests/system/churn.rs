//! Members come, go, rot and lose their disks, and the group keeps every block.

use std::fs;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::site::Site;
use serde_json::Value;

use crate::schemes::wait_for_sealed_packs;

fn voters(status: &Value) -> usize {
    status["group"]["members"].as_array().map_or(0, |all| all.iter().filter(|member| member["votes"] == true).count())
}

fn is_whole(status: &Value, members: usize) -> bool {
    voters(status) == members && status["archive"]["segments_to_repair"] == 0 && status["health"] == "safe"
}

#[test]
#[ignore = "needs a minute"]
fn long_run_every_founder_is_replaced_after_all_have_pruned() {
    let mut site = Site::group(4, &["--grace", "3s"]);
    site.wait_for_pruning(499);
    for founder in 0..4 {
        if founder % 2 == 0 {
            site.members[founder].kill();
            site.members[founder + 1].wait_until(|status| voters(status) == 3);
        } else {
            let refusal = site.members[founder].refusal(&["group", "leave"]);
            assert!(refusal.contains("the node has pruned") && refusal.contains("--force"), "{refusal}");
            site.members[founder].run(&["group", "leave", "--force"]);
            site.members[founder].kill();
        }
        // With the seat still vacant, the survivors adopt its fragments.
        site.wait_for_margin(1);
        site.add_pruned(&[]);
        site.running().for_each(|member| _ = member.wait_until(|status| is_whole(status, 4)));
    }
    site.mine(50);
    site.wait_for_pruning(549);
    site.members[4].kill();
    site.assert_restores(&site.members[7], 0..=549);
}

#[test]
#[ignore = "needs a minute"]
fn long_run_refilling_a_seat_by_copying_moves_little_more_than_the_seat() {
    let mut site = Site::new(StandInChain::generate_sized(510, 1, 40_000));
    (0..4).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "4", "--segment-blocks", "250", "--heartbeat", "1s", "--audit-every", "1h"]);
    site.wait_for_pruning(499);
    site.add_with(&[], |node| node.first_block = tfr::Height(500));
    site.members[4].join(&site.members[0]);
    let status = site.members[4].wait_until(|status| is_whole(status, 5));
    let number = |value: &Value| value.as_f64().unwrap();
    let moved = number(&status["counters"]["received_bytes"]) / number(&status["archive"]["stored_bytes"]);
    println!("All that the newcomer received is {moved:.3} times its fragment files.");
    assert!((0.9..=1.1).contains(&moved), "{moved}");

    // The newcomer sits on level 1 under seat 0, and moves up when that falls vacant.
    assert_eq!([&status["group"]["members"][4]["level"], &status["group"]["members"][4]["seat"]], [1, 0]);
    site.members[0].run(&["group", "leave", "--force"]);
    site.members[4].wait_until(|now| now["group"]["members"][0]["id"] == status["id"] && is_whole(now, 4));
}

#[test]
#[ignore = "takes long"]
fn long_run_rot_is_found_and_repaired_and_a_lost_disk_refills_itself() {
    let mut site = Site::group(4, &["--audit-every", "1h"]);
    site.wait_for_pruning(499);
    let member = &site.members[1];
    wait_for_sealed_packs(member, 20);
    for folder in ["fragments", "headers"] {
        for file in member.datadir().join(folder).read_dir().unwrap().map(|file| file.unwrap().path()) {
            let mut bytes = fs::read(&file).unwrap();
            *bytes.last_mut().unwrap() ^= 1;
            fs::write(file, bytes).unwrap();
        }
    }
    assert!(member.refusal(&["verify"]).contains("this disk has damage"));
    member.wait_until(|status| is_whole(status, 4) && member.try_run(&["verify"]).is_ok());

    let member = &mut site.members[2];
    member.kill();
    let key = fs::read(member.datadir().join("identity.key")).unwrap();
    let height = site.members[0].status()["group"]["log_height"].as_u64().unwrap();
    let member = &mut site.members[2];
    let ports = fs::read(member.datadir().join("ports")).unwrap();
    fs::remove_dir_all(member.datadir()).unwrap();
    fs::create_dir(member.datadir()).unwrap();
    fs::write(member.datadir().join("identity.key"), key).unwrap();
    fs::write(member.datadir().join("ports"), ports).unwrap();
    member.restart();
    // Two entries: its new voting key, and that it is ready to vote again.
    member.wait_until(|status| is_whole(status, 4) && status["group"]["log_height"].as_u64() >= Some(height + 2));
    site.members[0].kill();
    site.assert_restores(&site.members[2], 0..=499);
    assert_eq!(site.members[2].status()["group"]["blacklist"], Value::Array(vec![]));
}

#[test]
#[ignore = "takes long"]
fn long_run_a_silent_duty_node_is_replaced_and_returns_from_a_new_address() {
    let mut site = Site::group(4, &["--grace", "3s"]);
    site.wait_for_pruning(499);
    let founder = site.members[0].id();
    site.members[0].kill();
    site.mine(50);
    site.members[1].wait_until(|status| {
        status["group"]["duty"] != founder
            && status["group"]["evicted"][0]["id"] == founder
            && status["archive"]["top_height"] == 549
    });
    fs::remove_file(site.members[0].datadir().join("ports")).unwrap();
    site.members[0].restart();
    // It is on the limit list, which never keeps it from a vacant seat.
    let address = site.members[0].wait_until(|status| is_whole(status, 4))["addresses"][0].clone();
    site.members[3].wait_until(|status| status["group"]["members"][0]["addresses"][0] == address);
    site.wait_for_pruning(549);
}

#[test]
fn a_newcomer_and_its_sponsor_that_die_right_after_the_join_each_know_where_the_other_is() {
    for mover in 0..2 {
        let mut site = Site::new(StandInChain::generate(10, 1));
        (0..2).for_each(|_| _ = site.add(&[]));
        site.found(&["--seats", "4", "--heartbeat", "2m"]);
        site.members.iter_mut().for_each(|member| member.kill());
        fs::remove_file(site.members[mover].datadir().join("ports")).unwrap();
        site.members.iter_mut().for_each(|member| member.restart());
        site.members[0].wait_until(|status| status["group"]["members"][1]["online"] == true);
    }
}

#[test]
#[ignore = "needs a minute"]
fn long_run_a_stalled_group_reads_on_and_recovers_at_its_operators_word() {
    let mut site = Site::group(5, &["--scheme", "rs", "--tolerate", "2"]);
    site.wait_for_pruning(499);
    assert!(site.members[2].refusal(&["group", "recover"]).contains("needs no recovery"));
    site.members[..2].iter_mut().for_each(|member| member.kill());
    site.members[2].wait_until(|status| status["warnings"].to_string().contains("gcblock group recover"));
    site.mine(50);
    site.assert_restores(&site.members[2], 0..=499);
    site.members[2].wait_until(|status| status["node"]["height"] == 559 && status["pruning_waits"].is_string());
    assert_eq!(site.members[2].node.first_block().0, 222);

    let recovered: Vec<_> =
        site.running().map(|member| member.json(&["group", "recover"])["recovered"].clone()).collect();
    assert_eq!(recovered[0], false);
    site.members[2].wait_until(|status| status["group"]["epoch"] == 1 && status["archive"]["top_height"] == 549);
    site.members[0].restart();
    site.members[0].wait_until(|status| status["group"]["epoch"] == 1);
    site.members[0].join(&site.members[2]);
    site.members[0].wait_until(|status| status["group"]["epoch"] == 1 && is_whole(status, 4));
    site.assert_restores(&site.members[0], 0..=549);
}
