//! The figures of `docs/benchmarks.md` that need real sidecar processes. It prints Markdown, and needs Linux.
//!
//! `cargo build --release && cargo bench --bench figures -- [PART]...`

mod archiving;
mod beside_core;
mod bitcoin_peers;
mod client;
mod indexes;
mod indexes_at_scale;
mod long_log;
mod meter;
mod papers;
mod reading;
mod report;
mod scale;
mod sealing;
mod uplink;
mod verbose;

use std::process::ExitCode;

/// These run when no part is named.
const PARTS: &[(&str, fn())] = &[
    ("demo", archiving::demos),
    ("sealing", sealing::run),
    ("reading", reading::run),
    ("core", beside_core::run),
    ("verbose", verbose::run),
    ("peers", bitcoin_peers::run),
    ("index-core", indexes::beside_core),
    ("index-sealing", indexes::sealing),
    ("scale", scale::run),
    ("papers", papers::run),
];

/// These take many minutes, or much disk.
const LONG_PARTS: &[(&str, fn())] = &[
    ("growth", archiving::growth),
    ("crowd", archiving::crowd),
    ("index-mainnet", indexes_at_scale::run),
    ("idle", scale::idle),
    ("uplink-1-7", || uplink::run(1, 7, 4)),
    ("uplink-5-7", || uplink::run(5, 7, 8)),
    ("uplink-5-22", || uplink::run(5, 22, 8)),
    ("uplink-1-22", || uplink::run(1, 22, 3)),
];

fn main() -> ExitCode {
    // Cargo passes flags of its own.
    let named: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let all = || PARTS.iter().chain(LONG_PARTS);
    if let Some(unknown) = named.iter().find(|name| *name != "all" && !all().any(|(part, _)| part == name)) {
        let parts: Vec<_> = all().map(|(part, _)| *part).collect();
        eprintln!("there is no part {unknown:?}; name some of {}, or all", parts.join(", "));
        return ExitCode::from(2);
    }
    let is_named = |part: &str| named.iter().any(|name| name == "all" || name == part);
    let parts =
        all().enumerate().filter(|(index, (part, _))| is_named(part) || named.is_empty() && *index < PARTS.len());
    parts.for_each(|(_, (_, run))| run());
    ExitCode::SUCCESS
}
