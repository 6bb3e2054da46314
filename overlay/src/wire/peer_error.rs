//! Why a request to a peer failed.

use super::Refusal;
use crate::ports::TransportError;

/// Why a peer did not give what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PeerError {
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("its reply made no sense")]
    BadReply,
}
