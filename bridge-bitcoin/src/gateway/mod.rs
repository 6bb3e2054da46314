//! Makes a pruned node look archival to its clients, over JSON-RPC, REST and P2P.
//!
//! The node sees every request first. Only what it lacks the pruned data for is answered from the archive, or
//! from Bitcoin peers.

mod archival;
mod budget;
mod caller;
mod coins;
mod content;
mod dialect;
mod filters;
mod finder;
mod history;
mod mender;
mod p2p;
mod proxy;
mod render;
mod rest;
mod rest_filters;
mod rpc;
mod stats;
#[cfg(test)]
mod tests;
mod unspent;
mod upstream;

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use overlay::Archive;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use self::archival::Archival;
use self::budget::Budget;
use self::history::History;
use self::mender::Mender;
use self::proxy::Proxy;
use crate::wallet::{JobOptions, JobStatus, Jobs};
use crate::{Node, Sources, http};

/// Which listeners to open. By default, none.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct GatewayOptions {
    pub rpc_listen: Option<SocketAddr>,
    pub p2p_listen: Option<SocketAddr>,
    /// The node's own P2P address as `host:port`, if not the one that its configuration implies.
    pub node_p2p: Option<String>,
    /// Report an unpruned node while node, archive and Bitcoin peers together cover the whole chain.
    pub as_archival: bool,
    /// With these, the gateway finds wallets their history in pruned blocks.
    pub wallets: Option<JobOptions>,
}

/// What the gateway is doing, or cannot do.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct GatewayStatus {
    pub rescans: Vec<JobStatus>,
    /// Why `as_archival` is not in force, if it was asked for.
    pub not_archival: Option<String>,
}

/// A handle through which a running gateway is watched.
#[derive(Clone, Default)]
pub struct GatewayWatch {
    archival: Option<Arc<Archival>>,
    wallets: Option<Arc<Jobs>>,
}

impl GatewayWatch {
    pub fn status(&self) -> GatewayStatus {
        GatewayStatus {
            rescans: self.wallets.as_ref().map(|jobs| jobs.statuses()).unwrap_or_default(),
            not_archival: self.archival.as_ref().and_then(|archival| archival.obstacle()),
        }
    }

    /// Gives up the work for one wallet, also if the node does not have it loaded. Returns whether there was any.
    pub fn cancel_rescan(&self, wallet: &str) -> bool {
        self.wallets.as_ref().is_some_and(|jobs| jobs.abort(wallet))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen for {protocol} clients on {address}: {cause}; choose another address")]
pub struct ListenError {
    protocol: &'static str,
    address: SocketAddr,
    cause: io::Error,
}

/// The running listeners. Dropping this closes them and their connections.
pub struct Gateway {
    rpc_address: Option<SocketAddr>,
    p2p_address: Option<SocketAddr>,
    watch: GatewayWatch,
    listeners: JoinSet<Infallible>,
}

impl Gateway {
    /// Opens the listeners. The node need not be running yet.
    pub async fn start(options: GatewayOptions, node: Node, archive: Arc<dyn Archive>) -> Result<Self, ListenError> {
        let (history, budget) = (History::new(node.clone(), archive.clone()), Arc::<Budget>::default());
        let mut gateway =
            Self { rpc_address: None, p2p_address: None, watch: GatewayWatch::default(), listeners: JoinSet::new() };
        if let Some(address) = options.rpc_listen {
            let risk = "passwords cross the network in clear, REST needs none, and rpcallowip sees only this machine";
            let (listener, address) = listen("RPC", address, risk).await?;
            if options.as_archival {
                let archival = gateway.watch.archival.insert(Arc::new(Archival::new(history.clone()))).clone();
                gateway.listeners.spawn(async move { archival.watch().await });
            }
            if let Some(options) = options.wallets {
                let sources = Arc::new(Sources::new(node.clone(), archive));
                let jobs = gateway.watch.wallets.insert(Arc::new(Jobs::open(node, sources, options))).clone();
                gateway.listeners.spawn(async move { jobs.work().await });
            }
            let proxy = Arc::new(Proxy::new(Mender::new(history.clone(), budget.clone(), &gateway.watch)));
            gateway.listeners.spawn(http::serve(listener, move |request, at| proxy.clone().answer(request, at)));
            gateway.rpc_address = Some(address);
        }
        if let Some(address) = options.p2p_listen {
            let risk = "whoever connects draws on the group, and gets what the node's whitelist grants this machine";
            let (listener, address) = listen("P2P", address, risk).await?;
            gateway.listeners.spawn(p2p::serve(listener, history, budget, options.node_p2p));
            gateway.p2p_address = Some(address);
        }
        Ok(gateway)
    }

    pub fn watch(&self) -> GatewayWatch {
        self.watch.clone()
    }

    pub fn rpc_address(&self) -> Option<SocketAddr> {
        self.rpc_address
    }

    pub fn p2p_address(&self) -> Option<SocketAddr> {
        self.p2p_address
    }

    /// Waits until a listener dies, which only a bug can cause. Safe to cancel.
    pub async fn failed(&mut self) -> tokio::task::JoinError {
        match self.listeners.join_next().await {
            Some(Err(error)) => error,
            None => std::future::pending().await,
        }
    }
}

async fn listen(
    protocol: &'static str,
    address: SocketAddr,
    risk: &str,
) -> Result<(TcpListener, SocketAddr), ListenError> {
    let error = |cause| ListenError { protocol, address, cause };
    let listener = TcpListener::bind(address).await.map_err(error)?;
    let address = listener.local_addr().map_err(error)?;
    if !address.ip().to_canonical().is_loopback() {
        tracing::warn!("the gateway's {protocol} port {address} is open beyond loopback: {risk}");
    }
    Ok((listener, address))
}

#[cfg(fuzzing)]
pub(crate) use p2p::fuzz;
