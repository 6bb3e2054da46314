//! What a peer is told of a failure here.

use super::Refusal;
use crate::ports::ChainError;
use crate::runtime::WorkError;

/// The node's and the disk's own words may name paths and addresses, so they stay here.
impl From<WorkError> for Refusal {
    fn from(error: WorkError) -> Self {
        let because = |text: &str| Self::Because(text.to_owned());
        match error {
            WorkError::Node(ChainError::Unavailable(_)) => because("its node does not answer"),
            WorkError::Node(ChainError::Unauthorized(_)) => because("its node turns down its credentials"),
            WorkError::Node(ChainError::Failed(_)) => because("its node answers with an error"),
            WorkError::NotInNode { kind, height } => {
                Self::Because(format!("its node does not hold the {kind} at height {height}"))
            }
            WorkError::NodeData { kind, height, flaw } => {
                Self::Because(format!("its node's {kind} at height {height} {flaw}"))
            }
            WorkError::NotYet => Self::NotYet,
            WorkError::Disagrees => Self::Disagrees,
            WorkError::Malformed => Self::Malformed,
            WorkError::Busy => Self::Busy,
            WorkError::UnknownSegment | WorkError::OutOfReach | WorkError::NoHeaders { .. } => Self::Missing,
            WorkError::Unfit(why) => Self::Because(why),
            WorkError::NoRoom(_) => because("it has no room for more fragments"),
            WorkError::Write(_) => because("it cannot write to its disk"),
            WorkError::NotFromPeers(_) => because("its Bitcoin peers do not give it the blocks"),
            WorkError::LogRead(_) => because("it cannot read its log"),
        }
    }
}
