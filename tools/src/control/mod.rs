//! The control API: how commands talk to a running sidecar. It listens on loopback, and `/v1` needs the token.

mod calls;
mod card;
mod files;
mod records;
mod watch;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use crate::routing::{Routing, own_logged_ip};
use anyhow::Context as _;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use bridge_bitcoin::{GatewayStatus, GatewayWatch, Node, NodeOptions, PeerStatus};
use overlay::Sidecar;
use overlay::finding::Finder;
use overlay::net::Network;
use overlay::status::Status;
use overlay::status::Topic;
use serde::{Deserialize, Serialize};
use tfr::Digest;
use tokio::net::TcpListener;

pub(crate) use calls::{Call, Setup};
pub(crate) use card::ControlCard;
pub(crate) use files::FileCall;
pub(crate) use records::{Frame, Frames};
pub(crate) use watch::PagePort;

const USUAL_PORT: u16 = 8339;

/// Where a sidecar listens, besides its address for peers.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Listeners {
    pub(crate) control: SocketAddr,
    pub(crate) rpc: Option<SocketAddr>,
    pub(crate) p2p: Option<SocketAddr>,
    #[serde(default)]
    pub(crate) page: Option<SocketAddr>,
}

/// What `status` reports.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    #[serde(flatten)]
    pub(crate) status: Status,
    pub(crate) version: String,
    pub(crate) listeners: Listeners,
    #[serde(default)]
    pub(crate) gateway: GatewayStatus,
    #[serde(default)]
    pub(crate) bitcoin_peers: PeerStatus,
}

/// The body of every error.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Failure {
    pub(crate) error: String,
}

fn failure(status: StatusCode, error: impl ToString) -> Response {
    (status, Json(Failure { error: error.to_string() })).into_response()
}

/// What the routes work with.
pub(crate) struct Controls {
    pub(crate) sidecar: Sidecar,
    pub(crate) finder: Arc<Finder>,
    pub(crate) node: Node,
    pub(crate) node_options: NodeOptions,
    pub(crate) network: Arc<Network>,
    pub(crate) routing: Arc<Routing>,
    pub(crate) listeners: Listeners,
    pub(crate) gateway: GatewayWatch,
    pub(crate) token: String,
}

impl Controls {
    fn report(&self) -> Report {
        let (mut status, gateway) = (self.sidecar.status(), self.gateway.status());
        crate::describe::gateway_warnings(&gateway)
            .into_iter()
            .for_each(|(topic, text)| status.add_warning(topic, text));
        let of_tor = self.routing.warning(own_logged_ip(&self.sidecar)).into_iter().chain(self.network.tor_troubles());
        of_tor.for_each(|text| status.add_warning(Topic::Tor, text));
        Report {
            status,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            listeners: self.listeners,
            gateway,
            bitcoin_peers: self.node.peer_status(),
        }
    }
}

pub(crate) async fn listen(address: Option<SocketAddr>) -> anyhow::Result<TcpListener> {
    let Some(address) = address else {
        let usual = TcpListener::bind((Ipv4Addr::LOCALHOST, USUAL_PORT)).await;
        return Ok(if let Ok(usual) = usual { usual } else { TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await? });
    };
    TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}; choose another with --control"))
}

pub(crate) async fn serve(listener: TcpListener, page: Option<PagePort>, controls: Controls) -> std::io::Result<()> {
    let controls = Arc::new(controls);
    let private = Router::new()
        .route("/status", get(async |State(controls): State<Arc<Controls>>| Json(controls.report())))
        .route("/call", post(calls::answer))
        .route("/record", get(records::one))
        .route("/records", get(records::many))
        .merge(files::routes())
        .layer(middleware::from_fn_with_state(controls.clone(), demand_token));
    let routes =
        watch::routes().nest("/v1", private).layer(middleware::from_fn(demand_local_host)).with_state(controls.clone());
    let control =
        axum::serve(axum::serve::ListenerExt::tap_io(listener, |stream| drop(stream.set_nodelay(true))), routes);
    match page {
        Some(page) => tokio::try_join!(control.into_future(), page.serve(controls)).map(drop),
        None => control.await,
    }
}

async fn demand_token(State(controls): State<Arc<Controls>>, request: Request, next: Next) -> Response {
    let shown =
        request.headers().get(header::AUTHORIZATION).and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
    // Comparing digests keeps the time taken from telling how much of a guess was right.
    let digest = |token: &[u8]| Digest::tagged("gcblock control token", token);
    match shown.is_some_and(|shown| digest(shown) == digest(controls.token.as_bytes())) {
        true => next.run(request).await,
        false => failure(StatusCode::UNAUTHORIZED, "this needs the token in the data directory's control.json"),
    }
}

async fn demand_local_host(request: Request, next: Next) -> Response {
    if watch::hosts::is_loopback(request.headers()) {
        next.run(request).await
    } else {
        failure(
            StatusCode::FORBIDDEN,
            "open this as localhost or 127.0.0.1; other names need `gcblock run --page-listen`",
        )
    }
}
