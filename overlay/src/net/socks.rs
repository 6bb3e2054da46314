//! Dialling through a SOCKS5 proxy, such as Tor's.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::{fmt, io};

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_socks::TargetAddr;
use tokio_socks::tcp::Socks5Stream;

/// SOCKS5 gives a name's length one byte.
const MAX_HOST_LEN: usize = 255;

/// A connection, however it was made.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Duplex for S {}

/// Where a proxy listens.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ProxyAddress {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("write it as IP:PORT, such as 127.0.0.1:9050, or as unix:PATH")]
#[non_exhaustive]
pub struct NotAProxy;

impl ProxyAddress {
    /// Whether it means another proxy on each machine.
    pub fn is_local(&self) -> bool {
        match self {
            Self::Tcp(address) => address.ip().to_canonical().is_loopback(),
            Self::Unix(_) => true,
        }
    }

    /// A connection to it, and the address that our end has unless it is a Unix socket.
    pub(super) async fn open(&self) -> io::Result<(Box<dyn Duplex>, Option<IpAddr>)> {
        match self {
            Self::Tcp(address) => {
                let socket = TcpStream::connect(address).await?;
                socket.set_nodelay(true)?;
                let own = socket.local_addr()?.ip();
                Ok((Box::new(socket), Some(own)))
            }
            Self::Unix(path) => Ok((Box::new(UnixStream::connect(path).await?), None)),
        }
    }
}

/// As Bitcoin Core reports it.
impl FromStr for ProxyAddress {
    type Err = NotAProxy;

    fn from_str(text: &str) -> Result<Self, NotAProxy> {
        match text.strip_prefix("unix:") {
            Some("") => Err(NotAProxy),
            Some(path) => Ok(Self::Unix(path.into())),
            None => text.parse().map(Self::Tcp).map_err(|_| NotAProxy),
        }
    }
}

impl fmt::Display for ProxyAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Proxy {
    pub address: ProxyAddress,
    /// Each connection logs in under a new name, so that Tor gives it a circuit of its own.
    pub isolates: bool,
}

impl Proxy {
    pub fn new(address: ProxyAddress, isolates: bool) -> Self {
        Self { address, isolates }
    }

    /// Nothing is looked up here: the proxy gets `host` as it is. The caller limits the time.
    pub async fn connect(&self, host: &str, port: u16) -> io::Result<Box<dyn Duplex>> {
        if host.len() > MAX_HOST_LEN {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "the host's name is too long"));
        }
        let absent = |error: io::Error| io::Error::new(error.kind(), format!("the proxy {}: {error}", self.address));
        let (socket, _) = self.address.open().await.map_err(absent)?;
        // An IP address goes as a name too, since Tor's SafeSocks refuses any other form.
        let target = TargetAddr::Domain(host.into(), port);
        let stream = if self.isolates {
            let login = format!("{:032x}", rand::random::<u128>());
            Socks5Stream::connect_with_password_and_socket(socket, target, &login, &login).await
        } else {
            Socks5Stream::connect_with_socket(socket, target).await
        };
        let refused = |error| io::Error::other(format!("the proxy {} made no connection: {error}", self.address));
        Ok(stream.map_err(refused)?.into_inner())
    }
}
