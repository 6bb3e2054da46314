//! The real [`Discovery`].

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use grouping::MemberId;
use tokio::sync::mpsc;

use super::address::plausible_texts;
use super::driver::Command;
use super::wire::Kind;
use super::{INBOX_LEN, Network, call};
use crate::ports::{Discovery, Errand, Found, Inbox, Scope, Transport as _, TransportError};

#[async_trait]
impl Discovery for Network {
    fn local_id(&self) -> MemberId {
        self.id()
    }

    async fn meet(&self, address: &str) -> Result<MemberId, TransportError> {
        self.introduce(address).await
    }

    fn plausible(&self, addresses: &[String], source: Scope) -> Vec<String> {
        plausible_texts(addresses, source)
    }

    async fn directory(&self, errand: Errand) -> Found {
        self.shared.ask(|done| Command::Directory(errand, done)).await.unwrap_or_default()
    }

    fn finding_inbox(&self) -> Inbox {
        let (requests, inbox) = mpsc::channel(INBOX_LEN);
        self.shared.finding.set(requests).ok();
        inbox
    }

    async fn request_finding(&self, to: MemberId, bytes: &[u8], timeout: Duration) -> Result<Bytes, TransportError> {
        call::within(timeout, call::request(&self.shared, to, Kind::Finding, bytes)).await
    }

    fn hear_of(&self, peer: MemberId, addresses: &[String], source: Scope) {
        let plausible = plausible_texts(addresses, source);
        if !self.shared.is_member(peer) && !plausible.is_empty() {
            self.learn(peer, &plausible);
        }
    }

    fn addresses_of(&self, peer: MemberId) -> Vec<String> {
        self.shared.addresses_of(peer).iter().map(ToString::to_string).collect()
    }

    async fn await_direct(&self, peer: MemberId, patience: Duration) {
        let peer = self.shared.peer(peer);
        let mut links = peer.links.subscribe();
        let settled = links.wait_for(|links| links.is_empty() || links.iter().any(|link| !link.is_relayed));
        tokio::time::timeout(patience, settled).await.ok();
    }

    fn scope_of(&self, peer: MemberId) -> Scope {
        self.shared.peer(peer).best_link().and_then(|link| link.ip).map_or(Scope::Global, Scope::of_ip)
    }
}
