//! Meeting strangers, and the directory of open groups: Kademlia in `net`, or a simulator's.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use grouping::MemberId;
use serde::{Deserialize, Serialize};

use super::transport::{Inbox, Transport, TransportError};

/// Kademlia keeps 20 providers under a key, so listings are spread over this many keys.
pub(crate) const SHELVES: u8 = 16;
/// The most sidecars that one errand reports.
pub(crate) const MAX_FOUND: usize = 64;

/// Sidecars, and their addresses.
pub type Found = BTreeMap<MemberId, Vec<String>>;

/// From how far away an address can be dialled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Scope {
    Machine,
    Private,
    Global,
}

/// Something to do in the directory.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Errand {
    /// Answer others' queries, and so become known to them.
    Serve,
    /// Stop answering, and forget everyone.
    Withdraw,
    /// Take a trusted peer, this far away, as a way in. Hearsay may lead as near as it is.
    Enter(MemberId, Scope),
    /// List this sidecar, or renew its listing.
    List,
    Unlist,
    /// Who is listed on one shelf?
    Listed(u8),
    /// A sample of the routing table.
    Neighbours,
}

/// What finding a group needs of the network, beyond requests between members.
#[async_trait]
pub trait Discovery: Transport {
    fn local_id(&self) -> MemberId;

    /// Connects to whichever sidecar listens at `address`, and remembers it there.
    async fn meet(&self, address: &str) -> Result<MemberId, TransportError>;

    /// Finds nothing once the network has stopped.
    async fn directory(&self, errand: Errand) -> Found;

    /// The requests about finding a group. They go to the first caller; any other gets a closed inbox.
    fn finding_inbox(&self) -> Inbox;

    async fn request_finding(&self, to: MemberId, bytes: &[u8], timeout: Duration) -> Result<Bytes, TransportError>;

    /// Those of `addresses` that are worth dialling on the word of someone at `source`.
    fn plausible(&self, addresses: &[String], source: Scope) -> Vec<String>;

    /// Learns addresses on the word of a third party at `source`. A member's own addresses stay as they are.
    fn hear_of(&self, peer: MemberId, addresses: &[String], source: Scope);

    /// Where `peer` would be dialled.
    fn addresses_of(&self, peer: MemberId) -> Vec<String>;

    /// Gives a relayed connection to `peer` this long to be replaced by a direct one.
    async fn await_direct(&self, peer: MemberId, patience: Duration);

    /// How far away a connected peer is. One that is relayed or gone counts as anywhere.
    fn scope_of(&self, peer: MemberId) -> Scope;
}
