//! Reads a table whose header and rows name the same hosts: in any order, with any of them missing from either edge,
//! and with the names and notes on either side.

use std::collections::{HashMap, HashSet};

use super::cells::{Row, SAMPLE_LINES, SEPARATORS, Table, most, sample};
use super::error::{excerpt, listed};
use super::list::plainest;
use super::number::Value;
use super::{Cause, DecimalMark, MAX_CELLS, MAX_COLUMNS, MAX_HOSTS, MIN_LANDMARKS, Matrix, MatrixError, headings};

/// How many cells are searched for the header's names. The landmarks of a long table may be far down.
const SAMPLE_CELLS: usize = 100_000;
/// How far from an edge the names may stand, and how many headings may be missing on the left.
const EDGE: usize = 6;

pub(super) struct Labelled<'a> {
    table: Table<'a>,
    /// The column that names the rows.
    names: usize,
}

/// One way to lay a header over the rows under it.
struct Fit {
    names: usize,
    /// Columns on the left that the header skips.
    offset: usize,
    /// For each heading that names a row: that row, and its own column.
    matches: Vec<(usize, usize)>,
}

pub(super) fn find(text: &str, decimal: Option<DecimalMark>) -> Option<Labelled<'_>> {
    SEPARATORS.into_iter().find_map(|separator| {
        let first = sample(text, separator, SAMPLE_LINES);
        let is_data = |row: &Row| row.cells.len() > 2 && row.count(Value::is_number) > 1;
        let width = first.iter().rfind(|row| row.cells.len() > 2 && row.count(Value::is_number) > 0)?.cells.len();
        // Hosts may be numbered, so the first row of numbers can still be the header.
        let last_header = first.iter().position(is_data).unwrap_or(first.len() - 1);
        let mut rows = sample(text, separator, (SAMPLE_CELLS / width).max(SAMPLE_LINES));
        let fits = |at: usize| Some((at, best_fit(&rows[at], &rows[at + 1..], width)?));
        let (at, Fit { names, offset, matches }) = (last_header.saturating_sub(EDGE)..=last_header).find_map(fits)?;
        let below = rows.split_off(at + 1);
        let mut header = rows.pop()?;
        header.cells.splice(..0, vec!["".into(); offset]);
        let mut table = Table::over(text, separator, Some(header), below, decimal);
        table.require(matches.iter().map(|&(_, column)| column).fold(names, usize::max));
        Some(Labelled { table, names })
    })
}

fn best_fit(header: &Row, rows: &[Row], width: usize) -> Option<Fit> {
    if header.used() < 2 {
        return None;
    }
    let keys: Vec<String> = header.cells.iter().map(|heading| key(heading)).collect();
    let filled: Vec<usize> = (0..width).filter(|&column| most(rows, |row| !row.cell(column).is_empty())).collect();
    let edges = filled.iter().enumerate().filter(|&(at, _)| at < EDGE || at + EDGE >= filled.len());
    let mut best: Option<Fit> = None;
    for (_, &names) in edges {
        let is_numbered = !most(rows, |row| Value::of(row.cell(names)) == Value::Text);
        if is_numbered && !most(rows, |row| row.cell(names).parse::<u64>().is_ok()) {
            continue;
        }
        let row_of: HashMap<String, usize> = rows.iter().map(|row| key(row.cell(names))).zip(0..).collect();
        // A list of pairs repeats its names. A slip that repeats one is reported later.
        if row_of.len() * 4 < rows.len() * 3 {
            continue;
        }
        for offset in 0..=width.saturating_sub(header.used()).min(EDGE) {
            let row_named = |at: usize| row_of.get(keys.get(at).filter(|key| !key.is_empty())?).copied();
            let matches = (0..keys.len()).filter_map(|at| Some((row_named(at)?, at + offset))).collect();
            let fit = Fit { names, offset, matches };
            let is_sound = fit.is_sound(header, rows) && (!is_numbered || fit.is_no_accident(header, rows, &row_of));
            if is_sound && best.as_ref().is_none_or(|best| fit.matches.len() > best.matches.len()) {
                best = Some(fit);
            }
        }
    }
    best
}

impl Fit {
    /// Whether the headings that name rows stand over distances.
    fn is_sound(&self, header: &Row, rows: &[Row]) -> bool {
        let rows_shown = &rows[..rows.len().min(SAMPLE_LINES)];
        let holds_text = |column: usize| most(rows_shown, |row| Value::of(row.cell(column)) == Value::Text);
        if self.matches.is_empty() || self.matches.iter().any(|&(_, column)| column == self.names || holds_text(column))
        {
            return false;
        }
        let is_as_wide = self.offset == 0 && most(rows_shown, |row| row.cells.len() == header.cells.len());
        match self.matches.len() {
            1 => is_as_wide && header.used() > 3 && self.has_diagonal(rows),
            _ => is_as_wide || self.has_diagonal(rows),
        }
    }

    fn has_diagonal(&self, rows: &[Row]) -> bool {
        self.matches.iter().all(|&(row, column)| {
            let sizes = || self.matches.iter().filter_map(|&(_, other)| Value::of(rows[row].cell(other)).size());
            let is_small = |own: f32| own == 0.0 || own * 2.0 * self.matches.len() as f32 <= sizes().sum();
            Value::of(rows[row].cell(column)).size().is_some_and(is_small)
        })
    }

    /// The edges of a symmetric table mirror each other too, so numbers are names only on more evidence.
    fn is_no_accident(&self, header: &Row, rows: &[Row], row_of: &HashMap<String, usize>) -> bool {
        let corner = self.names.checked_sub(self.offset).map_or("", |at| header.cell(at));
        let is_heading = Value::of(corner) == Value::Text && !corner.contains(|c: char| c.is_numeric() || c == '!');
        let numbers: Vec<&str> =
            header.cells.iter().map(AsRef::as_ref).filter(|it| Value::of(it).is_number()).collect();
        let is_mirrored = self.matches.is_sorted();
        let shows_diagonal = self.matches.iter().any(|&(row, column)| Value::of(rows[row].cell(column)).is_number());
        (is_heading || corner.is_empty() && (shows_diagonal || !is_mirrored))
            && row_of.len() == rows.len()
            && numbers.iter().all(|number| number.parse::<u64>().is_ok())
            && numbers.iter().collect::<HashSet<_>>().len() == numbers.len()
            && self.matches.len() >= 2.max(numbers.len().min(rows.len()).div_ceil(2))
            && self.has_diagonal(rows)
    }
}

/// What a host is known by on both edges, as in `to Oslo` over `from oslo`.
fn key(label: &str) -> String {
    let label = plainest(label);
    ["to ", "from "].iter().find_map(|word| label.strip_prefix(word)).unwrap_or(&label).to_owned()
}

/// What a column turned out to hold.
#[derive(Clone, Default)]
struct Tally {
    texts: usize,
    numbers: usize,
    first_error: Option<MatrixError>,
}

/// The rows as read, before it is known which columns are hosts.
struct Body {
    labels: Vec<String>,
    host_of: HashMap<String, usize>,
    cells: Vec<f32>,
    tallies: Vec<Tally>,
}

impl Labelled<'_> {
    pub(super) fn read(&self) -> Result<Matrix, MatrixError> {
        let Body { mut labels, mut host_of, cells, tallies } = self.body()?;
        let (rows, width) = (labels.len(), self.table.width);
        let (mut column_of, mut left_out) = (HashMap::new(), Vec::new());
        for (column, tally) in tallies.into_iter().enumerate().filter(|&(column, _)| column != self.names) {
            let heading = self.table.heading(column).unwrap_or_default();
            let previous = column.checked_sub(1).and_then(|left| self.table.heading(left)).unwrap_or_default();
            let key = key(heading);
            if !host_of.contains_key(&key) && (tally.texts >= tally.numbers || headings::is_no_host(heading, previous))
            {
                left_out.extend((tally.numbers > 0).then(|| format!("{:?}", excerpt(heading))));
                continue;
            }
            tally.first_error.map_or(Ok(()), Err)?;
            let host = *host_of.entry(key).or_insert_with(|| {
                labels.push(heading.to_owned());
                labels.len() - 1
            });
            if column_of.insert(host, column).is_some() {
                let line = self.table.header.as_ref().map_or(1, |header| header.line);
                return Err(Cause::RepeatedLabel { label: excerpt(heading) }.at(line));
            }
        }
        let columns: Vec<Option<usize>> = (0..labels.len()).map(|host| column_of.get(&host).copied()).collect();
        let has_landmarks = column_of.len() >= MIN_LANDMARKS || labels.len() > MAX_COLUMNS;
        let landmarks = (0..labels.len()).filter(|&host| !has_landmarks || columns[host].is_some());
        let mut matrix = Matrix::from_fn(labels.len(), landmarks, |a, b| cells.get(a * width + columns[b]?).copied())?;
        // A slip in a name looks just like a missing row.
        if labels.len() > rows {
            let rowless = listed(labels[rows..].iter().map(|label| format!("{:?}", excerpt(label))));
            matrix.remarks.push(format!("These columns have no row, and count as further hosts: {rowless}."));
        }
        if !left_out.is_empty() {
            matrix.remarks.push(format!("These columns name no host, and are left out: {}.", listed(left_out)));
        }
        Ok(matrix.with_labels(labels))
    }

    fn body(&self) -> Result<Body, MatrixError> {
        let tallies = vec![Tally::default(); self.table.width];
        let mut body = Body { labels: Vec::new(), host_of: HashMap::new(), cells: Vec::new(), tallies };
        for row in self.table.rows() {
            let row = row?;
            let label = row.cell(self.names);
            if label.is_empty() && row.count(Value::is_number) == 0 || row.is_summary_by(self.names) {
                continue;
            } else if label.is_empty() {
                return Err(Cause::EmptyLabel.at(row.line));
            } else if body.labels.len() == MAX_HOSTS || body.cells.len() > MAX_CELLS + MAX_HOSTS * EDGE * 2 {
                return Err(MatrixError::TooLarge);
            } else if body.host_of.insert(key(label), body.labels.len()).is_some() {
                return Err(Cause::RepeatedLabel { label: excerpt(label) }.at(row.line));
            }
            body.labels.push(label.to_owned());
            for (column, tally) in body.tallies.iter_mut().enumerate() {
                let distance = self.table.distance(&row, column);
                match &distance {
                    Ok(distance) => tally.numbers += usize::from(*distance > 0.0),
                    Err(MatrixError::Line { cause: Cause::NotANumber { .. }, .. }) => tally.texts += 1,
                    Err(_) => tally.numbers += 1,
                }
                body.cells.push(distance.unwrap_or_else(|error| {
                    tally.first_error.get_or_insert(error);
                    0.0
                }));
            }
        }
        Ok(body)
    }
}
