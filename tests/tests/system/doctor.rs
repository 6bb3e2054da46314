//! `gcblock doctor`, with and without a running sidecar.

use std::path::Path;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::core::Core;
use gcblock_tests::sidecar::{eventually, gcblock};
use gcblock_tests::site::Site;
use serde_json::Value;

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
    for (check, line) in [("prune", "prune=1"), ("rest", "rest=1"), ("filter_index", "blockfilterindex=1")] {
        assert!(
            has(&report, &format!("advice {check}"), &format!("add {line} at the top of {}", conf.display())),
            "{report}"
        );
    }
    let report = examine(&mut core, "prune=1\ntxindex=1", false);
    assert!(has(&report, "problem node", "start bitcoind") && has(&report, "problem txindex", "line 2"), "{report}");
    let report = examine(&mut core, "prune=550", true);
    assert!(has(&report, "problem prune", "change line 1 to prune=1"), "{report}");
    let report = examine(&mut core, "prune=1\nrest=1\nblockfilterindex=1", true);
    for check in ["node", "version", "prune", "txindex", "rest", "filter_index", "node_p2p", "datadir", "reachability"]
    {
        assert!(has(&report, &format!("ok {check} "), ""), "{check}: {report}");
    }
}
