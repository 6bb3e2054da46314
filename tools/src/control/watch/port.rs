//! The port of `--page-listen`. It has the read-only routes under any path, and never the control API.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse as _;
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::sync::Mutex;

use super::bounded::BoundedListener;
use super::{Route, answer, hosts};
use crate::control::{Controls, failure};

const UNKNOWN_HOST: &str = "open this by its IP address, or give this host name to `gcblock run --page-host`";

pub(crate) struct PagePort {
    pub(crate) listener: TcpListener,
    pub(crate) address: SocketAddr,
    /// In lower case.
    pub(crate) host_names: Vec<String>,
}

impl PagePort {
    pub(crate) async fn serve(self, controls: Arc<Controls>) -> io::Result<()> {
        let (host_names, turn) = (Arc::new(self.host_names), Arc::new(Mutex::new(())));
        let respond = async move |request: Request| {
            let uri = request.uri().clone();
            let response = if !hosts::is_address_or_among(request.headers(), &host_names) {
                failure(StatusCode::FORBIDDEN, UNKNOWN_HOST)
            } else if let Some(route) = Route::under_any_prefix(uri.path(), uri.query()) {
                // However many ask, they take one thread from the sidecar.
                let _turn = turn.lock().await;
                answer(route, &controls)
            } else {
                failure(StatusCode::NOT_FOUND, "this port has only the page, /metrics and /healthz")
            };
            ([(header::CONNECTION, "close")], response).into_response()
        };
        axum::serve(BoundedListener::new(self.listener), Router::new().fallback_service(get(respond))).await
    }
}
