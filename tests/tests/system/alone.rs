//! A sidecar in no group, beside a node that has pruned, with Bitcoin peers that behave and that do not.

use std::net::SocketAddr;

use bitcoin::consensus::deserialize;
use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::archival_peer::{ArchivalPeer, Blocks, Conduct};
use gcblock_tests::core::{call, exchange};
use gcblock_tests::relay::{Dial, Socks};
use gcblock_tests::site::{Member, Site};
use overlay::PruneMode;
use overlay::net::{Proxy, ProxyAddress};
use serde_json::{Value, json};
use tfr::Height;

use crate::schemes::warns;

const FIRST_BLOCK: u32 = 222;

fn site() -> (Site, Blocks) {
    let site = Site::new(StandInChain::generate(510, 1));
    let blocks = Blocks::of_chain(&site.chain);
    (site, blocks)
}

fn add_alone(site: &mut Site, peers: &[&ArchivalPeer], flags: &[&str]) {
    let addresses: Vec<_> = peers.iter().map(|peer| peer.address()).collect();
    let usual = ["--bitcoin-peer", &addresses.join(","), "--rpc-listen", "0"];
    site.add_with(&[&usual, flags].concat(), |node| {
        (node.first_block, node.prune_mode) = (Height(FIRST_BLOCK), PruneMode::Automatic);
    });
}

fn gateway_of(member: &Member) -> SocketAddr {
    serde_json::from_value(member.status()["listeners"]["rpc"].take()).unwrap()
}

pub(crate) fn gateway_call(member: &Member, method: &str, params: Value) -> Result<Value, String> {
    call(gateway_of(member), "/", &std::fs::read_to_string(member.node.cookie_path()).unwrap(), method, params)
}

fn getblock(site: &Site, member: &Member, height: u32) -> Result<Vec<u8>, String> {
    let hex = gateway_call(member, "getblock", json!([site.chain.hash(Height(height)).to_string(), 0]))?;
    Ok(data_encoding::HEXLOWER.decode(hex.as_str().unwrap().as_bytes()).unwrap())
}

#[test]
fn alone_it_serves_restores_and_indexes_from_a_peer_and_says_what_that_rests_on() {
    let (mut site, blocks) = site();
    let peer = ArchivalPeer::start(&blocks, Conduct::Honest);
    add_alone(&mut site, &[&peer], &["--txindex", "--as-archival"]);
    let member = &site.members[0];
    let status = member.wait_until(|status| status["indexes"][0]["whole"] == true);
    assert_eq!(status["counters"]["blocks_indexed_from_peers"], FIRST_BLOCK);
    assert!(status["summary"].as_str().unwrap().contains("below 222 rest on archival Bitcoin peers alone"), "{status}");
    assert_eq!(gateway_call(member, "getblockchaininfo", json!([])).unwrap()["pruned"], false);
    assert_eq!(member.status()["warnings"], json!([]));

    let block = site.chain.block(Height(150));
    assert_eq!(getblock(&site, member, 150).unwrap(), block);
    let path = format!("/rest/block/{}.bin", site.chain.hash(Height(7)));
    assert_eq!(exchange(gateway_of(member), &path, "", None).unwrap(), (200, site.chain.block(Height(7)).to_vec()));
    let tx = deserialize::<bitcoin::Block>(&block).unwrap().txdata.pop().unwrap();
    let found = gateway_call(member, "getrawtransaction", json!([tx.compute_txid().to_string()]));
    assert_eq!(found, Ok(json!(bitcoin::consensus::encode::serialize_hex(&tx))));
    site.assert_restores(member, 0..=509);
    let by_hash = member.try_run(&["restore", &site.chain.hash(Height(9)).to_string(), "--out", "-"]);
    assert_eq!(by_hash.unwrap(), site.blk_file(9..=9));
    assert!(member.refusal(&["restore", "0..600", "--out", "-"]).contains("ends at height 509"));
    assert!(member.refusal(&["restore", "5", "--out", "-", "--group-only"]).contains("no group"));
    assert!(!member.node.holds(Height(150)));
    assert_eq!(peer.connections(), 1);

    drop(peer);
    assert!(getblock(&site, member, 20).unwrap_err().contains(r#""code":-28"#));
    let status = member.wait_until(|status| warns(status, "--as-archival is not in force"));
    assert!(status["bitcoin_peers"]["obstacle"].as_str().unwrap().contains("cannot be reached"), "{status}");
    assert_eq!(gateway_call(member, "getblockchaininfo", json!([])).unwrap()["pruned"], true);
}

#[test]
fn no_bitcoin_peers_dials_nobody() {
    let (mut site, blocks) = site();
    let peer = ArchivalPeer::start(&blocks, Conduct::Honest);
    add_alone(&mut site, &[&peer], &["--no-bitcoin-peers", "--txindex"]);
    let member = &site.members[0];
    member.wait_until(|status| warns(status, "The txindex is held up"));
    assert!(getblock(&site, member, 20).unwrap_err().contains("pruned data"));
    assert!(member.refusal(&["restore", "5", "--out", "-"]).contains("--no-bitcoin-peers"));
    assert_eq!(peer.connections(), 0);
}

#[test]
fn bad_peers_delay_a_read_and_liars_are_not_dialled_again() {
    let (mut site, blocks) = site();
    let bad = Conduct::BAD.map(|conduct| ArchivalPeer::start(&blocks, conduct));
    let honest = ArchivalPeer::start(&blocks, Conduct::Honest);
    add_alone(&mut site, &bad.iter().chain([&honest]).collect::<Vec<_>>(), &[]);
    let member = &site.members[0];
    member.wait_until(|status| status["node"]["has_archival_peers"] == true);
    site.assert_restores(member, 0..=FIRST_BLOCK);
    assert!(bad.iter().any(|peer| peer.asked() > 0));
    assert!(bad[..3].iter().all(|liar| liar.connections() <= 1));
}

#[test]
#[ignore = "waits out the silent peers"]
fn long_run_a_bad_peer_alone_gives_an_error_to_retry_and_never_a_block() {
    let check = |conduct| {
        let (mut site, blocks) = site();
        let peer = ArchivalPeer::start(&blocks, conduct);
        add_alone(&mut site, &[&peer], &[]);
        let error = getblock(&site, &site.members[0], 150).unwrap_err();
        assert!(error.contains(r#""code":-28"#) && error.contains(&peer.address()), "{conduct:?}: {error}");
    };
    std::thread::scope(|scope| Conduct::BAD.into_iter().for_each(|conduct| _ = scope.spawn(move || check(conduct))));
}

#[test]
fn a_proxy_gets_every_host_as_a_name_and_a_new_login_each_time() {
    let (site, blocks) = site();
    let peer = ArchivalPeer::start(&blocks, Conduct::Honest);
    let socks = Socks::start(peer.address().parse().unwrap());
    for (host, isolates) in [("192.0.2.1", false), ("peer.onion", true), ("peer.onion", true)] {
        let proxy = Proxy::new(ProxyAddress::Tcp(socks.server.address), isolates);
        assert!(site.runtime.block_on(proxy.connect(host, 8333)).is_ok());
    }
    let dials = socks.dials();
    assert_eq!(dials[0], Dial { user: None, host: "192.0.2.1".to_owned(), port: 8333 });
    assert!(dials[1].host == "peer.onion" && dials[1].user.is_some() && dials[1].user != dials[2].user);
}

#[test]
fn a_node_that_waits_for_a_group_is_warned_of_and_kept_to_a_size_only_on_request() {
    let mut site = Site::new(StandInChain::generate(1000, 1));
    site.add_with(&[], |node| node.first_block = Height(100));
    site.found(&["--seats", "4"]);
    let member = &mut site.members[0];
    let status = member.wait_until(|status| warns(status, "Nothing prunes the node") && warns(status, "--prune-to"));
    assert_eq!(member.node.first_block(), Height(100));

    let size = status["node"]["disk_bytes"].as_u64().unwrap() / 2;
    member.flags.extend(["--prune-to".into(), size.to_string()]);
    member.restart();
    let status = member.wait_until(|status| status["node"]["disk_bytes"].as_u64().is_some_and(|bytes| bytes <= size));
    assert!(status["node"]["disk_bytes"].as_u64() > Some(size * 9 / 10), "{status}");
    assert!(!warns(&status, "Nothing prunes"));
}

#[test]
fn a_member_that_cannot_tell_whether_its_group_archives_does_not_prune_to_a_size() {
    let mut site = Site::new(StandInChain::generate(400, 1));
    (0..2).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "4"]);
    crate::files::wait_until_settled(&site);
    site.members[1].kill();
    site.members[0].flags.extend(["--prune-to".into(), "1kB".into()]);
    site.members[0].restart();
    site.members[0].wait_until(|status| warns(status, "`--prune-to` waits"));
    assert_eq!(site.members[0].node.first_block(), Height(0));
    site.members[1].restart();
    site.members[0].wait_until(|status| status["node"]["prune_height"].as_u64() > Some(0));
}
