//! The flags for the Bitcoin peers that supply what neither the node nor a group has.

use std::num::NonZeroU64;

use bridge_bitcoin::{PeerAddress, PeerOptions};
use clap::Args;

use crate::net_args::link_rate;

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Bitcoin peers")]
pub(crate) struct PeerArgs {
    /// An archival node to fetch old blocks from; may be repeated [default: the node's own archival peers]
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    bitcoin_peer: Vec<PeerAddress>,

    /// Never fetch blocks from Bitcoin peers
    #[arg(long)]
    no_bitcoin_peers: bool,

    /// Fetch at most this much each second from them all, such as 20Mbit or 2MB [default: no limit]
    #[arg(long, value_name = "RATE", value_parser = link_rate)]
    bitcoin_peer_rate: Option<NonZeroU64>,
}

impl PeerArgs {
    pub(crate) fn options(&self) -> PeerOptions {
        let mut options = PeerOptions::default();
        (options.is_off, options.rate) = (self.no_bitcoin_peers, self.bitcoin_peer_rate);
        options.named.clone_from(&self.bitcoin_peer);
        options
    }
}
