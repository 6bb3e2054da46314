//! The gateway of a real sidecar, with slow members and with clients that read nothing.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use bitcoin::consensus::serialize;
use bitcoin::hex::DisplayHex;
use bitcoin::p2p::Magic;
use bitcoin::p2p::message::{CommandString, NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{Amount, OutPoint, ScriptBuf, TxIn, Witness};
use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::core::{Core, call, exchange};
use gcblock_tests::core_group::sidecar_beside;
use gcblock_tests::miner::{Miner, transaction};
use gcblock_tests::sidecar::Sidecar;
use gcblock_tests::site::Site;
use serde_json::{Value, json};
use tfr::Height;

use crate::gateway_site::{self, wait_for};

const MEMORY_LIMIT: u64 = 400_000_000;
const UNREAD_REPLIES: usize = 200;

fn listener(sidecar: &Sidecar, name: &str) -> SocketAddr {
    sidecar.status()["listeners"][name].as_str().unwrap().parse().unwrap()
}

/// A group of four. The last member has the gateway, and a node that has pruned all that is archived.
struct Scene {
    site: Site,
    rpc: SocketAddr,
    login: String,
}

impl Scene {
    fn start(archived: u32, typical_block_bytes: usize, gateway_flags: &[&str]) -> Self {
        let mut site = Site::new(StandInChain::generate_sized(archived + 1, 1, typical_block_bytes));
        (0..3).for_each(|_| _ = site.add(&[]));
        site.add_with(&[&["--rpc-listen", "0"], gateway_flags].concat(), |node| node.first_block = Height(archived));
        site.found(&["--seats", "4", "--depth", "1", "--segment-blocks", &archived.min(10).to_string()]);
        site.wait_for_pruning(archived - 1);
        let login = std::fs::read_to_string(site.members[3].node.cookie_path()).unwrap();
        Self { rpc: listener(&site.members[3], "rpc"), login, site }
    }

    fn limit_uplinks(&mut self, bytes_per_second: &str) {
        for member in &mut self.site.members[..3] {
            member.flags.extend(["--test-uplink".to_owned(), bytes_per_second.to_owned()]);
            member.restart();
        }
        self.site.wait_for_margin(1);
    }

    fn hash(&self, height: u32) -> String {
        self.site.chain.hash(Height(height)).to_string()
    }

    fn getblock(&self, height: u32) -> Value {
        json!({ "id": height, "method": "getblock", "params": [self.hash(height), 0] })
    }

    fn assert_serves(&self, height: u32) {
        let (status, block) = exchange(self.rpc, &format!("/rest/block/{}.bin", self.hash(height)), "", None).unwrap();
        assert!(block == self.site.chain.block(Height(height)), "status {status} for block {height}");
    }

    fn assert_serves_batch(&self, heights: &[u32]) {
        let batch: Value = heights.iter().map(|height| self.getblock(*height)).collect();
        let (status, body) = exchange(self.rpc, "/", &self.login, Some(&batch.to_string())).unwrap();
        assert_eq!(status, 200);
        let replies: Vec<Value> = serde_json::from_slice(&unchunked(body)).unwrap();
        assert_eq!(replies.len(), heights.len());
        for (height, reply) in heights.iter().zip(replies) {
            let hex = self.site.chain.block(Height(*height)).to_lower_hex_string();
            assert!(reply["result"] == hex, "block {height}: {}", reply["error"]);
        }
    }
}

/// The body of a reply to a batch, whether or not it came in chunks.
fn unchunked(body: Vec<u8>) -> Vec<u8> {
    if body.starts_with(b"[") {
        return body;
    }
    str::from_utf8(&body).unwrap().split("\r\n").skip(1).step_by(2).collect::<String>().into()
}

/// Sends a request, and reads nothing.
fn unread(to: SocketAddr, login: &str, path: &str, body: &str) -> TcpStream {
    let (login, method) =
        (data_encoding::BASE64.encode(login.as_bytes()), if body.is_empty() { "GET" } else { "POST" });
    let head = format!("Host: {to}\r\nAuthorization: Basic {login}\r\nContent-Length: {}", body.len());
    let mut stream = TcpStream::connect(to).unwrap();
    stream.write_all(format!("{method} {path} HTTP/1.1\r\n{head}\r\n\r\n{body}").as_bytes()).unwrap();
    stream
}

/// Waits until the gateway has begun a reply on each.
fn wait_for_replies(clients: &[TcpStream]) {
    for client in clients {
        client.set_read_timeout(Some(Duration::from_secs(900))).unwrap();
        let mut status = [0; 12];
        client.peek(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.1 200");
    }
}

/// Checks the most memory that it has taken since it started, or since this was last called.
#[track_caller]
fn assert_within_memory(sidecar: &Sidecar, what: &str) {
    let process = PathBuf::from(format!("/proc/{}", sidecar.pid().unwrap()));
    let status = std::fs::read_to_string(process.join("status")).unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok());
    let peak = kib.map(|kib: u64| kib * 1024).unwrap();
    println!("{what}: a peak of {} MB", peak / 1_000_000);
    assert!(peak < MEMORY_LIMIT, "{what} took {peak} bytes");
    std::fs::write(process.join("clear_refs"), "5").ok();
}

#[test]
#[cfg(target_os = "linux")]
fn unread_replies_take_bounded_memory_and_keep_no_prompt_client_out() {
    let scene = Scene::start(2, 2_600_000, &[]);
    scene.assert_serves(1);
    let path = format!("/rest/block/{}.hex", scene.hash(1));
    let _clients: Vec<_> = (0..UNREAD_REPLIES).map(|_| unread(scene.rpc, "", &path, "")).collect();
    scene.assert_serves(1);
    assert_within_memory(&scene.site.members[3], "hex");
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "takes minutes"]
fn long_run_clients_of_every_kind_that_read_nothing_share_one_budget() {
    // It plays the node's P2P port, and never says a word.
    let node_p2p = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let scene = Scene::start(
        40,
        2_600_000,
        &["--p2p-listen", "0", "--bitcoin-p2p", &node_p2p.local_addr().unwrap().to_string()],
    );
    let (sidecar, ask) = (&scene.site.members[3], |path: &str, body: &str| unread(scene.rpc, &scene.login, path, body));
    let p2p = listener(sidecar, "p2p");
    let frame = |message| serialize(&RawNetworkMessage::new(Magic::REGTEST, message));
    let bare = |name, len| {
        frame(NetworkMessage::Unknown { command: CommandString::try_from_static(name).unwrap(), payload: vec![0; len] })
    };

    let mut clients = Vec::new();
    for n in 0..32 {
        let item = |height: u32| Inventory::WitnessBlock(scene.hash(height % 40).parse().unwrap());
        let getdata = frame(NetworkMessage::GetData((n..n + 20).map(item).collect()));
        let mut stream = TcpStream::connect(p2p).unwrap();
        stream.write_all(&[bare("version", 100), bare("verack", 0), getdata].concat()).unwrap();
        clients.push(stream);
    }
    let mut replies = Vec::new();
    for n in 0..UNREAD_REPLIES as u32 {
        let batch = |height: fn(u32) -> u32| (n..n + 10).map(|n| scene.getblock(height(n))).collect::<Value>();
        replies.push(match n % 20 {
            0 => ask("/", &batch(|n| n % 40).to_string()),
            1 => ask("/", &batch(|n| if n % 4 == 0 { 40 } else { n % 40 }).to_string()),
            2..6 => ask(&format!("/rest/block/{}.hex", scene.hash(40)), ""),
            6..12 => ask("/", &scene.getblock(n % 40).to_string()),
            _ => ask(&format!("/rest/block/{}.hex", scene.hash(n % 40)), ""),
        });
    }
    let mut long_request = TcpStream::connect(scene.rpc).unwrap();
    long_request.write_all(b"POST / HTTP/1.1\r\nContent-Length: 33000000\r\n\r\n").unwrap();
    long_request.write_all(&vec![b' '; 32_000_000]).unwrap();
    scene.assert_serves(7);
    scene.assert_serves_batch(&[3, 40, 30]);
    wait_for_replies(&replies);
    assert_within_memory(sidecar, "every kind at once");
}

#[test]
#[ignore = "takes a minute"]
fn long_run_a_batch_too_long_to_hold_is_mended_too() {
    let scene = Scene::start(2, 2_600_000, &[]);
    let copies = 140_000_000 / (2 * scene.site.chain.block(Height(2)).len());
    scene.assert_serves_batch(&[&[1][..], &vec![2; copies], &[0, 1]].concat());
    scene.assert_serves_batch(&[1; 20]);
    #[cfg(target_os = "linux")]
    assert_within_memory(&scene.site.members[3], "long batches");
}

#[test]
#[ignore = "takes minutes"]
fn long_run_ten_batches_of_ten_blocks_all_arrive_over_slow_uplinks() {
    let mut scene = Scene::start(100, 1_500_000, &[]);
    scene.limit_uplinks("2500kB");
    let heights: Vec<u32> = (0..100).collect();
    std::thread::scope(|scope| {
        heights.chunks(10).for_each(|batch| _ = scope.spawn(|| scene.assert_serves_batch(batch)))
    });
}

#[test]
#[ignore = "takes minutes"]
fn long_run_a_reply_may_outlast_every_timeout_while_its_holder_is_sending() {
    let mut scene = Scene::start(9, 2_600_000, &[]);
    // The replies share each holder's uplink for about a minute, and a silent holder is given 30 s.
    scene.limit_uplinks("100kB");
    scene.assert_serves_batch(&[8, 7, 6, 5, 4, 3]);
}

/// Block 103, of 3.9 MB. Outputs of a future witness version can be spent with a witness of any size.
fn mine_largest_block(archival: &Core) {
    let (mut miner, script) = (Miner::new(archival), ScriptBuf::from(vec![0x52, 2, 7, 7]));
    let payment = miner.pay(&vec![script.clone(); 300], 1000, 10);
    let spend = |vout| {
        let witness = Witness::from_slice(&[(0..12_960).map(|_| rand::random()).collect::<Vec<u8>>()]);
        let input = TxIn { previous_output: OutPoint::new(payment.compute_txid(), vout), witness, ..TxIn::default() };
        transaction(vec![input], [(Amount::ONE_SAT, script.clone())])
    };
    miner.block(std::slice::from_ref(&payment));
    miner.block(&(1..=300).map(spend).collect::<Vec<_>>());
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs BITCOIND_EXE, and takes minutes"]
fn real_core_unread_replies_for_the_largest_block_take_bounded_memory() {
    let site = gateway_site::Site::start(&["-rest"], mine_largest_block);
    let (hash, login) = (site.hash(103), site.pruned.cookie());
    let expected = site.archival.call("getblock", json!([hash, 0]));
    assert!(expected.as_ref().unwrap().as_str().unwrap().len() > 2 * 3_900_000);
    let rest = ["bin", "hex", "json"].map(|format| (format, format!("/rest/block/{hash}.{format}"), String::new()));
    let rpc = ("getblock", "/".to_owned(), json!({ "method": "getblock", "params": [hash, 0] }).to_string());
    for (name, path, body) in rest.into_iter().chain([rpc]) {
        let clients: Vec<_> = (0..UNREAD_REPLIES).map(|_| unread(site.rpc_address(), &login, &path, &body)).collect();
        assert!(site.call("getblock", json!([hash, 0])) == expected);
        assert!(site.call("getblock", json!([hash, 2])).is_ok());
        wait_for_replies(&clients);
        assert_within_memory(site.sidecar(), name);
    }
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_with_a_work_queue_of_one_serves_every_client() {
    let site = gateway_site::Site::start(&["-rpcworkqueue=1", "-rpcthreads=1"], |archival| _ = Miner::new(archival));
    let (address, login, archival) = (site.rpc_address(), site.pruned.cookie(), &site.archival);
    let read = |height: u32| {
        let params = json!([archival.call("getblockhash", json!([height])).unwrap(), height % 3]);
        assert_eq!(call(address, "/", &login, "getblock", params.clone()), archival.call("getblock", params));
    };
    std::thread::scope(|scope| {
        (0..10).for_each(|client| _ = scope.spawn(move || (10 * client..10 * client + 10).for_each(read)))
    });
}

#[test]
#[ignore = "needs BITCOIND_EXE, with bitcoin-cli beside it"]
fn real_core_cli_waits_through_the_gateway_for_a_node_that_is_down() {
    let (mut core, folder) = (Core::start(&[]), tempfile::tempdir().unwrap());
    let sidecar = sidecar_beside(&core, &folder.path().join("sidecar"), &["--rpc-listen", "0"]);
    let exe = PathBuf::from(std::env::var_os("BITCOIND_EXE").unwrap()).with_file_name("bitcoin-cli");
    let place =
        [format!("-datadir={}", core.datadir().display()), format!("-rpcport={}", listener(&sidecar, "rpc").port())];
    let cli = |timeout: &str| {
        let mut command = Command::new(&exe);
        command.args(&place).args(["-rpcwait", timeout, "getblockcount"]).stdout(Stdio::piped());
        command
    };
    core.stop();
    let mut patient = cli("-rpcwaittimeout=120").spawn().unwrap();
    let said = String::from_utf8(cli("-rpcwaittimeout=2").output().unwrap().stderr).unwrap();
    assert!(said.contains("timeout on transient error"), "{said}");
    core.restart(&[]);
    wait_for("bitcoin-cli to end", || patient.try_wait().unwrap().is_some());
    let mut printed = String::new();
    patient.stdout.take().unwrap().read_to_string(&mut printed).unwrap();
    assert_eq!((patient.wait().unwrap().success(), printed.trim()), (true, "0"));
}
