//! Distances between hosts: every pair, or every host to a few landmarks. Read from text, and written as CSV.

mod cells;
mod error;
mod grid;
mod headings;
mod hops;
mod labelled;
mod list;
mod number;
mod pairs;
#[cfg(test)]
mod published_tests;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::fmt;

pub use error::{Cause, MatrixError};

/// The most columns, and so the most hosts of a full matrix.
pub const MAX_COLUMNS: usize = 5_000;
/// The most hosts, when they are measured against landmarks.
pub const MAX_HOSTS: usize = 100_000;
/// The most hosts times columns.
pub const MAX_CELLS: usize = MAX_COLUMNS * MAX_COLUMNS;
/// The largest file that is read.
pub const MAX_FILE_BYTES: usize = 256 << 20;

/// Fewer landmarks place a host poorly, and a table of three columns is a list of pairs.
const MIN_LANDMARKS: usize = 4;

/// Which edges of a table hold names instead of distances.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Labels {
    /// The first column names the rows.
    pub rows: bool,
    /// The first row names the columns.
    pub columns: bool,
}

/// The mark between a number's whole part and its fraction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DecimalMark {
    Point,
    Comma,
}

/// Answers for files that can be read in two ways. What is left unset is detected.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    pub labels: Option<Labels>,
    pub decimal: Option<DecimalMark>,
}

/// Which columns of a list of pairs to read, each by its heading or its number from 1. What is left unset is detected.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ListColumns {
    pub from: Option<String>,
    pub to: Option<String>,
    pub distance: Option<String>,
}

impl ListColumns {
    fn names(&self) -> impl Iterator<Item = &str> {
        [&self.from, &self.to, &self.distance].into_iter().filter_map(Option::as_deref)
    }

    fn is_empty(&self) -> bool {
        self.names().next().is_none()
    }
}

/// Symmetric distances, in any one unit, with gaps where nothing was measured.
#[derive(Debug, Clone)]
pub struct Matrix {
    labels: Option<Vec<String>>,
    /// The host that each column measures, in rising order.
    columns: Vec<usize>,
    /// For each host, its column if it has one.
    column_of: Vec<Option<usize>>,
    /// Row by row; 0 is a gap.
    cells: Vec<f32>,
    remarks: Vec<String>,
}

impl Matrix {
    /// Reads a table or a list of `from,to,distance`, as spreadsheets and scripts save them.
    pub fn parse(bytes: &[u8], options: ReadOptions) -> Result<Self, MatrixError> {
        Self::parse_columns(bytes, options, &ListColumns::default())
    }

    /// The same. If any of `columns` is set, the file is a list of pairs.
    pub fn parse_columns(bytes: &[u8], options: ReadOptions, columns: &ListColumns) -> Result<Self, MatrixError> {
        if bytes.len() > MAX_FILE_BYTES {
            return Err(MatrixError::TooLarge);
        }
        let matrix = read(&crate::text::decode(bytes)?, options, columns)?;
        if matrix.cells.iter().any(|&cell| cell > 0.0) { Ok(matrix) } else { Err(MatrixError::Empty) }
    }

    /// Asks `measure(host, landmark)` for every cell. With all hosts as `landmarks` the matrix is full.
    /// The two directions of a pair are averaged; what is not a positive number is a gap.
    pub fn from_fn(
        hosts: usize,
        landmarks: impl IntoIterator<Item = usize>,
        mut measure: impl FnMut(usize, usize) -> Option<f32>,
    ) -> Result<Self, MatrixError> {
        let mut columns: Vec<usize> = landmarks.into_iter().filter(|&host| host < hosts).collect();
        columns.sort_unstable();
        columns.dedup();
        check_size(hosts, columns.len())?;
        let mut cells = Vec::with_capacity(hosts * columns.len());
        for host in 0..hosts {
            cells.extend(columns.iter().map(|&other| {
                measure(host, other).filter(|value| host != other && value.is_finite() && *value > 0.0).unwrap_or(0.0)
            }));
        }
        let mut column_of = vec![None; hosts];
        for (column, &host) in columns.iter().enumerate() {
            column_of[host] = Some(column);
        }
        let mut matrix = Self { labels: None, columns, column_of, cells, remarks: Vec::new() };
        matrix.average_directions();
        Ok(matrix)
    }

    /// Names the hosts, in row order. A host that the list does not reach keeps its row number.
    #[must_use]
    pub fn with_labels(mut self, labels: Vec<String>) -> Self {
        self.labels = Some(labels);
        self
    }

    /// The choices made in reading its file that a user should hear of, a sentence each.
    pub fn remarks(&self) -> &[String] {
        &self.remarks
    }

    /// The number of rows.
    pub fn hosts(&self) -> usize {
        self.column_of.len()
    }

    /// The hosts that have a column: all of them, in a full matrix.
    pub fn landmarks(&self) -> &[usize] {
        &self.columns
    }

    /// The host's name, or else its row number.
    pub fn label(&self, host: usize) -> Cow<'_, str> {
        match self.labels.as_ref().and_then(|labels| labels.get(host)) {
            Some(label) => label.into(),
            None => host.to_string().into(),
        }
    }

    /// The measured distance between two different hosts.
    pub fn get(&self, a: usize, b: usize) -> Option<f32> {
        let cell = match (*self.column_of.get(a)?, *self.column_of.get(b)?) {
            (_, Some(column)) => self.row(a)[column],
            (Some(column), None) => self.row(b)[column],
            (None, None) => return None,
        };
        (cell > 0.0).then_some(cell)
    }

    /// The matrix as labelled CSV, which `parse` reads back. Gaps are empty cells.
    pub fn csv(&self) -> impl fmt::Display {
        fmt::from_fn(|out| {
            out.write_str("host")?;
            for &host in &self.columns {
                write!(out, ",{}", csv_text(&self.label(host)))?;
            }
            for host in 0..self.hosts() {
                write!(out, "\n{}", csv_text(&self.label(host)))?;
                for (&other, &cell) in self.columns.iter().zip(self.row(host)) {
                    if cell > 0.0 || other == host { write!(out, ",{cell}")? } else { out.write_str(",")? }
                }
            }
            out.write_str("\n")
        })
    }

    /// A host's distance to each landmark, with 0 for a gap.
    pub(crate) fn row(&self, host: usize) -> &[f32] {
        &self.cells[host * self.columns.len()..][..self.columns.len()]
    }

    fn average_directions(&mut self) {
        let width = self.columns.len();
        for (i, &a) in self.columns.iter().enumerate() {
            for (j, &b) in self.columns.iter().enumerate().take(i) {
                let (there, back) = (self.cells[a * width + j], self.cells[b * width + i]);
                let both = if there > 0.0 && back > 0.0 { there.midpoint(back) } else { there.max(back) };
                self.cells[a * width + j] = both;
                self.cells[b * width + i] = both;
            }
        }
    }
}

/// Tries the forms in the order of how surely each is known: by its headings first, then by its cells.
fn read(text: &str, options: ReadOptions, columns: &ListColumns) -> Result<Matrix, MatrixError> {
    let ReadOptions { labels, decimal } = options;
    let read_pairs = |pairs: pairs::Pairs| {
        let matrix = list::read(&pairs.table, Some(pairs.columns))?;
        Ok(Matrix { remarks: pairs.remark.into_iter().collect(), ..matrix })
    };
    let read_grid = |table: cells::Table| grid::read(&table.without_notes(), labels);
    let may_be_labelled = columns.is_empty() && labels.is_none_or(|labels| labels.rows && labels.columns);
    if let Some(table) = may_be_labelled.then(|| labelled::find(text, decimal)).flatten() {
        return table.read().or_else(|error| match error {
            // Hosts may share a name where their places tell them apart.
            MatrixError::Line { cause: Cause::RepeatedLabel { .. }, .. } => {
                cells::Table::sniff(text, decimal).and_then(read_grid).map_err(|_| error)
            }
            _ => Err(error),
        });
    }
    if let Some(pairs) = pairs::under_header(text, decimal, columns)? {
        return read_pairs(pairs);
    }
    if !columns.is_empty() {
        return read_pairs(pairs::by_its_rows(text, decimal, columns)?.ok_or(MatrixError::Empty)?);
    }
    let table = cells::Table::sniff(text, decimal);
    if let Some(table) = table.as_ref().ok().filter(|table| list::is_list(table, labels)) {
        return list::read(table, None);
    }
    if labels.is_none()
        && let Some(pairs) = pairs::by_its_rows(text, decimal, columns)?
    {
        return read_pairs(pairs);
    }
    read_grid(table?)
}

fn check_size(hosts: usize, columns: usize) -> Result<(), MatrixError> {
    let fits = hosts <= MAX_HOSTS && columns <= MAX_COLUMNS && hosts * columns <= MAX_CELLS;
    if fits { Ok(()) } else { Err(MatrixError::TooLarge) }
}

/// One CSV cell on one line, which a spreadsheet shows as text and never runs as a formula.
pub(crate) fn csv_text(label: &str) -> String {
    let guard = if label.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    let text = format!("{guard}{}", label.replace(char::is_control, " "));
    if text.contains([',', ';', '|', '"', '#']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}
