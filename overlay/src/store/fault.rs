//! The two ways in which the table can be unreadable though the disk works. They travel inside an [`io::Error`].

use std::io;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TableFault {
    /// Its bytes are not what any gcblock wrote. The way out is to set it aside.
    #[error("state.redb is damaged: {0}")]
    Damaged(String),
    /// It is sound, and must stay as it is.
    #[error("state.redb was written by a newer gcblock: {0}; upgrade gcblock")]
    Newer(String),
}

impl TableFault {
    /// `None` for a fault of the disk itself, such as an I/O error, a missing right or a lack of room.
    pub(crate) fn of(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }

    /// What is wrong, if `error` is damage.
    pub(crate) fn damage(error: &io::Error) -> Option<&str> {
        if let Self::Damaged(what) = Self::of(error)? { Some(what) } else { None }
    }
}

impl From<TableFault> for io::Error {
    fn from(fault: TableFault) -> Self {
        let kind = match fault {
            TableFault::Damaged(_) => io::ErrorKind::InvalidData,
            TableFault::Newer(_) => io::ErrorKind::Unsupported,
        };
        Self::new(kind, fault)
    }
}

pub(crate) fn damaged(what: impl ToString) -> io::Error {
    TableFault::Damaged(what.to_string()).into()
}

pub(super) fn newer(what: impl ToString) -> io::Error {
    TableFault::Newer(what.to_string()).into()
}
