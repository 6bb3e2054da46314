//! `gcblock run`: puts a sidecar together from real parts, and runs it until a signal or a failure.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context as _, anyhow};
use bridge_bitcoin::Node;
use clap::Args;
use grouping::SecretKey;
use overlay::finding::Finder;
use overlay::net::{NetConfig, NetError, Network, NetworkDriver};
use overlay::{DataDir, Inbox, Parts, Sidecar, SystemHost, Transport as _};

use crate::control::{self, ControlCard, Controls, Listeners};
use crate::gateway::{self, GatewayArgs};
use crate::logging::LogArgs;
use crate::member_args::MemberArgs;
use crate::net_args::{DirectoryArgs, NetArgs};
use crate::node_args::NodeArgs;
use crate::page_args::PageArgs;
use crate::peer_args::PeerArgs;
use crate::routing::{Routing, own_logged_ip};
use crate::sidecar_args::SidecarArgs;
use crate::tor_args::TorArgs;
use crate::{last_ports, signals};

#[derive(Args, Clone, Debug)]
pub(crate) struct RunArgs {
    /// Where commands and the status page reach the sidecar; loopback only [default: 127.0.0.1:8339, or a free port]
    #[arg(long, value_name = "ADDR", value_parser = loopback_address)]
    pub(crate) control: Option<SocketAddr>,

    /// For the demo and tests: stop when standard input closes
    #[arg(long, hide = true)]
    exit_with_stdin: bool,

    #[command(flatten)]
    pub(crate) node: NodeArgs,

    #[command(flatten)]
    pub(crate) peers: PeerArgs,

    #[command(flatten)]
    pub(crate) sidecar: SidecarArgs,

    #[command(flatten)]
    pub(crate) net: NetArgs,

    #[command(flatten)]
    pub(crate) tor: TorArgs,

    #[command(flatten)]
    directory: DirectoryArgs,

    #[command(flatten)]
    pub(crate) gateway: GatewayArgs,

    #[command(flatten)]
    member: MemberArgs,

    #[command(flatten)]
    page: PageArgs,

    #[command(flatten)]
    log: LogArgs,
}

fn loopback_address(text: &str) -> Result<SocketAddr, String> {
    let why = "it must be on loopback, such as 127.0.0.1:8339; reach it from elsewhere through an SSH tunnel";
    Some(gateway::listen_address(text)?).filter(|address| address.ip().is_loopback()).ok_or_else(|| why.to_owned())
}

pub(crate) async fn run(args: RunArgs, datadir: &Path) -> anyhow::Result<()> {
    args.log.start();
    let stop = signals::stop_requested()?;
    tokio::select! {
        () = stop => {
            tracing::info!("Stopping, as asked.");
            Ok(())
        }
        () = stdin_closed(), if args.exit_with_stdin => Ok(()),
        outcome = serve(&args, datadir) => outcome,
    }
}

/// On a thread of its own, since the runtime would wait for a blocked read as it shuts down.
async fn stdin_closed() {
    let (closed, is_closed) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || closed.send(std::io::copy(&mut std::io::stdin(), &mut std::io::sink())));
    is_closed.await.ok();
}

async fn start_network(
    identity: &SecretKey,
    config: NetConfig,
    datadir: &Path,
) -> Result<(Arc<Network>, Inbox, NetworkDriver), NetError> {
    if let Some(listen) = last_ports::recalled(datadir, &config.listen) {
        let mut as_before = config.clone();
        as_before.listen = listen;
        if let Ok(started) = Network::start(identity, as_before).await {
            return Ok(started);
        }
    }
    let started = Network::start(identity, config).await?;
    last_ports::remember(datadir, &started.0.addresses());
    Ok(started)
}

async fn serve(args: &RunArgs, datadir: &Path) -> anyhow::Result<()> {
    let node_options = args.node.options();
    let node = Node::locate_with(&node_options, args.peers.options())?;
    let routing = Arc::new(Routing::choose(&args.tor, &node, datadir).await?);
    // A crash between the two must not leave a new data directory looking like an old one.
    if !DataDir::check_version(datadir)? {
        routing.commit()?;
    }
    let (disk, identity) = DataDir::open(datadir)?;
    // On a full disk the sidecar must still start, to be read from.
    routing.commit().unwrap_or_else(|error| tracing::warn!("{error:#}"));
    let mut config = args.net.config();
    config.routes = routing.routes();
    let (network, inbox, driver) = start_network(&identity, config, datadir).await?;
    let driver = tokio::spawn(driver.run());
    // Where the node's own disk is unknown, it is most often the sidecar's.
    let (watched, fallback) = (node.clone(), datadir.to_owned());
    let node_free_bytes = move || watched.free_disk_bytes().or_else(|| overlay::free_bytes(&fallback).ok());
    let parts = Parts {
        identity: identity.clone(),
        settings: args.member.applied_to(args.sidecar.settings()),
        disk: Arc::new(disk),
        chain: Arc::new(node.clone()),
        transport: network.clone(),
        host: Arc::new(SystemHost::new(args.sidecar.threads(), node_free_bytes)),
    };
    let sidecar = tokio::task::spawn_blocking(|| Sidecar::open(parts)).await?;
    let sidecar = sidecar.with_context(|| format!("cannot open {}", datadir.display()))?;
    let mut gateway = gateway::start(&args.gateway, node.clone(), Arc::new(sidecar.clone()), datadir).await?;

    if !args.sidecar.settings().indexes.is_empty() && args.gateway.rpc_listen.is_none() {
        tracing::warn!("Without --rpc-listen, no client can look anything up in the indexes.");
    }

    let page_port = args.page.listen().await?;
    let page = page_port.as_ref().map(|port| port.address);
    let listener = control::listen(args.control).await?;
    let (card, _posted) = ControlCard::post(datadir, listener.local_addr()?, &identity)?;
    let listeners = Listeners { control: card.address, rpc: gateway.rpc_address(), p2p: gateway.p2p_address(), page };
    tracing::info!(
        "Sidecar {:.8} is running beside the node at {}. Peers reach it at {}, and its status is at http://{}/.",
        sidecar.id(),
        node.url(),
        network.addresses().first().map_or("no address yet", String::as_str),
        card.address
    );
    if sidecar.group().is_none() && !sidecar.awaits_its_log() {
        tracing::info!(
            "It is in no group. To be in one, run `gcblock group create --seats N` or `gcblock group join TICKET`."
        );
    }
    if let Some(ip) = own_logged_ip(&sidecar).filter(|_| routing.routes().hides_address()) {
        tracing::info!("The group's log holds {ip} for this member, which is where its sponsor saw it join from.");
    }
    let finder = Arc::new(Finder::new(sidecar.clone(), network.clone(), args.directory.options()));
    let controls = Controls {
        sidecar: sidecar.clone(),
        finder: finder.clone(),
        node,
        node_options,
        network: network.clone(),
        routing: routing.clone(),
        listeners,
        gateway: gateway.watch(),
        token: card.token,
    };
    Err(tokio::select! {
        Err(fatal) = sidecar.run(inbox) => fatal.into(),
        fatal = finder.run() => fatal.into(),
        outcome = driver => anyhow!("the network stopped: {outcome:?}"),
        error = gateway.failed() => error,
        error = routing.follow(&network) => error,
        outcome = control::serve(listener, page_port, controls) => anyhow!("the control API stopped: {outcome:?}"),
    })
}
