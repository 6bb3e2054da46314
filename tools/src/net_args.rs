//! The flags that say how a sidecar takes part in the network.

use std::num::NonZeroU64;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use overlay::finding::FinderOptions;
use overlay::net::NetConfig;

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Network")]
pub(crate) struct NetArgs {
    /// Where to listen for other sidecars; may be repeated
    #[arg(long, value_name = "MULTIADDR", value_delimiter = ',', default_value = "/ip4/0.0.0.0/tcp/8338")]
    listen: Vec<String>,

    /// An address at which others reach this sidecar, such as a forwarded port or a host name; may be repeated
    #[arg(long, value_name = "MULTIADDR", value_delimiter = ',')]
    external_address: Vec<String>,

    /// Ask the home router, over UPnP, to forward the listening port
    #[arg(long)]
    port_mapping: bool,

    /// Do not carry traffic for members behind NAT
    #[arg(long)]
    no_relay: bool,

    /// Stay on a relay instead of trying for a direct connection through NAT
    #[arg(long)]
    no_hole_punching: bool,

    /// Send at most this much each second, such as 4Mbit or 500kB; heartbeats and votes go first [default: no limit]
    #[arg(long, value_name = "RATE", value_parser = link_rate)]
    max_upload: Option<NonZeroU64>,

    /// For tests: hold back everything received for this long
    #[arg(long, hide = true, value_name = "DURATION", value_parser = humantime::parse_duration)]
    test_delay: Option<Duration>,

    /// For tests: peers with the same region are not delayed
    #[arg(long, hide = true, value_name = "NAME")]
    test_region: Option<String>,

    /// For tests: send at most this much each second
    #[arg(long, hide = true, value_name = "SIZE")]
    test_uplink: Option<ByteSize>,
}

/// Bytes a second. Below this, a group's own messages would leave nothing for fragments.
const LEAST_RATE: u64 = 25_000;

/// Bytes a second, from a size or from bits as providers state them.
pub(crate) fn link_rate(text: &str) -> Result<NonZeroU64, &'static str> {
    let text = text.trim().to_lowercase();
    let text = text.strip_suffix("/s").unwrap_or(&text);
    let bits = text.strip_suffix("bit").or_else(|| text.strip_suffix("bps"));
    let count = bits.unwrap_or(text).parse::<ByteSize>().map_err(|_| "write a rate such as 4Mbit or 500kB")?.as_u64();
    let bytes = if bits.is_some() { count / 8 } else { count };
    NonZeroU64::new(bytes).filter(|_| bytes >= LEAST_RATE).ok_or("it must be at least 200kbit, which is 25kB")
}

impl NetArgs {
    pub(crate) fn config(&self) -> NetConfig {
        let mut config = NetConfig::new(self.listen.clone());
        config.external.clone_from(&self.external_address);
        config.port_mapping = self.port_mapping;
        config.relay = !self.no_relay;
        config.hole_punching = !self.no_hole_punching;
        config.max_upload = self.max_upload;
        config.shaping.delay = self.test_delay.unwrap_or_default();
        config.shaping.region.clone_from(&self.test_region);
        config.shaping.uplink = self.test_uplink.and_then(|size| NonZeroU64::new(size.as_u64()));
        config
    }
}

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Directory of open groups (a member of one is always in it)")]
pub(crate) struct DirectoryArgs {
    /// Be in the directory without an open group: answer newcomers, and measure round trips for crawls
    #[arg(long)]
    public: bool,

    /// Enter the directory through this sidecar; implies --public, and may be repeated
    #[arg(long, value_name = "MULTIADDR", value_delimiter = ',')]
    via: Vec<String>,
}

impl DirectoryArgs {
    pub(crate) fn options(&self) -> FinderOptions {
        let mut options = FinderOptions::default();
        (options.public, options.via) = (self.public, self.via.clone());
        options
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_in_bytes_unless_it_says_bits() {
        for text in ["4Mbit", "4 Mbit/s", "4mbps", "500kB", "0.5MB/s", "500000"] {
            assert_eq!(link_rate(text).map(NonZeroU64::get), Ok(500_000), "{text}");
        }
        assert!(["", "fast", "0", "4", "100kbit", "-1MB"].into_iter().all(|text| link_rate(text).is_err()));
    }
}
