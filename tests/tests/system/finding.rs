//! Finding a group: crawls, the bootstrap node and open groups, with real processes on loopback.

use std::collections::BTreeSet;
use std::io::{BufRead as _, BufReader};
use std::process::{Child, ChildStderr, Stdio};

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::core::Core;
use gcblock_tests::sidecar::{Sidecar, eventually, gcblock};
use gcblock_tests::site::{QUICK, Site};
use serde_json::{Value, json};

/// A command that is killed when dropped.
struct Running(Child);

impl Running {
    fn succeeds(&mut self) -> bool {
        eventually(|| self.0.try_wait().unwrap().ok_or_else(|| "it still runs".to_owned())).success()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// The process, its address, and the rest of what it says, which must stay open.
fn bootstrap(listen: &str, flags: &[&str]) -> (Running, String, BufReader<ChildStderr>) {
    let folder = tempfile::tempdir().unwrap();
    let mut command = gcblock();
    command.arg("--datadir").arg(folder.path()).args(["bootstrap", "--json", "--listen", listen]);
    let mut process =
        Running(command.args(flags).args(QUICK).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let (mut said, mut line) = (BufReader::new(process.0.stderr.take().unwrap()), String::new());
    said.read_line(&mut line).unwrap();
    let (_, address) = line.trim().split_once("--bootstrap ").expect(&line);
    (process, address.to_owned(), said)
}

fn wait_at(sidecar: &Sidecar, address: &str) -> Running {
    Running(sidecar.command(&["group", "join", "--bootstrap", address]).stdout(Stdio::null()).spawn().unwrap())
}

/// Round trips to other regions take 600 ms, which stands out even on a loaded machine.
fn in_region(name: &str) -> [&str; 4] {
    ["--test-region", name, "--test-delay", "300ms"]
}

fn address(sidecar: &Sidecar) -> String {
    sidecar.status()["addresses"][0].as_str().unwrap().to_owned()
}

fn group(sidecar: &Sidecar) -> Value {
    sidecar.status()["group"]["id"].clone()
}

/// Sidecars dial from 127.0.0.1, so all share one subnet.
const CROWDED: [&str; 4] = ["--per-subnet", "99", "--admit-every", "0s"];

#[test]
#[ignore = "needs a minute"]
fn long_run_three_regions_bootstrap_into_three_groups_and_a_latecomer_joins_its_own() {
    let mut site = Site::new(StandInChain::generate(120, 1));
    for region in ["asia", "europe", "america"].repeat(4).into_iter().chain(["island"]) {
        site.add(&in_region(region));
    }
    let (mut node, at, _said) = bootstrap(
        "127.0.0.1:0",
        &[&["--seats", "4", "--wait-for", "13", "--gather", "0s", "--max-round-trip", "350ms"], &CROWDED[..]].concat(),
    );
    let mut waiting: Vec<Running> = site.members.iter().map(|member| wait_at(member, &at)).collect();
    assert!(waiting[..12].iter_mut().all(Running::succeeds));
    rustix::process::kill_process(rustix::process::Pid::from_child(&node.0), rustix::process::Signal::TERM).unwrap();
    assert!(node.succeeds());
    let report: Value = serde_json::from_reader(node.0.stdout.take().unwrap()).unwrap();
    assert_eq!((report["groups"].as_array().unwrap().len(), &report["waiting"]), (3, &json!(1)));
    let groups: Vec<Value> = site.members.iter().map(|member| group(member)).collect();
    assert!((0..12).all(|member| groups[member] == groups[member % 3]) && groups[12].is_null());
    assert_eq!(groups[..3].iter().filter_map(Value::as_str).collect::<BTreeSet<_>>().len(), 3);

    // The bootstrap node has gone. The groups archive, and are found through a member of another.
    for member in &site.members[..12] {
        member.wait_until(|status| status["archive"]["top_height"] == 99);
    }
    let via = address(&site.members[0]);
    let latecomer = site.add(&in_region("america"));
    eventually(|| latecomer.try_run(&["group", "join", "--nearest", "--via", &via]));
    assert_eq!(group(latecomer), groups[2]);

    // Stopping the command ends the wait, so another can begin.
    drop(waiting);
    let refusal = eventually(|| {
        let refusal = site.members[12].refusal(&["group", "join", "--nearest", "--via", &via]);
        if refusal.contains("already looking") { Err(refusal) } else { Ok(refusal) }
    });
    assert_eq!(refusal.matches("too far").count(), 3, "{refusal}");
}

#[test]
#[ignore = "takes long"]
fn long_run_a_refusal_gives_its_reason_and_the_next_group_is_tried() {
    let mut site = Site::new(StandInChain::generate(10, 1));
    let create = |sidecar: &Sidecar, flags: &[&str]| {
        sidecar.run(&[&["group", "create", "--seats", "3"], flags, &QUICK].concat())
    };
    let near = site.add(&in_region("here"));
    create(near, &[]);
    let via = address(near);
    let join = ["group", "join", "--nearest", "--via", &via];
    assert!(site.add(&in_region("here")).refusal(&join).contains("not in the directory"));

    site.members[0].run(&["group", "set", "--open", "--max-round-trip", "500ms"]);
    site.members[1].run(&join);
    let refused_for = |site: &Site, reason: &str| {
        let refusal = site.members[2].refusal(&join);
        assert!(refusal.contains(reason), "{refusal}");
    };
    site.add(&in_region("here"));
    refused_for(&site, "subnet");
    site.members[0].run(&["group", "set", "--per-subnet", "9"]);
    refused_for(&site, "just admitted someone");
    site.members[0].run(&["group", "set", "--admit-every", "0s", "--max-members", "3"]);
    site.add(&in_region("here")).run(&join);
    refused_for(&site, "the group is full");

    // One who finds no group founds its own, and is listed where it looked.
    let far = site.add(&in_region("there"));
    assert!(far.refusal(&join).contains("the group is full"));
    create(far, &["--open", "--max-round-trip", "5s"]);
    let joined: Value = eventually(|| {
        site.members[2].try_run(&[&join[..], &["--json"]].concat()).map(|out| serde_json::from_slice(&out).unwrap())
    });
    assert_eq!(joined["id"], group(&site.members[4]));
    assert!(
        joined["refusals"][0]["reason"].as_str().unwrap().contains("full")
            && joined["round_trip_ms"].as_f64() >= Some(600.0)
    );
}

#[test]
#[ignore = "needs a minute"]
fn long_run_waiting_outlasts_a_restart_of_the_bootstrap_node_and_a_listing_one_of_every_member() {
    let mut site = Site::new(StandInChain::generate(10, 1));
    let via = address(site.add(&["--public"]));
    let flags =
        [&["--seats", "3", "--gather", "0s", "--max-round-trip", "5s", "--once", "--via", &via], &CROWDED[..]].concat();
    // With an address to itself, nothing else can take its port while it is down.
    let (first, at, _said) = bootstrap(&format!("127.0.{}.7:0", rand::random_range(1..255)), &flags);
    let mut waiting = vec![wait_at(site.add(&[]), &at)];
    eventually(|| {
        if site.members[1].log().contains("at the bootstrap node") { Ok(()) } else { Err(site.members[1].log()) }
    });
    drop(first);
    let (mut second, _, _said) = bootstrap(&at, &flags);
    waiting.extend([(); 2].map(|()| wait_at(site.add(&[]), &at)));
    assert!(waiting.iter_mut().all(Running::succeeds) && second.succeeds());

    let latecomer_joins = |site: &mut Site| {
        let latecomer = site.add(&[]);
        eventually(|| latecomer.try_run(&["group", "join", "--nearest", "--via", &via]));
    };
    latecomer_joins(&mut site);
    site.members.iter_mut().for_each(|member| member.kill());
    site.members.iter_mut().for_each(|member| member.restart());
    latecomer_joins(&mut site);
    assert!(site.members[2..].iter().all(|member| group(member) == group(&site.members[1])));
}

#[test]
fn a_crawl_of_the_overlay_gives_a_matrix_that_clusters_by_region() {
    let mut site = Site::new(StandInChain::generate(10, 1));
    let via = address(site.add(&[&in_region("east")[..], &["--public"]].concat()));
    for region in ["west", "east", "west", "east", "west"] {
        site.add(&[&in_region(region)[..], &["--via", &via]].concat());
    }
    let out = site.folder().join("trips.csv").display().to_string();
    let crawl = |only| site.members[0].try_run(&["crawl", "--overlay", &via, "--only", only, "--out", &out, "--json"]);
    let start_only = via.split('/').nth(2).unwrap();
    assert!(crawl(start_only).unwrap_err().contains("1 known"));
    eventually(|| {
        let report: Value = serde_json::from_slice(&crawl("127.0.0.0/8")?).unwrap();
        if report["measured"] == 6 { Ok(()) } else { Err(report.to_string()) }
    });
    let found = site.members[0].json(&["cluster", &out, "--min-size", "3"]);
    let region = |row: &Value| {
        let label = found["labels"][row.as_u64().unwrap() as usize].as_str().unwrap();
        site.members.iter().position(|member| label.starts_with(&member.id()[..8])).unwrap() % 2
    };
    let regions: BTreeSet<Vec<usize>> = found["groups"]
        .as_array()
        .unwrap()
        .iter()
        .map(|rows| rows.as_array().unwrap().iter().map(region).collect())
        .collect();
    assert_eq!(regions, [vec![0; 3], vec![1; 3]].into());
    assert!(found["between"].as_f64() >= Some(600.0));
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_shakes_hands_with_a_crawl_and_answers_getaddr() {
    // Core gossips no loopback address. These are made up, and neither it nor the crawler can dial I2P.
    let target = Core::start(&["-connect=0", "-listen=1", "-debug=net"]);
    for _ in 0..40 {
        let name = data_encoding::BASE32_NOPAD.encode(&rand::random::<[u8; 32]>()).to_lowercase();
        target.call("addpeeraddress", json!([format!("{name}.b32.i2p"), 0])).unwrap();
    }
    let own = Core::start(&[&format!("-connect={}", target.p2p_address())]);
    eventually(|| {
        (own.call("getconnectioncount", json!([]))? == 1).then_some(()).ok_or_else(|| "no peer yet".to_owned())
    });

    let folder = tempfile::tempdir().unwrap();
    let mut crawl = gcblock();
    crawl.current_dir(&folder).args([
        "crawl",
        "--json",
        "--only",
        "127.0.0.0/8",
        "--peer-timeout",
        "170s",
        "--from-node",
        "--bitcoin-datadir",
    ]);
    let output = crawl.arg(own.datadir()).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert_eq!((&report["answered"], &report["unreachable"]), (&json!(1), &json!(0)));
    let log = std::fs::read_to_string(target.datadir().join("regtest/debug.log")).unwrap();
    let (_, visit) = log.split_once("/gcblock-crawl:").expect(&log);
    assert!(visit.contains("received: getaddr") && visit.contains("sending addrv2"), "{visit}");
    assert!(std::fs::read_to_string(folder.path().join("distances.crawl")).unwrap().contains("/Satoshi:"));
}
