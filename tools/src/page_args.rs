//! The flags that show the status page beyond loopback, and opening its port.

use std::net::SocketAddr;

use anyhow::Context as _;
use clap::Args;
use tokio::net::TcpListener;

use crate::control::PagePort;
use crate::gateway::listen_address;

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Status page")]
pub(crate) struct PageArgs {
    /// Also serve the read-only page, /metrics and /healthz here, with no login; a bare port means loopback
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    page_listen: Option<SocketAddr>,

    /// A host name by which that page is opened; may be repeated [default: only localhost and IP addresses]
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = host_name)]
    page_host: Vec<String>,
}

/// A port is dropped: a proxy or a container changes it, and it is the name that gives a rebinding away.
fn host_name(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let name = text.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(text, |(name, _)| name);
    let name = name.strip_suffix('.').unwrap_or(name);
    let is_label =
        |label: &str| !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if name.split('.').all(is_label) {
        Ok(name.to_ascii_lowercase())
    } else {
        Err("give a bare ASCII name, such as node.local, with no http://, path or *; an IP address needs no entry")
    }
}

impl PageArgs {
    pub(crate) async fn listen(&self) -> anyhow::Result<Option<PagePort>> {
        let Some(address) = self.page_listen else {
            if !self.page_host.is_empty() {
                tracing::warn!("--page-host does nothing without --page-listen");
            }
            return Ok(None);
        };
        let listener = TcpListener::bind(address).await;
        let listener =
            listener.with_context(|| format!("cannot listen on {address}; choose another with --page-listen"))?;
        let address = listener.local_addr()?;
        tracing::info!("The read-only page is at http://{address}/ too. Whoever reaches it there needs no login.");
        Ok(Some(PagePort { listener, address, host_names: self.page_host.clone() }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_name_is_read_as_people_write_it() {
        for text in ["my_node.local", " My_Node.LOCAL. ", "my_node.local:8443"] {
            assert_eq!(host_name(text).as_deref(), Ok("my_node.local"), "{text}");
        }
        for text in ["", "*", "*.local", "https://node.local", "node.local/gcblock", "node..local", "nœud.local"] {
            assert!(host_name(text).is_err(), "{text}");
        }
    }
}
