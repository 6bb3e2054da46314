//! Why a piece of the sidecar's own work was not done.

use std::io;

use bytesize::ByteSize;
use tfr::{Height, MAX_LONG_RECORD_LEN, MAX_RECORD_LEN, RecordKind};

use crate::ports::ChainError;

/// The whole reason, for this member's operator. A peer is told only the [`Refusal`] that it turns into.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum WorkError {
    #[error(transparent)]
    Node(#[from] ChainError),
    #[error("the node does not hold the {kind} at height {height}")]
    NotInNode { kind: RecordKind, height: Height },
    #[error("the node's {kind} at height {height} {flaw}")]
    NodeData { kind: RecordKind, height: Height, flaw: Flaw },
    #[error("the node is not far enough along")]
    NotYet,
    #[error("the draft differs from what this member has or computes")]
    Disagrees,
    #[error("the request is malformed")]
    Malformed,
    #[error("too many drafts are in hand")]
    Busy,
    #[error("the log has no such segment")]
    UnknownSegment,
    #[error("the members online have too few fragments")]
    OutOfReach,
    #[error("no member online has the headers{}", .node.as_ref().map(|it| format!(", and {it}")).unwrap_or_default())]
    NoHeaders { node: Option<ChainError> },
    #[error("the records do not make a segment: {0}")]
    Unfit(String),
    #[error("{0}")]
    NoRoom(String),
    #[error("the disk cannot be written: {0}")]
    Write(String),
    #[error("the stored log cannot be read: {0}")]
    LogRead(String),
    #[error("{0}")]
    NotFromPeers(ChainError),
}

/// What keeps a record that the node has given out of the archive.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("fail a check ({0})")]
    Corrupt(String),
    #[error("take {}, past the limit of {} on a record", mebibytes(*.0), mebibytes(MAX_RECORD_LEN))]
    TooLong(usize),
}

impl Flaw {
    /// For a record that is longer than the group's format level allows.
    pub(crate) fn of_length(len: usize) -> Self {
        if len > MAX_LONG_RECORD_LEN {
            return Self::Corrupt(format!("no valid block has {} of them", mebibytes(len)));
        }
        Self::TooLong(len)
    }
}

fn mebibytes(len: usize) -> bytesize::Display {
    ByteSize(len as u64).display().iec()
}

impl WorkError {
    pub(crate) fn of_write(error: &io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::NoRoom(error.to_string()),
            _ => Self::Write(error.to_string()),
        }
    }
}
