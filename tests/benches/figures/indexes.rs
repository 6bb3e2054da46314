//! What the txid index costs: beside Core's own, and on top of sealing.

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::core::Core;
use gcblock_tests::core_group::{PRUNED, found, sidecar_beside, wait_for_archive, wait_for_pruning};
use gcblock_tests::miner::{Miner, copy_chain, mine};
use gcblock_tests::sidecar::Sidecar;
use gcblock_tests::site::Site;
use serde_json::{Value, json};
use tfr::Height;

use crate::client::Client;
use crate::meter::{cpu_seconds, folder_bytes, median};
use crate::report::{number, real_bodies, table};

/// Of about 1.5 MB each, and more than the gateway's cache holds, so every read is cold.
const BLOCKS: usize = 60;
const TXS_A_BLOCK: usize = 2700;
const SEATS: usize = 7;
const ROUNDS: usize = 3;

/// Returns once its runs are merged too.
pub(crate) fn wait_until_indexed(sidecar: &Sidecar) -> Value {
    sidecar.wait_until(|status| {
        let is_idle = |worker: &Value| worker["name"] == "indexing" && worker["busy_seconds"].is_null();
        status["indexes"][0]["whole"] == true && status["workers"].as_array().is_some_and(|it| it.iter().any(is_idle))
    })
}

pub(crate) fn beside_core() {
    if std::env::var_os("BITCOIND_EXE").is_none() {
        return println!("\nNOT RUN: the index beside Bitcoin Core's. Set BITCOIND_EXE to the path of bitcoind.");
    }
    let (mut archival, pruned) =
        (Core::start(&["-rest", "-txindex"]), Core::start(&[&PRUNED[..], &["-rest"]].concat()));
    let mut miner = Miner::new(&archival);
    let block = |number: usize| {
        let txs = miner.traffic(TXS_A_BLOCK);
        (miner.block(&txs), txs[number * TXS_A_BLOCK / BLOCKS].compute_txid().to_string())
    };
    let blocks: Vec<_> = (0..BLOCKS).map(block).collect();
    mine(&archival, 600);
    copy_chain(&archival, &pruned);
    // A restart turns its journal into tables.
    archival.restart(&["-rest", "-txindex"]);

    let folder = tempfile::tempdir().expect("a temporary folder");
    let beside = |seat: usize| {
        let (node, flags) =
            if seat + 1 == SEATS { (&pruned, &["--rpc-listen", "0"][..]) } else { (&archival, &["--txindex"][..]) };
        sidecar_beside(node, &folder.path().join(format!("sidecar-{seat}")), flags)
    };
    let mut sidecars: Vec<_> = (0..SEATS).map(beside).collect();
    found(&sidecars);
    sidecars.iter().for_each(|sidecar| _ = wait_for_archive(sidecar, 700));
    sidecars[..SEATS - 1].iter().for_each(|sidecar| _ = wait_until_indexed(sidecar));
    let reader = &mut sidecars[SEATS - 1];
    wait_for_pruning(reader, 200);
    reader.flags.push("--txindex".to_owned());
    reader.restart();
    let status = wait_until_indexed(reader);
    let (received, stored) =
        (number(&status["counters"]["received_bytes"]), number(&status["indexes"][0]["stored_bytes"]));

    let (mut core, mut gateway) =
        (Client::new(archival.rpc_address(), &archival.cookie()), Client::of_gateway(reader, &pruned.cookie()));
    let [mut by_hash, mut by_txid, mut cores, mut absent, mut cores_absent] = [const { Vec::new() }; 5];
    // Downward, so that the gateway reads nothing ahead.
    for _ in 0..ROUNDS {
        by_hash.extend(blocks.iter().rev().map(|(hash, _)| gateway.time_getblock(hash)));
        for (_, txid) in blocks.iter().rev() {
            by_txid.push(gateway.time("getrawtransaction", json!([txid])));
            cores.push(core.time("getrawtransaction", json!([txid])));
            assert!(gateway.reply() == core.reply());
        }
    }
    for txid in (0..2000).map(|number| tfr::Digest::of("absent", &number).to_string()) {
        absent.push(gateway.time("getrawtransaction", json!([txid])));
        cores_absent.push(core.time("getrawtransaction", json!([txid])));
        assert!(gateway.reply() == core.reply());
    }
    let [by_hash, by_txid, cores, absent, cores_absent] =
        [by_hash, by_txid, cores, absent, cores_absent].map(|it| median(&it) * 1e3);
    let transactions = number(&archival.call("getchaintxstats", json!([])).expect("it answers")["txcount"]);
    let cores_bytes = folder_bytes(&archival.datadir().join("regtest/indexes/txindex")) as f64;
    table(&format!("The txid index of {transactions} transactions, beside Core's"), "What | gcblock | Core");
    println!("| Bytes a transaction | {:.2} | {:.1} |", stored / transactions, cores_bytes / transactions);
    println!(
        "| A look-up in a pruned block, ms | {by_txid:.1} ({:.2}× the gateway's `getblock` 0) | {cores:.2} |",
        by_txid / by_hash
    );
    println!("| A txid that does not exist, ms | {absent:.2} | {cores_absent:.2} |");
    println!("| All that a pruned member receives while it copies | {:.2}× the index | |", received / stored);
}

/// The CPU seconds of four members that seal a chain which arrives at once, and the part of it that the index shared.
fn seal(chain: &StandInChain, flags: &[&str]) -> (f64, f64) {
    let (mut site, top) = (Site::new(chain.clone()), chain.height());
    (0..4).for_each(|_| _ = site.add_with(&[flags, &["--no-prune"]].concat(), |node| node.tip = Some(Height(0))));
    site.found(&["--seats", "4", "--heartbeat", "5s", "--audit-every", "10m"]);
    site.members[0].wait_until(|status| status["group"]["archiving"] == true);
    let cpu = || site.members.iter().map(|member| cpu_seconds(member)).sum::<f64>();
    let (before, mut shared) = (cpu(), 0.0);
    site.members.iter().for_each(|member| member.node.set_tip(top));
    for member in &site.members {
        member.wait_until(|status| status["archive"]["top_height"].as_u64() > Some(u64::from(top.0) - 56));
        if !flags.is_empty() {
            shared += number(&wait_until_indexed(member)["counters"]["blocks_indexed_while_sealing"]);
        }
    }
    (cpu() - before, shared / 4.0 / f64::from(top.0 + 1))
}

pub(crate) fn sealing() {
    let Some(chain) = real_bodies(1_000_000_000) else { return };
    let rounds = [(); ROUNDS].map(|()| (seal(&chain, &[]).0, seal(&chain, &["--txindex"])));
    table(
        "Sealing 1 GB of real bodies in a group of four",
        "CPU, s | With `--txindex` | Blocks that sealing read for it",
    );
    for (without, (with, shared)) in rounds {
        println!("| {without:.1} | {with:.1} ({:+.1}%) | {:.0}% |", 100.0 * (with / without - 1.0), 100.0 * shared);
    }
}
