//! The txid index of real sidecars beside stand-in nodes: where it comes from, and what it says while it is not whole.

use std::fs;
use std::path::PathBuf;

use bitcoin::consensus::{deserialize, encode::serialize_hex};
use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::core::call;
use gcblock_tests::sidecar::eventually;
use gcblock_tests::site::{Member, Site};
use serde_json::{Value, json};
use tfr::Height;
use tfr::index::Footer;

const INDEXED: [&str; 3] = ["--txindex", "--rpc-listen", "0"];
const FINAL: &str = "No such mempool or blockchain transaction";
const NOT_YET: &str = "still in the process of being indexed";

fn ask(member: &Member, method: &str, params: Value) -> Result<Value, String> {
    let gateway = member.status()["listeners"]["rpc"].as_str().unwrap().parse().unwrap();
    call(gateway, "/", &fs::read_to_string(member.node.cookie_path()).unwrap(), method, params)
}

fn look_up(member: &Member, txid: &str) -> Result<Value, String> {
    ask(member, "getrawtransaction", json!([txid]))
}

/// The txid and the hex of a block's last transaction.
fn last_of(chain: &StandInChain, height: u32) -> (String, Value) {
    let block: bitcoin::Block = deserialize(&chain.block(Height(height))).unwrap();
    let tx = block.txdata.last().unwrap();
    (tx.compute_txid().to_string(), json!(serialize_hex(tx)))
}

#[track_caller]
fn assert_finds(member: &Member, chain: &StandInChain, heights: &[u32]) {
    for (txid, hex) in heights.iter().map(|&height| last_of(chain, height)) {
        assert_eq!(look_up(member, &txid), Ok(hex));
    }
    assert!(look_up(member, &"11".repeat(32)).unwrap_err().contains(FINAL));
}

/// Also for the runs to be merged, of which 510 blocks leave 10.
fn wait_until_whole(member: &Member) -> Value {
    eventually(|| Some(runs(member).len()).filter(|count| *count <= 13).ok_or("runs are being merged".to_owned()));
    member.wait_until(|status| status["indexes"][0]["whole"] == true)
}

fn runs(member: &Member) -> Vec<PathBuf> {
    let files = fs::read_dir(member.datadir().join("index")).into_iter().flatten();
    let mut paths: Vec<_> = files.map(|file| file.unwrap().path()).collect();
    paths.sort();
    paths
}

fn first_run(member: &Member) -> PathBuf {
    eventually(|| {
        let is_first = |path: &PathBuf| path.to_string_lossy().contains("-0000000-0000127-");
        runs(member).into_iter().find(is_first).ok_or("the first run is not there".to_owned())
    })
}

#[test]
#[ignore = "needs a minute"]
fn long_run_an_index_is_built_before_pruning_copied_by_a_newcomer_and_replaced_when_damaged() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    (0..2).for_each(|_| _ = site.add(&INDEXED));
    site.add(&[]);
    site.found(&["--seats", "3", "--tolerate", "1"]);
    site.wait_for_pruning(499);
    for member in &site.members[..2] {
        assert_eq!(wait_until_whole(member)["counters"]["blocks_indexed_from_archive"], 0);
    }
    assert_finds(&site.members[0], &site.chain, &[1, 127, 128, 300, 490, 509]);
    assert!(site.members[0].run(&["status"]).contains("txindex: whole, up to block 509"));
    let sound = fs::read(first_run(&site.members[0])).unwrap();

    site.add_pruned(&INDEXED);
    let newcomer = &site.members[3];
    let counters = wait_until_whole(newcomer)["counters"].take();
    assert!(counters["index_fetched_bytes"].as_u64() > Some(0) && counters["blocks_indexed_from_archive"] == 0);
    assert_finds(newcomer, &site.chain, &[1, 200, 509]);

    // A look-up meets the first damage, and `verify` the second.
    let (path, (txid, hex)) = (first_run(newcomer), last_of(&site.chain, 100));
    let mut rotten = sound.clone();
    rotten[..sound.len() - Footer::len_by_trailer(&sound).unwrap()].fill(0xee);
    fs::write(&path, &rotten).unwrap();
    eventually(|| {
        let found = look_up(newcomer, &txid);
        assert!(found.as_ref().map_or_else(|error| !error.contains(FINAL), |it| *it == hex), "{found:?}");
        found.and_then(|_| (fs::read(&path).ok() == Some(sound.clone())).then_some(()).ok_or("it is rotten".to_owned()))
    });
    fs::write(&path, &rotten).unwrap();
    assert!(newcomer.refusal(&["verify"]).contains("1 runs of the indexes were damaged"));
    eventually(|| (fs::read(&path).ok() == Some(sound.clone())).then_some(()).ok_or("it is not replaced".to_owned()));

    // With one witness left, the same bytes come from the archive.
    site.members[1].kill();
    site.members[3].kill();
    fs::remove_dir_all(site.members[3].datadir().join("index")).unwrap();
    site.members[3].restart();
    let counters = wait_until_whole(&site.members[3])["counters"].take();
    assert!(counters["index_fetched_bytes"] == 0 && counters["blocks_indexed_from_archive"].as_u64() > Some(200));
    assert!(fs::read(first_run(&site.members[3])).unwrap() == sound);
}

#[test]
fn an_index_follows_reorganisations_and_is_final_only_when_it_is_whole() {
    let mut site = Site::new(StandInChain::generate(300, 2));
    site.add_with(&INDEXED, |node| node.first_block = Height(10));
    site.add(&INDEXED);
    let (pruned, archival) = (&site.members[0], &site.members[1]);
    pruned.wait_until(|status| {
        status["warnings"].to_string().contains("blocks 0..11 are neither in the node nor archived")
    });
    assert!(look_up(pruned, &last_of(&site.chain, 5).0).unwrap_err().contains(NOT_YET));
    assert_eq!(look_up(pruned, &last_of(&site.chain, 20).0), Ok(last_of(&site.chain, 20).1));

    wait_until_whole(archival);
    for (first_changed, seed) in [(297, 3), (100, 4)] {
        let branch = site.chain.forked(Height(first_changed), 302 - first_changed, seed);
        let (undone, _) = last_of(&site.chain, first_changed);
        archival.node.set_chain(branch.clone());
        let (txid, hex) = last_of(&branch, first_changed);
        let found =
            eventually(|| look_up(archival, &txid).inspect_err(|error| assert!(!error.contains(FINAL), "{error}")));
        assert_eq!(found, hex);
        archival.wait_until(|status| status["indexes"][0]["whole"] == true);
        assert_finds(archival, &branch, &[first_changed - 1, 301]);
        assert!(look_up(archival, &undone).unwrap_err().contains(FINAL));
    }
}

#[test]
fn a_rotten_block_in_the_node_is_not_taken_for_the_absence_of_its_transaction() {
    let mut site = Site::new(StandInChain::generate(40, 3));
    site.add(&INDEXED);
    let member = &site.members[0];
    wait_until_whole(member);
    member.node.set_corrupt_block(Some(Height(20)));
    let block: bitcoin::Block = deserialize(&site.chain.block(Height(20))).unwrap();
    let errors: Vec<_> =
        block.txdata.iter().filter_map(|tx| look_up(member, &tx.compute_txid().to_string()).err()).collect();
    assert!(!errors.is_empty() && errors.iter().all(|error| error.contains("Temporarily unavailable")), "{errors:?}");
}

/// As with mainnet's two coinbases that were mined twice, for which Core's index has the later block.
#[test]
fn a_txid_that_is_in_several_blocks_is_found_in_the_last() {
    let (folder, source) = (tempfile::tempdir().unwrap(), StandInChain::generate(2, 1));
    fs::write(folder.path().join("block"), source.block(Height(1))).unwrap();
    let mut site =
        Site::new(StandInChain::from_bodies(folder.path(), 20 * source.block(Height(1)).len() as u64).unwrap());
    site.add(&INDEXED);
    let member = &site.members[0];
    // First among the newest blocks, and then within a run.
    let last = data_encoding::HEXLOWER.encode(&site.chain.block(site.chain.height())[..80]);
    for chain in [site.chain.clone(), site.chain.extended(20)] {
        member.node.set_chain(chain.clone());
        member.wait_until(|status| status["indexes"][0]["best_height"] == chain.height().0);
        let proof = ask(member, "gettxoutproof", json!([[last_of(&source, 1).0]])).unwrap();
        assert!(proof.as_str().unwrap().starts_with(&last));
    }
}

#[test]
fn blocks_above_one_that_the_node_cannot_give_are_indexed_all_the_same() {
    let mut site = Site::new(StandInChain::generate(200, 4));
    site.add(&["--rpc-listen", "0"]).node.set_corrupt_block(Some(Height(9)));
    let member = &mut site.members[0];
    member.flags.push("--txindex".to_owned());
    member.restart();
    let status = member.wait_until(|status| status["indexes"][0]["blocks"] == 196 && status["warnings"] != json!([]));
    assert!(
        status["indexes"][0]["whole"] == false && status["warnings"].to_string().contains("block 9 is bad"),
        "{status}"
    );
    assert!(look_up(member, &last_of(&site.chain, 10).0).unwrap_err().contains(NOT_YET));
    assert_eq!(look_up(member, &last_of(&site.chain, 12).0), Ok(last_of(&site.chain, 12).1));
}
