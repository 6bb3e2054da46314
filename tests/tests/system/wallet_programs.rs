//! Other people's wallet programs, unchanged, restoring a wallet through the gateway and beside an archival node.

use std::io::{Read as _, Write as _};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};

use bitcoin::Address;
use bitcoin::consensus::encode::deserialize_hex;
use gcblock_tests::core::{Core, free_addresses};
use gcblock_tests::miner::{Miner, copy_chain, mine};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::gateway_clients::KilledOnDrop;
use crate::gateway_site::{Site, wait_for};
use crate::wallets::wallet_call;

/// BIP 39's first test vector, its master key, and its first BIP 49 account.
const WORDS: &str = "abandon abandon abandon abandon abandon abandon abandon abandon abandon abandon abandon about";
const MASTER: &str =
    "tprv8ZgxMBicQKsPe5YMU9gHen4Ez3ApihUfykaqUorj9t6FDqy3nP6eoXiAo2ssvpAjoLroQxHqr3R5nE3a5dU3DHTjTgJDd7zrbniJr6nrCzd";
const ACCOUNT: &str = "[73c5da0a/49h/1h/0h]tpubDD7tXK8KeQ3YY83yWq755fHY2JW8Ha8Q765tknUM5rSvjPcGWfUppDFMpQ1ScziKfW3ZNtZvAD7M3u7bSs7HofjTD3KP3YxPK7X6hwV8Rk2";

/// JoinMarket looks 6 addresses ahead, so it needs more than one rescan for these.
const PAID_ADDRESSES: [u64; 4] = [0, 5, 10, 15];
/// The payments, and one spend.
const HISTORY: std::ops::RangeInclusive<u32> = 102..=106;
const BOTH: [&str; 2] = ["--filter-index", "--as-archival"];

/// Each block fills a block file of its own, so the node can prune it again as soon as a rescan is done with it.
fn mine_history(archival: &Core) {
    // An import with "now" reads the last two hours. Were the chain a day old, Core would think that it is syncing.
    let began = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() - 12 * 3600;
    let set_clock = || archival.call("setmocktime", json!([began + 60 * u64::from(archival.height())])).unwrap();
    set_clock();
    let mut miner = Miner::new(archival);
    archival.call("createwallet", json!({ "wallet_name": "owner", "blank": true })).unwrap();
    let owner = |method, params| wallet_call(archival, "owner", method, params);
    let [receiving, _] = [0, 1].map(|branch| {
        let plain = format!("sh(wpkh({MASTER}/49h/1h/0h/{branch}/*))");
        let info = archival.call("getdescriptorinfo", json!([plain])).unwrap();
        let desc = format!("{plain}#{}", info["checksum"].as_str().unwrap());
        let import = json!([[{ "desc": desc, "internal": branch == 1, "active": true, "timestamp": 0 }]]);
        assert_eq!(owner("importdescriptors", import)[0]["success"], true);
        desc
    });
    let addresses = archival.call("deriveaddresses", json!([receiving, 19])).unwrap();
    for index in PAID_ADDRESSES {
        let address: Address<_> = addresses[index as usize].as_str().unwrap().parse().unwrap();
        let mut txs = miner.traffic(130);
        txs.push(miner.pay(&[address.assume_checked().script_pubkey()], 100_000_000 + index, 10));
        set_clock();
        miner.block(&txs);
    }
    let options = json!({ "add_to_wallet": false, "change_type": "p2sh-segwit" });
    let spend = owner(
        "send",
        json!({ "outputs": { "bcrt1qw508d6qejxtdg4y5r3zarvary0c5xw7kygt080": 1.5 }, "options": options }),
    );
    let mut txs = miner.traffic(130);
    txs.push(deserialize_hex(spend["hex"].as_str().unwrap()).unwrap());
    set_clock();
    miner.block(&txs);
    assert_eq!(archival.height(), *HISTORY.end());
}

/// A site whose pruned blocks are all too old for an import with "now", as on mainnet, and the wallet's balance.
fn site_with_old_history() -> (Site, f64) {
    let site = Site::start_with(&["-rest", "-blockfilterindex"], &[], &[], mine_history);
    site.archival.call("setmocktime", json!([0])).unwrap();
    // "Now" is the median time of the last 11 blocks.
    mine(&site.archival, 11);
    copy_chain(&site.archival, &site.pruned);
    let balance = wallet_call(&site.archival, "owner", "getbalance", json!([])).as_f64().unwrap();
    (site, balance)
}

/// Calls `restore` with each choice of the gateway's flags, and with none of the wallet's blocks in the node.
fn with_each_gateway(site: &mut Site, restore: impl Fn(&Site, &[&str])) {
    for flags in [&BOTH[..], &BOTH[..1], &BOTH[1..], &[]] {
        site.restart_gateway(flags);
        site.sidecar().wait_until(|status| status["indexes"].as_array().unwrap().iter().all(|it| it["whole"] == true));
        // It closes the file of the last block that was put back.
        mine(&site.archival, 1);
        copy_chain(&site.archival, &site.pruned);
        let is_pruned = |height| site.pruned.call("getblock", json!([site.hash(height)])).is_err();
        wait_for("the history to be pruned", || HISTORY.into_iter().all(is_pruned));
        let records_read = || site.sidecar().status()["counters"]["records_read"].as_u64().unwrap();
        let before = records_read();
        eprintln!("restoring with {flags:?}");
        restore(site, flags);
        let fetched = records_read() - before;
        eprintln!("fetched {fetched} records");
        assert!(if flags.contains(&"--filter-index") { (1..50).contains(&fetched) } else { fetched > 100 });
    }
}

fn program(variable: &str) -> PathBuf {
    std::env::var_os(variable).unwrap_or_else(|| panic!("this test needs {variable}")).into()
}

fn between<'a>(text: &'a str, before: &str, after: &str) -> Option<&'a str> {
    Some(text.split_once(before)?.1.split_once(after)?.0)
}

/// Specter's server, and a browser's session with it.
struct Specter {
    _process: KilledOnDrop,
    address: SocketAddr,
    cookie: String,
    token: String,
    home: TempDir,
}

impl Specter {
    fn start(rpc: SocketAddr, node: &Core) -> Self {
        let (home, [address, nowhere], login) = (TempDir::new().unwrap(), free_addresses(), node.cookie());
        let (user, password) = login.split_once(':').unwrap();
        let log = std::fs::File::create(home.path().join("log")).unwrap();
        let mut command = Command::new(program("SPECTER_EXE"));
        command.args(["server", "--skiphwiinitialisation", "--host=127.0.0.1", &format!("--port={}", address.port())]);
        command.current_dir(home.path()).stdout(log.try_clone().unwrap()).stderr(log);
        command.env_clear().env("HOME", home.path()).env("PATH", std::env::var_os("PATH").unwrap());
        // Its check for updates has no switch, so it gets a proxy that is not there.
        command.envs(["http_proxy", "https_proxy"].map(|name| (name, format!("http://{nowhere}"))));
        command.env("no_proxy", "127.0.0.1").env("BTC_RPC_USER", user).env("BTC_RPC_PASSWORD", password);
        command.env("BTC_RPC_HOST", rpc.ip().to_string()).env("BTC_RPC_PORT", rpc.port().to_string());
        let process = KilledOnDrop(command.spawn().unwrap());
        let mut specter = Self { _process: process, address, cookie: String::new(), token: String::new(), home };
        wait_for("Specter to listen", || TcpStream::connect(address).is_ok());
        let page = specter.browse("/wallets/new_wallet/", &[]);
        between(&page, r#"name="csrf_token" value=""#, "\"").unwrap().clone_into(&mut specter.token);
        specter
    }

    /// Gets a page, or posts `form` to it, and follows redirects.
    fn browse(&mut self, path: &str, form: &[(&str, &str)]) -> String {
        let escape = |text: &str| text.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>();
        let fields: Vec<_> = form.iter().map(|(name, value)| format!("{name}={}", escape(value))).collect();
        let (method, body) = match form {
            [] => ("GET", String::new()),
            _ => ("POST", format!("csrf_token={}&{}", self.token, fields.join("&"))),
        };
        let request = format!(
            "{method} {path} HTTP/1.0\r\nHost: {}\r\nCookie: session={}\r\nContent-Length: {}\r\n\
             Content-Type: application/x-www-form-urlencoded\r\n\r\n{body}",
            self.address,
            self.cookie,
            body.len()
        );
        let (mut stream, mut reply) = (TcpStream::connect(self.address).unwrap(), String::new());
        stream.set_read_timeout(Some(Duration::from_secs(300))).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        let (head, page) = reply.split_at(reply.find("\r\n\r\n").unwrap() + 4);
        if let Some(cookie) = between(head, "Set-Cookie: session=", ";") {
            cookie.clone_into(&mut self.cookie);
        }
        if let Some(next) = between(head, "Location: ", "\r\n") {
            return self.browse(next, &[]);
        }
        assert!(head.contains(" 200 "), "{path}: {head}");
        page.to_owned()
    }

    fn json(&mut self, path: &str, form: &[(&str, &str)]) -> Value {
        serde_json::from_str(&self.browse(path, form)).unwrap()
    }

    /// Imports a backup that says to rescan from the first block, and gives the page that follows.
    fn import(&mut self, name: &str) -> String {
        let backup = json!({ "label": name, "blockheight": 0, "descriptor": format!("sh(wpkh({ACCOUNT}/0/*))") });
        let form = [
            ("action", "importwallet"),
            ("createwallet", "true"),
            ("wallet_name", name),
            ("wallet_data", &backup.to_string()),
            ("unknown_cosigner_0_name", "signer"),
        ];
        let page = self.browse("/wallets/new_wallet/import_wallet/", &form);
        assert!(page.contains("Wallet imported successfully"));
        page
    }

    /// The balance and the transactions, as soon as Specter shows no rescan.
    fn shown(&mut self, name: &str) -> (f64, Vec<Value>) {
        let path = |page| format!("/wallets/wallet/{name}/{page}");
        wait_for("the rescan", || self.json(&path("rescan_progress"), &[])["active"] == false);
        self.browse(&path("history/"), &[]);
        let list = self.json(&path("txlist"), &[("fetch_transactions", "true"), ("sortby", "txid")]);
        let mut txs: Vec<Value> = serde_json::from_str(list["txlist"].as_str().unwrap()).unwrap();
        for tx in &mut txs {
            tx.as_object_mut().unwrap().retain(|key, _| key != "confirmations" && key != "_current_blockheight");
        }
        (self.json(&path("asset_balances"), &[])["btc"]["balance"].as_f64().unwrap(), txs)
    }
}

impl Drop for Specter {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", std::fs::read_to_string(self.home.path().join("log")).unwrap_or_default());
        }
    }
}

#[test]
#[ignore = "needs BITCOIND_EXE and SPECTER_EXE"]
fn real_specter_restores_a_wallet_with_filters_and_without() {
    let (mut site, balance) = site_with_old_history();
    let expected = {
        let mut specter = Specter::start(site.archival.rpc_address(), &site.archival);
        specter.import("savings");
        specter.shown("savings")
    };
    assert_eq!((expected.0, expected.1.len()), (balance, HISTORY.count()));

    with_each_gateway(&mut site, |site, flags| {
        let mut specter = Specter::start(site.rpc_address(), &site.pruned);
        let page = specter.import("savings");
        let limit = between(&page, "Using pruned node - we will only rescan from block ", "<");
        assert_eq!(limit.is_none(), flags.contains(&"--as-archival"));
        if limit.is_some() {
            // Specter has seen `pruned`, and does not ask for older blocks. Its rescan form has the same limit.
            assert_eq!(specter.shown("savings"), (0.0, vec![]));
            let settings = specter.browse("/wallets/wallet/savings/settings/", &[]);
            let field = between(&settings, r#"name="startblock""#, ">").unwrap();
            assert!(between(field, r#"min=""#, "\"").unwrap().parse::<u32>().unwrap() > *HISTORY.end());

            // Its scan of the UTXO set has no limit, and finds only transactions with coins left.
            specter.import("coins");
            specter.shown("coins");
            specter.browse("/wallets/wallet/coins/settings/rescan", &[("action", "rescanutxo")]);
            wait_for("the coins", || specter.shown("coins").0 == balance);

            // Only the browser enforces the form's limit.
            let form = [("action", "rescanblockchain"), ("startblock", "0")];
            specter.browse("/wallets/wallet/savings/settings/rescan", &form);
        }
        assert_eq!(specter.shown("savings"), expected);
    });
}

/// Runs JoinMarket's `wallet-tool.py`, types `input`, and gives what it prints.
fn wallet_tool(folder: &Path, args: &[&str], input: &str) -> String {
    // With a terminal, it would ask for passphrases there.
    let (mut command, source) = (Command::new("setsid"), program("JOINMARKET_DIR"));
    command.arg("--wait").args(["jmvenv/bin/python", "scripts/wallet-tool.py"].map(|file| source.join(file)));
    command.arg("--datadir").arg(folder).args(args);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{args:?}: {printed}{}", String::from_utf8_lossy(&output.stderr));
    printed
}

/// Recovers from the seed, and rescans whenever JoinMarket says to. Gives the number of rescans, then the lines of its
/// addresses and balances, and those of its history.
fn restore_in_joinmarket(rpc: SocketAddr, node: &Core, name: &str) -> (usize, Vec<String>, Vec<String>) {
    let folder = TempDir::new().unwrap();
    // `testnet` runs the code that mainnet does, which `regtest` does not. Only P2SH addresses are the same on both.
    let settings = format!(
        "[BLOCKCHAIN]\nblockchain_source = bitcoin-rpc\nnetwork = testnet\nrpc_host = {}\nrpc_port = {}\n\
         rpc_cookie_file = {}\nrpc_wallet_file = {name}\n[POLICY]\nnative = false\n[LOGGING]\ncolor = false\n",
        rpc.ip(),
        rpc.port(),
        node.cookie_path().display()
    );
    std::fs::write(folder.path().join("joinmarket.cfg"), settings).unwrap();
    let cli = |args: &[&str]| {
        let place = [format!("-datadir={}", node.datadir().display()), format!("-rpcport={}", rpc.port())];
        let exe = program("BITCOIND_EXE").with_file_name("bitcoin-cli");
        let output = Command::new(exe).args(place).args(args).output().unwrap();
        assert!(output.status.success(), "{args:?}: {}", String::from_utf8_lossy(&output.stderr));
    };
    cli(&["createwallet", name, "true"]);
    wallet_tool(folder.path(), &["recover"], &format!("{WORDS}\n\np\np\n\nn\n"));
    let run =
        |args: &[&str]| wallet_tool(folder.path(), &[&["--wallet-password-stdin", "wallet.jmdat"], args].concat(), "p");

    let mut rescans = 0;
    while run(&["--recoversync"]).contains("Use `bitcoin-cli rescanblockchain`") {
        if rescans == 0 {
            assert_eq!(wallet_call(node, name, "getwalletinfo", json!([]))["txcount"], 0, "the import finds nothing");
        }
        cli(&[&format!("-rpcwallet={name}"), "rescanblockchain"]);
        rescans += 1;
        assert!(rescans < 10);
    }
    let lines = |args: &[&str], keep: fn(&str) -> bool| {
        run(args).lines().filter(|line| keep(line)).map(str::to_owned).collect()
    };
    let addresses = lines(&["displayall"], |line| line.starts_with("m/") || line.contains("alance"));
    (rescans, addresses, lines(&["history", "--verbosity=4"], |line| line.starts_with('"')))
}

#[test]
#[ignore = "needs BITCOIND_EXE, with bitcoin-cli beside it, and JOINMARKET_DIR"]
fn real_joinmarket_restores_a_wallet_with_filters_and_without() {
    let (mut site, balance) = site_with_old_history();
    let expected = restore_in_joinmarket(site.archival.rpc_address(), &site.archival, "joinmarket");
    let (rescans, addresses, history) = &expected;
    assert_eq!(addresses.last(), Some(&format!("Total balance:\t{balance:.8}")));
    assert!(*rescans > 1 && history.len() == HISTORY.count(), "{expected:?}");

    with_each_gateway(&mut site, |site, flags| {
        let name = format!("joinmarket{}", flags.concat());
        assert_eq!(restore_in_joinmarket(site.rpc_address(), &site.pruned, &name), expected);
    });
}
