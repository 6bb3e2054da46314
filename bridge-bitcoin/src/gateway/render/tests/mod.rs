//! Our own JSON beside Core's. Whole replies are compared in the system tests.

mod random;
mod recognizing;

use bitcoin::consensus::serialize;
use serde_json::Value;
use tfr::Height;

use super::native::Native;
use super::prevouts::Origins;
use super::*;
use crate::block::Output;
use crate::gateway::finder::Origin;
use crate::json::Raw;
use crate::node::software::Software;
use crate::regtest::Core;
use crate::stand_in::StandInChain;
use crate::wire::{Cursor, hash_from_hex, write_count};
use crate::{Node, shared_data};

fn node_of(core: &Core) -> Node {
    Node::locate(&core.node_options()).unwrap()
}

fn mainnet() -> Core {
    Core::start_offline_on("main", "")
}

/// Compares byte for byte, and gives the number of transactions that were not left to the node.
async fn compare(core: &Core, txs: &[Spender<'_>], origins: Option<&Origins>) -> usize {
    let chain = core.call("getblockchaininfo", json!([])).unwrap()["chain"].take();
    let (node, native) = (node_of(core), Native::of_chain(chain.as_str().unwrap()).unwrap());
    let [ours, theirs] = [Some(native), None].map(|native| Decoder { node: node.clone(), native });
    for run in requests(txs, |(tx, _)| tx.raw.len()) {
        let (ours, theirs) = (ours.transactions(run, origins).await, theirs.transactions(run, origins).await);
        let [ours, theirs] = [ours, theirs].map(|texts| texts.unwrap().into_iter().flat_map(String::from_utf8));
        assert_eq!(ours.zip(theirs).inspect(|(ours, theirs)| assert_eq!(ours, theirs)).count(), run.len());
    }
    txs.iter().filter(|spender| native.transaction(**spender, origins).is_some()).count()
}

#[tokio::test]
#[ignore = "needs BITCOIND_EXE"]
async fn real_core_decodes_the_odd_scripts_of_regtest_as_we_do() {
    let (core, chain) = (Core::start(&[]), StandInChain::from_blk(&shared_data("core-regtest/chain.blk")).unwrap());
    let (mut all, mut native) = (0, 0);
    for height in (0..=120).map(Height) {
        let (bytes, spent) = (chain.block(height), chain.spent(height).unwrap());
        let block = Block::parse(&bytes).unwrap();
        native += compare(&core, &pair(&block, Some(&spent)).unwrap(), Some(&Origins::default())).await;
        all += block.txs.len();
    }
    assert_eq!(all - native, 1, "one pays to a witness program of version 2");
}

#[tokio::test]
#[ignore = "needs BITCOIND_EXE"]
async fn real_core_decodes_mainnet_transactions_as_we_do() {
    let (core, mut all, mut native) = (mainnet(), 0, 0);
    for entry in std::fs::read_dir(shared_data("mainnet-blocks")).unwrap() {
        let bytes = std::fs::read(entry.unwrap().path()).unwrap();
        let block = Block::parse(&bytes).unwrap();
        native += compare(&core, &pair(&block, None).unwrap(), None).await;
        all += block.txs.len();
    }
    println!("{native} of {all} transactions were decoded natively");
    assert!(all > 20_000 && native > all - all / 1000, "{native} of {all}");
}

#[tokio::test]
#[ignore = "needs BITCOIND_EXE"]
async fn real_core_describes_what_a_mainnet_block_spends_as_we_do() {
    let bytes = std::fs::read(shared_data("mainnet-spent/mainnet-866342.raw")).unwrap();
    let table = std::fs::read_to_string(shared_data("mainnet-spent/mainnet-866342.csv")).unwrap();
    let (block, mut rows) = (Block::parse(&bytes).unwrap(), table.lines().skip(1));
    let (mut spent, mut origins) = (Vec::new(), std::collections::HashMap::new());
    write_count(&mut spent, block.txs.len());
    write_count(&mut spent, 0);
    for tx in &block.txs[1..] {
        write_count(&mut spent, tx.inputs().count());
        for input in tx.inputs() {
            let cells: Vec<_> = rows.next().unwrap().split(',').collect();
            let script = const_hex::decode(cells[1]).unwrap();
            Output { satoshis: cells[0].parse().unwrap(), script: &script }.write(&mut spent);
            let origin = Origin { height: Height(cells[2].parse().unwrap()), is_coinbase: cells[3] == "1" };
            origins.insert(input.spends().0, origin);
        }
    }
    let native = compare(&mainnet(), &pair(&block, Some(&spent)).unwrap(), Some(&Origins(origins.into()))).await;
    assert!(native > block.txs.len() * 99 / 100, "{native} of {}", block.txs.len());
}

#[tokio::test]
#[ignore = "needs BITCOIND_EXE"]
async fn real_core_decodes_random_scripts_as_we_do() {
    let (core, raw) = (mainnet(), (0..40_000).map(|seed| serialize(&random::transaction(seed))).collect::<Vec<_>>());
    let txs: Vec<_> = raw.iter().map(|bytes| Tx::read(&mut Cursor(bytes)).unwrap()).collect();
    let native = compare(&core, &txs.iter().map(|tx| (tx, None)).collect::<Vec<_>>(), None).await;
    println!("{native} of {} transactions were decoded natively", txs.len());
    assert!((txs.len() * 8 / 10..txs.len()).contains(&native), "{native}");

    let lists: Vec<_> = txs.iter().take(1000).map(Tx::outputs).collect();
    let [ours, theirs] = [Native::of_chain("main"), None].map(|native| Decoder { node: node_of(&core), native });
    assert!(json::text(&ours.outputs(&lists).await.unwrap()) == json::text(&theirs.outputs(&lists).await.unwrap()));
}

#[tokio::test]
#[ignore = "needs BITCOIND_EXE"]
async fn real_core_of_a_known_release_passes_the_trial_on_every_network() {
    let bytes = release::trial();
    let tx = Tx::read(&mut Cursor(&bytes)).unwrap();
    for network in &crate::network::NETWORKS {
        let core = Core::start_offline_on(network.name, network.folder);
        assert_eq!(compare(&core, &[(&tx, None)], None).await, 1);
        let node = node_of(&core);
        let is_known = release::is_known(&Software::of(&node).await.unwrap().unwrap());
        assert_eq!(Recognizer::default().native_for(&node).await.unwrap().is_some(), is_known, "{}", network.name);
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_blocks_are_decoded_as_core_recorded_them() {
    let chain = StandInChain::from_blk(&shared_data("core-regtest/chain.blk")).unwrap();
    let (native, mut origins, mut equal) = (Native::of_chain("regtest").unwrap(), std::collections::HashMap::new(), 0);
    for height in (0..=chain.height().0).map(Height) {
        for (position, tx) in Block::parse(&chain.block(height)).unwrap().txs.iter().enumerate() {
            origins.insert(tx.txid(), Origin { height, is_coinbase: position == 0 });
        }
    }
    let origins = Origins(origins.into());
    for line in std::fs::read_to_string(shared_data("core-regtest/replies.jsonl")).unwrap().lines() {
        let exchange: Value = serde_json::from_str(line).unwrap();
        let verbosity = exchange["params"][1].as_i64();
        if exchange["node"] != "archival" || exchange["method"] != "getblock" || verbosity < Some(2) {
            continue;
        }
        let reply: Object = serde_json::from_str(exchange["body"].as_str().unwrap()).unwrap();
        let result: Object = reply.parse("result").unwrap();
        let height = result.parse("height").unwrap();
        let (bytes, spent) = (chain.block(height), chain.spent(height).unwrap());
        let (block, recorded) = (Block::parse(&bytes).unwrap(), result.parse::<Vec<Raw>>("tx").unwrap());
        for (spender, theirs) in pair(&block, Some(&spent)).unwrap().into_iter().zip(recorded) {
            if let Some(ours) = native.transaction(spender, Some(&origins).filter(|_| verbosity == Some(3))) {
                assert_eq!(String::from_utf8(ours).unwrap(), theirs.get());
                equal += 1;
            }
        }
    }
    assert!(equal >= 16, "{equal}");
}

fn described(script: &str) -> Option<Value> {
    let mut list = vec![1];
    Output { satoshis: 1, script: &const_hex::decode(script).unwrap() }.write(&mut list);
    let text = Native::of_chain("main")?.outputs(crate::block::Outputs::read(&mut Cursor(&list)).unwrap())?;
    Some(serde_json::from_slice::<Value>(&text).unwrap()[0]["scriptPubKey"].take())
}

#[test]
fn scripts_are_described_as_in_the_bips_and_those_of_unknown_kinds_are_left_to_the_node() {
    assert_eq!(described("deadbeef").unwrap()["desc"], "raw(deadbeef)#89f8spxm");
    let key_hash = described("0014751e76e8199196d454941c45d1b3a323f1433bd6").unwrap();
    assert_eq!(key_hash["address"], "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4");
    let many_keys = format!("51{}0111ae", format!("21{}", "02".repeat(33)).repeat(17));
    assert_eq!(["6002751e", "5102751e", &many_keys].map(described), [None, None, None]);
}

#[test]
fn random_transactions_give_json_that_leads_back_to_them() {
    let (native, mut decoded) = (Native::of_chain("regtest").unwrap(), 0);
    for expected in (0..300).map(random::transaction) {
        let bytes = serialize(&expected);
        let Some(text) = native.transaction((&Tx::read(&mut Cursor(&bytes)).unwrap(), None), None) else { continue };
        let tx: Value = serde_json::from_slice(&text).unwrap();
        assert_eq!(hash_from_hex(tx["hash"].as_str().unwrap()), Some(*expected.compute_wtxid().as_ref()));
        for (input, expected) in tx["vin"].as_array().unwrap().iter().zip(&expected.input) {
            let items: Vec<_> = expected.witness.iter().map(const_hex::encode).collect();
            assert_eq!(input["txinwitness"], if items.is_empty() { Value::Null } else { json!(items) });
        }
        decoded += 1;
    }
    assert!(decoded > 200, "{decoded}");
}
