//! Requests between sidecars, as the sidecar sees them: libp2p in `net`, or a simulator.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use grouping::MemberId;
use tokio::sync::{mpsc, oneshot};

/// The longest request that a member may send, and the longest reply.
pub const MAX_MESSAGE_LEN: usize = 5 << 20;

/// The longest request that anyone else may send.
pub const MAX_OUTSIDER_REQUEST_LEN: usize = 16 << 10;

/// No request is awaited for longer. The longest message takes half of it on 1 Mbit/s that 21 peers share.
pub const MAX_REQUEST_TIME: Duration = Duration::from_secs(1800);

/// Lanes have limits of their own, so fragments never hold up votes and heartbeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Lane {
    Control,
    Bulk,
}

/// A request from a peer that has proven its identity.
#[derive(Debug)]
pub struct Incoming {
    pub from: MemberId,
    /// Where it came from, unless through a relay.
    pub ip: Option<IpAddr>,
    pub bytes: Bytes,
    /// Dropping this fails the request. Until it is used or dropped, the request counts against the peer's limits.
    pub reply: oneshot::Sender<Bytes>,
}

pub type Inbox = mpsc::Receiver<Incoming>;

/// Who is treated how. Anyone not named is an outsider, with small limits that all outsiders also share.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Access {
    /// These always get in, whatever their address and however many outsiders knock.
    pub members: BTreeSet<MemberId>,
    /// Outsiders at these addresses are told so, and their requests are not read.
    pub banned_ips: BTreeSet<IpAddr>,
}

/// Why a request got no reply.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TransportError {
    #[error("it cannot be reached ({0})")]
    Unreachable(String),
    #[error("it did not answer in time")]
    TimedOut,
    #[error("it shares no protocol version with this sidecar; upgrade the older of the two")]
    NoSharedVersion,
    #[error("this sidecar's address is on its group's blacklist")]
    Banned,
}

/// Authenticated, encrypted requests and replies. Addresses are multiaddrs as text, without the peer's own ID.
#[async_trait]
pub trait Transport: Send + Sync + 'static {
    /// Connects if need be, and fails at once if that is refused. Requests beyond a peer's limit wait their turn,
    /// within `timeout`. Dropping the future gives up. `to` is never this sidecar.
    async fn request(&self, to: MemberId, lane: Lane, bytes: Bytes, timeout: Duration)
    -> Result<Bytes, TransportError>;

    /// The time to `to` and back, once connected. The peer can make it look longer, but not shorter.
    async fn round_trip(&self, to: MemberId, timeout: Duration) -> Result<Duration, TransportError> {
        let start = tokio::time::Instant::now();
        self.request(to, Lane::Control, Bytes::new(), timeout).await.map(|_| start.elapsed())
    }

    /// Waits until a member's last connection has closed, and names it. Dropping the future misses none.
    async fn hang_up(&self) -> MemberId {
        std::future::pending().await
    }

    /// How much longer than usual a first request may take, because connecting to `peer` is slow.
    fn dial_allowance(&self, _peer: MemberId) -> Duration {
        Duration::ZERO
    }

    /// A count that moves whenever part of a bulk reply arrives from `peer`, which tells a slow peer from a stuck one.
    /// `None` if the transport cannot tell.
    fn bulk_progress(&self, _peer: MemberId) -> Option<u64> {
        None
    }

    /// The same, for parts of our long requests that `peer` takes.
    fn upload_progress(&self, _peer: MemberId) -> Option<u64> {
        None
    }

    /// Replaces the addresses to dial `peer` at. They come from peers, so any text may turn up.
    fn learn(&self, peer: MemberId, addresses: &[String]);

    fn set_access(&self, access: Access);

    /// Where others can dial this sidecar now: at most 8 addresses, the best first.
    fn addresses(&self) -> Vec<String>;

    /// How this sidecar is reached, in a few words for `status`.
    fn reached(&self) -> String;

    /// Whether members have tried to dial this sidecar, and none got through.
    fn is_behind_nat(&self) -> bool {
        false
    }
}
