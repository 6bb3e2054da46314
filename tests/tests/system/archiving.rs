//! The main job: archive, prune, and get any block back.

use std::os::unix::fs::PermissionsExt as _;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::core::call;
use gcblock_tests::site::Site;
use overlay::PruneMode;
use serde_json::json;
use tfr::Height;

#[test]
fn a_pruned_group_restores_with_members_gone_and_resumes_after_a_restart() {
    let mut site = Site::group(4, &[]);
    site.wait_for_pruning(499);
    let status = site.members[3].wait_until(|status| status["archive"]["margin"] == 1);
    assert_eq!((&status["archive"]["first_height"], &status["node"]["prune_height"]), (&0.into(), &222.into()));
    assert!(status["summary"].as_str().unwrap().starts_with("History is safe: any 1 more member can go"));
    let mode = std::fs::metadata(site.members[3].datadir().join("control.json")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);

    site.members.iter_mut().for_each(|member| member.kill());
    site.mine(100);
    site.members.iter_mut().for_each(|member| member.restart());
    site.wait_for_pruning(599);

    // Reading needs neither the duty node nor a Bitcoin node.
    site.members[0].kill();
    site.members[1].node.set_available(false);
    site.assert_restores(&site.members[1], 0..=599);
    let (file, hash) = (site.folder().join("one.blk"), site.chain.hash(Height(77)).to_string().to_uppercase());
    site.members[1].run(&["restore", &hash, "--out", file.to_str().unwrap()]);
    assert_eq!(std::fs::read(&file).unwrap(), site.blk_file(77..=77));
    assert_eq!(site.members[1].json(&["verify", "--deep"])["restored_spent"], 600);

    // Too many losses: an error, the old file untouched, and no draft beside it.
    site.members[2..].iter_mut().for_each(|member| member.kill());
    let files = site.folder().read_dir().unwrap().count();
    let refusal = site.members[1].refusal(&["restore", "0..599", "--out", file.to_str().unwrap()]);
    assert!(refusal.contains("too few members are online"), "{refusal}");
    assert_eq!(std::fs::read(&file).unwrap(), site.blk_file(77..=77));
    assert_eq!(site.folder().read_dir().unwrap().count(), files);
    site.members[1].wait_until(|status| status["health"] == "unavailable");
}

#[test]
#[ignore = "takes long"]
fn long_run_the_archive_starts_where_the_nodes_do_and_grows_down_to_an_archival_newcomer() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    for first_block in [210, 120, 222, 222] {
        site.add_with(&[], |node| node.first_block = Height(first_block));
    }
    site.found(&["--seats", "4"]);
    site.wait_for_pruning(469);
    let status = site.members[0].wait_until(|status| status["archive"]["first_height"] == 120);
    assert!(status["warnings"].to_string().contains("only from height 120"), "{status}");
    let refusal = site.members[0].refusal(&["restore", "119..130", "--out", "-"]);
    assert!(refusal.contains("height 119 is not in the archive, which has the blocks of 120..469"), "{refusal}");

    site.add(&[]);
    site.members[4].join(&site.members[2]);
    site.members[4].wait_until(|status| {
        let has_pruned = status["node"]["prune_height"] != 0;
        assert!(!has_pruned || site.members[4].run(&["restore", "0", "--out", "/dev/null"]).contains("block 0"));
        status["node"]["prune_height"] == 222
    });
    site.members[4].kill();
    site.assert_restores(&site.members[0], 0..=469);
}

#[test]
#[ignore = "takes long"]
fn long_run_a_node_that_must_not_be_pruned_archives_and_keeps_everything() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    site.add(&[]);
    site.add(&["--no-prune"]);
    site.add_with(&[], |node| node.prune_mode = PruneMode::Never);
    site.add(&["--min-margin", "2"]);
    site.found(&["--seats", "4"]);
    site.members[0].wait_until(|status| status["node"]["prune_height"] == 222);
    for (member, why) in site.members[1..].iter().zip(["--no-prune", "nothing will be freed", "below the 2"]) {
        member.wait_until(|status| {
            status["archive"]["top_height"] == 499
                && status["pruning_waits"].as_str().is_some_and(|it| it.contains(why))
        });
        assert_eq!(member.node.first_block(), Height(0));
    }
}

#[test]
#[ignore = "needs a minute"]
fn long_run_a_syncing_newcomer_makes_its_own_fragments_and_prunes_behind_itself() {
    let mut site = Site::group(4, &[]);
    site.mine(200);
    site.wait_for_pruning(699);
    site.add_with(&[], |node| node.tip = Some(Height(10))).node.set_syncing(true);
    let newcomer = &site.members[4];
    newcomer.wait_until(|status| status["node"]["syncing"] == true);
    newcomer.join(&site.members[0]);
    newcomer.node.set_tip(Height(420));
    let status = newcomer.wait_until(|status| status["node"]["prune_height"] == 133);
    assert_eq!(status["group"]["members"][4]["votes"], false);
    newcomer.node.set_tip(Height(709));
    let status = newcomer.wait_until(|status| status["group"]["members"][4]["votes"] == true);
    assert_eq!(status["counters"]["repair_fetched_bytes"], 0);
}

#[test]
fn a_syncing_node_is_paused_while_its_disk_is_low_and_pruning_waits() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    site.add(&["--low-disk", "1000TB", "--pause-download"]).node.set_syncing(true);
    site.found(&["--seats", "4"]);
    let member = &mut site.members[0];
    member.wait_until(|status| {
        status["warnings"].to_string().contains("download is paused") && !member.node.network_active()
    });
    member.flags.retain(|flag| flag != "--pause-download");
    member.restart();
    member.wait_until(|_| member.node.network_active());
}

#[test]
fn blocks_that_were_put_back_are_pruned_again_although_the_chain_stands_still() {
    let site = Site::group(3, &["--segment-blocks", "250"]);
    site.wait_for_pruning(499);
    let member = &site.members[0];
    let address = member.node.url().trim_start_matches("http://").parse().unwrap();
    let (cookie, hash) = (std::fs::read_to_string(member.node.cookie_path()).unwrap(), site.chain.hash(Height(7)));
    let is_held = || call(address, "/", &cookie, "getblock", json!([hash.to_string(), 0])).is_ok();
    member.run(&["restore", "5..9", "--into-node", "--keep-for", "1h"]);
    assert!(is_held());
    member.run(&["restore", "5..9", "--into-node", "--keep-for", "1ms"]);
    member.wait_until(|_| !is_held());
}

/// One archival node among pruned ones, with every upload capped.
fn first_archive(scheme: &str, seats: usize) -> Site {
    let mut site = Site::new(StandInChain::generate_sized(157, 1, 30_000));
    let flags = ["--no-prune", "--max-upload", "8Mbit"];
    site.add(&flags);
    (1..seats).for_each(|_| _ = site.add_with(&flags, |node| node.first_block = Height(152)));
    site.found(&["--scheme", scheme, "--seats", &seats.to_string(), "--heartbeat", "5s", "--audit-every", "10m"]);
    site
}

#[test]
#[ignore = "needs a minute"]
fn long_run_the_only_archival_node_sends_each_byte_about_once() {
    for scheme in ["tfr", "rs", "bft"] {
        let site = first_archive(scheme, 7);
        for member in site.running() {
            member
                .wait_until(|it| it["archive"]["spent_top_height"] == 149 && it["archive"]["segments_to_repair"] == 0);
        }
        // A segment is left out of `packed_bytes` until its holders' receipts have come.
        let status = site.members[0].wait_until(|status| status["archive"]["segments"] == 6);
        let [sent, packed] =
            [&status["counters"]["sent_bytes"], &status["archive"]["packed_bytes"]].map(|it| it.as_u64().unwrap());
        assert!((packed..packed * 3 / 2).contains(&sent), "under {scheme}, it sent {sent} bytes for {packed}");
        site.assert_restores(&site.members[6], 0..=149);
    }
}

#[test]
fn every_member_shows_how_fast_a_backlog_is_sealed_and_whose_uplink_is_slowest() {
    let mut site = Site::new(StandInChain::generate_sized(5000, 1, 3_000));
    site.add(&["--no-prune", "--max-upload", "400kbit"]);
    (1..4).for_each(|_| _ = site.add_with(&[], |node| node.first_block = Height(4995)));
    site.found(&["--seats", "4", "--heartbeat", "1s"]);
    let supplier = site.members[0].id();
    for member in site.running() {
        let status = member.wait_until(|it| it["backlog"]["slowest_link"]["member"] == supplier);
        assert!(status["backlog"]["seconds_left"].as_u64() > Some(0));
    }
    assert!(site.members[3].run(&["status"]).contains(&format!("the slowest uplink is member {supplier:.8}'s")));
}

#[test]
#[ignore = "takes long"]
fn long_run_a_fetch_that_the_suppliers_restart_cuts_short_goes_on_where_it_stopped() {
    let mut site = Site::new(StandInChain::generate_sized(57, 1, 100_000));
    site.add(&["--no-prune", "--max-upload", "4Mbit"]);
    (1..4).for_each(|_| _ = site.add_with(&[], |node| node.first_block = Height(52)));
    site.found(&["--scheme", "rs", "--seats", "4", "--heartbeat", "2s", "--audit-every", "10m"]);
    let fetched = |status: &serde_json::Value| status["counters"]["repair_fetched_bytes"].as_u64().unwrap();
    site.members[1..].iter().for_each(|member| _ = member.wait_until(|status| fetched(status) > 0));
    site.members[0].restart();

    let is_whole = |it: &serde_json::Value| it["archive"]["segments"] == 2 && it["archive"]["margin"] == 1;
    let statuses: Vec<_> = site.members[1..].iter().map(|member| member.wait_until(is_whole)).collect();
    // The others may have been asked to check.
    let least = statuses.iter().map(fetched).min().unwrap();
    let share = statuses[0]["archive"]["packed_bytes"].as_u64().unwrap() / 3;
    assert!(least < share * 11 / 10, "a member fetched {least} bytes for a share of {share}");
}
