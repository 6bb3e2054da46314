//! A record that was asked for with a limit on its length.

use bytes::Bytes;

/// No block is longer, and nor are the spent outputs of any ordinary one. Longer records are handled one at a time.
pub const USUAL_RECORD_LEN: usize = 4 << 20;

/// The record, if it is within the limit.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Bounded {
    Whole(Bytes),
    /// It has this many bytes, or about that.
    TooLong(usize),
}

impl Bounded {
    pub fn of(record: Bytes, limit: usize) -> Self {
        if record.len() <= limit { Self::Whole(record) } else { Self::TooLong(record.len()) }
    }

    pub fn whole(self) -> Option<Bytes> {
        match self {
            Self::Whole(record) => Some(record),
            Self::TooLong(_) => None,
        }
    }
}
