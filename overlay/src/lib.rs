//! The running sidecar: network, store, sealing, reading, repair and pruning. It knows nothing of Bitcoin.

pub mod finding;
pub mod net;
pub mod status;
pub mod wire;

mod agreement;
mod answer;
mod archive;
mod base;
mod care;
mod chain;
mod commands;
mod damaged_log;
mod files;
mod host;
mod node;
mod peers;
mod prune;
mod read;
mod seal;
mod session;
mod settings;
mod sidecar;
mod signal;
mod store;
mod ticket;
mod timing;
mod transport;
mod work_error;

pub use archive::{Archive, ReadError};
pub use base::PeerError;
pub use chain::{Backfill, Chain, ChainError, HEADER_LEN, Header, Link, NodeInfo, PruneMode};
pub use commands::{CommandError, Damage, ReshapeCost, Verification};
pub use files::{FileError, FileHealth, FileInfo, FileList, NewFile};
pub use host::{Host, SystemHost};
pub use read::Restored;
pub use settings::Settings;
pub use sidecar::{Fatal, Parts, Sidecar};
pub use store::{
    Change, DataDir, DataDirError, Disk, IdentityError, Visitor, free_bytes, identity_text, import_identity,
    read_identity, read_identity_file,
};
pub use ticket::{Ticket, TicketError};
pub use transport::{
    Access, Inbox, Incoming, Lane, MAX_MESSAGE_LEN, MAX_OUTSIDER_REQUEST_LEN, MAX_REQUEST_TIME, Transport,
    TransportError,
};
