//! The defence against DNS rebinding. A web page can point its own name at our address, but that name still shows in
//! the `Host` header.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, header};

/// Without its port, and an IPv6 address without its brackets.
fn host(headers: &HeaderMap) -> Option<String> {
    let authority: Authority = headers.get(header::HOST)?.to_str().ok()?.parse().ok()?;
    Some(authority.host().trim_matches(['[', ']']).to_ascii_lowercase())
}

pub(crate) fn is_loopback(headers: &HeaderMap) -> bool {
    host(headers).is_some_and(|host| host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback()))
}

/// An IP address cannot be rebound. A request with no host, as from some health checks, is not a browser's.
pub(super) fn is_address_or_among(headers: &HeaderMap, names: &[String]) -> bool {
    let is_known = |host: String| {
        let name = host.strip_suffix('.').unwrap_or(&host);
        host == "localhost" || host.parse::<IpAddr>().is_ok() || names.iter().any(|known| known == name)
    };
    !headers.contains_key(header::HOST) || host(headers).is_some_and(is_known)
}
