//! A private Tor network of three authorities and two relays, and its clients. It belongs in a namespace.

use std::io::Write as _;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use gcblock_tests::sidecar::eventually;

use crate::namespace::NET;

pub(super) const PASSWORD: &str = "a \"quoted\" wörd";

const SHARED: &str = "TestingTorNetwork 1\nAssumeReachable 1\nPathsNeededToBuildCircuits 0.25\nUseEntryGuards 0\n\
                      VanguardsLiteEnabled 0\nSafeLogging 0\n";
const RELAY: &str = "Address 127.0.0.1\nSocksPort 0\nExitRelay 0\nServerDNSDetectHijacking 0\n";
const AUTHORITY: &str = "AuthoritativeDirectory 1\nV3AuthoritativeDirectory 1\nContactInfo none\n\
                         TestingV3AuthInitialVotingInterval 10\nTestingV3AuthInitialVoteDelay 2\n\
                         TestingV3AuthInitialDistDelay 2\nV3AuthVotingInterval 60\nV3AuthVoteDelay 4\n\
                         V3AuthDistDelay 4\nTestingDirAuthVoteGuard *\nTestingDirAuthVoteHSDir *\n";

pub(super) struct Tor {
    folder: PathBuf,
    process: Option<Child>,
}

/// It reads the folder's `torrc` if there is one, and never the machine's.
fn tor(folder: &Path) -> Command {
    let mut command = Command::new("tor");
    command.args(["--defaults-torrc", "none", "-f", "torrc", "--ignore-missing-torrc"]);
    command.current_dir(folder).stdin(Stdio::null());
    command
}

fn output_of(command: &mut Command) -> String {
    let output = command.output().expect("this test needs tor");
    let said = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{command:?}: {said}");
    said
}

impl Tor {
    fn launch(folder: PathBuf, settings: &str) -> Self {
        std::fs::create_dir_all(&folder).unwrap();
        let own = format!("DataDirectory {}\n__OwningControllerProcess {}\n", folder.display(), std::process::id());
        std::fs::write(folder.join("torrc"), format!("{SHARED}{own}{settings}")).unwrap();
        let mut tor = Self { folder, process: None };
        tor.start();
        tor
    }

    pub(super) fn start(&mut self) {
        let log = std::fs::File::create(self.folder.join("log")).unwrap();
        self.process = Some(tor(&self.folder).stdout(log).spawn().unwrap());
    }

    pub(super) fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().ok();
            process.wait().unwrap();
        }
    }

    pub(super) fn wait_until_ready(&self) {
        eventually(|| {
            let log = std::fs::read_to_string(self.folder.join("log")).unwrap();
            if log.contains("Bootstrapped 100%") { Ok(()) } else { Err(log) }
        });
    }
}

impl Drop for Tor {
    fn drop(&mut self) {
        self.kill();
    }
}

pub(super) struct TorNetwork {
    folder: PathBuf,
    /// The lines that name the authorities in place of the public ones.
    authorities: String,
    _relays: Vec<Tor>,
}

impl TorNetwork {
    pub(super) fn start(folder: PathBuf) -> Self {
        let of = |number: u16| folder.join(format!("relay{number}"));
        let authorities: String = (0..3).map(|number| make_authority(&of(number), number)).collect();
        let launch = |number: u16| {
            let role =
                if number < 3 { format!("{AUTHORITY}DirPort 127.0.0.1:{}\n", 7000 + number) } else { String::new() };
            let own = format!("Nickname relay{number}\nORPort 127.0.0.1:{}\n", 5000 + number);
            Tor::launch(of(number), &format!("{authorities}{RELAY}{role}{own}"))
        };
        let relays = (0..5).map(launch).collect();
        Self { folder, authorities, _relays: relays }
    }

    /// A client whose SOCKS port is `port`, and whose control port is the next. That takes its cookie or [`PASSWORD`].
    pub(super) fn client(&self, port: u16) -> Tor {
        let hashed = output_of(tor(&self.folder).args(["--quiet", "--hash-password", PASSWORD]));
        let ports = format!("SocksPort {NET}.1:{port}\nControlPort {NET}.1:{}\n", port + 1);
        let settings = format!("{}{ports}CookieAuthentication 1\nHashedControlPassword {hashed}", self.authorities);
        Tor::launch(self.folder.join(format!("client {port}")), &settings)
    }
}

/// Makes its keys, and returns the line that names it.
fn make_authority(folder: &Path, number: u16) -> String {
    let (keys, directory) = (folder.join("keys"), format!("127.0.0.1:{}", 7000 + number));
    std::fs::create_dir_all(&keys).unwrap();
    let mut certify = Command::new("tor-gencert");
    certify.args(["--create-identity-key", "--passphrase-fd", "0", "-a", &directory]).current_dir(&keys);
    let mut certifying = certify.stdin(Stdio::piped()).spawn().expect("this test needs tor-gencert");
    certifying.stdin.take().unwrap().write_all(b"for a test\n").unwrap();
    assert!(certifying.wait().unwrap().success());
    let certificate = std::fs::read_to_string(keys.join("authority_certificate")).unwrap();
    let identity = certificate.lines().find_map(|line| line.strip_prefix("fingerprint ")).unwrap();

    let mut list = tor(folder);
    output_of(list.args(["--list-fingerprint", "--ORPort", "127.0.0.1:1", "--DataDirectory"]).arg(folder));
    let named = std::fs::read_to_string(folder.join("fingerprint")).unwrap();
    let fingerprint = named.split_whitespace().last().unwrap();
    format!("DirAuthority relay{number} orport={} no-v2 v3ident={identity} {directory} {fingerprint}\n", 5000 + number)
}
