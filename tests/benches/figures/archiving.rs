//! Whole runs of `gcblock demo`: what a member stores, and the time and memory that it takes.

use gcblock_tests::sidecar::gcblock;
use serde_json::Value;

use crate::meter::timed;
use crate::report::{data, number, table};

const COLUMNS: &str = "Chain | Seats | Restored | Stored, of the raw bytes | Of share × compressed | Archiving | \
                       Restoring | In all | Peak memory";

fn demo(chain: &str, seats: u16, flags: &[&str]) {
    let mut demo = gcblock();
    demo.args(["demo", "--json", "--seats", &seats.to_string()]).args(flags);
    let (output, in_all) = timed(|| demo.output().expect("gcblock starts"));
    assert!(output.status.success(), "the demo failed: {}", String::from_utf8_lossy(&output.stderr));
    let summary: Value = serde_json::from_slice(&output.stdout).expect("it prints JSON");
    let of = |key| number(&summary[key]);
    let members = summary["members"].as_array().expect("it lists its members");
    let memory = members.iter().map(|member| number(&member["peak_memory_bytes"])).fold(0.0, f64::max);
    println!(
        "| {chain} | {seats} | {} of {} | {:.2}% | {:.3}× | {:.1} s | {:.1} s | {in_all:.1} s | {:.0} MB |",
        of("restored"),
        of("blocks"),
        100.0 * of("stored_bytes") / of("raw_bytes"),
        of("stored_bytes") / (of("share") * of("packed_bytes")),
        of("archive_seconds"),
        of("restore_seconds"),
        memory / 1e6,
    );
}

fn demos_of_bodies(runs: &[(&str, u16)]) {
    let Some(bodies) = data("mainnet-blocks") else { return };
    for &(size, seats) in runs {
        demo(&format!("{size} of real bodies"), seats, &["--bodies", &bodies.to_string_lossy(), "--size", size]);
    }
}

pub(crate) fn demos() {
    table("The demo", COLUMNS);
    demo("Generated, the default", 7, &[]);
    if let Some(file) = data("mainnet-0-4521.blk") {
        demo("Mainnet 0..4521", 7, &["--chain", &file.to_string_lossy()]);
    }
    demos_of_bodies(&[("1GB", 7), ("1GB", 22)]);
}

pub(crate) fn growth() {
    table("Ten times the chain", COLUMNS);
    demos_of_bodies(&[("1GB", 7), ("10GB", 7)]);
}

pub(crate) fn crowd() {
    table("A group of 44 processes", COLUMNS);
    demos_of_bodies(&[("200MB", 44)]);
}
