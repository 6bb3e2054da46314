//! A real Bitcoin Core on regtest, for the tests named `real_core`. It listens on loopback and finds no peers.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use bridge_bitcoin::NodeOptions;
use serde_json::{Value, json};
use tempfile::TempDir;

const START_TIMEOUT: Duration = Duration::from_secs(60);
/// Another process may take a port between our choosing it and Core's binding it.
const START_ATTEMPTS: usize = 3;

/// A running bitcoind. Dropping it kills it and removes its data.
pub struct Core {
    child: Child,
    datadir: TempDir,
    rpc: SocketAddr,
    p2p: SocketAddr,
    /// Its network's, inside the data directory.
    folder: &'static str,
}

impl Core {
    /// Starts `$BITCOIND_EXE` and waits until it answers. Its ports are in the `bitcoin.conf` of its data directory.
    pub fn start(extra_args: &[&str]) -> Self {
        Self::start_on("regtest", "regtest", extra_args)
    }

    /// A node on a public network, which never connects and so has only the first block.
    pub fn start_offline_on(network: &str, folder: &'static str) -> Self {
        Self::start_on(network, folder, &["-networkactive=0", "-connect=0"])
    }

    fn start_on(network: &str, folder: &'static str, extra_args: &[&str]) -> Self {
        let mut log = String::new();
        for _ in 0..START_ATTEMPTS {
            let datadir = tempfile::tempdir().expect("a temporary folder");
            let [rpc, p2p] = free_addresses();
            let conf = format!(
                "chain={network}\ndnsseed=0\nfixedseeds=0\nnatpmp=0\nlistenonion=0\ndiscover=0\n\
                 dbcache=16\npar=1\nkeypool=20\nfallbackfee=0.0002\nunsafesqlitesync=1\n\
                 [{network}]\nrpcport={}\nrpcbind=127.0.0.1\nrpcallowip=127.0.0.1\nbind={p2p}\n",
                rpc.port()
            );
            std::fs::write(datadir.path().join("bitcoin.conf"), conf).expect("writing bitcoin.conf");
            let mut core = Self { child: spawn(datadir.path(), extra_args), datadir, rpc, p2p, folder };
            match core.wait_until_ready() {
                Ok(()) => return core,
                Err(errors) => log = errors,
            }
        }
        panic!("bitcoind did not start: {log}");
    }

    /// Stops it cleanly, if it runs.
    pub fn stop(&mut self) {
        if self.child.try_wait().expect("it is our child").is_none() {
            self.call("stop", json!([])).expect("bitcoind takes `stop`");
            self.child.wait().expect("bitcoind exits");
        }
    }

    /// Stops it, and starts it again on the same data and ports.
    pub fn restart(&mut self, extra_args: &[&str]) {
        self.stop();
        self.child = spawn(self.datadir(), extra_args);
        self.wait_until_ready().expect("bitcoind starts again");
    }

    fn wait_until_ready(&mut self) -> Result<(), String> {
        let started = Instant::now();
        while self.call("getblockcount", json!([])).is_err() {
            if started.elapsed() > START_TIMEOUT || self.child.try_wait().is_ok_and(|status| status.is_some()) {
                return Err(std::fs::read_to_string(self.datadir().join("stderr")).unwrap_or_default());
            }
            std::thread::sleep(Duration::from_millis(25));
        }
        Ok(())
    }

    pub fn datadir(&self) -> &Path {
        self.datadir.path()
    }

    pub fn rpc_address(&self) -> SocketAddr {
        self.rpc
    }

    pub fn rpc_url(&self) -> String {
        format!("http://{}", self.rpc)
    }

    pub fn cookie_path(&self) -> PathBuf {
        self.datadir().join(self.folder).join(".cookie")
    }

    /// Its cookie, as `user:password`.
    pub fn cookie(&self) -> String {
        std::fs::read_to_string(self.cookie_path()).expect("a running node has a cookie")
    }

    pub fn p2p_address(&self) -> SocketAddr {
        self.p2p
    }

    /// Names it by its data directory alone, as an operator would.
    pub fn node_options(&self) -> NodeOptions {
        NodeOptions { datadir: Some(self.datadir().to_owned()), ..NodeOptions::default() }
    }

    pub fn height(&self) -> u32 {
        let count = self.call("getblockcount", json!([])).ok().and_then(|count| serde_json::from_value(count).ok());
        count.expect("a running node has a height")
    }

    /// The call's result, or its error object as JSON text.
    pub fn call(&self, method: &str, params: Value) -> Result<Value, String> {
        self.call_at("/", method, params)
    }

    /// A call to a path such as `/wallet/NAME`.
    pub fn call_at(&self, path: &str, method: &str, params: Value) -> Result<Value, String> {
        let cookie = std::fs::read_to_string(self.cookie_path()).map_err(|error| error.to_string())?;
        call(self.rpc, path, &cookie, method, params)
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn exe() -> OsString {
    std::env::var_os("BITCOIND_EXE").expect("this test needs BITCOIND_EXE, the path of bitcoind")
}

fn spawn(datadir: &Path, extra_args: &[&str]) -> Child {
    Command::new(exe())
        .arg(format!("-datadir={}", datadir.display()))
        .arg("-printtoconsole=0")
        .args(extra_args)
        .stdout(Stdio::null())
        .stderr(std::fs::File::create(datadir.join("stderr")).expect("a file for bitcoind's errors"))
        .spawn()
        .expect("BITCOIND_EXE can be run")
}

/// The major version of `$BITCOIND_EXE`.
pub fn version() -> u32 {
    // Even for this it sets a data directory up.
    let datadir = tempfile::tempdir().expect("a temporary folder");
    let output = Command::new(exe()).arg(format!("-datadir={}", datadir.path().display())).arg("-version").output();
    let text = String::from_utf8_lossy(&output.expect("BITCOIND_EXE can be run").stdout).into_owned();
    let major = text.split_once("version v").and_then(|(_, it)| it.split('.').next()?.parse().ok());
    major.expect("bitcoind tells its version")
}

/// The folder of `snapshot-299.dat` and `snapshot-chain.blk`. Each version of Core takes only the snapshot that it knows.
pub fn snapshot_dir() -> PathBuf {
    let shared = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data/core-regtest");
    std::env::var_os("SNAPSHOT_DIR").map_or_else(shared, PathBuf::from).canonicalize().expect("the folder is there")
}

/// Loopback addresses that nothing listens on just now.
pub fn free_addresses<const N: usize>() -> [SocketAddr; N] {
    let listeners = [(); N].map(|()| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free port"));
    listeners.map(|listener| listener.local_addr().expect("a bound socket has an address"))
}

/// A JSON-RPC call as `user:password`. Gives its result, or its error object as JSON text.
pub fn call(to: SocketAddr, path: &str, login: &str, method: &str, params: Value) -> Result<Value, String> {
    let body = json!({ "id": 1, "method": method, "params": params }).to_string();
    let (status, reply) = exchange(to, path, login, Some(&body)).map_err(|error| error.to_string())?;
    let mut reply: Value = serde_json::from_slice(&reply).map_err(|_| format!("HTTP status {status}"))?;
    if reply["error"].is_null() { Ok(reply["result"].take()) } else { Err(reply["error"].to_string()) }
}

/// One HTTP request, a POST if it has a body, as `user:password`. Gives the status and the body.
pub fn exchange(to: SocketAddr, path: &str, login: &str, body: Option<&str>) -> std::io::Result<(u16, Vec<u8>)> {
    let (method, body) = body.map_or(("GET", ""), |body| ("POST", body));
    let login = data_encoding::BASE64.encode(login.as_bytes());
    let head =
        format!("Host: {to}\r\nConnection: close\r\nAuthorization: Basic {login}\r\nContent-Length: {}", body.len());
    let mut stream = TcpStream::connect(to)?;
    stream.set_read_timeout(Some(Duration::from_secs(300)))?;
    stream.write_all(format!("{method} {path} HTTP/1.1\r\n{head}\r\n\r\n{body}").as_bytes())?;
    // Core takes up to 50 ms to close a connection, so the body is read by its length.
    let (mut stream, mut head) = (BufReader::new(stream), String::new());
    while stream.read_line(&mut head)? > "\r\n".len() {}
    let status = head.get(9..12).and_then(|digits| digits.parse().ok()).ok_or(std::io::ErrorKind::InvalidData)?;
    let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok());
    let mut body = Vec::new();
    stream.take(length.unwrap_or(u64::MAX)).read_to_end(&mut body)?;
    Ok((status, body))
}
