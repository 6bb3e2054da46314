//! The routes that only show how things stand, and so need no token: the page, `/metrics` and `/healthz`.

mod metrics;
mod page;
mod strip;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::SystemTime;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::middleware::map_response;
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use overlay::status::{Health, Status};

use super::Controls;

/// Even if a peer's text did reach the page as markup, the browser would neither run nor load anything for it.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                              img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(super) fn routes() -> Router<Arc<Controls>> {
    type Shared = State<Arc<Controls>>;
    let typed = |kind: &'static str| [(header::CONTENT_TYPE, kind)];
    let asset = |kind, text: &'static str| get(async move || (typed(kind), text));
    Router::new()
        .route("/", get(async |State(it): Shared| Html(page::render(&it.report(), SystemTime::now()))))
        .route("/page.css", asset("text/css; charset=utf-8", include_str!("page.css")))
        .route("/page.js", asset("text/javascript; charset=utf-8", include_str!("page.js")))
        .route("/icon.svg", asset("image/svg+xml", include_str!("icon.svg")))
        .route("/metrics", get(async move |State(it): Shared| (typed(metrics::KIND), metrics::render(&it.report()))))
        .route("/healthz", get(async |State(it): Shared| health(&it.sidecar.status())))
        .layer(map_response(async |response: Response| {
            let headers = [
                (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
                (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
                (header::CACHE_CONTROL, "no-store"),
            ];
            (headers, response).into_response()
        }))
}

/// 503 for whatever needs an operator: history in danger, or archiving at a standstill. A hole may last for
/// good, and would then hide every outage, so it is left to the alerts.
fn health(status: &Status) -> (StatusCode, String) {
    let is_in_danger = !matches!(status.health, Health::Empty | Health::Safe | Health::Reduced | Health::Incomplete);
    let standstills = [
        (status.group.as_ref().is_some_and(|group| group.stalled), "The group is stalled.\n"),
        (!status.node.online, "The node does not answer.\n"),
    ];
    let standstills: String = standstills.into_iter().filter_map(|(holds, text)| holds.then_some(text)).collect();
    let code = if is_in_danger || !standstills.is_empty() { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
    (code, format!("{}\n{standstills}", status.summary))
}
