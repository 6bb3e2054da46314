//! The traits through which a sidecar reaches the world, and is reached: real ones, or a simulator's.

mod archive;
mod bounded;
mod chain;
mod discovery;
mod disk;
mod host;
mod index;
mod kinds;
mod transport;

pub use archive::{Archive, ReadError};
pub use bounded::{Bounded, USUAL_RECORD_LEN};
pub use chain::{Backfill, Chain, ChainError, HEADER_LEN, Header, Link, NodeInfo, PruneMode};
pub use discovery::{Discovery, Errand, Found, Scope};
pub(crate) use discovery::{MAX_FOUND, SHELVES};
pub use disk::{Change, Disk, Visitor};
pub use host::{Host, SystemHost};
pub use index::{BlockKeys, Candidate, Candidates, FilterPart, Lookup, LookupScope, NodeFilter};
pub(crate) use kinds::{KindRules, Position};
pub use transport::{
    Access, Inbox, Incoming, Lane, MAX_MESSAGE_LEN, MAX_OUTSIDER_REQUEST_LEN, MAX_REQUEST_TIME, Transport,
    TransportError,
};
