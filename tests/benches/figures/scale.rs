//! A group of 22 with a log as long as mainnet's, under the default timing: starting, `status`, joining and resting.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::Sidecar;
use gcblock_tests::site::Site;
use rustix::process::Signal;
use serde_json::Value;
use tfr::Height;

use crate::long_log;
use crate::meter::{cpu_seconds, median, peak_memory_mb, timed};
use crate::report::table;

const SEATS: usize = 22;
const SEGMENTS: u32 = 13_000;
const SEGMENT_BLOCKS: u32 = 77;
const BLOCKS: u32 = SEGMENTS * SEGMENT_BLOCKS;
const DEPTH: u32 = 144;
const FLAGS: [&str; 1] = ["--waive-spent"];
/// One round of audits, and five of heartbeats.
const IDLE_TIME: Duration = Duration::from_secs(600);
/// IPv4 and TCP with timestamps.
const PACKET_HEAD_BYTES: f64 = 52.0;

/// A chain that repeats one small block's body, and ends where nothing more can be sealed.
fn chain() -> StandInChain {
    let (folder, block) =
        (tempfile::tempdir().expect("a folder"), StandInChain::generate_sized(2, 1, 300).block(Height(1)));
    fs::write(folder.path().join("block"), &block).expect("the disk has room");
    let chain = StandInChain::from_bodies(folder.path(), u64::from(BLOCKS + DEPTH + 10) * block.len() as u64);
    chain.expect("it is a block")
}

fn is_settled(status: &Value) -> bool {
    let (archive, members) = (&status["archive"], status["group"]["members"].as_array().into_iter().flatten());
    members.filter(|member| member["online"] == true && member["votes"] == true).count() >= SEATS
        && archive["segments_to_repair"] == 0
        && (archive["segments"] == 0 || archive["margin"] == status["group"]["tolerates"])
}

fn stop(sidecar: &mut Sidecar) {
    sidecar.signal(Signal::TERM);
    sidecar.wait();
}

fn group() -> Site {
    let mut site = Site::new(chain());
    (0..SEATS).for_each(|_| _ = site.add_with(&FLAGS, |node| node.tip = Some(Height(0))));
    let (seats, blocks) = (SEATS.to_string(), SEGMENT_BLOCKS.to_string());
    site.members[0].run(&["group", "create", "--seats", &seats, "--segment-blocks", &blocks]);
    site.members[1..].iter().for_each(|member| member.join(&site.members[0]));
    site.running().for_each(|member| _ = member.wait_until(is_settled));
    site.members.iter_mut().for_each(|member| stop(member));

    long_log::write(&site.members.iter().map(|member| member.datadir()).collect::<Vec<_>>(), &site.chain, SEGMENTS);
    let (tip, pruned) = (site.chain.height(), serde_json::json!([site.chain.height().0]));
    for member in &mut site.members {
        member.node.set_tip(tip);
        let (node, cookie) = (member.node.url(), fs::read_to_string(member.node.cookie_path()).expect("a cookie"));
        let node = node.trim_start_matches("http://").parse().expect("an address");
        gcblock_tests::core::call(node, "/", &cookie, "pruneblockchain", pruned.clone()).expect("it prunes");
        member.restart();
    }
    let is_whole = |status: &Value| is_settled(status) && status["archive"]["segments"] == SEGMENTS;
    site.running().for_each(|member| _ = member.wait_until(is_whole));
    site
}

/// From starting the process to the first `status`.
fn start_up_seconds(sidecar: &mut Sidecar, end: fn(&mut Sidecar)) -> f64 {
    let mut start_up = || {
        end(sidecar);
        let ((), seconds) = timed(|| sidecar.restart());
        sidecar.wait_until(is_settled);
        seconds
    };
    median(&[start_up(), start_up(), start_up()])
}

pub(crate) fn run() {
    let mut site = group();
    table(&format!("{BLOCKS} blocks in {SEGMENTS} segments, at {SEATS} seats"), "What | Figure");
    let member = &mut site.members[SEATS - 1].sidecar;
    println!("| Start-up | {:.2} s |", start_up_seconds(member, stop));
    println!("| Start-up after `kill -9` | {:.2} s |", start_up_seconds(member, Sidecar::kill));
    let status: Vec<_> = (0..21).map(|_| timed(|| member.status()).1 * 1e3).collect();
    println!("| `gcblock status` | {:.0} ms |", median(&status));
    let log = fs::metadata(member.datadir().join("state.redb")).expect("it has a log");
    println!("| The log on disk | {:.0} MB |", log.len() as f64 / 1e6);
    site.assert_restores(&site.members[0], BLOCKS / 2..=BLOCKS / 2 + 1000);

    let first_block = Height(site.chain.height().0 - 287);
    site.add_with(&FLAGS, |node| node.first_block = first_block);
    let newcomer = &site.members[SEATS];
    let ((), seconds) = timed(|| newcomer.join(&site.members[0]));
    newcomer.wait_until(|status| status["archive"]["segments"] == SEGMENTS);
    println!("| A newcomer's `group join`, with the whole log | {seconds:.1} s |");
    // Its peak may come while it fetches its share.
    sleep(Duration::from_secs(15));
    let peak = site.running().map(|member| peak_memory_mb(member)).fold(0.0, f64::max);
    println!("| Peak memory of any member, the newcomer included | {peak:.0} MB |");
}

/// The bytes so far, in both directions, of each connection between members. It needs `ss`.
fn connections(site: &Site) -> BTreeMap<String, f64> {
    let mut connections = BTreeMap::new();
    for member in site.running() {
        let listen = member.flags.iter().find_map(|flag| flag.strip_prefix("/ip4/")?.split('/').next());
        let ss = Command::new("ss").args(["-tinHO", "src", listen.expect("it has an address of its own")]).output();
        for line in String::from_utf8_lossy(&ss.expect("ss is installed").stdout).lines() {
            let words = || line.split_whitespace();
            let count = |name| words().find_map(|word| word.strip_prefix(name)?.parse::<f64>().ok()).unwrap_or(0.0);
            let packets = count("segs_out:") + count("segs_in:");
            let bytes = count("bytes_sent:") + count("bytes_received:") + packets * PACKET_HEAD_BYTES;
            connections.insert(words().skip(3).take(2).collect(), bytes);
        }
    }
    connections
}

pub(crate) fn idle() {
    let site = group();
    sleep(Duration::from_secs(30));
    let cpu = || site.running().map(|member| cpu_seconds(member)).collect::<Vec<_>>();
    let (cpu_before, bytes_before) = (cpu(), connections(&site));
    sleep(IDLE_TIME);
    let (cpu_after, bytes_after) = (cpu(), connections(&site));
    assert!(!bytes_before.is_empty() && bytes_before.keys().eq(bytes_after.keys()), "the connections have changed");
    let busiest = cpu_after.iter().zip(cpu_before).map(|(after, before)| after - before).fold(0.0, f64::max);
    // Each byte is one member's to send and another's to receive.
    let bytes = 2.0 * (bytes_after.values().sum::<f64>() - bytes_before.values().sum::<f64>()) / SEATS as f64;
    table(&format!("An idle member of {SEATS}, with {SEGMENTS} segments"), "What | Figure");
    println!("| CPU of the busiest member | {:.3}% of a core |", 100.0 * busiest / IDLE_TIME.as_secs_f64());
    println!("| Traffic, sent and received | {:.1} MB a day |", bytes / IDLE_TIME.as_secs_f64() * 86_400.0 / 1e6);
}
