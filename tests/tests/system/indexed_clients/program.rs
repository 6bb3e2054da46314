//! Starts somebody else's program, and speaks to it.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use gcblock_tests::sidecar::eventually;
use serde_json::{Value, json};
use tempfile::TempDir;

pub(super) const REPLY_TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));
const LOG_LINES_SHOWN: usize = 60;

/// It is killed when dropped. In a failing test the end of its output is printed.
pub(super) struct Program {
    child: Child,
    logs: TempDir,
}

/// The program that `variable` names, at home in `folder`, where none of the user's own settings reach it.
pub(super) fn command(variable: &str, folder: &Path) -> Command {
    let exe = std::env::var_os(variable).unwrap_or_else(|| panic!("this test needs {variable}"));
    let mut command = Command::new(exe);
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.env("HOME", folder).current_dir(folder);
    command
}

impl Program {
    pub(super) fn start(command: &mut Command) -> Self {
        let logs = TempDir::new().unwrap();
        let log = File::create(logs.path().join("output")).unwrap();
        let child = command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap();
        Self { child, logs }
    }

    /// Fails at once if the program exits meanwhile.
    pub(super) fn wait_until<T>(&mut self, mut holds: impl FnMut() -> Result<T, String>) -> T {
        eventually(|| {
            assert_eq!(self.child.try_wait().unwrap(), None, "the program has exited");
            holds()
        })
    }

    pub(super) fn wait_for_exit(mut self) {
        eventually(|| self.child.try_wait().unwrap().ok_or_else(|| "the program to exit".to_owned()));
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = std::fs::read(self.logs.path().join("output")).unwrap_or_default();
            let log = String::from_utf8_lossy(&log);
            let skipped = log.lines().count().saturating_sub(LOG_LINES_SHOWN);
            log.lines().skip(skipped).for_each(|line| eprintln!("{line}"));
        }
    }
}

/// For [`Program::wait_until`].
pub(super) fn equal(found: &Value, expected: &Value) -> Result<(), String> {
    if found == expected { Ok(()) } else { Err(format!("{found} is not {expected}")) }
}

/// A JSON-RPC call in one line, as Electrum servers and Core Lightning take it. Notifications are skipped.
pub(super) fn call(stream: &mut BufReader<impl Read + Write>, method: &str, params: Value) -> Result<Value, String> {
    let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
    stream.get_mut().write_all(format!("{request}\n").as_bytes()).map_err(|error| error.to_string())?;
    for line in stream.lines() {
        let line = line.map_err(|error| error.to_string())?;
        let reply: Value = serde_json::from_str(&line).unwrap_or_default();
        if reply["id"] == 1 {
            return reply.get("result").cloned().ok_or(line);
        }
    }
    Err(format!("no reply to {method}"))
}

/// The body of a reply with status 200. HTTP/1.0 keeps it out of chunks.
pub(super) fn get(from: SocketAddr, path: &str, accept: &str) -> Result<String, String> {
    let exchange = || {
        let mut stream = TcpStream::connect(from)?;
        stream.set_read_timeout(REPLY_TIMEOUT)?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {from}\r\nAccept: {accept}\r\n\r\n").as_bytes())?;
        std::io::read_to_string(stream)
    };
    let reply = exchange().map_err(|error| format!("{path}: {error}"))?;
    match reply.split_once("\r\n\r\n") {
        Some((head, body)) if head.get(9..12) == Some("200") => Ok(body.to_owned()),
        _ => Err(format!("{path}: {reply:.2000}")),
    }
}

pub(super) fn get_json(from: SocketAddr, path: &str) -> Result<Value, String> {
    let body = get(from, path, "application/json")?;
    serde_json::from_str(&body).map_err(|_| format!("{path}: {body:.2000}"))
}
