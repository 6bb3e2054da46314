//! Blocks that spend far more than usual, from the node into the archive and back out to clients.

use std::fs;
use std::io::{BufRead as _, BufReader, Read as _, Write as _};
use std::net::{SocketAddr, TcpStream};

use bitcoin::{Amount, OutPoint, ScriptBuf, TxIn};
use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::core::exchange;
use gcblock_tests::miner::{Miner, transaction};
use gcblock_tests::sidecar::Sidecar;
use gcblock_tests::site::Site;
use serde_json::{Value, json};
use tfr::{Height, Heights};

use crate::gateway_site;

/// As many as a valid block has room for.
const MOST_INPUTS: usize = 24_386;
const RECORD_MB: u64 = 245;
/// For the process itself, and the fragment that it is writing.
const OTHER_MB: u64 = 200;

/// The sidecar's most resident memory since the last call.
fn peak_mb(sidecar: &Sidecar, doing: &str) -> u64 {
    let process = format!("/proc/{}", sidecar.pid().unwrap());
    let status = fs::read_to_string(format!("{process}/status")).unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok());
    fs::write(format!("{process}/clear_refs"), "5").unwrap();
    kib.map(|kib: u64| kib * 1024 / 1_000_000).inspect(|peak| println!("{doing}: a peak of {peak} MB")).unwrap()
}

fn rpc_address(sidecar: &Sidecar) -> SocketAddr {
    sidecar.status()["listeners"]["rpc"].as_str().unwrap().parse().unwrap()
}

/// Version 1.0 gets a body that is not in chunks.
fn control_get(sidecar: &Sidecar, path: &str) -> Vec<u8> {
    let card: Value = serde_json::from_slice(&fs::read(sidecar.datadir().join("control.json")).unwrap()).unwrap();
    let [address, token] = ["address", "token"].map(|key| card[key].as_str().unwrap());
    let (mut stream, mut reply) = (TcpStream::connect(address).unwrap(), Vec::new());
    write!(stream, "GET {path} HTTP/1.0\r\nHost: {address}\r\nAuthorization: Bearer {token}\r\n\r\n").unwrap();
    stream.read_to_end(&mut reply).unwrap();
    reply.split_off(reply.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4)
}

fn spent_path(site: &Site, height: u32) -> String {
    format!("/rest/spenttxouts/{}.bin", site.chain.hash(Height(height)))
}

#[track_caller]
fn assert_serves_spent(site: &Site, rpc: SocketAddr, height: u32) {
    let (status, body) = exchange(rpc, &spent_path(site, height), "", None).unwrap();
    assert!(body == site.chain.spent(Height(height)).unwrap(), "status {status} at {height}");
}

/// Three members with whole nodes, and one with the gateway and a node that has pruned blocks 0 to 9.
fn group(long: Heights, inputs: usize, has_rest: bool) -> Site {
    let mut site = Site::new(StandInChain::generate(11, 1).with_noisy_spends(long, inputs));
    (0..3).for_each(|index| _ = site.add_with(&[], |node| node.rest = has_rest || index > 0));
    site.add_with(&["--rpc-listen", "0"], |node| node.first_block = Height(10));
    site.found(&["--seats", "4", "--depth", "1", "--segment-blocks", "10", "--heartbeat", "1s"]);
    site.wait_for_pruning(9);
    site
}

#[test]
#[ignore = "needs a minute"]
fn long_run_records_longer_than_usual_take_turns_and_hold_up_no_block() {
    let site = group(Heights::new(Height(4), Height(5)).unwrap(), 900, false);
    let (gateway, rpc) = (&site.members[3], rpc_address(&site.members[3]));
    assert_eq!(gateway.json(&["verify", "--deep"])["restored_spent"], 10);
    let framed = |spent: bytes::Bytes| [&[0][..], &(spent.len() as u32).to_le_bytes(), &spent].concat();
    let frames: Vec<_> = (3..=6).flat_map(|height| framed(site.chain.spent(Height(height)).unwrap())).collect();
    assert!(control_get(gateway, "/v1/records?kind=Spent&first=3&last=6") == frames);
    let unread = || {
        let mut client = TcpStream::connect(rpc).unwrap();
        write!(client, "GET {} HTTP/1.1\r\nHost: {rpc}\r\n\r\n", spent_path(&site, 4)).unwrap();
        client
    };
    let crowd: Vec<_> = (0..40).map(|_| unread()).collect();
    let (_, block) = exchange(rpc, &format!("/rest/block/{}.bin", site.chain.hash(Height(4))), "", None).unwrap();
    assert!(block == site.chain.block(Height(4)));
    [3, 5, 6].into_iter().for_each(|height| assert_serves_spent(&site, rpc, height));
    // The crowd asks for 360 MB.
    assert!(peak_mb(gateway, "40 clients that read nothing") < OTHER_MB);
    drop(crowd);
}

#[test]
#[ignore = "takes minutes"]
fn long_run_the_most_that_a_block_can_spend_twice_in_a_row() {
    let mut site = group(Heights::new(Height(4), Height(5)).unwrap(), MOST_INPUTS, true);
    // One segment may be kept for others to fetch while the next is made.
    let sealing: Vec<_> = site.members.iter().map(|member| peak_mb(member, "sealing")).collect();
    assert!(sealing.iter().all(|&peak| peak < 2 * RECORD_MB + OTHER_MB));
    site.members.iter_mut().for_each(|member| member.restart());
    site.wait_for_margin(1);

    let gateway = &mut site.members[3];
    gateway.kill();
    fs::remove_dir_all(gateway.datadir().join("fragments")).unwrap();
    gateway.restart();
    gateway.wait_until(|status| status["archive"]["margin"] == 1 && status["archive"]["segments_to_repair"] == 0);
    assert!(peak_mb(gateway, "repairing") < RECORD_MB + OTHER_MB);

    site.members[0].kill();
    let (gateway, rpc) = (&site.members[3], rpc_address(&site.members[3]));
    assert_eq!(gateway.json(&["verify", "--deep"])["restored_spent"], 10);
    assert!(peak_mb(gateway, "verifying, with a member gone") < RECORD_MB + OTHER_MB);
    std::thread::scope(|scope| {
        let site = &site;
        [4, 5].into_iter().for_each(|height| _ = scope.spawn(move || assert_serves_spent(site, rpc, height)));
    });
    assert!(peak_mb(gateway, "serving two clients") < RECORD_MB + OTHER_MB);
}

/// The status and the JSON of a reply, whether or not it came in chunks.
fn json_reply(to: SocketAddr, login: &str, path: &str, body: Option<&Value>) -> (u16, Value) {
    let (status, body) = exchange(to, path, login, body.map(Value::to_string).as_deref()).unwrap();
    let (mut chunks, mut text) = (BufReader::new(&body[..]), Vec::new());
    if body.starts_with(b"[") || body.starts_with(b"{") {
        text.clone_from(&body);
    } else {
        let mut line = String::new();
        while chunks.read_line(&mut line).unwrap() > 0 {
            let len = u64::from_str_radix(line.trim(), 16).unwrap_or(0);
            (&mut chunks).take(len).read_to_end(&mut text).unwrap();
            line.clear();
        }
    }
    (status, serde_json::from_slice(&text).unwrap())
}

/// The archive does not say which block made a spent output.
fn drop_origins(json: &mut Value) {
    if let Some(Value::Object(prevout)) = json.get_mut("prevout") {
        prevout.retain(|key, _| key != "height" && key != "generated");
    }
    match json {
        Value::Object(members) => members.values_mut().for_each(drop_origins),
        Value::Array(elements) => elements.iter_mut().for_each(drop_origins),
        _ => {}
    }
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_and_the_gateway_agree_on_a_block_that_spends_huge_scripts() {
    // Pushes that are dropped, and then OP_TRUE: 10,000 bytes that anyone can spend.
    let push = [&[0x4d, 0x08, 0x02][..], &[7; 520], &[0x75]].concat();
    let script = ScriptBuf::from([&push.repeat(19)[..], &[41], &[9; 41], &[0x75, 0x51]].concat());
    let (mut hash, mut txid) = Default::default();
    let site = gateway_site::Site::start(&["-rest"], |core| {
        let (mut miner, mut inputs) = (Miner::new(core), Vec::new());
        for _ in 0..5 {
            let funding = miner.pay(&vec![script.clone(); 90], 1000, 1);
            let outpoints = (1..=90).map(|index| OutPoint::new(funding.compute_txid(), index));
            inputs.extend(outpoints.map(|previous_output| TxIn { previous_output, ..TxIn::default() }));
            miner.block(&[funding]);
        }
        let spend = transaction(inputs, [(Amount::from_sat(400_000), ScriptBuf::from(vec![0x51]))]);
        txid = spend.compute_txid().to_string();
        let txs = [miner.traffic(3), vec![spend], miner.traffic(2)].concat();
        hash = miner.block(&txs);
    });
    let (hash, txid): (String, String) = (hash, txid);
    assert!(site.pruned.call("getblock", json!([hash, 0])).is_err());
    let calls = [
        ("getblock", json!([hash, 2])),
        ("getblock", json!([hash, 3])),
        ("getblockstats", json!([hash])),
        ("getrawtransaction", json!([txid, 2, hash])),
        ("getblock", json!([hash, 0])),
    ];
    let calls = calls.map(|(method, params)| json!({ "id": 1, "method": method, "params": params }));
    let batch = json!([calls[4], calls[2], calls[3], calls[4]]);
    let mut requests: Vec<_> = calls.iter().chain([&batch]).map(|call| ("/".to_owned(), Some(call))).collect();
    requests.extend((gcblock_tests::core::version() >= 30).then(|| (format!("/rest/spenttxouts/{hash}.json"), None)));
    for (path, body) in requests {
        let mut theirs = json_reply(site.archival.rpc_address(), &site.archival.cookie(), &path, body);
        drop_origins(&mut theirs.1);
        let ours = json_reply(site.rpc_address(), &site.pruned.cookie(), &path, body);
        assert!(theirs.0 == 200 && ours == theirs, "{path} {body:?}");
    }
}
