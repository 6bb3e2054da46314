//! ord, which keeps no inscription's content and reads it from the transaction each time.

use bitcoin::consensus::encode::serialize_hex;
use gcblock_tests::core::free_addresses;
use serde_json::json;
use tempfile::TempDir;

use super::ledger::{HEIGHTS, INSCRIPTION, KEPT_SATOSHIS, Ledger};
use super::program::{Program, command, equal, get, get_json};

#[test]
#[ignore = "needs BITCOIND_EXE and ORD_EXE"]
fn real_ord_serves_an_inscription_and_an_addresss_outputs_from_pruned_blocks() {
    let ledger = Ledger::start();
    let (site, txids) = (&ledger.site, ledger.txids());
    let (folder, [web]) = (TempDir::new().unwrap(), free_addresses());
    let mut command = command("ORD_EXE", folder.path());
    command.args(["--regtest", "--index-addresses", &format!("--bitcoin-rpc-url={}", site.rpc_address())]);
    command.arg("--data-dir").arg(folder.path()).arg("--cookie-file").arg(site.pruned.cookie_path());
    command.args(["server", &format!("--address={}", web.ip()), &format!("--http-port={}", web.port())]);
    let mut ord = Program::start(&mut command);
    let height = json!(site.archival.height());
    ord.wait_until(|| equal(&get_json(web, "/blockheight")?, &height));

    let holdings = get_json(web, &format!("/address/{}", ledger.address)).unwrap();
    assert_eq!(holdings["outputs"], json!([format!("{}:1", txids[1])]));
    assert_eq!(holdings["sat_balance"], KEPT_SATOSHIS);
    for (tx, txid) in ledger.txs.iter().zip(&txids) {
        assert_eq!(get_json(web, &format!("/r/tx/{txid}")), Ok(json!(serialize_hex(tx))));
    }
    assert_eq!(get_json(web, &format!("/output/{}:1", txids[0])).unwrap()["spent"], true);

    let inscription = format!("{}i0", txids[2]);
    assert_eq!(get_json(web, &format!("/inscription/{inscription}")).unwrap()["height"], HEIGHTS[2]);
    assert_eq!(get(web, &format!("/content/{inscription}"), "*/*").unwrap().as_bytes(), INSCRIPTION);
    // Any error but Core's final one would be a 500.
    let unknown = get_json(web, &format!("/tx/{}", "77".repeat(32))).unwrap_err();
    assert!(unknown.contains("404 Not Found"), "{unknown}");
    ledger.assert_still_pruned();
}
