//! Single real blocks through the gateway: the traffic that they take, and the time over slow links.

use std::fs;

use gcblock_tests::sidecar::Sidecar;
use gcblock_tests::site::Site;
use tfr::{Codec, Height, Record, RecordKind};

use crate::client::Client;
use crate::meter::{median, quantile};
use crate::report::{number, real_bodies, table};

/// Those of them that count as large are more than the gateway's cache holds, so every read is cold.
const BLOCKS: u32 = 240;
const LARGE_BLOCK_BYTES: usize = 1_200_000;
const ROUND_TRIP_MS: u32 = 40;
const SLOW_UPLINK: &str = "20kB";
const TIMED_READS: usize = 200;

/// The last member reads.
struct Group {
    site: Site,
    /// Downward, so that the gateway reads nothing ahead.
    large_blocks: Vec<Height>,
}

impl Group {
    fn new(seats: usize) -> Option<Self> {
        let chain = real_bodies(u64::from(BLOCKS) * 2_000_000)?.forked(Height(BLOCKS), 300, 1);
        let is_large = |height: &Height| chain.block(*height).len() >= LARGE_BLOCK_BYTES;
        let large_blocks = (0..BLOCKS).rev().map(Height).filter(is_large).collect();
        let mut site = Site::new(chain);
        (0..seats).for_each(|_| _ = site.add(&["--waive-spent", "--rpc-listen", "127.0.0.1:0"]));
        let seats = seats.to_string();
        site.found(&["--seats", &seats, "--segment-blocks", "60", "--heartbeat", "2s", "--audit-every", "10m"]);
        site.wait_for_pruning(site.chain.height().0 / 60 * 60 - 61);
        Some(Self { site, large_blocks })
    }

    fn reader(&self) -> &Sidecar {
        self.site.members.last().expect("it has members")
    }

    fn wait_for_roster(&self) {
        let running = self.site.running().count();
        self.reader().wait_until(|status| {
            let members = status["group"]["members"].as_array().into_iter().flatten();
            members.filter(|member| member["online"] == true).count() == running
        });
    }

    /// Each read's milliseconds, and the reader's traffic as a multiple of the blocks' compressed size.
    fn read(&self, reads: usize) -> (Vec<f64>, f64) {
        let (node, chain) = (&self.site.members.last().expect("it has members").node, &self.site.chain);
        let cookie = fs::read_to_string(node.cookie_path()).expect("it has a cookie");
        let mut client = Client::of_gateway(self.reader(), &cookie);
        let heights = || self.large_blocks.iter().copied().cycle().take(reads);
        let packed_len =
            |height| Record::pack(&chain.block(height), Codec::preferred(RecordKind::Block)).packed().len();
        let packed_bytes: usize = heights().map(packed_len).sum();
        let counters = || {
            let counters = self.reader().status()["counters"].take();
            (number(&counters["sent_bytes"]) + number(&counters["received_bytes"]), number(&counters["records_read"]))
        };
        let before = counters();
        let read = |height| {
            let seconds = client.time_getblock(&chain.hash(height).to_string());
            assert!(client.block_hex() == data_encoding::HEXLOWER.encode(&chain.block(height)).as_bytes());
            seconds * 1e3
        };
        let times = heights().map(read).collect();
        let after = counters();
        assert_eq!(after.1 - before.1, reads as f64, "each block must come from the group, and nothing else");
        (times, (after.0 - before.0) / packed_bytes as f64)
    }

    fn row(&self, what: &str) {
        let (times, traffic) = self.read(TIMED_READS);
        let (seats, median, p99) = (self.site.members.len(), median(&times), quantile(&times, 0.99));
        let (spread, longest) = (p99 / median, quantile(&times, 1.0));
        println!("| {seats} | {what} | {median:.1} | {p99:.1} ({spread:.1}×) | {longest:.1} | {traffic:.2}× |");
    }

    fn restart_with(&mut self, members: std::ops::Range<usize>, flags: &[&str]) {
        for member in &mut self.site.members[members] {
            member.flags.extend(flags.iter().map(|flag| flag.to_string()));
            member.restart();
        }
        self.wait_for_roster();
    }
}

pub(crate) fn run() {
    let columns = "Seats | Links | Median, ms | p99, ms | Longest, ms | Traffic, of the compressed size";
    table("Cold getblock of real blocks of 1.2 to 2.3 MB", columns);
    for seats in [7, 22] {
        let Some(mut group) = Group::new(seats) else { return };
        let tolerated = number(&group.reader().status()["group"]["tolerates"]) as usize;
        group.row("Loopback");
        group.site.members[..tolerated].iter_mut().for_each(|member| member.kill());
        group.wait_for_roster();
        group.row(&format!("Loopback, {tolerated} members down"));
        group.restart_with(0..seats, &["--test-delay", &format!("{}ms", ROUND_TRIP_MS / 2)]);
        group.site.wait_for_margin(tolerated as u64);
        group.row(&format!("{ROUND_TRIP_MS} ms round trip"));
        group.restart_with(seats - 2..seats - 1, &["--test-uplink", SLOW_UPLINK]);
        group.site.wait_for_margin(tolerated as u64);
        group.row(&format!("{ROUND_TRIP_MS} ms, one member at {SLOW_UPLINK}/s"));
    }
}
