//! Why a matrix cannot be read.

use super::{MAX_CELLS, MAX_COLUMNS, MAX_FILE_BYTES, MAX_HOSTS, MIN_LANDMARKS};
use crate::text::DecodeError;

/// Why a matrix cannot be read or built.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MatrixError {
    #[error(transparent)]
    Encoding(#[from] DecodeError),
    #[error("line {line}: {cause}")]
    Line { line: usize, cause: Cause },
    #[error("there are no distances in it; give a table with a row for each host, or lines of from,to,distance")]
    Empty,
    #[error(
        "the matrix is too large: the limits are {} MiB, {MAX_COLUMNS} columns, {MAX_HOSTS} hosts and {MAX_CELLS} \
         cells; measure many hosts against a few landmarks",
        MAX_FILE_BYTES >> 20
    )]
    TooLarge,
}

/// What is wrong with one line of a matrix.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    #[error("{text:?} in column {column} is not a distance; write a number, or leave the cell empty for a gap")]
    NotANumber { column: usize, text: String },
    #[error("{text:?} in column {column} is negative; only -1 marks a gap")]
    Negative { column: usize, text: String },
    #[error("the mark in {text:?} in column {column} could be decimal or group thousands; say which with --decimal")]
    AmbiguousMark { column: usize, text: String },
    #[error(
        "this row has {found} cells and the others have {expected}; fill each gap with -1, and quote any cell that \
         holds the separator, such as a decimal comma"
    )]
    Width { found: usize, expected: usize },
    #[error("a quotation mark is never closed; a cell cannot span lines")]
    OpenQuote,
    #[error(
        "the table ends with {rows} rows of {columns} distances; it needs a row for each column, and at least \
         {MIN_LANDMARKS} columns if they are landmarks. If an edge holds names, say so with --labels"
    )]
    Shape { rows: usize, columns: usize },
    #[error(
        "this host's distance to itself is not near 0, so rows and columns do not line up; landmarks come first or \
         are named in a header. If an edge holds names, say so with --labels; if this is a list of pairs, give --column"
    )]
    Diagonal,
    #[error("this row counts upward, so it could hold host numbers or distances; say which with --labels")]
    AmbiguousLabels,
    #[error("column {label:?} has no row of that name")]
    UnknownLabel { label: String },
    #[error("the name {label:?} is used twice")]
    RepeatedLabel { label: String },
    #[error(
        "the name {label:?} looks like {earlier:?}; spell one host alike everywhere, and give two hosts names apart"
    )]
    LookAlike { label: String, earlier: String },
    #[error("a host's name is empty")]
    EmptyLabel,
    #[error(
        "this is a list of pairs, and no one column is clearly the distance; choose among {columns} with --column. \
         If it is a table, say so with --labels"
    )]
    NoDistanceColumn { columns: String },
    #[error("no two columns clearly name the hosts of each pair; give --from-column and --to-column")]
    NoHostColumns,
    #[error("there is no column {name:?}; give a heading or a number from 1. The columns are {columns}")]
    NoSuchColumn { name: String, columns: String },
    #[error("one column cannot be two of from, to and distance; give --from-column, --to-column and --column apart")]
    SameColumn,
}

impl Cause {
    pub(super) fn at(self, line: usize) -> MatrixError {
        MatrixError::Line { line, cause: self }
    }
}

/// Enough of a cell to find it by.
pub(super) fn excerpt(text: &str) -> String {
    text.chars().take(40).collect()
}

/// The first few, with commas between.
pub(super) fn listed(items: impl IntoIterator<Item = String>) -> String {
    let mut items = items.into_iter();
    let shown = items.by_ref().take(12).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
