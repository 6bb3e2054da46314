//! The demo, as a newcomer runs it. This also has Cargo build the binary that the whole-system tests start.

#![cfg(test)]

use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;

/// Runs it with a temporary folder of its own, which it must leave empty.
fn demo(args: &[&str]) -> Output {
    let scratch = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_gcblock"));
    let output = command.env("TMPDIR", scratch.path()).args(["demo", "--json"]).args(args).output().unwrap();
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0, "the demo left files behind");
    output
}

fn summary(args: &[&str]) -> Value {
    let output = demo(args);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn shared_data(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data").join(name)
}

#[test]
fn the_demo_prunes_kills_and_restores_a_generated_chain() {
    let summary = summary(&["--size", "3MB"]);
    assert_eq!([&summary["blocks"], &summary["restored"], &summary["killed"]], [1000, 1000, 2]);
    assert!(summary["members"].as_array().unwrap().iter().all(|member| member["prune_height"].as_u64() >= Some(1000)));
}

#[test]
fn impossible_parameters_are_refused() {
    let output = demo(&["--seats", "4", "--tolerate", "4"]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("--tolerate must be from 1 to 3"));
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_mainnet_comes_back_and_a_truncated_file_is_refused() {
    let chain = shared_data("mainnet-0-4521.blk");
    let summary = summary(&["--chain", chain.to_str().unwrap()]);
    assert_eq!([&summary["blocks"], &summary["restored"]], [4522, 4522]);

    let cut = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&cut, &std::fs::read(chain).unwrap()[..100_000]).unwrap();
    let output = demo(&["--chain", cut.path().to_str().unwrap()]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("the file is truncated"), "{output:?}");
}
