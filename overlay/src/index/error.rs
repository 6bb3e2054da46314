//! Why an index was not read, or got no further.

use std::io;

use tfr::index::BadRun;
use tfr::{Height, Heights};

use crate::ports::{ChainError, ReadError};

#[derive(Debug, thiserror::Error)]
pub(crate) enum IndexError {
    /// The run is of no more use, and must be made again.
    #[error("{0}")]
    Damaged(String),
    #[error("the data directory's `index` folder cannot be used: {0}")]
    Disk(#[from] io::Error),
    #[error("the disk that holds the data directory is nearly full; free some of it")]
    NoRoom,
    #[error(transparent)]
    Node(#[from] ChainError),
    #[error(transparent)]
    Archive(#[from] ReadError),
    #[error("the node's chain is changing")]
    ChainMoved,
    #[error("block {0} is not in the node")]
    NotInNode(Height),
    #[error("{0}")]
    NotFromPeers(ChainError),
    #[error("{0}; check the node's disk")]
    BadBlock(String),
    #[error("the archive has another block than the node at height {0}")]
    OtherBranch(Height),
    #[error("the members that have the run of blocks {0} did not give it")]
    NotCopied(Heights),
    #[error("blocks {0} are neither in the node nor archived, and neither enough members nor a Bitcoin peer has them")]
    NoSource(Heights),
    #[error(
        "too few members have the filters of blocks {0}, and they cannot be made, since neither this node nor two \
         members' have confirmed what those blocks spend; a wallet's rescan reads them whole"
    )]
    NoFilterSource(Heights),
}

impl From<BadRun> for IndexError {
    fn from(error: BadRun) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl IndexError {
    /// A node that is down has its own warning, and a chain that moves needs none.
    pub(crate) fn needs_a_warning(&self) -> bool {
        !matches!(self, Self::ChainMoved | Self::Node(ChainError::Unavailable(_)))
    }

    /// A want of memory or of file descriptors passes, and is no reason to give a run up.
    pub(super) fn of_read(error: io::Error) -> Self {
        let is_lost = matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof)
            || error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error());
        if is_lost { Self::Damaged(format!("its file cannot be read: {error}")) } else { Self::Disk(error) }
    }
}
