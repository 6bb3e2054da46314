//! The doctor's check of whether a sidecar that is yet to start would hide what its node hides.

use std::path::Path;

use bridge_bitcoin::Node;
use overlay::net::{Internet, Routes};

use super::finding::{Check, Finding};
use crate::routing::Routing;
use crate::tor_args::TorArgs;

const TOR: Check = Check("tor");

/// The routes that `run` would take, and what there is to say of them.
pub(super) async fn before_starting(args: &TorArgs, node: &Node, datadir: &Path) -> (Routes, Option<Finding>) {
    let routing = match Routing::choose(args, node, datadir).await {
        Ok(routing) => routing,
        // The later checks would dial, and it is not known that they may.
        Err(error) => return (Routes::nowhere(), Some(TOR.problem(format!("{error:#}")))),
    };
    routing.ask_node().await;
    let routes = routing.routes();
    let warning = routing.warning(None).filter(|_| !routes.is_held);
    let finding = warning.map(|text| TOR.advice(text)).or_else(|| describe(&routes));
    (routes, finding)
}

fn describe(routes: &Routes) -> Option<Finding> {
    let proxy = routes.onion.as_ref().map_or("Tor".into(), |proxy| format!("the proxy {}", proxy.address));
    let dials = match &routes.internet {
        Internet::Through(proxy) => format!("hide its address, and dial only through the proxy {}", proxy.address),
        Internet::Never => format!("hide its address, and dial only onion addresses, through {proxy}"),
        _ if routes.onion.is_none() && routes.control.is_none() => return None,
        _ => format!("show its address, and dial onion addresses through {proxy}"),
    };
    Some(match &routes.control {
        Some(control) => TOR.ok(format!("the sidecar will {dials}; it makes an onion service at {}", control.address)),
        None if !routes.hides_address() => TOR.ok(format!("the sidecar will {dials}")),
        None => TOR
            .advice(format!("the sidecar will {dials}; it knows no control port to make an onion service at"))
            .fix("give --tor-control, or name a service of Tor's own with --external-address"),
    })
}
