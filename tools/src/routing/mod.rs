//! Chooses how the sidecar reaches others, from its flags and from its node, and follows the node as that changes.
//!
//! An address that has been shown cannot be taken back. So a new data directory shows none until it knows that the node
//! does, and one that has hidden its address goes on hiding it until it is told `--no-tor`.

mod saved;

use std::net::IpAddr;
use std::os::unix::process::CommandExt as _;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, anyhow};
use bridge_bitcoin::{Node, NodeRoutes};
use overlay::net::{Internet, Network, Routes};
use overlay::{DataDir, Sidecar};
use parking_lot::Mutex;

use self::saved::Saved;
use crate::tor_args::TorArgs;

const NODE_PATIENCE: Duration = Duration::from_secs(3);
const ASK_EVERY: Duration = Duration::from_secs(10);
const ASK_EVERY_WHILE_HELD: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    Following,
    /// The data directory is older than this choice, and keeps its behaviour.
    AsBefore,
    NoTor,
}

pub(crate) struct Routing {
    args: TorArgs,
    password: Option<String>,
    node: Node,
    datadir: PathBuf,
    mode: Mode,
    state: Mutex<State>,
}

struct State {
    routes: Routes,
    nodes: NodeRoutes,
    has_node_answered: bool,
}

impl Routing {
    /// Writes nothing. It must come before the data directory is opened, which makes a new one old.
    pub(crate) async fn choose(args: &TorArgs, node: &Node, datadir: &Path) -> anyhow::Result<Self> {
        args.check()?;
        let is_new = !DataDir::check_version(datadir)?;
        let saved =
            Saved::read(datadir).with_context(|| format!("cannot read {}", datadir.join(saved::FILE).display()))?;
        let mode = match args.hide_address() || saved.is_some() || is_new {
            _ if args.no_tor => Mode::NoTor,
            true => Mode::Following,
            false => Mode::AsBefore,
        };
        let (nodes, last) = (node.configured_routes(), saved.and_then(|saved| saved.routes));
        let is_known = last.is_some() || args.hide_address() || nodes.routes.hides_address();
        let mut routes = args.applied_to(NodeRoutes::default());
        if mode == Mode::Following {
            let word = if args.hide_address() { Word::Later } else { Word::OfFiles };
            routes = next_routes(&last.unwrap_or_default(), args.applied_to(nodes.clone()), word);
            routes.is_held = !is_known;
        }
        let password = args.password()?.or_else(|| node.tor_password());
        let state = Mutex::new(State { routes, nodes, has_node_answered: false });
        let routing = Self { args: args.clone(), password, node: node.clone(), datadir: datadir.into(), mode, state };
        if mode == Mode::Following {
            routing.ask_node().await;
        }
        Ok(routing)
    }

    pub(crate) fn routes(&self) -> Routes {
        let mut routes = self.state.lock().routes.clone();
        routes.control.iter_mut().for_each(|control| control.password.clone_from(&self.password));
        routes
    }

    /// Records the choice for the next start, and binds the Bitcoin peers to it.
    pub(crate) fn commit(&self) -> anyhow::Result<()> {
        let routes = self.routes();
        self.node.confine_peers(routes.clone());
        let written = match self.mode {
            Mode::Following => Saved { routes: Some(routes).filter(|routes| !routes.is_held) }.write(&self.datadir),
            Mode::AsBefore => Ok(()),
            Mode::NoTor => Saved::remove(&self.datadir),
        };
        written.with_context(|| format!("cannot write {}", self.datadir.join(saved::FILE).display()))
    }

    /// Whether the routes have changed.
    pub(crate) async fn ask_node(&self) -> bool {
        let Ok(Ok(nodes)) = tokio::time::timeout(NODE_PATIENCE, self.node.routes()).await else { return false };
        let mut state = self.state.lock();
        let word = if std::mem::replace(&mut state.has_node_answered, true) { Word::Later } else { Word::First };
        let next = next_routes(&state.routes, self.args.applied_to(nodes.clone()), word);
        state.nodes = nodes;
        self.mode == Mode::Following && std::mem::replace(&mut state.routes, next) != state.routes
    }

    /// Returns only if the sidecar must stop, because it can no longer hide what its node does.
    pub(crate) async fn follow(&self, network: &Network) -> anyhow::Error {
        if self.mode == Mode::NoTor {
            return std::future::pending().await;
        }
        loop {
            if self.ask_node().await {
                // Status shows the new routes already, so they are applied before the wait for the disk.
                let is_applied = network.set_routes(self.routes()).is_ok();
                match self.commit() {
                    Ok(()) if is_applied => {}
                    Ok(()) => return start_again(),
                    Err(error) if is_applied => tracing::warn!("{error:#}"),
                    Err(error) => return error,
                }
            }
            let is_held = self.state.lock().routes.is_held;
            tokio::time::sleep(if is_held { ASK_EVERY_WHILE_HELD } else { ASK_EVERY }).await;
        }
    }

    /// `logged` is this member's address in the group's log.
    pub(crate) fn warning(&self, logged: Option<IpAddr>) -> Option<String> {
        let State { routes, nodes, .. } = &*self.state.lock();
        if routes.is_held {
            let waits =
                "This sidecar calls no other until its node has answered, and said whether it hides behind Tor.";
            Some(waits.into())
        } else if self.mode == Mode::AsBefore && nodes.routes.hides_address() {
            let flag = match nodes.routes.internet_proxy() {
                Some(proxy) => format!("--proxy {}", proxy.address),
                None if nodes.is_onion_only => "--onlynet onion".into(),
                None => "--proxy ADDR".into(),
            };
            let log =
                logged.map(|ip| format!(" The group's log already holds {ip} for this member, and keeps it for good."));
            Some(format!(
                "The node hides this machine's address, and the sidecar shows it to other sidecars. Start it with {flag} \
                 to hide it too, or with --no-tor to go on as it is.{}",
                log.unwrap_or_default()
            ))
        } else if routes.internet == Internet::Never && routes.onion.is_none() && routes.control.is_none() {
            let no_way = "This sidecar hides its address, and knows no proxy that it can use, so it reaches nobody. Give \
                          --proxy or --tor-control, or --no-tor to show the address.";
            Some(no_way.into())
        } else {
            None
        }
    }
}

/// How far a word on the routes is to be believed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Word {
    /// They miss the node's command line, so they only add to what was known.
    OfFiles,
    /// The node's first since the sidecar started.
    First,
    /// A node that restarts has no Tor for a moment, which must not take the sidecar's away.
    Later,
}

fn next_routes(known: &Routes, mut told: Routes, word: Word) -> Routes {
    if known.hides_address() && (!told.hides_address() || word == Word::OfFiles) {
        told.internet = known.internet.clone();
    }
    if word != Word::First || known.hides_address() {
        told.onion = told.onion.or_else(|| known.onion.clone());
    }
    // Without a proxy, the control port is a hidden sidecar's only way to find one.
    if word != Word::First || told.hides_address() && told.onion.is_none() {
        told.control = told.control.or_else(|| known.control.clone());
    }
    told
}

/// Listeners, port mappings and connections all show the address. A new process has none, and a sidecar may be ended at
/// any moment.
fn start_again() -> anyhow::Error {
    tracing::warn!(
        "The node has said whether it hides this machine's address. The sidecar starts again to do the same."
    );
    let mut words = std::env::args_os();
    let error = match (std::env::current_exe(), words.next()) {
        (Ok(exe), Some(name)) => std::process::Command::new(exe).arg0(name).args(words).exec(),
        (Err(error), _) => error,
        (_, None) => std::io::ErrorKind::NotFound.into(),
    };
    anyhow!("the sidecar must start again to follow its node's use of Tor, and could not: {error}")
}

pub(crate) fn own_logged_ip(sidecar: &Sidecar) -> Option<IpAddr> {
    sidecar.group()?.member(sidecar.id())?.ip
}

#[cfg(test)]
mod tests {
    use overlay::net::{Proxy, TorControl};

    use super::*;

    fn proxied(control: Option<&str>) -> Routes {
        let (proxy, mut routes) = (Proxy::new("127.0.0.1:9050".parse().unwrap(), true), Routes::default());
        (routes.internet, routes.onion) = (Internet::Through(proxy.clone()), Some(proxy));
        routes.control = control.map(|address| TorControl::new(address.parse().unwrap(), None));
        routes
    }

    #[test]
    fn nothing_shows_a_hidden_address_and_only_the_running_node_changes_how_it_is_hidden() {
        for word in [Word::OfFiles, Word::First, Word::Later] {
            assert_eq!(next_routes(&proxied(None), Routes::default(), word), proxied(None));
            assert_eq!(next_routes(&Routes::default(), proxied(None), word), proxied(None));
            let loosened = next_routes(&Routes::nowhere(), proxied(None), word).internet != Internet::Never;
            assert_eq!(loosened, word != Word::OfFiles);
        }
    }

    #[test]
    fn a_control_port_outlasts_a_restart_of_the_node_and_not_one_of_the_sidecar() {
        let known = proxied(Some("127.0.0.1:9051"));
        assert_eq!(next_routes(&known, proxied(None), Word::Later), known);
        assert_eq!(next_routes(&known, proxied(None), Word::First), proxied(None));
    }
}
