//! Pruned blocks through the gateway and through `restore`, beside an archival Bitcoin Core's own `getblock`.
//!
//! The reader runs beside a pruned Core. The other members share the archival one, which is idle meanwhile.

use std::io;
use std::process::Stdio;

use gcblock_tests::core::Core;
use gcblock_tests::miner::{Miner, copy_chain, mine};
use gcblock_tests::sidecar::Sidecar;
use serde_json::json;

use crate::client::Client;
use crate::meter::{cpu_seconds, median, timed};
use crate::report::{number, table};

/// More than the gateway's cache holds, so every read is cold.
const BLOCKS: u32 = 60;
/// About 1.5 MB.
const TXS_A_BLOCK: usize = 2700;
const ROUNDS: usize = 5;
/// In bytes. Heartbeats and audits send less in the time of one read.
const LEAST_REPLY: f64 = 20e3;

struct Nodes {
    archival: Core,
    pruned: Core,
    first: u32,
    hashes: Vec<String>,
}

impl Nodes {
    fn new() -> Self {
        let (archival, pruned) = (Core::start(&["-rest"]), Core::start(&["-rest", "-prune=1", "-fastprune"]));
        let mut miner = Miner::new(&archival);
        let first = number(&archival.call("getblockcount", json!([])).expect("a height")) as u32 + 1;
        let block = |_| {
            let txs = miner.traffic(TXS_A_BLOCK);
            miner.block(&txs)
        };
        let hashes = (0..BLOCKS).map(block).collect();
        mine(&archival, 600);
        copy_chain(&archival, &pruned);
        Self { archival, pruned, first, hashes }
    }

    fn row(&self, seats: usize, down: usize, reader: &Sidecar, holders: &[Sidecar]) {
        let mut core = Client::new(self.archival.rpc_address(), &self.archival.cookie());
        let mut gateway = Client::of_gateway(reader, &self.pruned.cookie());
        let records_read = || number(&reader.status()["counters"]["records_read"]);
        let (before, [mut ours, mut theirs]) = (records_read(), [const { Vec::new() }; 2]);
        let cpu = || [reader].into_iter().chain(holders).map(cpu_seconds).collect::<Vec<_>>();
        let cpu_before = cpu();
        // Downward, so that the gateway reads nothing ahead.
        for hash in self.hashes.iter().rev().cycle().take(ROUNDS * self.hashes.len()) {
            theirs.push(core.time_getblock(hash) * 1e3);
            ours.push(gateway.time_getblock(hash) * 1e3);
            assert!(gateway.block_hex() == core.block_hex());
        }
        let per_read = |(after, before): (f64, f64)| (after - before) * 1e3 / ours.len() as f64;
        let cpu: Vec<_> = cpu().into_iter().zip(cpu_before).map(per_read).collect();
        let (readers_cpu, busiest) = (cpu[0], cpu[1..].iter().copied().fold(0.0, f64::max));
        let all_holders: f64 = cpu[1..].iter().sum();
        assert_eq!(records_read() - before, ours.len() as f64, "each block must come from the group");

        let sent = || holders.iter().map(|it| number(&it.status()["counters"]["sent_bytes"])).collect::<Vec<_>>();
        let holders_asked = |hash: &String| {
            let before = sent();
            gateway.time_getblock(hash);
            sent().iter().zip(before).filter(|(after, before)| *after - before > LEAST_REPLY).count() as f64
        };
        let asked = median(&self.hashes.iter().rev().take(9).map(holders_asked).collect::<Vec<_>>());
        // The rest push those out of the cache.
        self.hashes.iter().rev().skip(9).for_each(|hash| _ = gateway.time_getblock(hash));

        let [mut restoring, mut looping] = [const { Vec::new() }; 2];
        for _ in 0..ROUNDS {
            let mut bytes = 0;
            let get = |hash: &String| {
                let seconds = core.time_getblock(hash);
                bytes += core.block_hex().len() / 2;
                seconds
            };
            let seconds: f64 = self.hashes.iter().map(get).sum();
            looping.push(bytes as f64 / seconds / 1e6);
            let (written, seconds) = timed(|| self.restore(reader).expect("gcblock runs"));
            assert_eq!(written, bytes as u64 + 8 * u64::from(BLOCKS));
            restoring.push(bytes as f64 / seconds / 1e6);
        }
        let [ours, theirs, restoring, looping] = [ours, theirs, restoring, looping].map(|samples| median(&samples));
        println!(
            "| {seats} | {down} | {theirs:.1} | {ours:.1} ({:.2}×) | {looping:.0} | {restoring:.0} ({:.2}×) \
             | {asked} | {readers_cpu:.1} | {busiest:.1} | {all_holders:.1} |",
            ours / theirs,
            restoring / looping
        );
    }

    /// The bytes that `gcblock restore` writes.
    fn restore(&self, reader: &Sidecar) -> io::Result<u64> {
        let range = format!("{}..{}", self.first, self.first + BLOCKS - 1);
        let mut restore = reader.command(&["restore", &range, "--out", "-"]).stdout(Stdio::piped()).spawn()?;
        let mut output = io::BufReader::with_capacity(1 << 20, restore.stdout.take().expect("it is piped"));
        let written = io::copy(&mut output, &mut io::sink())?;
        assert!(restore.wait()?.success());
        Ok(written)
    }

    fn measure(&self, seats: usize) {
        let folder = tempfile::tempdir().expect("a temporary folder");
        let start = |seat: usize| {
            let node = if seat + 1 == seats { &self.pruned } else { &self.archival };
            let flags = ["--bitcoin-datadir", &node.datadir().to_string_lossy(), "--rpc-listen", "127.0.0.1:0"];
            Sidecar::start(folder.path().join(format!("sidecar-{seat}")), flags)
        };
        let mut sidecars: Vec<_> = (0..seats).map(start).collect();
        let policy = ["--heartbeat", "2s", "--depth", "6", "--segment-blocks", "100"];
        sidecars[0].run(&[&["group", "create", "--seats", &seats.to_string()], &policy[..]].concat());
        sidecars[1..].iter().for_each(|sidecar| sidecar.join(&sidecars[0]));
        for sidecar in &sidecars {
            sidecar.wait_until(|status| {
                status["archive"]["spent_top_height"].as_u64() >= Some(650)
                    && status["archive"]["segments_to_repair"] == 0
            });
        }
        let reader = sidecars.pop().expect("it has members");
        let status = reader.wait_until(|status| status["node"]["prune_height"].as_u64() > Some(200));
        self.row(seats, 0, &reader, &sidecars);

        let tolerated = number(&status["group"]["tolerates"]) as usize;
        sidecars.drain(..tolerated).for_each(drop);
        reader.wait_until(|status| {
            let members = status["group"]["members"].as_array().into_iter().flatten();
            members.filter(|member| member["online"] == false).count() == tolerated
        });
        self.row(seats, tolerated, &reader, &sidecars);
    }
}

pub(crate) fn run() {
    if std::env::var_os("BITCOIND_EXE").is_none() {
        return println!("\nNOT RUN: the comparison with Bitcoin Core. Set BITCOIND_EXE to the path of bitcoind.");
    }
    let nodes = Nodes::new();
    let columns = "Seats | Down | Core's getblock, ms | The gateway's, ms | Core in a loop, MB/s | restore, MB/s \
                   | Holders asked | CPU for a read, ms: the reader | The busiest holder | All holders";
    table("Blocks of 1.5 MB, beside an archival Core", columns);
    [7, 22].into_iter().for_each(|seats| nodes.measure(seats));
}
