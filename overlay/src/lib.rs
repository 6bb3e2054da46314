//! The running sidecar: network, store, sealing, reading, repair and pruning.
//!
//! Each module is a layer, and imports only those below it. `tests/layers.rs` lists them in order, and holds
//! the code to that.

pub mod finding;
pub mod net;
pub mod wire;

mod api;
mod consensus;
mod context;
mod files;
mod foundation;
mod governance;
mod index;
mod indexing;
mod maintenance;
mod node;
mod peers;
mod ports;
mod prune;
mod read;
mod runtime;
mod seal;
mod segments;
mod session;
mod sidecar;
mod store;
mod view;

pub use api::{Damage, ReshapeCost, Verification, status};
pub use context::{CommandError, Parts};
pub use files::{FileError, FileHealth, FileInfo, FileList, NewFile};
pub use ports::{
    Access, Archive, Backfill, BlockKeys, Bounded, Candidate, Candidates, Chain, ChainError, Change, Disk, FilterPart,
    HEADER_LEN, Header, Host, Inbox, Incoming, Lane, Link, Lookup, LookupScope, MAX_MESSAGE_LEN,
    MAX_OUTSIDER_REQUEST_LEN, MAX_REQUEST_TIME, NodeFilter, NodeInfo, PruneMode, ReadError, SystemHost, Transport,
    TransportError, USUAL_RECORD_LEN, Visitor,
};
pub use read::Restored;
pub use runtime::Settings;
pub use sidecar::{Fatal, Sidecar};
pub use store::{
    DataDir, DataDirError, IdentityError, free_bytes, identity_text, import_identity, read_identity,
    read_identity_file, salvage,
};
pub use wire::peer_error::PeerError;
pub use wire::ticket::{Ticket, TicketError};
