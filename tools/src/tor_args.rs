//! The flags for Tor and other proxies.

use std::path::PathBuf;

use anyhow::{Context as _, ensure};
use bridge_bitcoin::NodeRoutes;
use clap::{Args, ValueEnum};
use overlay::net::{Internet, Proxy, ProxyAddress, Routes, TorControl};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum OnlyNet {
    Onion,
}

#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "Tor (a new data directory does as its node does)")]
pub(crate) struct TorArgs {
    /// Hide this machine's address, and dial everyone through this SOCKS5 proxy, such as 127.0.0.1:9050
    #[arg(long, value_name = "ADDR")]
    proxy: Option<ProxyAddress>,

    /// Make an onion service over this control port of Tor's, such as 127.0.0.1:9051
    #[arg(long, value_name = "ADDR")]
    tor_control: Option<ProxyAddress>,

    /// A file that holds the control port's password [default: the node's `torpassword`, or Tor's cookie]
    #[arg(long, value_name = "FILE")]
    tor_password_file: Option<PathBuf>,

    /// Hide this machine's address, and dial only onion addresses
    #[arg(long, value_name = "NETWORK")]
    onlynet: Option<OnlyNet>,

    /// Ignore the node's use of Tor, and show this machine's address
    #[arg(long)]
    pub(crate) no_tor: bool,
}

impl TorArgs {
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        ensure!(!(self.hide_address() && self.no_tor), "--no-tor does not go with --proxy or --onlynet; drop one");
        Ok(())
    }

    pub(crate) fn hide_address(&self) -> bool {
        self.proxy.is_some() || self.onlynet.is_some()
    }

    pub(crate) fn password(&self) -> anyhow::Result<Option<String>> {
        let Some(path) = &self.tor_password_file else { return Ok(None) };
        let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
        let password = text.trim_start_matches('\u{feff}').lines().next().filter(|line| !line.is_empty());
        password
            .map(|it| Some(it.to_owned()))
            .with_context(|| format!("{} has no password in its first line", path.display()))
    }

    /// The node's routes, but for what the flags say.
    pub(crate) fn applied_to(&self, nodes: NodeRoutes) -> Routes {
        let mut routes = nodes.routes;
        if let Some(address) = &self.proxy {
            let proxy = Proxy::new(address.clone(), true);
            (routes.internet, routes.onion) = (Internet::Through(proxy.clone()), Some(proxy));
        }
        if self.onlynet.is_some() || nodes.is_onion_only {
            routes.internet = Internet::Never;
        }
        routes.control = self.tor_control.clone().map(|address| TorControl::new(address, None)).or(routes.control);
        routes
    }
}
