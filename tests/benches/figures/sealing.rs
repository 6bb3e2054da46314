//! One sidecar's way from its node's blocks to synced fragments, beside zstd alone, on one core and on two.
//!
//! A member that has lost its fragments makes them by the code that seals them, while the others rest. So it can be
//! timed on its own.

use std::fs;
use std::hint::black_box;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::SystemTime;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::{Sidecar, eventually};
use gcblock_tests::site::Site;
use tfr::Height;

use crate::meter::{cpu_seconds, cpu_timed, median};
use crate::report::{number, real_bodies, table};

const SEATS: usize = 7;
const SEGMENTS: u32 = 8;
/// Twice the folder of real blocks, so that all segments are alike and near the usual 64 MiB.
const SEGMENT_BLOCKS: u32 = 58;
const ROUNDS: usize = 5;
const ZSTD_LEVEL: i32 = 3;

/// Bytes a second of CPU time.
fn zstd_alone(chain: &StandInChain) -> f64 {
    let blocks: Vec<_> = (1..=3 * SEGMENT_BLOCKS).map(|height| chain.block(Height(height))).collect();
    let mut compressor = zstd::bulk::Compressor::new(ZSTD_LEVEL).expect("a known level");
    let seconds = cpu_timed(|| blocks.iter().for_each(|block| _ = black_box(compressor.compress(block))));
    blocks.iter().map(|block| block.len() as f64).sum::<f64>() / seconds
}

fn written_at(folder: &Path) -> Vec<SystemTime> {
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut times: Vec<_> = files.filter_map(|file| file.metadata().ok()?.modified().ok()).collect();
    times.sort();
    times
}

/// The seconds of the clock, and of CPU time, that a segment takes.
fn refill(member: &mut Sidecar, cores: &str) -> (f64, f64) {
    let fragments = member.datadir().join("fragments");
    member.kill();
    fs::remove_dir_all(&fragments).expect("it has fragments");
    member.spawn();
    let mut pin = Command::new("taskset");
    pin.args(["-acp", cores, &member.pid().expect("it runs").to_string()]).stdout(Stdio::null());
    assert!(pin.status().expect("taskset is installed").success());
    let times = eventually(|| {
        Some(written_at(&fragments)).filter(|times| times.len() == SEGMENTS as usize).ok_or("it lacks some".into())
    });
    let clock = times[times.len() - 1].duration_since(times[0]).expect("they are sorted").as_secs_f64();
    (clock / f64::from(SEGMENTS - 1), cpu_seconds(member) / f64::from(SEGMENTS))
}

pub(crate) fn run() {
    let top = SEGMENTS * SEGMENT_BLOCKS - 1;
    let Some(chain) = real_bodies(u64::from(top) * 2_000_000) else { return };
    let mut site = Site::new(chain.forked(Height(top + 1), 6, 1));
    (0..SEATS).for_each(|_| _ = site.add(&["--no-prune"]));
    let (seats, blocks) = (SEATS.to_string(), SEGMENT_BLOCKS.to_string());
    site.found(&["--seats", &seats, "--segment-blocks", &blocks, "--heartbeat", "2s", "--audit-every", "10m"]);
    let has_all = |status: &serde_json::Value| {
        status["archive"]["top_height"] == top && status["archive"]["segments_to_repair"] == 0
    };
    let statuses: Vec<_> = site.running().map(|member| member.wait_until(has_all)).collect();
    let raw_bytes = number(&statuses[0]["archive"]["raw_bytes"]);
    let in_group = raw_bytes * SEATS as f64 / site.running().map(|member| cpu_seconds(member)).sum::<f64>();

    let [mut zstd, mut cpu, mut one, mut two] = [const { Vec::new() }; 4];
    let speed = |seconds: f64| raw_bytes / f64::from(SEGMENTS) / seconds;
    for _ in 0..ROUNDS {
        zstd.push(zstd_alone(&chain));
        let (clock, cpu_time) = refill(&mut site.members[SEATS - 1], "0");
        one.push(speed(clock));
        cpu.push(speed(cpu_time));
        two.push(speed(refill(&mut site.members[SEATS - 1], "0,1").0));
    }
    table(&format!("Sealing real bodies at {SEATS} seats"), "What | MB/s | Beside zstd");
    let zstd = median(&zstd);
    for (what, speed) in [
        ("zstd -3 alone, by CPU time", zstd),
        ("A member in a group that seals, by CPU time", in_group),
        ("A member alone, by CPU time", median(&cpu)),
        ("A member alone on one core, by the clock", median(&one)),
        ("A member alone on two cores, by the clock", median(&two)),
    ] {
        println!("| {what} | {:.0} | {:.2}× |", speed / 1e6, speed / zstd);
    }
}
