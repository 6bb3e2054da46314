//! The routes that only show how things stand, and so need no token: the page, `/metrics` and `/healthz`.

mod bounded;
pub(super) mod hosts;
mod members;
mod metrics;
mod page;
mod port;
mod route;
mod services;
mod strip;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::SystemTime;

use axum::Router;
use axum::extract::{RawQuery, State};
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use overlay::status::{Health, Status};

use super::Controls;
pub(crate) use port::PagePort;
use route::Route;

/// Even if a peer's text did reach the page as markup, the browser would neither run nor load anything for it.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                              img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(super) fn routes() -> Router<Arc<Controls>> {
    let handler = |name: &'static str| {
        get(async move |State(controls): State<Arc<Controls>>, RawQuery(query): RawQuery| {
            Route::named(name, query.as_deref()).map(|route| answer(route, &controls)).ok_or(StatusCode::NOT_FOUND)
        })
    };
    let names = ["", "page.css", "page.js", "icon.svg", "metrics", "healthz"];
    names.into_iter().fold(Router::new(), |router, name| router.route(&format!("/{name}"), handler(name)))
}

fn answer(route: Route, controls: &Controls) -> Response {
    let typed = |kind: &'static str| [(header::CONTENT_TYPE, kind)];
    let response = match route {
        Route::Page => Html(page::render(&controls.report(), SystemTime::now())).into_response(),
        Route::Style => (typed("text/css; charset=utf-8"), include_str!("page.css")).into_response(),
        Route::Script => (typed("text/javascript; charset=utf-8"), include_str!("page.js")).into_response(),
        Route::Icon => (typed("image/svg+xml"), include_str!("icon.svg")).into_response(),
        Route::Metrics => (typed(metrics::KIND), metrics::render(&controls.report())).into_response(),
        Route::Health => health(&controls.sidecar.status()).into_response(),
    };
    let headers = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, response).into_response()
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
