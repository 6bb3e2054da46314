//! btc-rpc-explorer. It takes an address's txids from an Electrum server, and all else from the node.

use bitcoin::Amount;
use bitcoin::consensus::encode::serialize_hex;
use gcblock_tests::core::free_addresses;
use serde_json::json;
use tempfile::TempDir;

use super::electrum::Server;
use super::ledger::{FEE_SATOSHIS, HEIGHTS, KEPT_SATOSHIS, Ledger, SPENT_SATOSHIS};
use super::program::{Program, command, equal, get, get_json};

#[test]
#[ignore = "needs BITCOIND_EXE, ELECTRUMX_EXE and EXPLORER_EXE"]
fn real_explorer_shows_an_address_its_transactions_and_their_pruned_blocks() {
    let ledger = Ledger::start();
    let (site, txids) = (&ledger.site, ledger.txids());
    let electrumx = Server::electrumx(site);
    let (folder, [web]) = (TempDir::new().unwrap(), free_addresses());
    let mut command = command("EXPLORER_EXE", folder.path());
    command.envs([("BTCEXP_PRIVACY_MODE", "true"), ("BTCEXP_NO_RATES", "true"), ("BTCEXP_ADDRESS_API", "electrum")]);
    command.env("BTCEXP_ELECTRUM_SERVERS", format!("tcp://{}", electrumx.address));
    command.env("BTCEXP_BITCOIND_COOKIE", site.pruned.cookie_path());
    // The wait below may ask more often than the default allows.
    command.env("BTCEXP_RATE_LIMIT_WINDOW_MINUTES", "-1");
    for (prefix, address) in [("BTCEXP", web), ("BTCEXP_BITCOIND", site.rpc_address())] {
        command.env(format!("{prefix}_HOST"), address.ip().to_string());
        command.env(format!("{prefix}_PORT"), address.port().to_string());
    }
    let mut explorer = Program::start(&mut command);

    let history = explorer.wait_until(|| {
        let history = get_json(web, &format!("/api/address/{}?sort=asc", ledger.address))?["txHistory"].take();
        equal(&history["txids"], &json!(txids)).map(|()| history)
    });
    assert_eq!(history["balanceSat"], KEPT_SATOSHIS);

    // It looks up the transactions that inputs spend only once it has seen the index in `getindexinfo`.
    let spender = explorer.wait_until(|| {
        let spender = get_json(web, &format!("/api/tx/{}", txids[2]))?;
        equal(&spender["vin"][0]["value"], &json!(Amount::from_sat(SPENT_SATOSHIS).to_btc())).map(|()| spender)
    });
    assert_eq!(spender["vin"][0]["scriptSig"]["address"], ledger.address.to_string());
    // It subtracts in floating point.
    assert_eq!((spender["fee"]["amount"].as_f64().unwrap() * 1e8).round(), FEE_SATOSHIS as f64);

    let assert_shown = |path: String, texts: &[&String]| {
        let page = get(web, &path, "text/html").unwrap();
        texts.iter().for_each(|text| assert!(page.contains(*text), "{path} lacks {text}"));
    };
    let address = ledger.address.to_string();
    for ((tx, txid), height) in ledger.txs.iter().zip(&txids).zip(HEIGHTS) {
        let (found, hash) = (get_json(web, &format!("/api/tx/{txid}")).unwrap(), site.hash(height));
        assert_eq!((&found["hex"], &found["blockhash"]), (&json!(serialize_hex(tx)), &json!(hash)));
        assert_shown(format!("/tx/{txid}"), &[&hash, &address]);
        assert_shown(format!("/block-height/{height}"), &[txid, &address]);
    }
    // Only the transactions themselves, not the Electrum server, tell what the first payment spent.
    let funder = ledger.txs[0].input[0].previous_output.txid.to_string();
    assert_shown(format!("/address/{address}"), &[&txids[0], &txids[1], &txids[2], &funder]);
    ledger.assert_still_pruned();
}
