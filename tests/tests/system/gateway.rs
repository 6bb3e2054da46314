//! The gateway's replies about pruned blocks, against those of a real archival Core.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use bitcoin::{Amount, OutPoint, ScriptBuf, TxIn};
use gcblock_tests::core::{Core, exchange};
use gcblock_tests::miner::{Miner, copy_chain, transaction};
use serde_json::{Value, json};

use crate::gateway_site::{Site, wait_for};

pub(crate) const KEY: &str = "0279be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";

/// Mines blocks with every type of output, odd scripts, and more transactions than the gateway renders at once.
pub(crate) fn mine_variety(archival: &Core) {
    let (hash20, hash32) = (&KEY[2..42], &KEY[2..]);
    let anyone_can_spend = ["51", "51024e73", &format!("5220{hash32}"), "", "0151"].map(str::to_owned);
    let others = [
        format!("21{KEY}ac"),
        format!("76a914{hash20}88ac"),
        format!("a914{hash20}87"),
        format!("5121{KEY}21{KEY}52ae"),
        format!("0014{hash20}"),
        format!("5120{hash32}"),
        format!("6a0722666565223a{}", "00".repeat(300)),
        "4c".to_owned(),
        "61".repeat(10_001),
    ];
    let scripts: Vec<_> = anyone_can_spend.iter().chain(&others).map(|hex| ScriptBuf::from_hex(hex).unwrap()).collect();
    let mut miner = Miner::new(archival);
    let payment = miner.pay(&scripts, 12_345_678, 10);
    miner.block(std::slice::from_ref(&payment));
    let input = |vout| TxIn {
        previous_output: OutPoint::new(payment.compute_txid(), vout),
        script_sig: if vout == 4 { vec![0x51].into() } else { ScriptBuf::new() },
        ..TxIn::default()
    };
    let without_witness = transaction((1..=5).map(input).collect(), [(Amount::ONE_SAT, scripts[6].clone())]);
    let mut txs = miner.traffic(3);
    txs.push(without_witness);
    miner.block(&txs);
    let txs = miner.traffic(261);
    miner.block(&txs);
}

/// A request: a REST path, or the body of a call.
pub(crate) type Request = (String, Option<String>);

pub(crate) fn rpc(request: Value) -> Request {
    ("/".to_owned(), Some(request.to_string()))
}

/// Every covered call about the block at `height`, with wrong ones among them.
pub(crate) fn requests(archival: &Core, height: u32) -> Vec<Request> {
    let hash = archival.call("getblockhash", json!([height])).unwrap();
    let txids = archival.call("getblock", json!([hash])).unwrap()["tx"].take();
    let (first, last, absent) = (&txids[0], txids.as_array().unwrap().last().unwrap(), &json!("11".repeat(32)));
    let mut calls = vec![("getblock", json!([hash])), ("getblock", json!({ "blockhash": hash, "verbose": 2 }))];
    for verbosity in [json!(-1), json!(0), json!(1), json!(2), json!(3), json!(false), json!(true), json!(null)] {
        calls.push(("getblock", json!([hash, verbosity])));
        calls.extend([first, last, absent].map(|txid| ("getrawtransaction", json!([txid, verbosity, hash]))));
    }
    calls.extend([
        ("getblock", json!([hash, "two"])),
        ("getrawtransaction", json!({ "args": [last], "blockhash": hash, "verbosity": 2 })),
        ("gettxoutproof", json!([[last], hash])),
        ("gettxoutproof", json!({ "txids": txids, "blockhash": hash })),
        ("gettxoutproof", json!([[first, absent], hash])),
        ("getblockstats", json!([height])),
        ("getblockstats", json!({ "hash_or_height": hash, "stats": ["utxo_size_inc", "avgfee", "avgfee"] })),
        ("getblockstats", json!([hash, ["txs", "no\"such"]])),
    ]);
    let old = calls.iter().map(|(method, params)| json!({ "id": 1, "method": method, "params": params }));
    let new =
        calls.iter().map(|(method, params)| json!({ "jsonrpc": "2.0", "id": "a", "method": method, "params": params }));
    let strays = [json!({ "jsonrpc": "2.0", "method": "getblock", "params": [hash] }), json!({ "method": "nope" })];
    let without_id = json!({ "method": "getblock", "params": [hash, 0] });
    let batch = strays.iter().cloned().chain(new.clone()).chain([json!(7), without_id.clone()]).collect();
    let mut requests: Vec<Request> = old.chain(new).chain(strays).chain([without_id, batch]).map(rpc).collect();

    let hash = hash.as_str().unwrap();
    for format in [".bin", ".hex", ".json", "", ".txt"] {
        let routes = ["block", "block/notxdetails", "spenttxouts"].map(|route| format!("{route}/{hash}{format}"));
        let parts = ["offset=81&size=60", "size=1&offset=0", "offset=5&size=0", "offset=81&size=999999", "offset=1"];
        let parts = parts.map(|query| format!("blockpart/{hash}{format}?{query}"));
        requests.extend(routes.into_iter().chain(parts).map(|path| (format!("/rest/{path}"), None)));
    }
    requests
}

/// The status and the body, without the two members of `prevout` that are not archived.
fn reply(to: SocketAddr, login: &str, (path, body): &Request) -> (u16, String) {
    let (status, bytes) = exchange(to, path, login, body.as_deref()).unwrap();
    let text = String::from_utf8(bytes).unwrap_or_else(|binary| format!("{:?}", binary.as_bytes()));
    let pieces: Vec<&str> = text.split(r#""prevout":{"#).collect();
    let from_value = pieces[1..].iter().map(|piece| &piece[piece.find(r#""value""#).unwrap()..]);
    (status, [pieces[0]].into_iter().chain(from_value).collect::<Vec<_>>().join(r#""prevout":{"#))
}

/// Compares byte for byte, and gives the number of requests that the pruned node alone answers otherwise.
fn compare(site: &Site, heights: &[u32]) -> usize {
    let (archival_login, pruned_login) = (site.archival.cookie(), site.pruned.cookie());
    let is_mended = |request: &Request| {
        let expected = reply(site.archival.rpc_address(), &archival_login, request);
        assert_eq!(reply(site.rpc_address(), &pruned_login, request), expected, "{request:.300?}");
        reply(site.pruned.rpc_address(), &pruned_login, request) != expected
    };
    heights.iter().flat_map(|height| requests(&site.archival, *height)).filter(is_mended).count()
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_replies_equal_an_archival_nodes_with_members_down_too() {
    let mut site = Site::start(&["-rest"], mine_variety);
    assert!(compare(&site, &[0, 1, 103]) > 3 * 50);
    site.kill_tolerated();
    // Other heights, so that the cache cannot help. Block 150 halves the subsidy.
    assert!(compare(&site, &[104, 150, 102]) > 3 * 50);

    // A block that was put back has lost its spent outputs, and the node says so in other ways.
    site.sidecar().json(&["restore", "103", "--into-node"]);
    assert!(compare(&site, &[103]) > 10);
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_decides_who_may_call_what_and_all_else_passes_untouched() {
    // The password is "secret".
    let reader = "-rpcauth=reader:00$9d99c71b29e66632d629706e7b26d047dbb417a67e7997ecbe75f3dc08763692";
    let mut site = Site::start(&[reader, "-rpcwhitelist=reader:getblock", "-rpcwhitelistdefault=0"], mine_variety);
    let hash = site.hash(103);
    let status = |login: &str, method: &str| {
        reply(site.rpc_address(), login, &rpc(json!({ "method": method, "params": [hash, if method == "getblock" { json!(2) } else { json!(null) }] }))).0
    };
    assert_eq!(status("reader:secret", "getblock"), 200);
    assert_eq!(status("reader:secret", "getblockstats"), 403);
    assert_eq!(status("reader:wrong", "getblock"), 401);

    site.pruned.call("createwallet", json!(["é a/b"])).unwrap();
    let wallet = ("/wallet/%C3%A9%20a%2Fb".to_owned(), Some(r#"{"id":1.10,"method":"getbalances"}"#.to_owned()));
    let bodies = [
        "{not json",
        "",
        "[]",
        "7",
        r#"{"method":"getblock","params":7}"#,
        r#"{"method":"waitfornewblock","params":[300]}"#,
    ];
    let others = [(format!("/rest/block/{hash}.bin"), None), ("/".to_owned(), None), wallet];
    for request in bodies.map(|body| ("/".to_owned(), Some(body.to_owned()))).iter().chain(&others) {
        let direct = reply(site.pruned.rpc_address(), &site.pruned.cookie(), request);
        assert_eq!(reply(site.rpc_address(), &site.pruned.cookie(), request), direct, "{request:?}");
    }

    // The gateway outlasts a restart of the node, which changes the cookie.
    site.pruned.restart(&["-prune=1", "-fastprune"]);
    assert_eq!(
        site.call("getblock", json!([site.hash(104), 2])),
        site.archival.call("getblock", json!([site.hash(104), 2]))
    );
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_peers_supply_a_block_that_the_group_cannot() {
    let mut site = Site::start(&["-rest"], mine_variety);
    site.kill_all_others();
    let (hash, rest) = (site.hash(104), (format!("/rest/block/{}.bin", site.hash(104)), None));
    assert!(site.pruned.call("getblock", json!([hash, 0])).is_err_and(|error| error.contains("pruned data")));
    assert!(site.call("getblock", json!([hash, 0])).is_err_and(|error| error.contains(r#""code":-28"#)));
    assert_eq!(reply(site.rpc_address(), "", &rest).0, 503);

    site.pruned.call("addnode", json!([site.archival.p2p_address().to_string(), "onetry"])).unwrap();
    wait_for("the handshake", || {
        site.pruned.call("getpeerinfo", json!([])).unwrap()[0]["bytesrecv_per_msg"]["pong"].is_u64()
    });
    assert_eq!(site.call("getblock", json!([hash, 0])), site.archival.call("getblock", json!([hash, 0])));
    assert!(site.pruned.call("getblock", json!([hash, 0])).is_err(), "it has not gone into the node");
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_syncs_from_the_p2p_port_alone_and_relays_through_it() {
    let mut site = Site::start(&[], mine_variety);
    site.kill_tolerated();
    let fresh = Core::start(&[]);
    // Asking for the encrypted transport makes it open with version 2 and fall back.
    fresh.call("addnode", json!([site.p2p_address().to_string(), "onetry", true])).unwrap();
    let tip = |core: &Core| core.call("getbestblockhash", json!([])).unwrap();
    wait_for("the whole chain", || tip(&fresh) == tip(&site.archival));
    let peers = fresh.call("getpeerinfo", json!([])).unwrap();
    let services: BTreeSet<_> =
        peers[0]["servicesnames"].as_array().unwrap().iter().filter_map(Value::as_str).collect();
    assert_eq!(services, ["NETWORK", "NETWORK_LIMITED", "WITNESS"].into());
    assert_eq!((&peers[0]["transport_protocol_type"], peers.get(1)), (&json!("v1"), None));

    let mut miner = Miner::new(&site.archival);
    copy_chain(&site.archival, &site.pruned);
    wait_for("new blocks to be announced", || tip(&fresh) == tip(&site.archival));
    let tx = bitcoin::consensus::encode::serialize_hex(&miner.pay(&[], 0, 10));
    let txid = fresh.call("sendrawtransaction", json!([tx])).unwrap();
    wait_for("the transaction to be relayed", || site.pruned.call("getmempoolentry", json!([txid])).is_ok());
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_gives_the_bridge_the_same_records_by_rest_and_by_rpc() {
    use overlay::Chain;
    use tfr::{Height, Heights, RecordKind};

    let (with_rest, without) = (Core::start(&["-rest"]), Core::start(&[]));
    mine_variety(&with_rest);
    copy_chain(&with_rest, &without);
    let nodes = [&with_rest, &without].map(|core| bridge_bitcoin::Node::locate(&core.node_options()).unwrap());
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        assert_eq!(nodes[0].survey().await.unwrap().has_rest_spent, gcblock_tests::core::version() >= 30);
        assert!(!nodes[1].survey().await.unwrap().has_rest);
        let heights = Heights::new(Height(0), Height(104)).unwrap();
        let headers = nodes[0].headers(heights).await.unwrap().unwrap();
        assert_eq!(nodes[1].headers(heights).await.unwrap().as_ref(), Some(&headers));
        for (header, kind) in
            headers.iter().flat_map(|header| [(header, RecordKind::Block), (header, RecordKind::Spent)])
        {
            let hash = nodes[0].link(header).hash;
            assert_eq!(
                nodes[1].record(kind, hash).await.unwrap().unwrap(),
                nodes[0].record(kind, hash).await.unwrap().unwrap()
            );
        }
    });
}
