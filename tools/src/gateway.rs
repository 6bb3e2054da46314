//! The gateway's flags, and starting it from them.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;

use bridge_bitcoin::wallet::JobOptions;
use bridge_bitcoin::{GatewayOptions, GatewayWatch, Node};
use bytesize::ByteSize;
use overlay::Archive;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Gateway")]
pub(crate) struct GatewayArgs {
    /// Serve Core's JSON-RPC and REST here, pruned blocks included; a bare port means loopback
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    pub rpc_listen: Option<SocketAddr>,

    /// Be an archival Bitcoin peer for local clients here; a bare port means loopback
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    pub p2p_listen: Option<SocketAddr>,

    /// The node's own P2P address [default: from bitcoin.conf]
    #[arg(long, value_name = "ADDR", value_parser = host_and_port)]
    pub bitcoin_p2p: Option<String>,

    /// Make getblockchaininfo report an unpruned node, while every block can be had
    #[arg(long)]
    pub as_archival: bool,

    /// A wallet that restores through the gateway may have the node's block files grow by this much
    #[arg(long, value_name = "SIZE", default_value = "10GiB")]
    pub rescan_disk: ByteSize,
}

fn host_and_port(text: &str) -> Result<String, String> {
    let text = text.trim();
    match text.rsplit_once(':') {
        None if text.parse::<u16>().is_ok() => Ok(format!("{}:{text}", Ipv4Addr::LOCALHOST)),
        Some((host, port)) if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() => Ok(text.into()),
        _ => Err("write it as HOST:PORT, such as 127.0.0.1:8330".to_owned()),
    }
}

pub(crate) fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let addresses = host_and_port(text)?.to_socket_addrs().map_err(|error| error.to_string())?;
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "that name has no address".to_owned())
}

/// The running gateway, which may have no listener at all.
pub(crate) struct Gateway(bridge_bitcoin::Gateway);

pub(crate) async fn start(
    args: &GatewayArgs,
    node: Node,
    archive: Arc<dyn Archive>,
    datadir: &Path,
) -> anyhow::Result<Gateway> {
    if args.as_archival && args.rpc_listen.is_none() {
        tracing::warn!("--as-archival does nothing without --rpc-listen");
    }
    let mut options = GatewayOptions::default();
    (options.rpc_listen, options.p2p_listen) = (args.rpc_listen, args.p2p_listen);
    (options.node_p2p, options.as_archival) = (args.bitcoin_p2p.clone(), args.as_archival);
    options.wallets = Some(JobOptions::new(datadir.to_owned(), args.rescan_disk.as_u64()));
    Ok(Gateway(bridge_bitcoin::Gateway::start(options, node, archive).await?))
}

impl Gateway {
    pub(crate) fn watch(&self) -> GatewayWatch {
        self.0.watch()
    }

    pub(crate) fn rpc_address(&self) -> Option<SocketAddr> {
        self.0.rpc_address()
    }

    pub(crate) fn p2p_address(&self) -> Option<SocketAddr> {
        self.0.p2p_address()
    }

    /// Pends for ever while all is well.
    pub(crate) async fn failed(&mut self) -> anyhow::Error {
        anyhow::Error::new(self.0.failed().await).context("the gateway stopped")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_people_write_them() {
        for text in ["8330", " 127.0.0.1:8330 ", "localhost:8330"] {
            assert_eq!(listen_address(text), Ok(SocketAddr::from(([127, 0, 0, 1], 8330))), "{text}");
        }
        for text in ["127.0.0.1", "http://127.0.0.1:8330", ":8330", "127.0.0.1:99999"] {
            assert!(listen_address(text).unwrap_err().contains("HOST:PORT"), "{text}");
        }
    }
}
