//! Operators' own files: the node's configuration beside real Core, its block files, and published latencies.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use bridge_bitcoin::stand_in::StandInChain;
use bridge_bitcoin::{Node, NodeOptions};
use gcblock_tests::core::{Core, call, free_addresses};
use gcblock_tests::sidecar::{Sidecar, eventually, gcblock};
use serde_json::{Value, json};
use tempfile::TempDir;

// The shared files fix their ports, so their tests run in a namespace.
use crate::namespace::is_inside;

/// None of these moves a port, or changes whether the node listens.
const NO_PEERS: [&str; 7] =
    ["-dnsseed=0", "-fixedseeds=0", "-natpmp=0", "-listenonion=0", "-discover=0", "-dbcache=16", "-printtoconsole=0"];

fn shared_input(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data/inputs").join(name)
}

fn folder_with(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
        fs::write(folder.path().join(name), content).unwrap();
    }
    folder
}

fn copy_of(input: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let mut copy = Command::new("cp");
    copy.args(["-R", "--no-preserve=mode"]).arg(shared_input(input).join(".")).arg(folder.path());
    assert!(copy.status().unwrap().success(), "this test needs ../shared/data");
    folder
}

fn locate(datadir: &Path) -> Node {
    Node::locate(&NodeOptions { datadir: Some(datadir.into()), ..NodeOptions::default() }).unwrap()
}

/// Real Core, which takes its addresses from its files alone.
struct Configured<'a> {
    child: Child,
    datadir: &'a Path,
}

impl<'a> Configured<'a> {
    fn start(datadir: &'a Path) -> Self {
        let log = datadir.join("regtest/debug.log");
        fs::remove_file(&log).ok();
        let mut command = Command::new(std::env::var_os("BITCOIND_EXE").expect("this test needs BITCOIND_EXE"));
        command.arg(format!("-datadir={}", datadir.display())).args(NO_PEERS).stdout(Stdio::null());
        let mut core = Self { child: command.spawn().unwrap(), datadir };
        eventually(|| {
            let log = fs::read_to_string(&log).unwrap_or_default();
            assert!(core.child.try_wait().unwrap().is_none(), "bitcoind did not start: {log}");
            log.contains("Done loading").then_some(()).ok_or(log)
        });
        core
    }

    /// A call to the address that gcblock finds. Only this node takes its cookie.
    fn call(&self, method: &str) -> Value {
        let address = locate(self.datadir).url().trim_start_matches("http://").trim_end_matches('/').parse().unwrap();
        let cookie = fs::read_to_string(self.datadir.join("regtest/.cookie")).unwrap();
        call(address, "/", &cookie, method, json!([])).unwrap()
    }

    /// The P2P address that gcblock finds, once the node has told of a connection there.
    fn p2p_address(&self) -> SocketAddr {
        let address: SocketAddr = locate(self.datadir).p2p_address("regtest").parse().unwrap();
        let _connection = TcpStream::connect(address).unwrap();
        eventually(|| {
            let peers = self.call("getpeerinfo");
            let is_ours = |peer: &Value| peer["addrbind"] == address.to_string();
            peers.as_array().unwrap().iter().any(is_ours).then_some(address).ok_or(peers.to_string())
        })
    }
}

impl Drop for Configured<'_> {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// The findings of one of the doctor's checks: verdict, text and fix.
fn doctor(node_dir: &Path, check: &str) -> String {
    doctor_of(tempfile::tempdir().unwrap().path(), node_dir, check)
}

/// The same for a member of a group, whose node must not prune by itself.
fn members_doctor(node_dir: &Path, check: &str) -> String {
    let own = tempfile::tempdir().unwrap();
    let flags = ["--bitcoin-datadir", node_dir.to_str().unwrap(), "--listen", "127.0.0.1:0"];
    let member = Sidecar::start(own.path().join("member"), flags);
    eventually(|| member.try_run(&["group", "create", "--seats", "4"]));
    doctor_of(member.datadir(), node_dir, check)
}

fn doctor_of(datadir: &Path, node_dir: &Path, check: &str) -> String {
    let mut command = gcblock();
    command.arg("--datadir").arg(datadir).args(["doctor", "--json", "--listen", "127.0.0.1:0", "--p2p-listen", "0"]);
    let output = command.arg("--bitcoin-datadir").arg(node_dir).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let found = report["checks"].as_array().unwrap().iter().filter(|finding| finding["check"] == check);
    let line = |finding: &Value| ["verdict", "text", "fix"].map(|key| finding[key].as_str().unwrap_or("")).join(" ");
    found.map(line).collect::<Vec<_>>().join("\n").replace(&format!("{}/", node_dir.display()), "")
}

#[track_caller]
fn says(said: &str, words: &str) {
    assert!(said.contains(words), "{said}");
}

#[test]
fn doctor_says_why_the_nodes_files_keep_it_from_answering() {
    let [closed] = free_addresses();
    let settings = format!("{{\"rpcport\": {},\n\"txindex\": true, \"server\": false}}", closed.port());
    let conf = "regtest=1\nprune=1\nport=5\ntxindex=0";
    let node = folder_with(&[("bitcoin.conf", conf), ("regtest/settings.json", &settings)]);
    let report = doctor(node.path(), "node");
    says(&report, "in bitcoin.conf, move line 3 under [regtest]");
    says(&report, "\"server\": \"1\"");
    says(&doctor(node.path(), "txindex"), "in regtest/settings.json, which overrides");
}

#[test]
#[ignore = "needs BITCOIND_EXE and unshare"]
fn real_core_listens_where_its_files_are_read_to_say() {
    if !is_inside("real_core_listens_where_its_files_are_read_to_say") {
        return;
    }
    let allow = "rpcallowip=127.0.0.0/8\nregtest=1";
    for (conf, settings, p2p) in [
        ("[regtest]\nrpcbind=0.0.0.0:7001\nrpcport=7002\nport=7003", "{}", "127.0.0.1:7003"),
        ("[regtest]\nrpcbind=[::]:7001\nbind=::\nport=7003", "{}", "[::1]:7003"),
        ("regtest.rpcbind=127.0.0.2\nregtest.bind=127.0.0.3=onion\nregtest.port=7003", "{}", "127.0.0.3:7004"),
        ("norpcallowip=1\n[regtest]\nrpcbind=127.0.0.1:7001\nbind=127.1:7004=onion\nbind=0", "{}", "127.0.0.1:18444"),
        ("whitebind=noban@[::1]:7005\n[regtest]\nrpcbind=:7001\nbind=127.0.0.1:7003\nnobind=1", "{}", "[::1]:7005"),
        ("whitebind=127.0.0.2:7005\n[regtest]\nnowhitebind=1\nincludeconf=more.conf", "{}", "127.0.0.1:7006"),
        (
            "[regtest]\nrpcport=7001\nbind=127.0.0.2",
            r#"{"rpcport": 7002, "bind": false, "port": "7003"}"#,
            "127.0.0.1:7003",
        ),
        ("[regtest]\nrpcport=7001", r#"{"rpcport": null, "whitebind": ["127.0.0.2:7005"]}"#, "127.0.0.2:7005"),
        ("nosettings=1", r#"{"rpcport": 7002, "port": 7003}"#, "127.0.0.1:18444"),
    ] {
        let conf = format!("{allow}\n{conf}");
        let more = "[regtest]\nport=7006\nport=7007\nrpcport=7008";
        let node = folder_with(&[("bitcoin.conf", &conf), ("regtest/settings.json", settings), ("more.conf", more)]);
        assert_eq!(Configured::start(node.path()).p2p_address().to_string(), p2p, "{conf}");
    }
}

#[test]
#[ignore = "needs BITCOIND_EXE, unshare and ../shared/data"]
fn real_core_is_found_by_each_shared_configuration() {
    if !is_inside("real_core_is_found_by_each_shared_configuration") {
        return;
    }
    for (input, rpc, p2p) in [("whitebind", 18443, 18555), ("rpcbind", 18777, 18444), ("onion", 18443, 18444)] {
        let node = copy_of(input);
        let core = Configured::start(node.path());
        assert_eq!(core.p2p_address().port(), p2p);
        says(&doctor(node.path(), "node"), &format!("ok http://127.0.0.1:{rpc}"));
        says(&doctor(node.path(), "node_p2p"), &format!("ok the node takes P2P connections at 127.0.0.1:{p2p}"));
        if input == "onion" {
            let hides = "ok the sidecar will hide its address, and dial only onion addresses, through the proxy";
            says(&doctor(node.path(), "tor"), &format!("{hides} 127.0.0.1:9050"));
        }
    }
}

#[test]
#[ignore = "needs BITCOIND_EXE, unshare and ../shared/data"]
fn real_core_takes_the_advice_on_each_shared_configuration() {
    if !is_inside("real_core_takes_the_advice_on_each_shared_configuration") {
        return;
    }
    let in_settings: fn(&str) -> String = |text| text.replace("\"prune\": \"2000\"", "\"prune\": \"1\"");
    for (input, file, advice, edit) in [
        ("qt", "regtest/settings.json", "\"prune\": \"1\"", in_settings),
        ("umbrel", "bitcoin.conf", "add prune=1 right below line 1", |text| format!("{text}prune=1\n")),
    ] {
        let node = copy_of(input);
        let core = Configured::start(node.path());
        let finding = members_doctor(node.path(), "prune");
        says(&finding, advice);
        let named = finding.split([' ', ',']).filter(|word| word.ends_with(".conf") || word.ends_with(".json"));
        assert_eq!(named.collect::<Vec<_>>(), [file], "{finding}");
        drop(core);
        let path = node.path().join(file);
        fs::write(&path, edit(&fs::read_to_string(&path).unwrap())).unwrap();
        let core = Configured::start(node.path());
        assert_eq!(core.call("getblockchaininfo")["automatic_pruning"], false);
        says(&doctor(node.path(), "prune"), "ok the node prunes only when");
    }
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_xored_block_files_feed_the_demo() {
    let mut core = Core::start(&[]);
    core.call("generatetodescriptor", json!([30, "raw(51)"])).unwrap();
    let stale = core.call("getblockhash", json!([29])).unwrap();
    core.call("invalidateblock", json!([stale])).unwrap();
    core.call("generatetodescriptor", json!([5, "raw(52)"])).unwrap();
    let tip = core.call("getbestblockhash", json!([])).unwrap();
    core.stop();
    let blocks = core.datadir().join("regtest/blocks");
    assert_ne!(fs::read(blocks.join("xor.dat")).unwrap(), [0; 8]);
    let read = StandInChain::from_blk(&blocks).unwrap();
    assert_eq!(tip, read.hash(read.height()).to_string());
    assert!(read.has_spent_outputs());

    let output =
        gcblock().args(["demo", "--json", "--seats", "4", "--chain"]).arg(blocks.join("blk00000.dat")).output();
    assert_eq!(json_of(&output.unwrap())["restored"], 34);
}

#[track_caller]
fn json_of(output: &Output) -> Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn cluster(file: &Path, flags: &[&str]) -> Output {
    gcblock().args(["cluster", "--json", "--min-size", "3"]).arg(file).args(flags).output().unwrap()
}

/// Each group's labels, in order.
fn groups(output: &Output) -> Vec<String> {
    let report = json_of(output);
    let label = |host: &Value| report["labels"][host.as_u64().unwrap() as usize].as_str().unwrap();
    let labels = |group: &Value| group.as_array().unwrap().iter().map(label).collect::<String>();
    let mut groups: Vec<_> = report["groups"].as_array().unwrap().iter().map(labels).collect();
    groups.sort();
    groups
}

#[test]
fn the_column_of_a_list_decides_the_groups_and_the_plan() {
    let pairs = (0..6_u8).flat_map(|a| (0..a).map(move |b| (b, a)));
    let line = |(a, b): (u8, u8)| {
        let [mean, worst] = [a / 3 == b / 3, a % 2 == b % 2].map(|is_near| if is_near { 10 } else { 200 });
        format!("{},{},{},{mean}\n", char::from(b'a' + a), char::from(b'a' + b), worst + 300)
    };
    let folder = folder_with(&[("trips.csv", &format!("src,dst,worst,mean\n{}", pairs.map(line).collect::<String>()))]);
    let file = folder.path().join("trips.csv");
    let by_heading = cluster(&file, &[]);
    assert_eq!(groups(&by_heading), ["abc", "def"]);
    says(&String::from_utf8_lossy(&by_heading.stderr), "by column \"mean\"");
    assert_eq!(groups(&cluster(&file, &["--column", "worst"])), ["ace", "bdf"]);
    let refused = cluster(&file, &["--column", "best"]);
    assert_eq!(refused.status.code(), Some(1));
    says(&String::from_utf8_lossy(&refused.stderr), "line 1: there is no column \"best\"");

    let plan = |flags: &[&str]| gcblock().args(["plan", "--json", "--seats", "6"]).args(flags).output().unwrap();
    let by = |column| json_of(&plan(&["--round-trips", file.to_str().unwrap(), "--column", column]));
    assert_ne!(by("mean"), by("3"));
    assert_eq!(plan(&["--column", "mean"]).status.code(), Some(2));
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_lists_of_pings_give_two_groups_of_three() {
    for input in ["pings-with-loss.csv", "pings-min-avg-max.csv"] {
        let output = cluster(&shared_input(input), &[]);
        assert_eq!(groups(&output), ["123", "456"]);
        assert_eq!(json_of(&output), json_of(&cluster(&shared_input(input), &["--column", "avg"])));
    }
}
