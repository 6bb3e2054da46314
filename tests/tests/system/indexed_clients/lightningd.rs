//! Core Lightning, which reads every block since it last ran, through `bitcoin-cli`. It needs no index.

use std::io::BufReader;
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use bitcoin::Address;
use bitcoin::consensus::encode::serialize_hex;
use gcblock_tests::core::Core;
use gcblock_tests::miner::Miner;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::ledger::assert_pruned;
use super::program::{Program, REPLY_TIMEOUT, call, command, equal};
use crate::gateway_site::Site;

const SATOSHIS: u64 = 50_000;
const PAID_AT: u32 = 102;

/// Returns once it has reached the tip of `node`, which it calls at `rpc`.
fn start(folder: &Path, node: &Core, rpc: SocketAddr) -> Program {
    let cli = PathBuf::from(std::env::var_os("BITCOIND_EXE").unwrap()).with_file_name("bitcoin-cli");
    // It passes `-regtest`, which `bitcoin-cli` refuses beside the `chain=` in the node's own file.
    std::fs::write(folder.join("bitcoin.conf"), format!("rpccookiefile={}\n", node.cookie_path().display())).unwrap();
    let mut command = command("LIGHTNINGD_EXE", folder);
    command.args(["--network=regtest", "--offline", "--disable-dns"]);
    command.args(["--disable-plugin=cln-grpc", "--disable-plugin=cln-currencyrate"]);
    for (name, path) in [("lightning-dir", folder), ("bitcoin-cli", &cli), ("bitcoin-datadir", folder)] {
        command.arg(format!("--{name}={}", path.display()));
    }
    let mut lightningd = Program::start(command.arg(format!("--bitcoin-rpcport={}", rpc.port())));
    let height = json!(node.height());
    lightningd.wait_until(|| equal(&ask(folder, "getinfo")?["blockheight"], &height));
    lightningd
}

fn ask(folder: &Path, method: &str) -> Result<Value, String> {
    let stream = UnixStream::connect(folder.join("regtest/lightning-rpc")).map_err(|error| error.to_string())?;
    stream.set_read_timeout(REPLY_TIMEOUT).unwrap();
    call(&mut BufReader::new(stream), method, json!({}))
}

fn stop(folder: &Path, lightningd: Program) {
    ask(folder, "stop").unwrap();
    lightningd.wait_for_exit();
}

#[test]
#[ignore = "needs BITCOIND_EXE, with bitcoin-cli beside it, and LIGHTNINGD_EXE"]
fn real_lightningd_finds_a_payment_that_was_pruned_while_it_was_stopped() {
    let folder = TempDir::new().unwrap();
    let (folder, mut payment) = (folder.path(), None);
    let mut site = Site::start(&[], |archival| {
        let mut miner = Miner::new(archival);
        let lightningd = start(folder, archival, archival.rpc_address());
        let address: Address<_> = ask(folder, "newaddr").unwrap()["p2tr"].as_str().unwrap().parse().unwrap();
        stop(folder, lightningd);
        let mut block = miner.traffic(2);
        block.push(miner.pay(&[address.assume_checked().script_pubkey()], SATOSHIS, 10));
        miner.block(&block);
        payment = block.pop();
    });
    site.kill_tolerated();
    let (lightningd, payment) = (start(folder, &site.pruned, site.rpc_address()), payment.unwrap());

    let output = ask(folder, "listfunds").unwrap()["outputs"][0].take();
    assert_eq!(output["txid"], payment.compute_txid().to_string());
    assert_eq!((&output["amount_msat"], &output["blockheight"]), (&json!(SATOSHIS * 1000), &json!(PAID_AT)));
    assert_eq!(ask(folder, "listtransactions").unwrap()["transactions"][0]["rawtx"], serialize_hex(&payment));
    stop(folder, lightningd);
    assert_pruned(&site, PAID_AT);
}
