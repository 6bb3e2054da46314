//! Nodes that are not what a sidecar would like: started from a snapshot, frozen, or with a record past the limit.

use std::fs;
use std::process::Stdio;

use bridge_bitcoin::stand_in::{StandIn, StandInChain};
use gcblock_tests::core::{Core, call, snapshot_dir};
use gcblock_tests::core_group::{self, PRUNED};
use gcblock_tests::miner;
use gcblock_tests::sidecar::eventually;
use gcblock_tests::site::Site;
use serde_json::{Value, json};
use tfr::Height;

use crate::schemes::{packs, warns};

fn waits_for(status: &Value, words: &str) -> bool {
    status["pruning_waits"].as_str().is_some_and(|why| why.contains(words))
}

/// Three members whose nodes started from a snapshot at `height`, on a chain of 510.
fn snapshot_group(height: u32) -> Site {
    let mut site = Site::new(StandInChain::generate(510, 1));
    for _ in 0..3 {
        let member = site.add(&[]);
        member.node.load_snapshot(Height(height));
        member.wait_until(|status| status["node"]["prune_height"] == height + 1);
    }
    site
}

fn prune_by_hand(node: &StandIn, height: u32) {
    let (address, cookie) =
        (node.url()["http://".len()..].parse().unwrap(), fs::read_to_string(node.cookie_path()).unwrap());
    call(address, "/", &cookie, "pruneblockchain", json!([height])).unwrap();
}

#[test]
fn blocks_below_a_snapshot_are_archived_as_they_come_and_none_is_pruned_before() {
    let mut site = snapshot_group(99);
    site.found(&["--seats", "3"]);
    site.members[0].wait_until(|status| status["archive"]["spent_top_height"] == 499);

    // The duty node's own node lags, so another member must say that it has them.
    site.members[1..].iter().for_each(|member| member.node.set_backfilled(Height(60)));
    let status = site.members[1].wait_until(|status| status["archive"]["first_height"] == 0);
    assert!(status["summary"].as_str().unwrap().contains("Blocks 50 to 99 are not archived yet"), "{status}");
    site.members[1].wait_until(|status| waits_for(status, "below its snapshot, and has 60 of 99"));
    assert!(site.members.iter().all(|member| member.node.holds(Height(100))));

    site.members.iter().for_each(|member| member.node.set_backfilled(Height(99)));
    site.wait_for_pruning(499);
    assert!(site.members.iter().all(|member| !member.node.holds(Height(1))));
    site.members[0].kill();
    site.assert_restores(&site.members[1], 0..=499);
}

#[test]
fn blocks_that_a_node_holds_below_its_prune_height_are_archived_before_it_prunes() {
    // The snapshot ends inside a segment, and nobody has the blocks just above it.
    let site = snapshot_group(110);
    for member in &site.members {
        prune_by_hand(&member.node, 149);
        member.node.set_backfilled(Height(105));
        member.wait_until(|status| status["node"]["prune_height"] == 150);
    }
    site.found(&["--seats", "3"]);
    site.members[0].wait_until(|status| status["archive"]["first_height"] == 0);
    site.members.iter().for_each(|member| member.node.set_backfilled(Height(110)));
    site.wait_for_pruning(499);
    assert!(!site.members[1].node.holds(Height(110)));
    site.assert_restores(&site.members[1], 0..=110);
}

/// As a node that pruned by itself during its download, and was given to the sidecar after that.
#[test]
fn low_blocks_that_do_not_start_at_genesis_are_archived_too() {
    let site = snapshot_group(110);
    for member in &site.members {
        prune_by_hand(&member.node, 149);
        member.node.set_backfilled(Height(110));
        prune_by_hand(&member.node, 39);
        member.wait_until(|status| status["node"]["prune_height"] == 150);
    }
    site.found(&["--seats", "3"]);
    site.wait_for_pruning(499);
    assert!(!site.members[1].node.holds(Height(110)));
    site.assert_restores(&site.members[1], 40..=110);
}

#[test]
#[ignore = "takes long"]
fn long_run_spent_outputs_past_level_1_s_limit_are_named_and_wait_for_a_waiver_or_level_2() {
    let mut site = Site::new(StandInChain::generate(510, 1).with_huge_spend(Height(120)));
    (0..3).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "3", "--format-level", "1"]);
    for member in &site.members {
        member.wait_until(|status| {
            warns(status, "Format level 2 lifts the limit")
                && warns(status, "`--waive-spent-at 120`")
                && warns(status, "past the limit of 64.0 MiB")
                && status["archive"]["spent_top_height"] == 499
                && status["node"]["prune_height"] == 100
        });
    }
    let member = &mut site.members[1];
    member.flags.extend(["--waive-spent-at".into(), "120".into()]);
    member.restart();
    member.wait_until(|status| status["node"]["prune_height"] == 222 && !warns(status, "--waive-spent-at"));
    assert_eq!(member.json(&["verify", "--deep"])["restored_spent"], 450);
    assert_eq!(site.members[0].node.first_block(), Height(100));

    site.members[0].run(&["group", "set", "--format-level", "2"]);
    for member in &site.members {
        member.wait_until(|status| status["node"]["prune_height"] == 222 && !warns(status, "past the limit"));
    }
    site.members[0].run(&["group", "reshape", "--scheme", "rs"]);
    assert_eq!(site.members[0].json(&["verify", "--deep"])["restored_spent"], 500);
}

#[test]
fn a_corrupt_block_is_named_to_every_member_until_the_node_is_mended() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    site.add(&[]).node.set_corrupt_block(Some(Height(70)));
    (0..2).for_each(|_| _ = site.add_with(&[], |node| node.tip = Some(Height(60))));
    site.found(&["--seats", "3"]);
    site.members[0].wait_until(|status| warns(status, "at height 70 fail a check"));
    let blame = format!("member {:.8} cannot supply them, as its node's blocks at height 70", site.members[0].id());
    site.members[2].wait_until(|status| warns(status, &blame));

    site.members[0].node.set_corrupt_block(None);
    site.members[1..].iter().for_each(|member| member.node.set_tip(Height(509)));
    site.members.iter().for_each(|member| _ = member.wait_until(|status| status["warnings"] == json!([])));
}

/// A call to the node may take 300 s, which is longer than `eventually` waits.
#[test]
fn restore_and_repair_do_without_a_frozen_node() {
    let site = Site::group(3, &["--segment-blocks", "125"]);
    site.wait_for_pruning(499);
    let member = &site.members[1];
    let before = packs(member.datadir()).len();
    member.node.set_frozen(true);
    ["fragments", "headers"]
        .iter()
        .for_each(|folder| fs::rename(member.datadir().join(folder), site.folder().join(folder)).unwrap());
    let out = site.folder().join("restored.blk");
    let mut restore =
        member.command(&["restore", "0..499", "--out", out.to_str().unwrap()]).stdout(Stdio::null()).spawn().unwrap();
    assert!(eventually(|| restore.try_wait().unwrap().ok_or_else(|| "restore still runs".to_owned())).success());
    assert!(fs::read(out).unwrap() == site.blk_file(0..=499));
    member.wait_until(|_| member.datadir().join("fragments").exists() && packs(member.datadir()).len() == before);
}

#[test]
fn a_node_that_refuses_to_prune_is_the_reason_given_until_it_prunes() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    (0..3).for_each(|_| _ = site.add(&[]));
    let allowed = [
        "getblockchaininfo",
        "getblockcount",
        "getblockhash",
        "getblockheader",
        "getblock",
        "getnetworkinfo",
        "getchainstates",
    ];
    site.members[1].node.set_whitelist(Some(&allowed));
    site.found(&["--seats", "3", "--segment-blocks", "250"]);
    site.members[1].wait_until(|status| waits_for(status, "pruneblockchain") && warns(status, "does not prune"));
    site.members[1].node.set_whitelist(None);
    site.members[1].wait_until(|status| status["node"]["prune_height"] == 222 && status["warnings"] == json!([]));
}

#[test]
#[ignore = "needs BITCOIND_EXE and ../shared/data"]
fn real_core_with_a_snapshot_loses_no_block_of_its_background_download() {
    let data = snapshot_dir();
    let (source, file) = (Core::start(&[]), fs::read(data.join("snapshot-chain.blk")).unwrap());
    let mut frames = &file[..];
    while let Some((head, rest)) = frames.split_first_chunk::<8>() {
        let (block, rest) = rest.split_at(u32::from_le_bytes(*head.last_chunk().unwrap()) as usize);
        source.call("submitblock", json!([data_encoding::HEXLOWER.encode(block)])).unwrap();
        frames = rest;
    }
    miner::mine(&source, 900 - source.height());
    let hash = |height: u32| source.call("getblockhash", json!([height])).unwrap();
    let submit = |node: &Core, heights: std::ops::RangeInclusive<u32>| {
        for height in heights {
            node.call("submitblock", json!([source.call("getblock", json!([hash(height), 0])).unwrap()])).unwrap();
        }
    };
    let nodes = [(); 4].map(|()| Core::start(&PRUNED));
    for node in &nodes {
        for height in 1..=299 {
            let header = source.call("getblockheader", json!([hash(height), false])).unwrap();
            node.call("submitheader", json!([header])).unwrap();
        }
        node.call("loadtxoutset", json!([data.join("snapshot-299.dat")])).unwrap();
        submit(node, 300..=900);
    }
    let folder = tempfile::tempdir().unwrap();
    let beside = |(index, node)| core_group::sidecar_beside(node, &folder.path().join(format!("{index}")), &[]);
    let sidecars: Vec<_> = nodes.iter().enumerate().map(beside).collect();
    core_group::found(&sidecars);
    sidecars.iter().for_each(|sidecar| _ = core_group::wait_for_archive(sidecar, 849));

    nodes.iter().for_each(|node| submit(node, 1..=160));
    sidecars[0].wait_until(|status| status["archive"]["stretches"][0]["last_height"] == 149);
    nodes.iter().for_each(|node| submit(node, 161..=299));
    sidecars.iter().for_each(|sidecar| _ = core_group::wait_for_pruning(sidecar, 350));
    assert!(nodes[0].call("getblock", json!([hash(1), 0])).is_err());
    let report = sidecars[1].json(&["verify", "--deep"]);
    assert_eq!((&report["restored_blocks"], &report["restored_spent"]), (&json!(850), &json!(850)));
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_still_holds_a_block_whose_undo_data_it_cannot_read() {
    use overlay::Chain as _;
    let core = Core::start(&[]);
    let mut miner = miner::Miner::new(&core);
    let transactions = miner.traffic(1);
    miner.block(&transactions);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let node = bridge_bitcoin::Node::locate(&core.node_options()).unwrap();
    let tip = runtime.block_on(node.headers(tfr::Heights::single(Height(core.height())))).unwrap().unwrap();
    let hash = node.link(&tip[0]).hash;
    fs::write(core.datadir().join("regtest/blocks/rev00000.dat"), "").unwrap();
    assert!(runtime.block_on(node.record(tfr::RecordKind::Spent, hash)).is_err());
    assert_eq!(runtime.block_on(node.holds_validated(hash)), Ok(true));
}
