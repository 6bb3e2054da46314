//! Network namespaces that reach nothing but each other.

use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use bridge_bitcoin::stand_in::{StandIn, StandInOptions};
use gcblock_tests::sidecar::{Sidecar, eventually};
use gcblock_tests::site::{Member, Site};
use tokio::net::{TcpListener, TcpStream};

const INSIDE: &str = "TEST_IS_IN_ITS_NAMESPACE";
/// The addresses of the "internet", from a range kept for documentation.
pub(crate) const NET: &str = "198.51.100";
/// Where a sidecar in a namespace of its own reaches its node.
pub(crate) const NODES: &str = "198.51.100.2";

/// Runs the test again in a new, empty namespace, unless it is in one.
pub(crate) fn is_inside(test: &str) -> bool {
    if std::env::var_os(INSIDE).is_some() {
        shell(
            &[],
            &format!(
                "ip link set lo up; ip link add name net type bridge; ip link set net up; ip address add {NET}.1/24 dev net
                ip address add {NODES}/24 dev net"
            ),
        );
        return true;
    }
    let mut again = Command::new("unshare");
    again.args(["--net", "--map-root-user"]).arg(std::env::current_exe().unwrap()).args(["--ignored", test]);
    let output = again.env(INSIDE, "1").stderr(Stdio::inherit()).output().expect("this test needs unshare");
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && said.contains(" 1 passed"), "{said}");
    false
}

pub(crate) fn shell(launcher: &[String], script: &str) -> String {
    let output = Command::new("env").args(launcher).args(["sh", "-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// It lasts while its process does, and that ends with its standard input.
pub(crate) struct Namespace(Child);

impl Namespace {
    pub(crate) fn create() -> Self {
        let holder = Command::new("unshare").args(["--net", "cat"]).stdin(Stdio::piped()).spawn().unwrap();
        let of = |pid: u32| std::fs::read_link(format!("/proc/{pid}/ns/net")).unwrap();
        eventually(|| if of(holder.id()) == of(std::process::id()) { Err("it has not moved".into()) } else { Ok(()) });
        Self(holder)
    }

    pub(crate) fn launcher(&self) -> Vec<String> {
        vec!["nsenter".into(), format!("--net=/proc/{}/ns/net", self.0.id())]
    }

    pub(crate) fn pid(&self) -> u32 {
        self.0.id()
    }

    /// Starts a sidecar in it. Its node has `conf`, and is outside, since stand-ins run in the test's own process.
    pub(crate) fn add_member(&self, site: &mut Site, conf: &str, flags: &[&str]) {
        let folder = site.folder().join(format!("home-{}", site.members.len()));
        let node = site.runtime.block_on(StandIn::start(site.chain.clone(), StandInOptions::new(&folder))).unwrap();
        std::fs::write(folder.join("bitcoin.conf"), conf).unwrap();
        let listener = site.runtime.block_on(TcpListener::bind(format!("{NODES}:0"))).unwrap();
        let (url, cookie) = (format!("http://{}", listener.local_addr().unwrap()), node.cookie_path());
        site.runtime.spawn(forward(listener, node.url().trim_start_matches("http://").parse().unwrap()));
        let (cookie, node_dir) = (cookie.to_str().unwrap(), folder.to_str().unwrap());
        let own = [
            "--bitcoin-rpc",
            &url,
            "--bitcoin-cookie",
            cookie,
            "--bitcoin-datadir",
            node_dir,
            "--listen",
            "0.0.0.0:8338",
        ];
        let sidecar = Sidecar::start_through(self.launcher(), folder.join("sidecar"), [&own, flags].concat());
        site.members.push(Member { sidecar, node });
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        self.0.wait().ok();
    }
}

async fn forward(listener: TcpListener, to: SocketAddr) {
    while let Ok((mut from, _)) = listener.accept().await {
        tokio::spawn(async move { tokio::io::copy_bidirectional(&mut from, &mut TcpStream::connect(to).await?).await });
    }
}
