//! What the benchmarks share: timing, tables and the way to their data.
#![allow(dead_code, reason = "each benchmark uses a part")]

use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Each job's shortest time in seconds. The jobs take turns, so that a busy machine slows them alike.
pub(crate) fn race<const N: usize>(mut jobs: [&mut dyn FnMut(); N]) -> [f64; N] {
    let mut shortest = [f64::INFINITY; N];
    let start = Instant::now();
    for round in 0.. {
        if round >= 7 && start.elapsed() > Duration::from_millis(400) {
            break;
        }
        for (job, shortest) in jobs.iter_mut().zip(&mut shortest) {
            *shortest = shortest.min(timed(job).1);
        }
    }
    shortest
}

/// The job's result, and its time in seconds.
pub(crate) fn timed<T>(job: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (std::hint::black_box(job()), start.elapsed().as_secs_f64())
}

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
