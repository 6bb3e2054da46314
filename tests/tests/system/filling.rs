//! Groups of nodes that had pruned before they met, and that archive their past from a Bitcoin peer.

use std::ops::RangeInclusive;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::archival_peer::{ArchivalPeer, Blocks, Conduct};
use gcblock_tests::site::{Member, Site};
use overlay::PruneMode;
use serde_json::{Value, json};
use tfr::Height;

use crate::alone::gateway_call;
use crate::schemes::warns;

const FIRST_BLOCK: u32 = 222;
/// Segments go upward from the first block.
const TOP: u32 = 471;

fn add(site: &mut Site, peer: &ArchivalPeer, prune_mode: PruneMode) {
    let flags = ["--bitcoin-peer", &peer.address(), "--low-disk", "1MB", "--rpc-listen", "0"];
    site.add_with(&flags, |node| (node.first_block, node.prune_mode) = (Height(FIRST_BLOCK), prune_mode));
}

/// The first node prunes by itself.
fn pruned_group(create_flags: &[&str]) -> (Site, ArchivalPeer) {
    let mut site = Site::new(StandInChain::generate(510, 1));
    let peer = ArchivalPeer::start(&Blocks::of_chain(&site.chain), Conduct::Honest);
    add(&mut site, &peer, PruneMode::Automatic);
    (0..3).for_each(|_| add(&mut site, &peer, PruneMode::Manual));
    site.found(&[&["--seats", "4"], create_flags].concat());
    (site, peer)
}

fn wait_for_first_height(site: &Site, first: u32) -> Vec<Value> {
    let is_there = |status: &Value| {
        let archive = &status["archive"];
        archive["first_height"] == first && archive["spent_top_height"] == TOP && archive["segments_to_repair"] == 0
    };
    site.running().map(|member| member.wait_until(is_there)).collect()
}

#[track_caller]
fn assert_group_restores(site: &Site, member: &Member, heights: RangeInclusive<u32>) {
    let range = format!("{}..{}", heights.start(), heights.end());
    assert!(member.try_run(&["restore", &range, "--out", "-", "--group-only"]).unwrap() == site.blk_file(heights));
}

#[test]
fn the_archive_reaches_genesis_and_outlasts_the_peer_and_a_member() {
    let (mut site, peer) = pruned_group(&[]);
    let statuses = wait_for_first_height(&site, 0);
    assert!(peer.asked() <= u64::from(FIRST_BLOCK) * 3 / 2, "{} blocks were fetched", peer.asked());
    assert_eq!(statuses[1]["archive"]["blocks_without_spent"], FIRST_BLOCK);
    assert!(warns(&statuses[0], "it drops spent outputs") && !warns(&statuses[1], "spent outputs"));
    assert!(site.members[0].run(&["status"]).contains("the fees, of 222 archived blocks"));

    drop(peer);
    site.mine(50);
    site.members[1].wait_until(|status| status["node"]["prune_height"] == FIRST_BLOCK + 50);
    assert_eq!(site.members[0].node.first_block(), Height(FIRST_BLOCK), "it is never told to prune");
    site.members[3].kill();
    assert_group_restores(&site, &site.members[1], 0..=TOP);
}

#[test]
fn an_older_group_waits_for_its_authority_and_stops_before_a_disk_is_full() {
    let (mut site, peer) = pruned_group(&["--format-level", "2"]);
    site.members[0].run(&["group", "set", "--format-level", "3"]);
    let stored = wait_for_first_height(&site, FIRST_BLOCK)[3]["archive"]["stored_bytes"].as_u64().unwrap();
    assert!(warns(&site.members[1].after_audits(2), "`gcblock group set --fill-past`"));
    assert!(peer.asked() <= 4, "each member has only made sure that it is there");
    let out = site.folder().join("blocks");
    let restored = site.members[1].json(&["restore", "200..509", "--out", out.to_str().unwrap()]);
    assert_eq!(restored["not_from_group"], (FIRST_BLOCK - 200) + (509 - TOP));
    assert!(std::fs::read(out).unwrap() == site.blk_file(200..=509));

    let limit = stored * 3 / 2;
    site.members[3].flags.extend(["--max-disk".into(), limit.to_string()]);
    site.members[3].restart();
    assert_eq!(site.members[0].json(&["group", "set", "--fill-past"])["fill-past"], "true");
    let full = site.members[3].id();
    site.members[1].wait_until(|status| {
        warns(status, "stopped before these members' disks are full")
            && warns(status, &full[..8])
            && status["archive"]["first_height"].as_u64() < Some(FIRST_BLOCK.into())
    });
    let status = site.members[3].after_audits(2);
    assert!(status["archive"]["first_height"].as_u64() > Some(0) && !warns(&status, "cannot be stored"), "{status}");

    let flags = &mut site.members[3].flags;
    flags.truncate(flags.len() - 2);
    site.members[3].restart();
    wait_for_first_height(&site, 0);
}

#[test]
#[ignore = "takes a recovery"]
fn long_run_beyond_the_tolerance_reads_and_repair_turn_to_the_peer() {
    let (mut site, peer) = pruned_group(&[]);
    wait_for_first_height(&site, 0);
    site.members[2..].iter_mut().for_each(|member| member.kill());
    let status =
        site.members[1].wait_until(|status| status["health"] == "unavailable" && status["group"]["stalled"] == true);
    assert!(status["summary"].as_str().unwrap().contains("Bitcoin peers supply"), "{status}");
    assert!(site.members[1].refusal(&["restore", "0..200", "--out", "-", "--group-only"]).contains("too few members"));
    site.assert_restores(&site.members[1], 0..=TOP);
    assert!(gateway_call(&site.members[1], "getblock", json!([site.chain.hash(Height(10)).to_string(), 0])).is_ok());

    site.members[0].wait_until(|status| status["group"]["stalled"] == true);
    std::thread::scope(|scope| {
        for sidecar in site.members[..2].iter().map(|member| &member.sidecar) {
            scope.spawn(|| sidecar.run(&["group", "recover"]));
        }
    });
    site.members[1].wait_until(|status| status["group"]["epoch"] == 1 && status["group"]["stalled"] == false);
    for _ in 0..2 {
        add(&mut site, &peer, PruneMode::Manual);
        site.members.last().unwrap().join(&site.members[1]);
    }
    site.wait_for_margin(1);
    drop(peer);
    site.members[0].kill();
    assert_group_restores(&site, &site.members[4], 0..=TOP);
}
