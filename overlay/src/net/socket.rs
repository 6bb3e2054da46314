//! Builds connections: TCP, a proxy or a relay's circuit, then Noise, then a meter, then Yamux.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::Boxed;
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade, UpgradeInfo, Version};
use libp2p::identity::Keypair;
use libp2p::{PeerId, Transport as _, noise, relay, tcp, yamux};

use super::address;
use super::peers::{Peer, Shared};
use super::shaping::{Delay, Pace};
use super::tor::Proxied;

/// From the first packet to a usable connection.
pub(super) const CONNECT_TIME: Duration = Duration::from_secs(15);

/// The same through Tor, which may have to fetch a service's descriptor and build three circuits.
pub(super) const CIRCUIT_TIME: Duration = Duration::from_secs(90);

/// Room for every request in both directions, and for a relay's circuits. One more ends the connection.
const MAX_STREAMS: usize = 192;

type Connector = Boxed<(PeerId, StreamMuxerBox)>;

pub(super) fn transport(
    key: &Keypair,
    circuits: relay::client::Transport,
    proxied: Proxied,
    shared: Arc<Shared>,
) -> Connector {
    // A relay's second leg may go through Tor even if its first does not.
    let relay_time = if shared.hides_address() { CIRCUIT_TIME } else { 2 * CONNECT_TIME };
    let direct = tcp::tokio::Transport::new(tcp::Config::new());
    secured(circuits.boxed(), key, shared.clone(), relay_time)
        .or_transport(secured(proxied.boxed(), key, shared.clone(), CIRCUIT_TIME))
        .map(|either, _| either.into_inner())
        .or_transport(secured(direct.boxed(), key, shared, CONNECT_TIME))
        .map(|either, _| either.into_inner())
        .boxed()
}

fn secured<S>(plain: Boxed<S>, key: &Keypair, shared: Arc<Shared>, time: Duration) -> Connector
where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    plain
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(key).expect("an Ed25519 key can always sign"))
        .multiplex_ext(move |peer, _| MeteredYamux { shared, peer: *peer })
        .timeout(time)
        .boxed()
}

/// Yamux, on a socket that knows whose it is.
#[derive(Clone)]
struct MeteredYamux {
    shared: Arc<Shared>,
    peer: PeerId,
}

type Upgraded<S> = std::future::Ready<io::Result<yamux::Muxer<Socket<S>>>>;

impl MeteredYamux {
    fn upgrade<S>(
        self,
        inner: S,
        start: impl FnOnce(yamux::Config, Socket<S>) -> io::Result<yamux::Muxer<Socket<S>>>,
    ) -> Upgraded<S> {
        let mut config = yamux::Config::default();
        config.set_max_num_streams(MAX_STREAMS);
        let peer = address::member_id(self.peer).ok_or_else(|| io::Error::other("its key is not Ed25519"));
        std::future::ready(peer.and_then(|id| {
            let peer = self.shared.peer(id);
            start(config, Socket { inner, peer, shared: self.shared, delay: Delay::default(), pace: Pace::default() })
        }))
    }
}

impl UpgradeInfo for MeteredYamux {
    type Info = &'static str;
    type InfoIter = std::iter::Once<&'static str>;

    fn protocol_info(&self) -> Self::InfoIter {
        yamux::Config::default().protocol_info()
    }
}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> InboundConnectionUpgrade<S> for MeteredYamux {
    type Output = yamux::Muxer<Socket<S>>;
    type Error = io::Error;
    type Future = Upgraded<S>;

    fn upgrade_inbound(self, socket: S, info: Self::Info) -> Self::Future {
        self.upgrade(socket, |config, socket| config.upgrade_inbound(socket, info).into_inner())
    }
}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> OutboundConnectionUpgrade<S> for MeteredYamux {
    type Output = yamux::Muxer<Socket<S>>;
    type Error = io::Error;
    type Future = Upgraded<S>;

    fn upgrade_outbound(self, socket: S, info: Self::Info) -> Self::Future {
        self.upgrade(socket, |config, socket| config.upgrade_outbound(socket, info).into_inner())
    }
}

/// Counts traffic, notes signs of life, and cuts off an outsider that sends more than we read.
struct Socket<S> {
    inner: S,
    peer: Arc<Peer>,
    shared: Arc<Shared>,
    delay: Delay,
    pace: Pace,
}

impl<S: AsyncRead + Unpin> AsyncRead for Socket<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let Self { inner, peer, shared, delay, .. } = self.get_mut();
        let len = ready!(if shared.shaping.delay.is_zero() {
            Pin::new(inner).poll_read(cx, buffer)
        } else {
            let time = if peer.is_near.load(Relaxed) { Duration::ZERO } else { shared.shaping.delay };
            delay.poll_read(inner, time, cx, buffer)
        })?;
        shared.traffic.received.fetch_add(len as u64, Relaxed);
        *peer.silent_since.lock() = None;
        if !shared.is_member(peer.id) && !peer.tolerates(len) {
            return Poll::Ready(Err(io::Error::other("an outsider sent more than was asked of it")));
        }
        Poll::Ready(Ok(len))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Self { inner, shared, pace, .. } = self.get_mut();
        ready!(pace.poll_turn(cx));
        let len = ready!(Pin::new(inner).poll_write(cx, bytes))?;
        shared.traffic.sent.fetch_add(len as u64, Relaxed);
        if let Some(instant) = shared.cap.as_ref().and_then(|cap| cap.note_sent(len)) {
            pace.wait_until(instant);
        }
        if let Some(rate) = shared.shaping.uplink {
            pace.charge(&mut shared.uplink_free.lock(), len, rate);
        }
        Poll::Ready(Ok(len))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().inner).poll_flush(cx)
    }

    fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().inner).poll_close(cx)
    }
}
