//! Why a command on a file failed.

use std::io;

use grouping::MemberId;
use grouping::files::FileObjection;

use crate::context::CommandError;
use crate::wire::PeerError;

/// Why a file was not put, got or changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    #[error(transparent)]
    Command(#[from] CommandError),
    #[error(transparent)]
    Objection(#[from] FileObjection),
    #[error("several files have an ID that starts so; give more digits")]
    Ambiguous,
    #[error("nothing was stored: {0}")]
    Input(io::Error),
    #[error("nothing was stored: the file is not the {0} bytes long that it was at the start")]
    Changed(u64),
    #[error("nothing was stored: member {member:.8} did not take a fragment ({source}), and no other can; try again")]
    NotTaken { member: MemberId, source: PeerError },
    #[error(
        "no member has passed the file's key to this one yet; try again when its owner or another reader is online"
    )]
    NoKey,
    #[error(
        "the file does not decrypt with the key that this member was given; its owner can run `gcblock file rules`"
    )]
    WrongKey,
    #[error("this member is reading the file already, and its reads are counted; wait for that read to end")]
    BeingRead,
    #[error("too few holders gave their fragments of stripe {0}; see `gcblock file show`, and try again")]
    Unavailable(u32),
}
