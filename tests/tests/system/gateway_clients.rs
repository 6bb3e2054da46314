//! Other people's programs, unchanged, reading pruned blocks through the gateway.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use bitcoin::ScriptBuf;
use bitcoin::hashes::{Hash, sha256};
use gcblock_tests::core::{Core, free_addresses};
use gcblock_tests::miner::Miner;
use serde_json::{Value, json};

use crate::gateway_site::{Site, wait_for};

fn script() -> ScriptBuf {
    [&[0, 20][..], &[7; 20]].concat().into()
}

/// Pays [`script`] at heights 102 and 103.
fn mine_payments(archival: &Core) {
    let mut miner = Miner::new(archival);
    for satoshis in [1000, 234] {
        let mut txs = miner.traffic(2);
        txs.push(miner.pay(&[script()], satoshis, 10));
        miner.block(&txs);
    }
}

#[test]
#[ignore = "needs BITCOIND_EXE, with bitcoin-cli beside it"]
fn real_core_cli_prints_the_same_through_the_gateway() {
    let mut site = Site::start(&[], mine_payments);
    site.kill_tolerated();
    let exe = PathBuf::from(std::env::var_os("BITCOIND_EXE").unwrap()).with_file_name("bitcoin-cli");
    let cli = |core: &Core, port: u16, args: &[&str]| {
        let place = [format!("-datadir={}", core.datadir().display()), format!("-rpcport={port}")];
        let output = Command::new(&exe).args(place).args(args).output().unwrap();
        assert!(output.status.success(), "{args:?}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    };
    let (genesis, hash) = (site.hash(0), site.hash(102));
    let named = format!("blockhash={hash}");
    for args in [
        &["getblock", &genesis][..],
        &["getblock", &hash, "2"],
        &["-named", "getblock", &named, "verbosity=0"],
        &["getblockstats", "103"],
    ] {
        let expected = cli(&site.archival, site.archival.rpc_address().port(), args);
        assert_eq!(cli(&site.pruned, site.rpc_address().port(), args), expected, "{args:?}");
    }
}

#[cfg(feature = "bdk")]
#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_bdk_emits_every_block_from_genesis() {
    use bdk_bitcoind_rpc::bitcoincore_rpc::{Auth, Client};
    use bdk_bitcoind_rpc::{Emitter, NO_EXPECTED_MEMPOOL_TXS};

    let mut site = Site::start(&[], mine_payments);
    site.kill_tolerated();
    let emit = |address: std::net::SocketAddr, core: &Core| {
        let client = Client::new(&format!("http://{address}"), Auth::CookieFile(core.cookie_path())).unwrap();
        let genesis = bdk_core::CheckPoint::new(bdk_core::BlockId { height: 0, hash: site.hash(0).parse().unwrap() });
        let mut emitter = Emitter::new(&client, genesis, 0, NO_EXPECTED_MEMPOOL_TXS);
        let blocks = std::iter::from_fn(|| emitter.next_block().transpose());
        blocks.map(|event| event.map(|event| event.block)).collect::<Result<Vec<_>, _>>()
    };
    assert!(emit(site.pruned.rpc_address(), &site.pruned).is_err(), "the node alone cannot");
    let blocks = emit(site.rpc_address(), &site.pruned).unwrap();
    assert_eq!(json!(blocks.len()), site.archival.call("getblockcount", json!([])).unwrap());
    assert_eq!(blocks, emit(site.archival.rpc_address(), &site.archival).unwrap());
}

pub(crate) struct KilledOnDrop(pub Child);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
#[ignore = "needs BITCOIND_EXE and ELECTRS_EXE"]
fn real_electrs_indexes_pruned_blocks_and_gives_an_addresss_history() {
    let mut site = Site::start(&["-rest"], mine_payments);
    site.kill_tolerated();
    assert_electrs_gives_a_history(&site);
}

#[test]
#[ignore = "needs BITCOIND_EXE and ELECTRS_EXE"]
fn real_electrs_indexes_the_chain_from_a_peer_beside_automatic_pruning() {
    let site = Site::start_alone(&[], &[], mine_payments);
    let size = site.size_on_disk();
    assert_electrs_gives_a_history(&site);
    assert_eq!(site.size_on_disk(), size);
}

fn assert_electrs_gives_a_history(site: &Site) {
    let (dir, [electrum, monitoring]) = (tempfile::tempdir().unwrap(), free_addresses());
    let mut command = Command::new(std::env::var_os("ELECTRS_EXE").expect("this test needs ELECTRS_EXE"));
    command.args(["--skip-default-conf-files", "--network=regtest"]).stdout(Stdio::null());
    command.arg("--db-dir").arg(dir.path()).arg("--cookie-file").arg(site.pruned.cookie_path());
    for (name, address) in [("daemon-rpc", site.rpc_address()), ("electrum-rpc", electrum), ("monitoring", monitoring)]
    {
        command.arg(format!("--{name}-addr={address}"));
    }
    // Versions after 0.11 read blocks by REST, and refuse this flag.
    let help = Command::new(command.get_program()).arg("--help").output().unwrap();
    if String::from_utf8_lossy(&[help.stdout, help.stderr].concat()).contains("--daemon-p2p-addr") {
        command.arg(format!("--daemon-p2p-addr={}", site.p2p_address()));
    }
    let _electrs = KilledOnDrop(command.spawn().unwrap());

    let call = |method: &str, params: Value| {
        let (mut stream, mut line) = (TcpStream::connect(electrum).ok()?, String::new());
        writeln!(stream, "{}", json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params })).ok()?;
        BufReader::new(&stream).read_line(&mut line).ok()?;
        serde_json::from_str::<Value>(&line).ok()?.get("result").cloned()
    };
    let digest = sha256::Hash::hash(script().as_bytes()).to_byte_array();
    let script_hash: String = digest.iter().rev().map(|byte| format!("{byte:02x}")).collect();

    let txid = |height| site.archival.call("getblock", json!([site.hash(height)])).unwrap()["tx"][3].take();
    let history = [102, 103].map(|height| json!({ "tx_hash": txid(height), "height": height }));
    // Versions after 0.11 answer while they are still indexing.
    wait_for("electrs to index", || {
        call("blockchain.scripthash.get_history", json!([script_hash])) == Some(json!(history))
    });
    assert_eq!(call("blockchain.scripthash.get_balance", json!([script_hash])).unwrap()["confirmed"], 1234);
    let raw = site.archival.call("getrawtransaction", json!([txid(102), 0, site.hash(102)])).ok();
    assert_eq!(call("blockchain.transaction.get", json!([txid(102)])), raw);
    assert_eq!(call("blockchain.transaction.get_merkle", json!([txid(103), 103])).unwrap()["pos"], 3);
    assert!(site.pruned.call("getblock", json!([site.hash(102)])).is_err(), "it is still pruned");
}
