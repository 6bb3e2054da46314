//! The gateway with both indexes, against a real archival Core that has Core's. Replies are compared byte for byte.

use std::net::SocketAddr;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn};
use gcblock_tests::core::{Core, exchange};
use gcblock_tests::miner::{Miner, copy_chain, mine, transaction};
use serde_json::{Value, json};
use tfr::index::{Footer, Key};

use crate::gateway::{Request, mine_variety, requests, rpc};
use crate::gateway_site::{Site, wait_for};

fn reply(to: SocketAddr, core: &Core, (path, body): &Request) -> (u16, String) {
    let (status, bytes) = exchange(to, path, &core.cookie(), body.as_deref()).unwrap();
    (status, String::from_utf8(bytes).unwrap_or_else(|binary| format!("{:?}", binary.as_bytes())))
}

/// Gives the number of requests that the pruned node alone answers otherwise.
#[track_caller]
pub(crate) fn compare(site: &Site, requests: &[Request]) -> usize {
    let mut mended = 0;
    for request in requests {
        let expected = reply(site.archival.rpc_address(), &site.archival, request);
        assert_eq!(reply(site.rpc_address(), &site.pruned, request), expected, "{request:.600?}");
        mended += usize::from(reply(site.pruned.rpc_address(), &site.pruned, request) != expected);
    }
    mended
}

pub(crate) fn singly_and_as_a_batch(calls: Vec<(&str, Value)>) -> Vec<Request> {
    let old = calls.iter().map(|(method, params)| json!({ "id": 1, "method": method, "params": params }));
    let new =
        calls.iter().map(|(method, params)| json!({ "jsonrpc": "2.0", "id": 2, "method": method, "params": params }));
    old.chain([new.collect()]).map(rpc).collect()
}

/// Every way to ask about a transaction without naming its block, but for its proof.
fn about(core: &Core, txid: &str) -> Vec<Request> {
    let outputs = json!([{ "txid": txid, "vout": 0 }, { "vout": 1, "txid": txid }, { "txid": txid, "vout": 77 }]);
    let verbosities = [json!(null), json!(0), json!(1), json!(2), json!(true), json!("x")];
    let mut calls: Vec<_> = verbosities.map(|verbosity| ("getrawtransaction", json!([txid, verbosity]))).into();
    let psbt = core.call("createpsbt", json!([[{ "txid": txid, "vout": 0 }], [{ "data": "00" }]])).unwrap();
    calls.extend([
        ("getrawtransaction", json!({ "txid": txid, "verbosity": 2 })),
        ("gettxspendingprevout", json!([outputs])),
        ("gettxspendingprevout", json!([outputs, { "mempool_only": true }])),
        ("gettxspendingprevout", json!([outputs, { "mempool_only": false, "return_spending_tx": true }])),
        ("gettxspendingprevout", json!({ "outputs": outputs, "return_spending_tx": true })),
        ("gettxspendingprevout", json!({ "outputs": outputs, "mempool_only": true })),
        ("utxoupdatepsbt", json!([psbt])),
        ("utxoupdatepsbt", json!({ "args": [psbt], "descriptors": [] })),
        ("descriptorprocesspsbt", json!({ "psbt": psbt, "descriptors": ["raw(51)"] })),
    ]);
    let rest = [".bin", ".hex", ".json", ""].map(|format| (format!("/rest/tx/{txid}{format}"), None));
    singly_and_as_a_batch(calls).into_iter().chain(rest).collect()
}

fn proofs(txids: &[String]) -> Vec<Request> {
    let alone = txids.iter().map(|txid| json!([[txid]]));
    singly_and_as_a_batch(alone.chain([json!([txids])]).map(|params| ("gettxoutproof", params)).collect())
}

/// The first, the second and the last of a block.
fn some_txids(core: &Core, height: u32) -> Vec<String> {
    let hash = core.call("getblockhash", json!([height])).unwrap();
    let all: Vec<String> = serde_json::from_value(core.call("getblock", json!([hash])).unwrap()["tx"].take()).unwrap();
    let mut some = [0, 1.min(all.len() - 1), all.len() - 1].map(|at| all[at].clone()).to_vec();
    some.dedup();
    some
}

#[track_caller]
fn compare_txids(site: &Site, txids: &[String]) -> usize {
    let requests = txids.iter().flat_map(|txid| about(&site.archival, txid));
    compare(site, &requests.chain(proofs(txids)).collect::<Vec<_>>())
}

fn compare_index_info(site: &Site) {
    let params = [json!([]), json!(["txindex"]), json!({ "index_name": "txospenderindex" }), json!(["other"])];
    wait_for("Core's indexes", || {
        let indexes = site.archival.call("getindexinfo", json!([])).unwrap();
        indexes.as_object().unwrap().values().all(|index| index["best_block_height"] == site.archival.height())
    });
    let mended = compare(site, &singly_and_as_a_batch(params.map(|params| ("getindexinfo", params)).into()));
    assert_eq!(mended, if gcblock_tests::core::version() >= 31 { 4 } else { 3 });
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_with_both_indexes_gives_the_same_replies_with_members_down_and_through_a_reorganisation() {
    let mut site = Site::start_indexed(mine_variety);
    site.kill_tolerated();
    let (archival, pruned) = (&site.archival, &site.pruned);
    compare_index_info(&site);
    // Without an index of spenders, a pruned node answers more of the calls as an archival one does.
    let has_spenders = gcblock_tests::core::version() >= 31;
    let many = |with_spenders| if has_spenders { with_spenders } else { 0 };
    for height in [0, 1, 102, 103, 104] {
        assert!(compare_txids(&site, &some_txids(archival, height)) > 0 || (height == 0 && !has_spenders));
        assert!(compare(&site, &requests(archival, height)) > 50);
    }
    assert!(compare_txids(&site, &["11".repeat(32)]) > many(5));

    // Blocks that the node has, the tip, and the mempool.
    let mut miner = Miner::new(archival);
    let [deep, undone, moved, waiting] = [(); 4].map(|()| miner.traffic(1).remove(0));
    miner.block(std::slice::from_ref(&deep));
    mine(archival, 20);
    let undone_block = miner.block(&[undone.clone(), moved.clone()]);
    let undone_coinbase = some_txids(archival, archival.height()).remove(0);
    copy_chain(archival, pruned);
    for core in [archival, pruned] {
        core.call("sendrawtransaction", json!([serialize_hex(&waiting), 0])).unwrap_or_default();
    }
    let txids = [&deep, &undone, &moved, &waiting].map(|tx| tx.compute_txid().to_string());
    assert!(compare_txids(&site, &txids) > many(30));

    // The new branch has one of the two transactions at another height, and the old one's coinbase is in no other.
    for core in [archival, pruned] {
        core.call("invalidateblock", json!([undone_block])).unwrap();
    }
    miner.block(&[]);
    miner.block(&[undone]);
    copy_chain(archival, pruned);
    assert!(compare_txids(&site, &txids[..2]) > many(15));
    assert!(compare(&site, &[&undone_coinbase, &txids[2]].map(|txid| about(archival, txid)).concat()) > many(8));
    compare_index_info(&site);

    site.sidecar().json(&["restore", "103", "--into-node"]);
    assert!(compare_txids(&site, &some_txids(archival, 103)) > many(20));

    // With the group gone, nothing is called absent or unspent.
    let pruned_txid = some_txids(archival, 90).remove(0);
    site.kill_all_others();
    let unavailable =
        |method, params| assert!(site.call(method, params).unwrap_err().contains(r#""code":-28"#), "{method}");
    unavailable("getrawtransaction", json!([pruned_txid]));
    assert_eq!(reply(site.rpc_address(), &site.pruned, &(format!("/rest/tx/{pruned_txid}.hex"), None)).0, 503);
}

fn key_of(tx: &Transaction) -> Key {
    Key(u64::from_le_bytes(AsRef::<[u8; 32]>::as_ref(&tx.compute_txid()).as_chunks().0[0]))
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_txids_that_collide_in_the_index_get_its_replies() {
    let site = Site::start_indexed(mine_variety);
    let (archival, folder) = (&site.archival, site.sidecar().datadir().join("index"));
    let is_first_run = |name: &String| name.starts_with("txindex-") && name.contains("-0000000-0000127-");
    let first_run = || {
        std::fs::read_dir(&folder).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap()).find(is_first_run)
    };
    wait_for("the first short run", || first_run().is_some());
    let file = std::fs::read(folder.join(first_run().unwrap())).unwrap();
    let footer = Footer::parse(file[file.len() - Footer::len_by_trailer(&file).unwrap()..].to_vec()).unwrap();
    let collides = |key| {
        let span = footer.bucket_span(footer.bucket_of(key));
        !footer.find(key, &file[span.start as usize..span.end as usize]).unwrap().is_empty()
    };

    // That run's salt is known by now, so a later transaction can be ground to meet one of its postings.
    let (mut miner, open) = (Miner::new(archival), ScriptBuf::from(vec![0x51]));
    let funding = miner.pay(std::slice::from_ref(&open), 10_000, 10);
    let spending = |tx: &Transaction, vout, nonce: u32| {
        let input = TxIn { previous_output: OutPoint::new(tx.compute_txid(), vout), ..TxIn::default() };
        let mut tx = transaction(vec![input], [(Amount::from_sat(5000), open.clone()), (Amount::ZERO, open.clone())]);
        tx.lock_time = bitcoin::absolute::LockTime::from_consensus(nonce);
        tx
    };
    let mut colliding = spending(&funding, 1, 0);
    while !collides(key_of(&colliding)) {
        colliding.lock_time = bitcoin::absolute::LockTime::from_consensus(colliding.lock_time.to_consensus_u32() + 1);
    }
    let child = spending(&colliding, 0, 0);
    let txids = [&colliding, &child].map(|tx| tx.compute_txid().to_string());
    assert!(compare_txids(&site, &txids[..1]) > 5, "it is in no block yet");
    miner.block(&[funding, colliding]);
    miner.block(&[child]);
    let height = archival.height();
    mine(archival, 600);
    copy_chain(archival, &site.pruned);
    gcblock_tests::core_group::wait_for_pruning(site.sidecar(), height);
    assert!(compare_txids(&site, &txids) > 20);
    assert!(compare(&site, &requests(archival, height)) > 50);

    // A key is a txid's first 8 bytes, which are its last in hex. So these meet real ones in every kind of run.
    let real = [1, 104, height, archival.height() - 20, archival.height()].map(|at| some_txids(archival, at).remove(0));
    let twins = real.map(|txid| format!("{}{}", "0".repeat(48), &txid[48..]));
    assert!(compare_txids(&site, &twins) > 25);
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_proves_a_transaction_by_an_unspent_output_without_an_index() {
    let site = Site::start(&[], |archival| {
        let mut miner = Miner::new(archival);
        // Its only unspent output is number 101.
        let mut scripts = vec![ScriptBuf::from(vec![0x6a]); 100];
        scripts.push(vec![0x51].into());
        let txs = [miner.pay(&scripts, 1, 10), miner.pay(&[], 0, 10), miner.pay(&[], 0, 10)];
        miner.block(&txs);
    });
    assert!(compare(&site, &proofs(&some_txids(&site.archival, 102))) >= 5);
}
