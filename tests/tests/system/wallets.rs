//! `rescan` and `restore --into-node` with real Core's wallets.

use std::collections::BTreeSet;

use bitcoin::Address;
use gcblock_tests::core::Core;
use gcblock_tests::miner::{Miner, mine};
use serde_json::{Value, json};

use crate::gateway_site::{Site, wait_for};

/// The test nodes look 20 addresses ahead, so each of these comes into view only once the one before is found.
const PAID_ADDRESSES: [usize; 4] = [0, 18, 36, 54];
const TRANSACTIONS: usize = PAID_ADDRESSES.len() + 1;

pub(crate) fn wallet_call(core: &Core, wallet: &str, method: &str, params: Value) -> Value {
    core.call_at(&format!("/wallet/{wallet}"), method, params).unwrap()
}

/// Gives the wallet `owner` four payments and a spend, and leaves a backup from before the third payment.
pub(crate) fn mine_history(archival: &Core) {
    let mut miner = Miner::new(archival);
    archival.call("createwallet", json!(["owner"])).unwrap();
    let owner = |method, params| wallet_call(archival, "owner", method, params);
    for index in 0..=54 {
        let address: Address<_> = owner("getnewaddress", json!([])).as_str().unwrap().parse().unwrap();
        if PAID_ADDRESSES.contains(&index) {
            let payment = miner.pay(&[address.assume_checked().script_pubkey()], 100_000_000 + index as u64, 10);
            miner.block(&[payment]);
            for _ in 0..3 {
                // Strangers' transactions, enough to fill a block file.
                let txs = miner.traffic(130);
                miner.block(&txs);
                mine(archival, 9);
            }
        }
        if index == 18 {
            owner("getbalances", json!([]));
            owner("backupwallet", json!([archival.datadir().join("backup.dat")]));
        }
    }
    owner("send", json!([{ "bcrt1pfeesnyr2tx": 2.5 }]));
    mine(archival, 1);
}

/// Imports the descriptors of `owner` as an operator would, with no knowledge of how many addresses were used.
fn import(site: &Site, into: &Core, name: &str) {
    let listed = wallet_call(&site.archival, "owner", "listdescriptors", json!([]));
    let request =
        |entry: &Value| json!({ "desc": entry["desc"], "internal": entry["internal"], "active": true, "timestamp": 0 });
    let requests: Vec<Value> = listed["descriptors"].as_array().unwrap().iter().map(request).collect();
    into.call("createwallet", json!({ "wallet_name": name, "disable_private_keys": true })).unwrap();
    wallet_call(into, name, "importdescriptors", json!([requests]));
}

/// A wallet's balance and what it says of its transactions.
pub(crate) fn state(core: &Core, wallet: &str) -> (Value, BTreeSet<String>) {
    let entries = wallet_call(core, wallet, "listtransactions", json!(["*", 1000]));
    let facts = |entry: &Value| {
        json!(["txid", "vout", "category", "amount", "fee", "blockhash"].map(|key| &entry[key])).to_string()
    };
    (wallet_call(core, wallet, "getbalance", json!([])), entries.as_array().unwrap().iter().map(facts).collect())
}

/// A site whose pruned node has the wallet `copy`, imported too late, and the state that it should reach.
fn site_with_import(pruned_args: &[&str]) -> (Site, (Value, BTreeSet<String>)) {
    let site = Site::start(pruned_args, mine_history);
    import(&site, &site.archival, "copy");
    import(&site, &site.pruned, "copy");
    assert!(state(&site.pruned, "copy").1.is_empty());
    let expected = state(&site.archival, "copy");
    assert_eq!(expected.0, state(&site.archival, "owner").0);
    (site, expected)
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_rescan_with_filters_fetches_only_matching_blocks() {
    let (mut site, expected) = site_with_import(&["-blockfilterindex"]);
    site.kill_tolerated();
    let report = site.sidecar().json(&["rescan", "--wallet", "copy"]);
    assert_eq!(state(&site.pruned, "copy"), expected);
    assert_eq!((&report["method"], &report["transactions"]), (&json!("filters"), &json!(TRANSACTIONS)));
    // Filters also match about one block in a few thousand by chance.
    assert!(report["put_back"]["blocks"].as_u64().unwrap() < 2 * TRANSACTIONS as u64, "{report}");
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_rescan_without_filters_stops_at_its_disk_limit_and_resumes() {
    let (site, expected) = site_with_import(&[]);
    let error = site.sidecar().refusal(&[
        "rescan",
        "--wallet",
        "copy",
        "--window",
        "110",
        "--max-disk",
        "1KB",
        "--disk-wait",
        "0s",
    ]);
    assert!(error.contains("--max-disk"));
    assert_eq!(state(&site.pruned, "copy").1.len(), 1, "one window was read");

    // It gets through only if the sidecar prunes each window again.
    let report = site.sidecar().json(&[
        "rescan",
        "--wallet",
        "copy",
        "--window",
        "20",
        "--max-disk",
        "200KB",
        "--disk-wait",
        "1m",
    ]);
    assert_eq!((&report["method"], &report["resumed_at"]), (&json!("windows"), &json!(111)));
    assert!(report["put_back"]["bytes"].as_u64() > Some(3 * 200_000), "{report}");
    assert_eq!(state(&site.pruned, "copy"), expected);
    assert!(site.sidecar().refusal(&["rescan", "--wallet", "other"]).contains("listwalletdir"));
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_rescan_loads_a_wallet_that_is_too_old_to_load() {
    let site = Site::start(&[], mine_history);
    let folder = site.pruned.datadir().join("regtest/wallets/old");
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::copy(site.archival.datadir().join("backup.dat"), folder.join("wallet.dat")).unwrap();
    assert!(site.pruned.call("loadwallet", json!(["old"])).unwrap_err().contains("beyond pruned data"));

    let report = site.sidecar().json(&["rescan", "--wallet", "old", "--window", "50"]);
    assert_eq!(report["method"], "load");
    assert_eq!(state(&site.pruned, "old"), state(&site.archival, "owner"));
    assert!(site.pruned.call("getblock", json!([site.hash(50)])).is_err(), "only the gap went back");
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_holds_blocks_that_were_put_back_until_their_time_is_up() {
    let site = Site::start(&[], |archival| {
        let mut miner = Miner::new(archival);
        for _ in 0..4 {
            // Each fills a block file of its own, which the node can delete without waiting for new blocks.
            let txs = miner.traffic(130);
            miner.block(&txs);
        }
    });
    let held = |height| site.pruned.call("getblock", json!([site.hash(height), 0]));
    assert!(held(0).is_err() && held(103).is_err());
    let report = site.sidecar().json(&["restore", "0..105", "--into-node", "--keep-for", "1h"]);
    assert_eq!(report["put_back"]["blocks"], 106);
    for height in [0, 103] {
        assert_eq!(held(height), site.archival.call("getblock", json!([site.hash(height), 0])));
    }
    let again = site.sidecar().json(&["restore", "0..105", "--into-node", "--keep-for", "1ms"]);
    assert_eq!(again["put_back"]["blocks"], 0, "none is pruned while the command runs");
    wait_for("the blocks to be pruned again", || held(103).is_err());
}
