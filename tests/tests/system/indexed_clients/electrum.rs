//! ElectrumX and Fulcrum, which keep no transactions and ask the node for each by its txid.

use std::io::BufReader;
use std::net::{SocketAddr, TcpStream};

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::hashes::{Hash, sha256};
use gcblock_tests::core::free_addresses;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::ledger::{HEIGHTS, KEPT_SATOSHIS, Ledger, POSITION};
use super::program::{Program, REPLY_TIMEOUT, call, command, equal};
use crate::gateway_site::Site;

pub(super) struct Server {
    program: Program,
    pub address: SocketAddr,
    _folder: TempDir,
}

impl Server {
    pub(super) fn electrumx(site: &Site) -> Self {
        let (folder, [address]) = (TempDir::new().unwrap(), free_addresses());
        let mut command = command("ELECTRUMX_EXE", folder.path());
        command.envs([("COIN", "Bitcoin"), ("NET", "regtest"), ("DB_ENGINE", "leveldb"), ("ALLOW_ROOT", "1")]);
        command.envs([("PEER_DISCOVERY", "off"), ("PEER_ANNOUNCE", ""), ("BLACKLIST_URL", "")]);
        command.env("DB_DIRECTORY", folder.path()).env("SERVICES", format!("tcp://{address}"));
        command.env("DAEMON_URL", format!("http://{}@{}", site.pruned.cookie(), site.rpc_address()));
        Self::indexed(site, Program::start(&mut command), address, folder)
    }

    fn fulcrum(site: &Site) -> Self {
        let (folder, [address]) = (TempDir::new().unwrap(), free_addresses());
        let (gateway, cookie) = (site.rpc_address(), site.pruned.cookie_path());
        let settings = format!(
            "datadir = db\nbitcoind = {gateway}\nrpccookie = {}\ntcp = {address}\n\
             peering = false\nannounce = false\nupnp = false\n",
            cookie.display()
        );
        std::fs::write(folder.path().join("fulcrum.conf"), settings).unwrap();
        let program = Program::start(command("FULCRUM_EXE", folder.path()).arg("fulcrum.conf"));
        Self::indexed(site, program, address, folder)
    }

    /// Waits until the server has reached the tip.
    fn indexed(site: &Site, mut program: Program, address: SocketAddr, folder: TempDir) -> Self {
        let height = json!(site.archival.height());
        program
            .wait_until(|| equal(&ask(address, "1.4", "blockchain.headers.subscribe", json!([]))?["height"], &height));
        Self { program, address, _folder: folder }
    }
}

/// One call in a session of its own, in that version of the protocol.
fn ask(server: SocketAddr, version: &str, method: &str, params: Value) -> Result<Value, String> {
    let stream = TcpStream::connect(server).map_err(|error| error.to_string())?;
    stream.set_read_timeout(REPLY_TIMEOUT).unwrap();
    let mut stream = BufReader::new(stream);
    call(&mut stream, "server.version", json!(["gcblock's tests", version]))?;
    call(&mut stream, method, params)
}

fn assert_history_and_transactions(ledger: &Ledger, server: &mut Server) {
    let address = server.address;
    let ask = |method: &str, params| ask(address, "1.4", &format!("blockchain.{method}"), params);
    let digest = sha256::Hash::hash(ledger.address.script_pubkey().as_bytes()).to_byte_array();
    let script_hash: String = digest.iter().rev().map(|byte| format!("{byte:02x}")).collect();
    let txids = ledger.txids();

    let history = json!([0, 1, 2].map(|at| json!({ "tx_hash": txids[at], "height": HEIGHTS[at] })));
    server.program.wait_until(|| equal(&ask("scripthash.get_history", json!([script_hash]))?, &history));
    assert_eq!(ask("scripthash.get_balance", json!([script_hash])).unwrap()["confirmed"], KEPT_SATOSHIS);

    for ((tx, txid), height) in ledger.txs.iter().zip(&txids).zip(HEIGHTS) {
        assert_eq!(ask("transaction.get", json!([txid])), Ok(json!(serialize_hex(tx))));
        let decoded = ledger.site.archival.call("getrawtransaction", json!([txid, 1])).unwrap();
        assert_eq!(ask("transaction.get", json!([txid, true])), Ok(decoded));
        assert_eq!(ask("transaction.get_merkle", json!([txid, height])).unwrap()["pos"], POSITION);
    }
    let unknown = ask("transaction.get", json!(["77".repeat(32)])).unwrap_err();
    assert!(unknown.contains("No such mempool or blockchain transaction"), "{unknown}");
}

#[test]
#[ignore = "needs BITCOIND_EXE and ELECTRUMX_EXE"]
fn real_electrumx_gives_a_history_its_transactions_and_a_spender_from_pruned_blocks() {
    let ledger = Ledger::start();
    let mut server = Server::electrumx(&ledger.site);
    assert_history_and_transactions(&ledger, &mut server);

    let ([spent, kept, spender], script) = (ledger.txids(), ledger.address.script_pubkey().to_hex_string());
    let status = |txid| ask(server.address, "1.7", "blockchain.outpoint.get_status", json!([txid, 1, script]));
    let expected = json!({ "funder_height": HEIGHTS[0], "spender_txhash": spender, "spender_height": HEIGHTS[2] });
    assert_eq!(status(spent), Ok(expected));
    assert_eq!(status(kept), Ok(json!({ "funder_height": HEIGHTS[1] })));
    ledger.assert_still_pruned();
}

#[test]
#[ignore = "needs BITCOIND_EXE and ELECTRUMX_EXE"]
fn real_electrumx_indexes_the_chain_from_a_peer_beside_automatic_pruning() {
    let ledger = Ledger::start_alone();
    let size = ledger.site.size_on_disk();
    assert_history_and_transactions(&ledger, &mut Server::electrumx(&ledger.site));
    ledger.assert_still_pruned();
    assert_eq!(ledger.site.size_on_disk(), size);
}

#[test]
#[ignore = "needs BITCOIND_EXE and FULCRUM_EXE"]
fn real_fulcrum_gives_a_history_and_its_transactions_from_pruned_blocks() {
    let ledger = Ledger::start();
    assert_history_and_transactions(&ledger, &mut Server::fulcrum(&ledger.site));
    ledger.assert_still_pruned();
}
