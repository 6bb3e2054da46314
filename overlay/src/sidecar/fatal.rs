//! Why a sidecar stops by itself.

use std::panic::{RefUnwindSafe, UnwindSafe};

use tokio::task::JoinError;

/// Why a sidecar cannot go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Fatal {
    /// It does not occur: the sidecar runs beside such a node.
    #[error(
        "the node prunes by itself, so it would delete blocks before they are archived; set prune=1 in bitcoin.conf \
         and restart it"
    )]
    AutomaticPruning,
    #[error("a worker failed: {0}")]
    Worker(String),
    #[error("the network has stopped")]
    NetworkStopped,
    #[error("{0}")]
    Store(String),
}

// Programs may rely on this, and a variant that held an `io::Error` would take it away unnoticed.
const _: () = {
    const fn is_unwind_safe<T: UnwindSafe + RefUnwindSafe>() {}
    is_unwind_safe::<Fatal>();
};

impl Fatal {
    pub(crate) fn of_worker(outcome: Result<(), JoinError>) -> Self {
        Self::Worker(outcome.err().map_or_else(|| "it stopped".to_owned(), |error| error.to_string()))
    }
}
