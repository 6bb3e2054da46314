//! The sidecar's block filters, and the calls and messages that search old blocks, against real Core's.

use std::io::{Read as _, Write as _};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_blockdata::{GetBlocksMessage, Inventory};
use bitcoin::p2p::message_bloom::{BloomFlags, FilterAdd, FilterLoad};
use bitcoin::p2p::message_filter::{GetCFCheckpt, GetCFHeaders, GetCFilters};
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, Magic, ServiceFlags};
use bridge_bitcoin::blk;
use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::core::{Core, call};
use gcblock_tests::core_group::sidecar_beside;
use gcblock_tests::miner::{copy_chain, mine};
use gcblock_tests::site::{self, Member};
use serde_json::{Value, json};
use tfr::Height;

use crate::gateway::{KEY, mine_variety};
use crate::gateway_site::{Site, wait_for};
use crate::indexed_replies::{compare, singly_and_as_a_batch};

const TPUB: &str =
    "tpubD6NzVbkrYhZ4WaWSyoBvQwbpLkojyoTZPRsgXELWz3Popb3qkjcJyJUGLnL4qHHoQvao8ESaAstxYSnhyswJ76uZPStJRJCTKvosUCJZL5B";

fn is_whole(status: &Value) -> bool {
    status["indexes"][0]["whole"] == true
}

/// Sends `messages` after the handshake. Gives the services on offer, and the answers that are about blocks.
fn converse(peer: SocketAddr, messages: &[NetworkMessage]) -> (ServiceFlags, Vec<NetworkMessage>) {
    let stream = TcpStream::connect(peer).unwrap();
    let say = |message: &NetworkMessage| {
        (&stream).write_all(&serialize(&RawNetworkMessage::new(Magic::REGTEST, message.clone()))).unwrap()
    };
    let hear = || {
        let mut bytes = vec![0; 24];
        (&stream).read_exact(&mut bytes).unwrap();
        (&stream).take(u32::from_le_bytes(bytes.as_chunks().0[4]).into()).read_to_end(&mut bytes).unwrap();
        deserialize::<RawNetworkMessage>(&bytes).unwrap().into_payload()
    };
    let nobody = Address::new(&peer, ServiceFlags::NONE);
    let own = VersionMessage::new(ServiceFlags::NONE, 0, nobody.clone(), nobody, 7, String::new(), 0);
    say(&NetworkMessage::Version(VersionMessage { version: 70_016, ..own }));
    let NetworkMessage::Version(version) = hear() else { panic!("a peer begins with its version") };
    [&[NetworkMessage::Verack], messages, &[NetworkMessage::Ping(9)]].concat().iter().for_each(say);
    let answers = std::iter::repeat_with(hear).take_while(|message| *message != NetworkMessage::Pong(9));
    (
        version.services,
        answers
            .filter(|it| ["cfilter", "cfheaders", "cfcheckpt", "merkleblock", "tx", "inv"].contains(&it.cmd()))
            .collect(),
    )
}

fn compare_searches(site: &Site) {
    let hashes = [0, 102, 103, 104, 500, site.archival.height()].map(|height| site.hash(height));
    let objects = [
        json!([format!("pk({KEY})")]),
        json!([format!("combo({KEY})"), "raw(0151)"]),
        json!([format!("multi(1,{KEY},{KEY})"), format!("rawtr({})", &KEY[2..])]),
        json!(["raw(51)", "addr(bcrt1pfeesnyr2tx)", { "desc": format!("pk({TPUB}/0/*)"), "range": [3, 9] }]),
        json!([{ "desc": format!("wpkh({TPUB}/<0;1>/*)"), "range": 5 }, { "desc": format!("sortedmulti(1,{TPUB}/*,{KEY})"), "range": 2 }]),
        json!([format!("wpkh({TPUB}/*h)")]),
        json!(["nonsense"]),
        json!([]),
    ];
    let mut calls = Vec::new();
    for objects in &objects {
        calls.push(("scanblocks", json!(["start", objects])));
        calls.push(("scanblocks", json!(["start", objects, 103, 400, "basic", { "filter_false_positives": true }])));
        calls
            .push(("scanblocks", json!({ "action": "start", "scanobjects": objects, "filter_false_positives": true })));
        calls.push(("getdescriptoractivity", json!([[hashes[2], hashes[1], hashes[5], hashes[2]], objects])));
    }
    calls.extend(
        [json!([5, 4]), json!([-1, 4]), json!([5, 99_999])]
            .map(|it| ("scanblocks", json!(["start", [], it[0], it[1]]))),
    );
    calls.extend([("scanblocks", json!(["status"])), ("scanblocks", json!(["abort"]))]);
    assert!(compare(site, &singly_and_as_a_batch(calls)) >= 12);
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_filters_copied_from_members_nodes_serve_rpc_rest_and_light_clients() {
    let archival_args = ["-rest", "-blockfilterindex", "-peerblockfilters", "-peerbloomfilters"];
    let mut site = Site::start_with(&archival_args, &["-rest", "-peerbloomfilters"], &[], mine_variety);
    mine(&site.archival, 340);
    copy_chain(&site.archival, &site.pruned);
    site.restart_gateway(&["--filter-index"]);
    let counters = site.sidecar().wait_until(is_whole)["counters"].take();
    assert!(counters["index_fetched_bytes"].as_u64() > Some(0) && counters["blocks_indexed_from_archive"] == 0);
    site.kill_tolerated();
    compare_searches(&site);

    let tip = site.archival.height();
    let hashes =
        [0, 1, 103, 127, 128, tip - 1, tip].map(|height| site.hash(height)).into_iter().chain(["11".repeat(32)]);
    let mut requests =
        singly_and_as_a_batch(vec![("getindexinfo", json!([])), ("getblockfilter", json!([site.hash(1), "other"]))]);
    for hash in hashes {
        requests.extend(singly_and_as_a_batch(vec![("getblockfilter", json!([hash]))]));
        for format in [".bin", ".hex", ".json", ""] {
            let headers = [format!("{hash}{format}"), format!("{hash}{format}?count=300"), format!("2/{hash}{format}")];
            let paths = headers.map(|rest| format!("/rest/blockfilterheaders/basic/{rest}"));
            requests.extend(
                paths.into_iter().chain([format!("/rest/blockfilter/basic/{hash}{format}")]).map(|path| (path, None)),
            );
        }
    }
    assert!(compare(&site, &requests) > 140);

    let (hash, filter_type) = (|height| site.hash(height).parse::<bitcoin::BlockHash>().unwrap(), 0);
    let filtered = |height| Inventory::Unknown { inv_type: 3, hash: *AsRef::<[u8; 32]>::as_ref(&hash(height)) };
    let get_filtered = NetworkMessage::GetData([101, 102, 103, 104, tip].map(filtered).into());
    let load = |flags| NetworkMessage::FilterLoad(FilterLoad { filter: vec![0; 100], hash_funcs: 5, tweak: 77, flags });
    // An output's push, which is spent in the next block.
    let add = NetworkMessage::FilterAdd(FilterAdd { data: vec![0x4e, 0x73] });
    let mut messages = vec![
        NetworkMessage::GetCFilters(GetCFilters { filter_type, start_height: 3, stop_hash: hash(1002) }),
        NetworkMessage::GetCFHeaders(GetCFHeaders { filter_type, start_height: 0, stop_hash: hash(200) }),
        NetworkMessage::GetCFHeaders(GetCFHeaders { filter_type, start_height: 130, stop_hash: hash(tip) }),
        NetworkMessage::GetCFCheckpt(GetCFCheckpt { filter_type, stop_hash: hash(tip) }),
        NetworkMessage::GetCFCheckpt(GetCFCheckpt { filter_type, stop_hash: hash(999) }),
        get_filtered.clone(),
    ];
    for flags in [BloomFlags::All, BloomFlags::None, BloomFlags::PubkeyOnly] {
        messages.extend([load(flags), add.clone(), get_filtered.clone()]);
    }
    let [(services, ours), (_, theirs)] =
        [site.p2p_address(), site.archival.p2p_address()].map(|peer| converse(peer, &messages));
    assert!(services.has(ServiceFlags::NETWORK | ServiceFlags::COMPACT_FILTERS | ServiceFlags::BLOOM));
    assert_eq!(
        theirs.iter().map(NetworkMessage::cmd).filter(|it| *it == "tx").count(),
        4,
        "the spend matches only after an update"
    );
    assert!(ours.len() > 1000 && ours == theirs);

    // The last of the 500 blocks that `getblocks` lists is followed by the tip, so that the client asks for more.
    let listing = NetworkMessage::GetBlocks(GetBlocksMessage::new(vec![hash(0)], bitcoin::hashes::Hash::all_zeros()));
    let (_, answers) =
        converse(site.p2p_address(), &[load(BloomFlags::None), listing, NetworkMessage::GetData(vec![filtered(500)])]);
    assert_eq!(answers.last(), Some(&NetworkMessage::Inv(vec![Inventory::Block(hash(tip))])));
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_with_its_own_filters_has_false_positives_sorted_out_in_pruned_blocks() {
    compare_searches(&Site::start_with(&["-blockfilterindex"], &["-blockfilterindex"], &[], mine_variety));
}

#[test]
#[ignore = "needs BITCOIND_EXE and ../shared"]
fn real_core_has_the_same_filters_for_odd_scripts_and_for_testnet() {
    let offline = ["-networkactive=0", "-connect=0"];
    for (file, mut core) in [
        ("core-regtest/chain.blk", Core::start(&offline)),
        ("testnet3-0-4000.blk", Core::start_offline_on("test", "testnet3")),
    ] {
        let file =
            std::fs::File::open(Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data").join(file)).unwrap();
        core.restart(&[&offline[..], &["-rest", "-minimumchainwork=0"]].concat());
        for frame in blk::Reader::new(std::io::BufReader::new(file)).skip(1) {
            core.call("submitblock", json!([data_encoding::HEXLOWER.encode(&frame.unwrap().block)])).unwrap();
        }
        let folder = tempfile::tempdir().unwrap();
        let sidecar = sidecar_beside(&core, &folder.path().join("sidecar"), &["--filter-index", "--rpc-listen", "0"]);
        let gateway = sidecar.wait_until(is_whole)["listeners"]["rpc"].as_str().unwrap().parse().unwrap();
        // The last header commits to every byte of every filter.
        let hashes = [0, 111, 112, 113, 114, 1000, core.height()]
            .map(|height| core.call("getblockhash", json!([height])).unwrap());
        let ours =
            hashes.clone().map(|hash| call(gateway, "/", &core.cookie(), "getblockfilter", json!([hash])).unwrap());
        assert!(core.height() >= 1200 && core.call("getblockfilter", json!([hashes[0]])).is_err());
        core.restart(&[&offline[..], &["-blockfilterindex"]].concat());
        wait_for("Core's filters", || core.call("getblockfilter", json!([hashes[6]])).is_ok());
        assert_eq!(ours, hashes.map(|hash| core.call("getblockfilter", json!([hash])).unwrap()));
    }
}

fn last_filter(member: &Member, chain: &StandInChain) -> Result<Value, String> {
    let gateway = member.status()["listeners"]["rpc"].as_str().unwrap().parse().unwrap();
    let login = std::fs::read_to_string(member.node.cookie_path()).unwrap();
    call(gateway, "/", &login, "getblockfilter", json!([chain.hash(chain.height()).to_string()]))
}

#[test]
fn filters_are_made_from_the_archive_only_where_two_nodes_have_confirmed_what_is_spent() {
    let flags = ["--filter-index", "--rpc-listen", "0"];
    for first_block_of_second in [0, 8] {
        let mut site = site::Site::new(StandInChain::generate(60, 1));
        site.add(&flags);
        site.add_with(&[], |node| node.first_block = Height(first_block_of_second));
        site.add_with(&flags, |node| node.first_block = Height(8));
        site.found(&["--seats", "3", "--tolerate", "1"]);
        let (archival, pruned) = (&site.members[0], &site.members[2]);
        archival.wait_until(is_whole);
        if first_block_of_second == 0 {
            assert_eq!(pruned.wait_until(is_whole)["counters"]["blocks_indexed_from_archive"], 8);
            assert_eq!(last_filter(pruned, &site.chain), Ok(last_filter(archival, &site.chain).unwrap()));
        } else {
            pruned.wait_until(|status| {
                status["archive"]["spent_top_height"] == 49 && status["archive"]["first_height"] == 0
            });
            site.members[2].restart();
            let pruned = &site.members[2];
            pruned.wait_until(|status| {
                status["warnings"].to_string().contains("too few members have the filters of blocks 0..7")
            });
            assert!(last_filter(pruned, &site.chain).unwrap_err().contains("still in the process of being indexed"));
        }
    }
}
