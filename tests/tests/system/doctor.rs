//! `gcblock doctor`, with and without a running sidecar.

use std::path::Path;

use bridge_bitcoin::stand_in::StandInChain;
use bridge_bitcoin::{Method, Node};
use gcblock_tests::core::Core;
use gcblock_tests::sidecar::{eventually, gcblock};
use gcblock_tests::site::Site;
use overlay::{Backfill, Chain};
use serde_json::{Value, json};
use tfr::{Height, RecordKind};

/// Every check's verdict, text and fix, a line each. The exit status must agree with them.
fn doctor(datadir: &Path, flags: &[&str]) -> String {
    let mut command = gcblock();
    command.arg("--datadir").arg(datadir).args(["doctor", "--json", "--listen", "127.0.0.1:0"]).args(flags);
    let output = command.output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let line =
        |check: &Value| ["verdict", "check", "text", "fix"].map(|key| check[key].as_str().unwrap_or("")).join(" ");
    let lines = report["checks"].as_array().unwrap().iter().map(|check| line(check) + "\n").collect::<String>();
    assert_eq!(output.status.code(), Some(lines.lines().any(|line| line.starts_with("problem")).into()), "{lines}");
    lines
}

fn has(report: &str, start: &str, words: &str) -> bool {
    report.lines().any(|line| line.starts_with(start) && line.contains(words))
}

/// What leaves the gateway working, and pruning not.
const GATEWAY_ONLY: [&str; 9] = [
    "getblockheader",
    "getblockhash",
    "getbestblockhash",
    "getblock",
    "getblockstats",
    "getblockchaininfo",
    "decoderawtransaction",
    "getpeerinfo",
    "getblockfrompeer",
];

#[track_caller]
fn assert_names_what_the_gateway_does_not_need(report: &str) {
    let lines = report.lines().filter(|line| line.split(' ').nth(1) == Some("rpcwhitelist"));
    let words: Vec<&str> = lines.flat_map(|line| line.split([' ', ','])).collect();
    for method in Method::ALL.iter().map(|method| method.name()) {
        assert_eq!(words.contains(&method), !GATEWAY_ONLY.contains(&method), "{method}: {report}");
    }
    assert!(has(report, "problem rpcwhitelist", "pruneblockchain"), "{report}");
    assert!(has(report, "advice rpcwhitelist", "submitblock"), "{report}");
}

#[test]
fn doctor_names_each_forbidden_method_and_runs_none() {
    let mut site = Site::new(StandInChain::generate(5, 1));
    site.add(&[]);
    let (member, all) = (&site.members[0], Method::ALL.iter().map(|method| method.name()).collect::<Vec<_>>());
    let node = Node::locate(&member.node.node_options()).unwrap();
    site.runtime.block_on(node.set_downloading(false)).unwrap();

    member.node.set_whitelist(Some(&GATEWAY_ONLY));
    assert_names_what_the_gateway_does_not_need(&doctor(member.datadir(), &[]));
    member.node.set_whitelist(Some(&all));
    let report = doctor(member.datadir(), &[]);
    assert!(has(&report, "ok rpcwhitelist", "") && !has(&report, "problem", ""), "{report}");
    assert!(!member.node.network_active());
}

#[test]
fn doctor_says_what_a_snapshots_download_will_take() {
    let mut site = Site::new(StandInChain::generate(40, 1));
    let member = site.add(&[]);
    member.node.load_snapshot(Height(30));
    member.node.set_backfilled(Height(10));
    let report = doctor(member.datadir(), &[]);
    assert!(has(&report, "advice snapshot", "block 10 of the 30"), "{report}");
    assert!(has(&report, "advice snapshot", "kB of disk"), "{report}");
    member.node.set_backfilled(Height(30));
    assert!(!doctor(member.datadir(), &[]).contains("snapshot"));
}

#[test]
fn a_knots_node_on_its_fork_is_refused_by_name() {
    let mut site = Site::new(StandInChain::generate_sized(20, 1, 700));
    (0..4).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "4", "--segment-blocks", "200"]);
    site.members[3].node.become_knots(Height(400));
    site.mine(390);
    let (core, knots) = (&site.members[0], &site.members[3]);
    let report = doctor(knots.datadir(), &[]);
    assert!(has(&report, "problem node", "Knots' BLAKE2b fork"), "{report}");
    knots.wait_until(|status| status["warnings"].to_string().contains("Knots' BLAKE2b fork"));
    core.wait_until(|status| status["node"]["prune_height"].as_u64() > Some(100));
    knots.wait_until(|status| status["archive"]["top_height"] == 399 && status["archive"]["segments_to_repair"] == 0);
    assert_eq!(knots.node.first_block(), Height(0));
}

#[test]
fn doctor_names_what_would_stop_a_sidecar_and_changes_nothing() {
    let mut site = Site::new(StandInChain::generate(5, 1));
    let datadir = site.folder().join("new");
    let member = site.add(&[]);
    let node_flags: Vec<&str> = member.flags[..6].iter().map(String::as_str).collect();
    let with = |datadir: &Path, flags: &[&str]| doctor(datadir, &[&node_flags, flags].concat());

    let report = with(&datadir, &[]);
    assert!(!has(&report, "problem", "") && has(&report, "ok prune", ""), "{report}");
    assert!(!datadir.exists());

    let taken = member.status()["listeners"]["control"].as_str().unwrap().to_owned();
    let report = with(&datadir, &["--rpc-listen", &taken]);
    assert!(has(&report, "problem ports", "--rpc-listen"), "{report}");
    let report = with(&datadir, &["--listen", &taken]);
    assert!(has(&report, "problem reachability", "--listen"), "{report}");
    let report = with(&member.node.cookie_path(), &[]);
    assert!(has(&report, "problem datadir", "--datadir"), "{report}");
    let report = doctor(&datadir, &["--bitcoin-datadir", datadir.to_str().unwrap()]);
    assert!(has(&report, "problem node", "does not exist"), "{report}");
}

#[test]
fn doctor_asks_a_running_sidecar_for_its_node_and_its_group() {
    let mut site = Site::group(3, &[]);
    site.wait_for_margin(1);
    let datadir = site.members[0].datadir().to_owned();
    let report = doctor(&datadir, &[]);
    assert!(has(&report, "ok node", &site.members[0].node.url()), "{report}");
    assert!(has(&report, "ok reachability", "2 of 2"), "{report}");

    site.members[1..].iter_mut().for_each(|member| member.kill());
    eventually(|| {
        let report = doctor(&datadir, &[]);
        let is_told = has(&report, "problem reachability", "none of the 2") && has(&report, "problem sidecar", "");
        is_told.then_some(()).ok_or(report)
    });
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_doctor_prints_the_line_to_change_until_all_is_well() {
    let (folder, mut core) = (tempfile::tempdir().unwrap(), Core::start(&[]));
    let (node_dir, conf) = (core.datadir().to_str().unwrap().to_owned(), core.datadir().join("bitcoin.conf"));
    let base = std::fs::read_to_string(&conf).unwrap();
    let examine = |core: &mut Core, settings: &str, starts: bool| {
        std::fs::write(&conf, format!("{settings}\n{base}")).unwrap();
        if starts {
            core.restart(&[])
        } else {
            core.stop()
        }
        doctor(folder.path(), &["--bitcoin-datadir", &node_dir, "--p2p-listen", "0"])
    };

    let report = examine(&mut core, "# mine\ntxindex=1", true);
    assert!(has(&report, "advice txindex", "change line 2 to txindex=0"), "{report}");
    assert!(has(&report, "advice txindex", "run the sidecar with --txindex and --rpc-listen"), "{report}");
    for (check, line) in [("prune", "prune=1"), ("rest", "rest=1"), ("filter_index", "blockfilterindex=1")] {
        assert!(
            has(&report, &format!("advice {check}"), &format!("add {line} at the top of {}", conf.display())),
            "{report}"
        );
    }
    let report = examine(&mut core, "prune=1\ntxindex=1", false);
    assert!(has(&report, "problem node", "start bitcoind") && has(&report, "problem txindex", "line 2"), "{report}");
    let report = examine(&mut core, "prune=550", true);
    assert!(has(&report, "ok prune", "change line 1 to prune=1"), "{report}");
    let report = examine(&mut core, "prune=1\nrest=1\nblockfilterindex=1", true);
    let (rest, words) = if gcblock_tests::core::version() < 30 { ("advice rest", "49 hours") } else { ("ok rest", "") };
    assert!(has(&report, rest, words), "{report}");
    for check in ["node", "version", "prune", "txindex", "filter_index", "node_p2p", "datadir", "reachability"] {
        assert!(has(&report, &format!("ok {check} "), ""), "{check}: {report}");
    }
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_doctor_names_each_forbidden_method_and_runs_none() {
    let whitelist = |methods: &[&str]| format!("-rpcwhitelist=gcblock:{}", methods.join(","));
    let all: Vec<_> = Method::ALL.iter().map(|method| method.name()).collect();
    // The cookie stays free, for the test's own calls. The password is `se:cret`.
    let user = "-rpcauth=gcblock:00$4ba2221f1d57bc95ea27430d000debc05d01c1e1471f250bb7bfd1b0a2d5c0d9";
    let args = [user, "-rpcwhitelistdefault=0", "-prune=1", "-networkactive=0"];
    let (folder, mut core) = (tempfile::tempdir().unwrap(), Core::start(&[]));
    let (url, password) = (core.rpc_url(), folder.path().join("password").display().to_string());
    std::fs::write(&password, "se:cret").unwrap();
    let flags = ["--bitcoin-rpc", &url, "--bitcoin-user", "gcblock", "--bitcoin-password-file", &password];
    let node_dir = core.datadir().display().to_string();
    let flags = [&flags[..], &["--bitcoin-datadir", &node_dir]].concat();

    core.restart(&[&args[..], &[&whitelist(&GATEWAY_ONLY)]].concat());
    assert_names_what_the_gateway_does_not_need(&doctor(folder.path(), &flags));
    core.restart(&[&args[..], &[&whitelist(&all)]].concat());
    let report = doctor(folder.path(), &flags);
    assert!(has(&report, "ok rpcwhitelist", "") && !has(&report, "problem", ""), "{report}");
    assert_eq!(core.call("getnetworkinfo", json!([])).unwrap()["networkactive"], false);
    for method in all {
        let help = core.call("help", json!([method])).unwrap();
        assert!(help.as_str().unwrap().starts_with(method), "{help}");
    }
}

#[test]
#[ignore = "needs BITCOIND_EXE and ../shared/data"]
fn real_core_doctor_follows_a_snapshots_download() {
    let data = gcblock_tests::core::snapshot_dir();
    let (folder, core) = (tempfile::tempdir().unwrap(), Core::start(&["-prune=1", "-rest"]));
    let file = std::fs::read(data.join("snapshot-chain.blk")).unwrap();
    let (mut blocks, mut rest) = (Vec::new(), &file[..]);
    while let Some(([_, _, _, _, len @ ..], after)) = rest.split_first_chunk::<8>() {
        let (block, after) = after.split_at(u32::from_le_bytes(*len) as usize);
        blocks.push(block);
        rest = after;
    }
    let block = |height: usize| blocks[height - 1];
    let submit = |method, heights: std::ops::RangeInclusive<usize>, len: fn(&[u8]) -> usize| {
        for block in heights.map(block) {
            core.call(method, json!([data_encoding::HEXLOWER.encode(&block[..len(block)])])).unwrap();
        }
    };
    submit("submitheader", 1..=299, |_| overlay::HEADER_LEN);
    core.call("loadtxoutset", json!([data.join("snapshot-299.dat")])).unwrap();
    let examine = || doctor(folder.path(), &["--bitcoin-datadir", core.datadir().to_str().unwrap()]);
    let report = examine();
    // 333 transactions, as large as mainnet's.
    assert!(has(&report, "advice snapshot", "216.8 kB of disk"), "{report}");

    submit("submitblock", 1..=100, <[u8]>::len);
    let (runtime, node) = (tokio::runtime::Runtime::new().unwrap(), Node::locate(&core.node_options()).unwrap());
    assert_eq!(runtime.block_on(node.backfill()), Ok(Some(Backfill::new(Height(100), Height(299)))));
    assert_eq!(runtime.block_on(node.info()).unwrap().first_block, Height(300));
    let hash = |height| node.link(block(height).first_chunk().unwrap()).hash;
    for kind in [RecordKind::Block, RecordKind::Spent] {
        let is_held = |height| runtime.block_on(node.record(kind, hash(height))).unwrap().is_some();
        assert_eq!([100, 101].map(is_held), [true, false]);
    }
    assert!(has(&examine(), "advice snapshot", "block 100 of the 299"));

    submit("submitblock", 101..=299, <[u8]>::len);
    eventually(|| runtime.block_on(node.backfill()).unwrap().map_or(Ok(()), |left| Err(format!("{left:?}"))));
    assert!(!examine().contains("snapshot"));
}
