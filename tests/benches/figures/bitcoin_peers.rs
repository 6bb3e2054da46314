//! A long range from a Bitcoin peer over a link of 40 ms, beside `getblockfrompeer` one block at a time.

use std::time::Duration;

use gcblock_tests::core::Core;
use gcblock_tests::core_group::{PRUNED, sidecar_beside};
use gcblock_tests::miner::{Miner, copy_chain, mine, sync_from};
use gcblock_tests::relay::Server;
use serde_json::json;

use crate::client::Client;
use crate::meter::timed;
use crate::report::table;

const ROUND_TRIP: Duration = Duration::from_millis(40);
/// Short beside the round trip, so that polling costs `getblockfrompeer` next to nothing.
const POLL: Duration = Duration::from_millis(1);

pub(crate) fn run() {
    if std::env::var_os("BITCOIND_EXE").is_none() {
        return println!("\nNOT RUN: the part that needs Bitcoin Core. Set BITCOIND_EXE.");
    }
    table(
        "Blocks from one Bitcoin peer, 40 ms away",
        "Blocks | `getblockfrompeer`, blocks/s | `restore` | As fast by | Gateway's `getblock` in a loop | As fast by",
    );
    row(400, 40);
    row(100, 2700);
}

fn row(blocks: u32, transactions: usize) {
    let (archival, node) = (Core::start(&[]), Core::start(&[&PRUNED[..], &["-rest"]].concat()));
    let mut miner = Miner::new(&archival);
    let first = archival.height() + 1;
    let block = |_| {
        let txs = miner.traffic(transactions);
        miner.block(&txs)
    };
    let hashes: Vec<_> = (0..blocks).map(block).collect();
    mine(&archival, 600);
    copy_chain(&archival, &node);
    node.call("pruneblockchain", json!([node.height() - 288])).expect("it prunes");
    let link = Server::link(archival.p2p_address(), ROUND_TRIP);
    sync_from(link.address, &node, archival.height());
    let folder = tempfile::tempdir().expect("a folder is made");
    let sidecar = sidecar_beside(&node, &folder.path().join("alone"), &["--rpc-listen", "0"]);

    sidecar.wait_until(|status| status["node"]["has_archival_peers"] == true);

    let range = format!("{first}..{}", first + blocks - 1);
    let (restored, restoring) =
        timed(|| sidecar.try_run(&["restore", &range, "--out", "-"]).expect("it restores").len());
    assert_eq!(
        sidecar.status()["bitcoin_peers"]["blocks"],
        1 + blocks,
        "genesis, and then each block, must come from the peer"
    );
    let mut gateway = Client::of_gateway(&sidecar, &node.cookie());
    let through_gateway = |hash: &String| (gateway.time_getblock(hash), gateway.block_hex().len()).0;
    let looping: f64 = hashes.iter().map(through_gateway).sum();

    let peer = node.call("getpeerinfo", json!([])).expect("it has a peer")[0]["id"].take();
    let mut core = Client::new(node.rpc_address(), &node.cookie());
    let ((), one_at_a_time) = timed(|| {
        for hash in &hashes {
            core.time("getblockfrompeer", json!([hash, peer]));
            while !core.reply().starts_with(br#"{"result":""#) {
                std::thread::sleep(POLL);
                core.time_getblock(hash);
            }
        }
    });
    let [theirs, restore, gateway] = [one_at_a_time, restoring, looping].map(|seconds| f64::from(blocks) / seconds);
    println!(
        "| {blocks} of {} kB | {theirs:.1} | {restore:.1} | {:.1}× | {gateway:.1} | {:.1}× |",
        restored / blocks as usize / 1000,
        restore / theirs,
        gateway / theirs
    );
}
