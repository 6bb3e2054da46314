//! Wallets that restore through the gateway, with the calls that wallet programs make, beside real Core.

use std::collections::BTreeSet;
use std::io::Write as _;
use std::net::TcpStream;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use gcblock_tests::core::{Core, call, exchange};
use gcblock_tests::sidecar::eventually;
use serde_json::{Value, json};

use crate::gateway_site::{Site, wait_for};
use crate::wallets::{mine_history, state, wallet_call};

/// The password is "secret".
const READER: &str = "-rpcauth=reader:00$9d99c71b29e66632d629706e7b26d047dbb417a67e7997ecbe75f3dc08763692";

/// It is too old for an import with "now" to find, as on mainnet.
fn mine_old_history(archival: &Core) {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    archival.call("setmocktime", json!([now - 24 * 3600])).unwrap();
    mine_history(archival);
    archival.call("setmocktime", json!([0])).unwrap();
}

/// The imports of the archival node's wallet `owner`, with no knowledge of how many addresses it has used.
fn imports(site: &Site, timestamp: Value, with_keys: bool) -> Value {
    let listed = wallet_call(&site.archival, "owner", "listdescriptors", json!([with_keys]));
    let segwit =
        listed["descriptors"].as_array().unwrap().iter().filter(|it| !it["desc"].as_str().unwrap().starts_with("sh("));
    let import = |it: &Value| json!({ "desc": it["desc"], "internal": it["internal"], "active": true, "range": 19, "timestamp": timestamp });
    json!([segwit.map(import).collect::<Vec<_>>()])
}

fn create(core: &Core, name: &str) {
    core.call("createwallet", json!({ "wallet_name": name, "disable_private_keys": true })).unwrap();
}

/// A wallet with the descriptors and none of the history, as an import that went straight to the node leaves it.
fn create_without_history(site: &Site, name: &str) {
    create(&site.pruned, name);
    wallet_call(&site.pruned, name, "importdescriptors", imports(site, json!("now"), false));
    assert_eq!(state(&site.pruned, name).0, 0.0);
}

/// What the same import gives on the archival node: its reply, and the wallet.
fn on_archival(site: &Site) -> (Value, (Value, BTreeSet<String>)) {
    create(&site.archival, "copy");
    let reply = wallet_call(&site.archival, "copy", "importdescriptors", imports(site, json!(1), false));
    assert_eq!(state(&site.archival, "copy").0, state(&site.archival, "owner").0);
    (reply, state(&site.archival, "copy"))
}

/// As Specter does.
fn rescan_and_hang_up(site: &Site, wallet: &str) {
    let (login, body) =
        (data_encoding::BASE64.encode(site.pruned.cookie().as_bytes()), r#"{"id":1,"method":"rescanblockchain"}"#);
    let request = format!(
        "POST /wallet/{wallet} HTTP/1.1\r\nAuthorization: Basic {login}\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    TcpStream::connect(site.rpc_address()).unwrap().write_all(request.as_bytes()).unwrap();
    site.sidecar().wait_until(|status| job_of(status, wallet).is_some() || state(&site.pruned, wallet).0 != 0.0);
}

fn job_of<'a>(status: &'a Value, wallet: &str) -> Option<&'a Value> {
    status["gateway"]["rescans"].as_array()?.iter().find(|job| job["wallet"] == wallet)
}

fn scanning(site: &Site, wallet: &str) -> Value {
    site.call_wallet(wallet, "getwalletinfo", json!([])).unwrap()["scanning"].take()
}

/// Polls as a wallet program does, and believes the first "false".
fn wait_for_rescan(site: &Site, wallet: &str) {
    let mut reached = 0.0;
    wait_for("the rescan", || {
        let scanning = scanning(site, wallet);
        let progress = scanning["progress"].as_f64().unwrap_or(1.0);
        assert!((reached..=1.0).contains(&progress), "{scanning} after {reached}");
        reached = progress;
        scanning == false
    });
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_wallet_restores_alone_within_its_budget_while_the_node_drops_what_is_put_back() {
    const BUDGET: u64 = 300_000;
    let site = Site::start_alone(&[], &["--rescan-disk", &BUDGET.to_string()], mine_old_history);
    let ((imported, expected), before) = (on_archival(&site), site.size_on_disk());
    create(&site.pruned, "copy");
    let largest = std::thread::scope(|scope| {
        let import = scope.spawn(|| site.call_wallet("copy", "importdescriptors", imports(&site, json!(1), false)));
        let sizes = std::iter::from_fn(|| (!import.is_finished()).then(|| site.size_on_disk()));
        let largest = sizes.inspect(|_| std::thread::sleep(Duration::from_millis(10))).max().unwrap();
        assert_eq!(import.join().unwrap(), Ok(imported));
        largest
    });
    assert_eq!(state(&site.pruned, "copy"), expected);
    let fetched = site.sidecar().status()["bitcoin_peers"]["received_bytes"].as_u64().unwrap();
    println!("The block files grew by at most {} bytes, and {fetched} were fetched.", largest - before);
    assert!(largest <= before + BUDGET && fetched > 3 * BUDGET);

    assert!(site.sidecar().refusal(&["restore", "0..200", "--into-node"]).contains("prunes by itself"));
    assert_eq!(site.sidecar().json(&["restore", "5", "--into-node"])["keep_seconds"], 0);
    let backup = site.archival.datadir().join("backup.dat");
    let refusal = site.call("restorewallet", json!(["old", backup])).unwrap_err();
    assert!(refusal.contains("prune= of 550.0 MiB"), "{refusal}");
    let folder = site.pruned.datadir().join("regtest/wallets/older");
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::copy(backup, folder.join("wallet.dat")).unwrap();
    assert!(site.sidecar().refusal(&["rescan", "--wallet", "older"]).contains("set prune=1 or a larger size"));
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_wallet_programs_calls_find_the_history_with_filters_and_without() {
    let mut site = Site::start_with(&["-rest", "-blockfilterindex"], &[], &[], mine_old_history);
    let (imported, expected) = on_archival(&site);
    let descriptors = wallet_call(&site.archival, "copy", "listdescriptors", json!([]))["descriptors"].take();
    let objects: Vec<_> =
        descriptors.as_array().unwrap().iter().map(|it| json!({ "desc": it["desc"], "range": it["range"] })).collect();
    let named = site.archival.call("scanblocks", json!(["start", objects])).unwrap()["relevant_blocks"]
        .as_array()
        .unwrap()
        .len();
    let records_read = |site: &Site| site.sidecar().status()["counters"]["records_read"].as_u64().unwrap() as usize;

    let both = ["--filter-index", "--as-archival"];
    for (round, flags) in [&both[..], &both[..1], &both[1..], &[]].into_iter().enumerate() {
        site.restart_gateway(flags);
        site.sidecar().wait_until(|status| status["indexes"].as_array().unwrap().iter().all(|it| it["whole"] == true));
        let is_archival = flags.contains(&"--as-archival");
        assert_eq!(site.call("getblockchaininfo", json!([])).unwrap()["pruned"], !is_archival);
        let services = site.call("getnetworkinfo", json!([])).unwrap();
        let archivals = site.archival.call("getnetworkinfo", json!([])).unwrap();
        assert!(
            ["localservices", "localservicesnames"].iter().all(|key| (services[key] == archivals[key]) == is_archival)
        );

        // Sparrow
        let (name, before) = (format!("sparrow-{round}"), records_read(&site));
        create(&site.pruned, &name);
        assert_eq!(site.call_wallet(&name, "listdescriptors", json!([])).unwrap()["descriptors"], json!([]));
        assert_eq!(site.call_wallet(&name, "importdescriptors", imports(&site, json!(1), false)), Ok(imported.clone()));
        assert_eq!((state(&site.pruned, &name), scanning(&site, &name)), (expected.clone(), json!(false)));
        let fetched = records_read(&site) - before;
        // Some blocks stay in the node from one round to the next.
        let expected_reads = [1..=named, 0..=named, 200..=usize::MAX, 1..=usize::MAX];
        assert!(expected_reads[round].contains(&fetched), "{fetched} of {named} in round {round}");

        // Specter
        let name = format!("specter-{round}");
        create_without_history(&site, &name);
        rescan_and_hang_up(&site, &name);
        wait_for_rescan(&site, &name);
        assert_eq!(state(&site.pruned, &name), expected);
        if round == 0 {
            create_without_history(&site, "by-command");
            assert_eq!(site.sidecar().json(&["rescan", "--wallet", "by-command"])["method"], "filters");
            assert_eq!(state(&site.pruned, "by-command"), expected);
        }
    }

    // A call in a batch sees what the one before it has found.
    create_without_history(&site, "batched");
    let calls = [
        ("rescanblockchain", json!([0, 50])),
        ("rescanblockchain", json!([9999])),
        ("rescanblockchain", json!({ "start_height": 90 })),
        ("getbalance", json!([])),
    ];
    let batch = json!(
        calls.map(|(method, params)| json!({ "jsonrpc": "2.0", "id": method, "method": method, "params": params }))
    )
    .to_string();
    let ours = exchange(site.rpc_address(), "/wallet/batched", &site.pruned.cookie(), Some(&batch)).unwrap();
    let theirs = exchange(site.archival.rpc_address(), "/wallet/copy", &site.archival.cookie(), Some(&batch)).unwrap();
    assert_eq!((ours.0, String::from_utf8(ours.1)), (theirs.0, String::from_utf8(theirs.1)));
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_a_wallet_never_looks_complete_while_its_rescan_fails_waits_or_is_locked() {
    let whitelist = [READER, "-rpcwhitelist=reader:getwalletinfo", "-rpcwhitelistdefault=0"];
    let mut site = Site::start(&whitelist, mine_old_history);
    let (_, expected) = on_archival(&site);
    ["first", "second", "aborted"].iter().for_each(|name| create_without_history(&site, name));
    site.pruned.call("createwallet", json!({ "wallet_name": "locked", "blank": true, "passphrase": "p" })).unwrap();
    let unlock = |site: &Site| wallet_call(&site.pruned, "locked", "walletpassphrase", json!(["p", 3600]));
    unlock(&site);
    for login in ["reader:secret", "reader:wrong"] {
        assert!(
            call(site.rpc_address(), "/wallet/first", login, "rescanblockchain", json!([]))
                .unwrap_err()
                .starts_with("HTTP status 40")
        );
    }
    assert_eq!(site.sidecar().status()["gateway"]["rescans"], json!([]));

    site.kill_all_others();
    let failed = site.call_wallet("locked", "importdescriptors", imports(&site, json!(0), true)).unwrap();
    assert!(
        failed[0]["success"] == false && failed[0]["error"]["message"].as_str().unwrap().starts_with("Rescan failed."),
        "{failed}"
    );
    assert!(site.sidecar().status()["warnings"].to_string().contains("locked\\\" does not have its history yet"));
    wallet_call(&site.pruned, "locked", "walletlock", json!([]));
    ["first", "second"].iter().for_each(|name| rescan_and_hang_up(&site, name));
    std::thread::scope(|threads| {
        let caller = threads.spawn(|| site.call_wallet("aborted", "rescanblockchain", json!([])));
        wait_for("its turn", || scanning(&site, "aborted") != false);
        assert!(
            site.call_wallet("aborted", "rescanblockchain", json!([])).unwrap_err().contains("currently rescanning")
        );
        assert_eq!(site.call_wallet("aborted", "abortrescan", json!([])), Ok(json!(true)));
        assert!(caller.join().unwrap().unwrap_err().contains("Rescan aborted."));
    });
    assert_eq!(
        (scanning(&site, "aborted"), site.call_wallet("aborted", "abortrescan", json!([]))),
        (json!(false), Ok(json!(false)))
    );
    let kept = std::fs::read_to_string(site.sidecar().datadir().join("rescans.json")).unwrap();
    assert!(!kept.contains("tprv") && !kept.contains(site.pruned.cookie().split_once(':').unwrap().1));

    site.restart_gateway(&[]);
    assert!(["first", "second", "locked"].iter().all(|name| scanning(&site, name) != false));
    site.restart_others();
    for name in ["first", "second"] {
        wait_for_rescan(&site, name);
        assert_eq!(state(&site.pruned, name), expected);
    }
    site.sidecar().wait_until(|status| job_of(status, "locked").is_some_and(|job| job["state"] == "paused"));
    assert!(site.sidecar().run(&["status"]).contains("the wallet is locked") && scanning(&site, "locked") != false);
    let age = job_of(&site.sidecar().status(), "locked").unwrap()["seconds"].as_u64().unwrap();
    let records_read = |status: Value| status["counters"]["records_read"].clone();
    assert_eq!(
        records_read(site.sidecar().status()),
        records_read(
            site.sidecar().wait_until(|status| job_of(status, "locked").unwrap()["seconds"].as_u64() > Some(age + 3))
        ),
        "a pause fetches nothing"
    );
    unlock(&site);
    wait_for_rescan(&site, "locked");
    assert_eq!(state(&site.pruned, "locked").0, expected.0);
    site.sidecar().wait_until(|status| !status["warnings"].to_string().contains("wallet"));
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_old_wallets_load_within_the_disk_and_the_ways_out_work() {
    let mut site = Site::start_with(&["-rest"], &[], &["--rescan-disk", "100kB"], mine_old_history);
    let (backup, expected) = (site.archival.datadir().join("backup.dat"), state(&site.archival, "owner"));
    let (folder, bytes) = (site.pruned.datadir().join("regtest/wallets/old"), std::fs::read(&backup).unwrap());
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::copy(&backup, folder.join("wallet.dat")).unwrap();
    let errors = [site.call("loadwallet", json!(["old"])), site.call("restorewallet", json!(["restored", backup]))]
        .map(Result::unwrap_err);
    assert!(
        errors.iter().all(|error| error.contains(r#""code":-4"#) && error.contains("kB from height 1")),
        "{errors:?}"
    );
    assert_eq!(site.sidecar().status()["counters"]["records_read"], 0);

    let enough = errors[0].split_once("Set rescan-disk to ").unwrap().1.split_once(',').unwrap().0.to_owned();
    site.restart_gateway(&["--rescan-disk", &enough]);
    assert_eq!(
        site.call("restorewallet", json!({ "wallet_name": "restored", "backup_file": backup })),
        Ok(json!({ "name": "restored" }))
    );
    assert_eq!(site.call("loadwallet", json!(["old", true])), Ok(json!({ "name": "old" })));
    assert!(["old", "restored"].iter().all(|name| state(&site.pruned, name) == expected));
    assert!(
        site.call("loadwallet", json!(["old"])).unwrap_err().contains("already loaded")
            && std::fs::read(&backup).unwrap() == bytes
    );

    // The other way out, which gets through only if block 1 does not stop the pruning of a node without REST:
    // an empty node opens any wallet.
    let empty = Core::start(&["-connect=0"]);
    empty.call("restorewallet", json!(["copy", backup])).unwrap();
    let descriptors = wallet_call(&empty, "copy", "listdescriptors", json!([true]))["descriptors"].take();
    site.pruned.call("createwallet", json!({ "wallet_name": "anew", "blank": true })).unwrap();
    let imported = site.call_wallet("anew", "importdescriptors", json!([descriptors])).unwrap();
    assert!(imported.as_array().unwrap().iter().all(|it| it["success"] == true), "{imported}");
    assert_eq!(state(&site.pruned, "anew").0, expected.0);
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_doctor_names_the_line_with_which_a_pruned_node_does_not_start() {
    let (folder, mut core) = (tempfile::tempdir().unwrap(), Core::start(&["-prune=1", "-fastprune"]));
    core.call("createwallet", json!(["stale"])).unwrap();
    core.call("unloadwallet", json!(["stale"])).unwrap();
    gcblock_tests::miner::mine(&core, 900);
    core.call("pruneblockchain", json!([600])).unwrap();
    core.stop();
    let conf = core.datadir().join("bitcoin.conf");
    let base = std::fs::read_to_string(&conf).unwrap();
    let line = format!("line {}", base.lines().count() + 2);
    for (setting, way_out) in [("blockfilterindex=1", "--filter-index"), ("wallet=stale", "gcblock rescan --wallet")] {
        std::fs::write(&conf, format!("{base}prune=1\n{setting}\n")).unwrap();
        let mut bitcoind = std::process::Command::new(std::env::var_os("BITCOIND_EXE").unwrap());
        let mut bitcoind = bitcoind
            .arg(format!("-datadir={}", core.datadir().display()))
            .args(["-fastprune", "-printtoconsole=0"])
            .spawn()
            .unwrap();
        assert!(!eventually(|| bitcoind.try_wait().unwrap().ok_or("it has started".to_owned())).success());
        let mut doctor = gcblock_tests::sidecar::gcblock();
        let report = doctor
            .arg("--datadir")
            .arg(folder.path())
            .args(["doctor", "--bitcoin-datadir"])
            .arg(core.datadir())
            .output()
            .unwrap();
        let report = String::from_utf8(report.stdout).unwrap();
        assert!(
            report.contains("Core did not start") && report.contains(&line) && report.contains(way_out),
            "{report}"
        );
    }
}
