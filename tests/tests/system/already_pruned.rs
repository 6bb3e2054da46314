//! Real nodes that had pruned before they met gcblock, with real and false archival peers.

use gcblock_tests::archival_peer::{ArchivalPeer, Blocks, Conduct};
use gcblock_tests::core::{Core, call};
use gcblock_tests::core_group::{PRUNED, found, sidecar_beside, wait_for_pruning};
use gcblock_tests::miner::{Miner, copy_chain, mine, sync_from};
use gcblock_tests::relay::Socks;
use gcblock_tests::sidecar::Sidecar;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::gateway_site::wait_for;
use crate::wallets::{mine_history, state};

/// Every pruned node has lost it.
const OLD: u32 = 110;
const GATEWAY: [&str; 6] = ["--rpc-listen", "0", "--p2p-listen", "0", "--low-disk", "1MB"];

fn archival() -> Core {
    let core = Core::start(&["-rest"]);
    let mut miner = Miner::new(&core);
    for _ in 0..20 {
        let txs = miner.traffic(130);
        miner.block(&txs);
    }
    mine(&core, 560);
    core
}

fn pruned_copy(archival: &Core, args: &[&str]) -> Core {
    let node = Core::start(&[args, &["-rest"]].concat());
    copy_chain(archival, &node);
    assert!(node.call("pruneblockchain", json!([node.height() - 288])).unwrap().as_u64() > Some(OLD.into()));
    node
}

fn getblock(from: &Core, through: Option<&Sidecar>, height: u32, verbosity: u8) -> Result<Value, String> {
    let gateway = |it: &Sidecar| serde_json::from_value(it.status()["listeners"]["rpc"].take()).unwrap();
    let hash = from.call("getblockhash", json!([height]))?;
    call(through.map_or(from.rpc_address(), gateway), "/", &from.cookie(), "getblock", json!([hash, verbosity]))
}

fn size_on_disk(node: &Core) -> u64 {
    node.call("getblockchaininfo", json!([])).unwrap()["size_on_disk"].as_u64().unwrap()
}

/// As `restore` writes them.
fn blk_file(archival: &Core, last: u32) -> Vec<u8> {
    let framed = |height| {
        let hex = getblock(archival, None, height, 0).unwrap();
        let block = data_encoding::HEXLOWER.decode(hex.as_str().unwrap().as_bytes()).unwrap();
        [&bridge_bitcoin::blk::frame_header(bridge_bitcoin::blk::magic("regtest").unwrap(), block.len())[..], &block]
            .concat()
    };
    (0..=last).flat_map(framed).collect()
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_four_pruned_nodes_archive_to_genesis_and_a_fresh_sync_adds_the_spent_outputs() {
    let (archival, folder) = (archival(), TempDir::new().unwrap());
    let (tip, automatic) = (archival.height(), ["-prune=550", "-fastprune"]);
    let nodes = [PRUNED, PRUNED, automatic, automatic].map(|args| pruned_copy(&archival, &args));
    nodes.iter().for_each(|node| sync_from(archival.p2p_address(), node, tip));
    let sent = || archival.call("getnettotals", json!([])).unwrap()["totalbytessent"].as_u64().unwrap();
    let (sent_before, chain, with_fees) = (sent(), blk_file(&archival, tip), getblock(&archival, None, OLD, 2));
    let beside = |(seat, node)| sidecar_beside(node, &folder.path().join(format!("member-{seat}")), &GATEWAY);
    let mut sidecars: Vec<_> = nodes.iter().enumerate().map(beside).collect();
    found(&sidecars);
    let is_whole = |status: &Value| {
        let archive = &status["archive"];
        archive["first_height"] == 0
            && archive["top_height"].as_u64() > Some((tip - 60).into())
            && archive["margin"] == 1
    };
    let top =
        sidecars.iter().map(|it| it.wait_until(is_whole)["archive"]["top_height"].as_u64().unwrap()).min().unwrap();
    let (fetched, archived) = (sent() - sent_before, blk_file(&archival, top as u32));
    println!("The peer sent {fetched} bytes, for a chain of {}.", chain.len());
    assert!(fetched <= 3 * chain.len() as u64);

    drop(archival);
    sidecars[3].kill();
    assert!(sidecars[2].try_run(&["restore", &format!("0..{top}"), "--out", "-", "--group-only"]).unwrap() == archived);
    assert!(getblock(&nodes[2], Some(&sidecars[2]), OLD, 2).unwrap()["tx"][1]["fee"].is_null());

    // As docs/already-pruned.md says: the sidecar moves to a new node, and keeps the old one's P2P port.
    sidecars[3].restart();
    let (fresh, old_p2p) = (Core::start(&[&PRUNED[..], &["-rest"]].concat()), nodes[1].p2p_address().to_string());
    sidecars[1].flags[1] = fresh.datadir().display().to_string();
    sidecars[1].flags.extend(["--bitcoin-p2p".to_owned(), old_p2p]);
    sidecars[1].restart();
    sync_from(serde_json::from_value(sidecars[1].status()["listeners"]["p2p"].take()).unwrap(), &fresh, tip);
    sidecars[2].wait_until(|status| status["archive"]["blocks_without_spent"] == 0);
    assert_eq!(getblock(&nodes[2], Some(&sidecars[2]), OLD, 2), with_fees);
    wait_for_pruning(&sidecars[1], OLD);
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_reads_outlast_each_kind_of_bad_peer() {
    let (archival, folder) = (archival(), TempDir::new().unwrap());
    let (node, blocks) = (pruned_copy(&archival, &["-prune=550", "-fastprune"]), Blocks::of_core(&archival));
    let (expected, size) = (blk_file(&archival, 200), size_on_disk(&node));
    for conduct in Conduct::BAD {
        let bad = ArchivalPeer::start(&blocks, conduct);
        let peers = format!("{},{}", bad.address(), archival.p2p_address());
        let sidecar = sidecar_beside(&node, &folder.path().join(format!("{conduct:?}")), &["--bitcoin-peer", &peers]);
        sidecar.wait_until(|status| status["node"]["has_archival_peers"] == true);
        assert!(sidecar.try_run(&["restore", "0..200", "--out", "-"]).unwrap() == expected, "{conduct:?}");
        assert!(bad.asked() > 0 || (conduct == Conduct::IsPruned && bad.connections() > 0), "{conduct:?} was not met");
    }
    assert_eq!(size_on_disk(&node), size);
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_proxy_and_onlynet_decide_how_peers_are_dialled() {
    const ONION: &str = "pg6mmjiyjmcrsslvykfwnntlaru7p5svn6y2ymmju6nubxndf4pscryd.onion";
    let (archival, folder) = (archival(), TempDir::new().unwrap());
    let (socks, expected) = (Socks::start(archival.p2p_address()), getblock(&archival, None, OLD, 0));
    let proxy = format!("-proxy={}", socks.server.address);
    let mut node = pruned_copy(&archival, &[PRUNED[0], PRUNED[1], &proxy]);
    let named =
        sidecar_beside(&node, &folder.path().join("named"), &["--rpc-listen", "0", "--bitcoin-peer", "peer.invalid"]);
    assert_eq!(getblock(&node, Some(&named), OLD, 0), expected);
    let dial = socks.dials().pop().unwrap();
    assert_eq!((dial.host.as_str(), dial.port, dial.user.is_some()), ("peer.invalid", 18444, true));

    node.restart(&[PRUNED[0], PRUNED[1], &proxy, "-onlynet=onion"]);
    let obstacle = |status: &Value| status["bitcoin_peers"]["obstacle"].as_str().unwrap_or_default().to_owned();
    let status = named.wait_until(|status| obstacle(status).contains("the node does not connect to ipv4"));
    assert_eq!(status["bitcoin_peers"]["connected"], 0);
    assert!(getblock(&node, Some(&named), OLD + 1, 0).is_err() && socks.dials().len() == 1);

    node.call("addnode", json!([format!("{ONION}:8333"), "onetry", false])).unwrap();
    let unnamed = sidecar_beside(&node, &folder.path().join("unnamed"), &["--rpc-listen", "0"]);
    unnamed.wait_until(|status| status["bitcoin_peers"]["proxied"] == true);
    assert_eq!(getblock(&node, Some(&unnamed), OLD, 0), expected);
    assert_eq!(socks.dials().iter().filter(|dial| (dial.host.as_str(), dial.port) == (ONION, 8333)).count(), 2);
    assert!(getblock(&node, None, OLD, 0).is_err());
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_fetches_for_the_gateway_from_a_peer_that_cannot_be_dialled() {
    let (archival, folder) = (archival(), TempDir::new().unwrap());
    let node = pruned_copy(&archival, &PRUNED);
    sync_from(node.p2p_address(), &archival, 0);
    let forbidden = sidecar_beside(&node, &folder.path().join("off"), &["--rpc-listen", "0", "--no-bitcoin-peers"]);
    assert!(getblock(&node, Some(&forbidden), OLD, 0).unwrap_err().contains("pruned data"));
    let sidecar = sidecar_beside(&node, &folder.path().join("on"), &["--rpc-listen", "0"]);
    assert_eq!(getblock(&node, Some(&sidecar), OLD, 0), getblock(&archival, None, OLD, 0));
    assert!(getblock(&node, None, OLD, 0).is_ok(), "the node has stored it");
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_alone_loads_an_old_wallet_and_prunes_only_what_it_put_back() {
    let (archival, folder) = (Core::start(&[]), TempDir::new().unwrap());
    mine_history(&archival);
    mine(&archival, 1000);
    let node = Core::start(&PRUNED);
    sync_from(archival.p2p_address(), &node, archival.height());
    node.call("pruneblockchain", json!([500])).unwrap();
    let first_block = || node.call("getblockchaininfo", json!([])).unwrap()["pruneheight"].take();
    let (first_before, wallet) = (first_block(), node.datadir().join("regtest/wallets/old"));
    std::fs::create_dir_all(&wallet).unwrap();
    std::fs::copy(archival.datadir().join("backup.dat"), wallet.join("wallet.dat")).unwrap();

    let (size, sidecar) = (size_on_disk(&node), sidecar_beside(&node, &folder.path().join("alone"), &[]));
    let report = sidecar.json(&["rescan", "--wallet", "old"]);
    assert_eq!(state(&node, "old"), state(&archival, "owner"));
    let lent = report["put_back"]["bytes"].as_u64().unwrap();
    wait_for("the lent blocks to go", || size_on_disk(&node) < size + lent / 3);
    assert_eq!(first_block(), first_before);
}
