//! Printing tables, and finding the data that they are measured on.

use std::path::PathBuf;

use bridge_bitcoin::stand_in::StandInChain;
use serde_json::Value;

/// Starts a Markdown table. `columns` are parted by `|`.
pub(crate) fn table(title: &str, columns: &str) {
    println!("\n### {title}\n\n| {columns} |\n|{}", "---|".repeat(columns.split('|').count()));
}

/// A file or folder under `GCBLOCK_BENCH_DATA`. Says so if it is not there.
pub(crate) fn data(name: &str) -> Option<PathBuf> {
    let beside_the_workspace = concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data");
    let path = PathBuf::from(std::env::var_os("GCBLOCK_BENCH_DATA").unwrap_or(beside_the_workspace.into())).join(name);
    if !path.exists() {
        println!("\nNOT RUN: the part that needs {name}. Set GCBLOCK_BENCH_DATA to the folder that has it.");
    }
    path.exists().then_some(path)
}

/// Real blocks' transactions under fresh headers, repeated up to `bytes`.
pub(crate) fn real_bodies(bytes: u64) -> Option<StandInChain> {
    Some(StandInChain::from_bodies(&data("mainnet-blocks")?, bytes).expect("the folder holds raw blocks"))
}

#[track_caller]
pub(crate) fn number(value: &Value) -> f64 {
    value.as_f64().expect("gcblock reports this number")
}
