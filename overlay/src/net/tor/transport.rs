//! The libp2p transport for all that is not dialled directly. It comes before TCP, which gets only what it passes on.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::{BoxFuture, Ready};
use libp2p::core::transport::{DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p::{Multiaddr, Transport};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

use crate::net::peers::Shared;
use crate::net::routes::Route;
use crate::net::{Duplex, address};

type Stream = Compat<Box<dyn Duplex>>;

pub(in crate::net) struct Proxied {
    shared: Arc<Shared>,
    listener: ListenerId,
    /// Those who have called our onion service.
    callers: mpsc::Receiver<TcpStream>,
}

impl Proxied {
    pub(in crate::net) fn new(shared: Arc<Shared>, callers: mpsc::Receiver<TcpStream>) -> Self {
        Self { shared, listener: ListenerId::next(), callers }
    }
}

impl Transport for Proxied {
    type Output = Stream;
    type Error = io::Error;
    type ListenerUpgrade = Ready<io::Result<Stream>>;
    type Dial = BoxFuture<'static, io::Result<Stream>>;

    fn listen_on(&mut self, _: ListenerId, address: Multiaddr) -> Result<(), TransportError<io::Error>> {
        Err(TransportError::MultiaddrNotSupported(address))
    }

    fn remove_listener(&mut self, _: ListenerId) -> bool {
        false
    }

    fn dial(&mut self, to: Multiaddr, _: DialOpts) -> Result<Self::Dial, TransportError<io::Error>> {
        let proxy = match self.shared.route_to(&to) {
            Ok(Route::Direct) => return Err(TransportError::MultiaddrNotSupported(to)),
            Ok(Route::Through(proxy)) => proxy,
            Err(why) => return Err(TransportError::Other(io::Error::other(why))),
        };
        let not_dialled = || TransportError::Other(io::Error::other(format!("it {}", address::EXPECTED_FORM)));
        let (host, port) = address::host_and_port(&to).ok_or_else(not_dialled)?;
        Ok(async move { Ok(proxy.connect(&host, port).await?.compat()) }.boxed())
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        let Poll::Ready(Some(stream)) = self.callers.poll_recv(cx) else { return Poll::Pending };
        // The socket's addresses are Tor's and our own. Neither says anything of the caller, and identify would send one.
        Poll::Ready(TransportEvent::Incoming {
            listener_id: self.listener,
            upgrade: futures::future::ok((Box::new(stream) as Box<dyn Duplex>).compat()),
            local_addr: Multiaddr::empty(),
            send_back_addr: Multiaddr::empty(),
        })
    }
}
