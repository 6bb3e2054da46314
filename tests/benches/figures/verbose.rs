//! Decoded blocks and their statistics through the gateway, beside an archival Bitcoin Core's.

use gcblock_tests::core::Core;
use gcblock_tests::core_group::{PRUNED, found, sidecar_beside, wait_for_archive, wait_for_pruning};
use gcblock_tests::miner::{Miner, copy_chain, mine};
use serde_json::{Value, json};

use crate::client::Client;
use crate::indexes::wait_until_indexed;
use crate::meter::median;
use crate::report::{number, table};

/// More than the gateway's cache holds, so the first read of each is cold.
const BLOCKS: u32 = 40;
/// About 1.5 MB.
const TXS_A_BLOCK: usize = 3450;
const SEATS: usize = 7;

pub(crate) fn run() {
    if std::env::var_os("BITCOIND_EXE").is_none() {
        return println!("\nNOT RUN: verbose replies beside Bitcoin Core's. Set BITCOIND_EXE to the path of bitcoind.");
    }
    let (archival, pruned) = (Core::start(&["-rest"]), Core::start(&[&PRUNED[..], &["-rest"]].concat()));
    let hashes = Miner::new(&archival).payments(BLOCKS, TXS_A_BLOCK);
    let last = archival.height();
    mine(&archival, 600);
    copy_chain(&archival, &pruned);

    let folder = tempfile::tempdir().expect("a temporary folder");
    let beside = |seat: usize| {
        let (node, flags) =
            if seat + 1 == SEATS { (&pruned, &["--rpc-listen", "0", "--txindex"][..]) } else { (&archival, &[][..]) };
        sidecar_beside(node, &folder.path().join(format!("sidecar-{seat}")), flags)
    };
    let sidecars: Vec<_> = (0..SEATS).map(beside).collect();
    found(&sidecars);
    sidecars.iter().for_each(|sidecar| _ = wait_for_archive(sidecar, archival.height() - 60));
    let reader = &sidecars[SEATS - 1];
    wait_for_pruning(reader, last);
    wait_until_indexed(reader);

    let mut core = Client::new(archival.rpc_address(), &archival.cookie());
    let mut gateway = Client::of_gateway(reader, &pruned.cookie());
    let records_read = || number(&reader.status()["counters"]["records_read"]);
    let software = archival.call("getnetworkinfo", json!([])).expect("it answers")["subversion"].take();
    let columns = "Call | Core, ms | The gateway, cold | The gateway, from its cache";
    table(&format!("Verbose replies for blocks of 1.5 MB, beside an archival {software}"), columns);
    for (name, method, detail) in [
        ("`getblock` 2", "getblock", json!(2)),
        ("`getblock` 3", "getblock", json!(3)),
        ("`getblockstats`", "getblockstats", Value::Null),
    ] {
        let (before, [mut theirs, mut cold, mut cached]) = (records_read(), [const { Vec::new() }; 3]);
        // Downward, so that the gateway reads nothing ahead.
        for hash in hashes.iter().rev() {
            theirs.push(core.time(method, json!([hash, detail])));
            for times in [&mut cold, &mut cached] {
                times.push(gateway.time(method, json!([hash, detail])));
                assert!(gateway.reply() == core.reply(), "{name} of {hash}");
            }
        }
        assert_eq!(records_read() - before, f64::from(2 * BLOCKS), "each record must come from the group, once");
        let [theirs, cold, cached] = [theirs, cold, cached].map(|times| median(&times) * 1e3);
        println!(
            "| {name} | {theirs:.1} | {cold:.1} ({:.2}×) | {cached:.1} ({:.2}×) |",
            cold / theirs,
            cached / theirs
        );
    }
}
