//! The first archive on home uplinks: one archival node, the others pruned, every link capped alike.
//!
//! Timings, depth and segment size are the defaults. It needs little CPU, so its parts can run side by side.

use std::thread::sleep;
use std::time::{Duration, Instant};

use gcblock_tests::sidecar::Sidecar;
use gcblock_tests::site::Site;
use grouping::Policy;
use tfr::Height;

use crate::report::{number, real_bodies, table};

/// A segment closes with the block that fills it.
const OVERSHOOT: u64 = 3_000_000;

fn peak_memory(member: &Sidecar) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", member.pid().expect("it runs")));
    let peak = status
        .expect("this is Linux")
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    1024.0 * peak.expect("Linux reports it")
}

pub(crate) fn run(megabits: u64, seats: usize, segments: u64) {
    let (policy, link) = (Policy::default(), megabits * 125_000);
    let Some(bodies) = real_bodies(segments * (policy.segment_bytes + OVERSHOOT)) else { return };
    let first_kept = Height(bodies.height().0 + 1);
    let mut site = Site::new(bodies.forked(first_kept, policy.depth, 1));
    let flags = ["--no-prune", "--test-uplink", &link.to_string()];
    site.add(&flags);
    (1..seats).for_each(|_| _ = site.add_with(&flags, |node| node.first_block = first_kept));
    let (supplier, others) = site.members.split_first().expect("it has members");
    supplier.run(&["group", "create", "--seats", &seats.to_string()]);
    others.iter().for_each(|member| member.join(supplier));

    // Sealing starts once the last seat is taken.
    let (began, mut seals) = (Instant::now(), Vec::new());
    let patience = Duration::from_secs(4 * segments * policy.segment_bytes / link);
    let sent = loop {
        let status = supplier.status();
        if number(&status["archive"]["segments"]) as usize > seals.len() {
            seals.push((began.elapsed().as_secs_f64(), number(&status["archive"]["packed_bytes"])));
            let backlog = &others[0].status()["backlog"];
            eprintln!("{:.0} s: seal {}; another member says {backlog}", began.elapsed().as_secs_f64(), seals.len());
        }
        if number(&status["archive"]["segments"]) as u64 >= segments {
            break number(&status["counters"]["sent_bytes"]);
        }
        assert!(began.elapsed() < patience, "only {} segments were sealed: {status:#}", seals.len());
        sleep(Duration::from_secs(2));
    };
    let ((first_at, first_bytes), (last_at, packed)) = (seals[0], seals[seals.len() - 1]);
    let share = |bytes: f64, seconds: f64| 100.0 * bytes / seconds / link as f64;
    table(
        "The first archive on a home uplink",
        "Uplink | Seats | Packed | First seal | Share of the link, from then on | From the start | \
         Supplier sent, of packed | Peak memory",
    );
    println!(
        "| {megabits} Mbit/s | {seats} | {:.0} MB | {first_at:.0} s | {:.0}% | {:.0}% | {:.2}× | {:.0} MB |",
        packed / 1e6,
        share(packed - first_bytes, last_at - first_at),
        share(packed, last_at),
        sent / packed,
        site.running().map(|member| peak_memory(member)).fold(0.0, f64::max) / 1e6,
    );
}
