//! Keeps the onion service up, and notes when Tor or the proxy is not there.

mod control;
mod transport;

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use grouping::SecretKey;
use libp2p::Multiaddr;
use tfr::Digest;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use self::control::{ControlError, Controller};
pub(super) use self::transport::Proxied;
use super::peers::Shared;
use super::{Proxy, ProxyAddress, Routes, TorControl, address};
use crate::ports::Scope;

/// Each service has ports of its own, so this need not be the one that the sidecar listens on.
const ONION_PORT: u16 = 8338;

const CHECK_EVERY: Duration = Duration::from_secs(5);

/// What has been learnt from Tor.
#[derive(Default)]
pub(super) struct TorState {
    /// It stays while Tor is down, since it will be the same again.
    pub(super) onion_address: Option<Multiaddr>,
    pub(super) proxy: Option<Proxy>,
    pub(super) control_trouble: Option<String>,
    pub(super) proxy_trouble: Option<String>,
}

pub(super) struct Tor {
    shared: Arc<Shared>,
    key: [u8; 64],
    callers: mpsc::Sender<TcpStream>,
    /// For a service that the operator has set up in Tor's own configuration.
    listeners: Vec<TcpListener>,
}

impl Tor {
    pub(super) fn new(identity: &SecretKey, shared: Arc<Shared>) -> (Self, Proxied) {
        let (callers, waiting) = mpsc::channel(1);
        let transport = Proxied::new(shared.clone(), waiting);
        (Self { shared, key: onion_key(identity), callers, listeners: Vec::new() }, transport)
    }

    /// Takes calls at `wanted` as coming through Tor. Loopback stands in for an address that the world can dial.
    pub(super) async fn listen(&mut self, mut wanted: SocketAddr) -> std::io::Result<()> {
        if wanted.ip().is_unspecified() || Scope::of_ip(wanted.ip()) == Scope::Global {
            wanted.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        if !self.listeners.iter().any(|listener| listener.local_addr().is_ok_and(|own| own == wanted)) {
            self.listeners.push(TcpListener::bind(wanted).await?);
        }
        Ok(())
    }

    pub(super) async fn run(self) -> Infallible {
        let listening = futures::future::join_all(self.listeners.iter().map(|listener| self.accept(listener, None)));
        tokio::join!(listening, self.keep_service(), self.watch_proxies()).1
    }

    /// Anyone but Tor who could finish a handshake would learn whose machine this is.
    async fn accept(&self, listener: &TcpListener, control: Option<&ProxyAddress>) -> Infallible {
        let may_be_tor =
            |ip| Scope::of_ip(ip) != Scope::Global || matches!(control, Some(ProxyAddress::Tcp(tor)) if tor.ip() == ip);
        loop {
            match listener.accept().await {
                Ok((_, from)) if !may_be_tor(from.ip()) => {}
                Ok((stream, _)) => {
                    stream.set_nodelay(true).ok();
                    self.callers.send(stream).await.ok();
                }
                // Most often there are too many open files, which passes.
                Err(_) => sleep(Duration::from_millis(200)).await,
            }
        }
    }

    async fn keep_service(&self) -> Infallible {
        let mut routes = self.shared.routes.subscribe();
        loop {
            let control = routes.borrow_and_update().control.clone();
            let keep = async {
                let Some(control) = &control else {
                    self.note(|state| &mut state.control_trouble, None);
                    self.shared.tor.lock().onion_address = None;
                    return std::future::pending().await;
                };
                let Err(why) = self.serve(control).await;
                let trouble = format!("Waiting for Tor's control port at {}: {why}.", control.address);
                self.note(|state| &mut state.control_trouble, Some(trouble));
                sleep(CHECK_EVERY).await;
            };
            tokio::select! {
                () = keep => {}
                _ = routes.wait_for(|now| now.control != control) => {}
            }
        }
    }

    async fn serve(&self, control: &TorControl) -> Result<Infallible, ControlError> {
        let mut controller = Controller::log_in(control).await?;
        self.shared.tor.lock().proxy = controller.socks_port().await?.map(|address| Proxy::new(address, true));
        let listener = TcpListener::bind((controller.own_ip, 0)).await?;
        let name = controller.add_onion(&self.key, ONION_PORT, listener.local_addr()?).await?;
        let onion_address = address::parse(&format!("{name}.onion:{ONION_PORT}")).ok_or(ControlError::NotTor)?;
        if self.shared.tor.lock().onion_address.replace(onion_address.clone()).is_none() {
            tracing::info!("This sidecar's onion address is {onion_address}.");
        }
        let watch = async {
            loop {
                let is_cut_off = !controller.has_circuits().await?;
                let trouble = is_cut_off.then(|| "Waiting for Tor: it runs, and has not reached its network.".into());
                self.note(|state| &mut state.control_trouble, trouble);
                sleep(CHECK_EVERY).await;
            }
        };
        tokio::select! {
            never = self.accept(&listener, Some(&control.address)) => match never {},
            ended = watch => ended,
        }
    }

    async fn watch_proxies(&self) -> Infallible {
        loop {
            let routes = self.shared.routes.borrow().clone();
            self.note(|state| &mut state.proxy_trouble, proxy_trouble(&routes).await);
            sleep(CHECK_EVERY).await;
        }
    }

    /// Logs a trouble when it begins or changes, and when it ends.
    fn note(&self, kind: impl FnOnce(&mut TorState) -> &mut Option<String>, trouble: Option<String>) {
        let before = std::mem::replace(kind(&mut self.shared.tor.lock()), trouble.clone());
        match trouble {
            _ if before == trouble => {}
            Some(trouble) => tracing::warn!("{trouble}"),
            None => tracing::info!("The wait for Tor is over."),
        }
    }
}

async fn proxy_trouble(routes: &Routes) -> Option<String> {
    let other = routes.internet_proxy().filter(|&proxy| Some(proxy) != routes.onion.as_ref());
    for Proxy { address, .. } in routes.onion.iter().chain(other) {
        if let Err(why) = timeout(CHECK_EVERY, address.open()).await.unwrap_or_else(|late| Err(late.into())) {
            return Some(format!("Waiting for Tor: the proxy at {address} does not answer ({why})."));
        }
    }
    None
}

/// The key follows from the identity, so the address lasts as that does, with no other secret to keep. Tor gets it in
/// RFC 8032's expanded form, and cannot work back to the identity.
fn onion_key(identity: &SecretKey) -> [u8; 64] {
    let seed = Digest::tagged("gcblock onion service", &identity.seed());
    let mut key = [0; 64];
    key.copy_from_slice(ring::digest::digest(&ring::digest::SHA512, &seed.0).as_ref());
    key[0] &= 0b1111_1000;
    key[31] = key[31] & 0b0011_1111 | 0b0100_0000;
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Members have the address in their cards, so no version may derive another.
    #[test]
    fn the_onion_key_is_pinned() {
        let key = "00c894f60f88e0e2af51edd941bc18cfc95845a2bf169203b481a6b56214d654\
                   8ab6a206080103126c190c7fc6d74250ad12aa009c60e80851de0a3772d6857d";
        assert_eq!(hex::encode(onion_key(&SecretKey::from_seed([1; 32]))), key);
    }
}
