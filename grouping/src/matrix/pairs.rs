//! Tells a list of pairs with further columns from a table, and finds its columns of from, to and distance.

use std::collections::HashSet;

use super::cells::{Row, SAMPLE_LINES, SEPARATORS, Table, most, sample};
use super::error::{excerpt, listed};
use super::number::Value;
use super::{Cause, DecimalMark, ListColumns, MAX_HOSTS, MatrixError, headings};

/// More columns than any list of pairs has.
const MAX_WIDTH: usize = 256;

pub(super) struct Pairs<'a> {
    pub(super) table: Table<'a>,
    /// From, to and distance.
    pub(super) columns: [usize; 3],
    /// Which columns were taken, if there was a choice.
    pub(super) remark: Option<String>,
}

/// The list under a header that names its hosts, or a column that was asked for.
pub(super) fn under_header<'a>(
    text: &'a str,
    decimal: Option<DecimalMark>,
    asked: &ListColumns,
) -> Result<Option<Pairs<'a>>, MatrixError> {
    let is_header = |row: &Row| {
        (3..=MAX_WIDTH).contains(&row.used())
            && row.count(Value::is_number) == 0
            && (headings::host_columns(&row.cells).is_some() || asked.names().any(|name| named(row, name).is_some()))
    };
    for separator in SEPARATORS {
        let mut rows = sample(text, separator, SAMPLE_LINES);
        // A title may have the same words, but it has no data right under it.
        let heads = |at: &usize| {
            let (header, below) = (&rows[*at], &rows[at + 1..]);
            let fits = |row: &Row| row.cells.len() == header.cells.len() || separator != ' ' && row.cells.len() >= 3;
            let names_distance = || header.cells.iter().any(|cell| headings::distance_rank(cell).is_some());
            let is_sentence = || headings::host_columns(&header.cells).is_some_and(|[from, to]| from.abs_diff(to) > 1);
            is_header(header)
                && !(separator == ' ' && is_sentence())
                && most(below, fits)
                && (below[0].count(Value::is_number) > 0 || fits(&below[0]) && !is_header(&below[0]))
                && (separator != ' ' && names_distance() || !has_diagonal(below))
        };
        if let Some(at) = (0..rows.len()).find(heads) {
            let below = rows.split_off(at + 1);
            return choose(Table::over(text, separator, rows.pop(), below, decimal), asked).map(Some);
        }
    }
    Ok(None)
}

/// A list that no heading gives away. Unless columns were asked for, its rows must show that it is one.
pub(super) fn by_its_rows<'a>(
    text: &'a str,
    decimal: Option<DecimalMark>,
    asked: &ListColumns,
) -> Result<Option<Pairs<'a>>, MatrixError> {
    let is_data = |row: &Row| (3..=MAX_WIDTH).contains(&row.cells.len()) && row.count(Value::is_number) > 0;
    let table = SEPARATORS.into_iter().find_map(|separator| {
        let mut rows = sample(text, separator, SAMPLE_LINES);
        let width = rows.iter().rfind(|row| is_data(row))?.cells.len();
        let starts = |row: &Row| is_data(row) && (row.cells.len() == width || row.count(Value::is_number) > 1);
        let below = rows.split_off(rows.iter().position(starts)?);
        let header = rows.pop().filter(|row| row.cells.len() == width && row.used() > 2);
        most(&below, is_data).then(|| Table::over(text, separator, header, below, decimal))
    });
    table.filter(|table| !asked.is_empty() || repeats_hosts(table)).map(|table| choose(table, asked)).transpose()
}

/// A table has one row for each host, and next to nothing on its diagonal.
fn repeats_hosts(table: &Table) -> bool {
    let [from, to, ..] = possible_hosts(table, &[])[..] else { return false };
    let rows = &table.sample;
    let sources: HashSet<&str> = rows.iter().map(|row| row.cell(from)).collect();
    let shares_a_name = rows.iter().any(|row| Value::of(row.cell(to)) == Value::Text && sources.contains(row.cell(to)));
    let are_names = [from, to].iter().all(|&column| table.is_text(column));
    let may_be_a_spoilt_table = !are_names && table.header.is_none() && rows.len() <= table.width;
    if !shares_a_name && (to != from + 1 || may_be_a_spoilt_table || has_diagonal(rows)) {
        return false;
    }
    let mut seen = HashSet::new();
    table.rows().map_while(Result::ok).take(MAX_HOSTS).any(|mut row| !seen.insert(row.cells.swap_remove(from)))
}

/// Whether the least figure of each row moves right row by row, past any labels.
fn has_diagonal(rows: &[Row]) -> bool {
    let starts_at = |top: usize, left: usize| {
        let rows = rows.get(top..).unwrap_or_default();
        let size = rows.len().min(rows.first().map_or(0, |row| row.cells.len().saturating_sub(left)));
        let is_on = |&index: &usize| {
            let (row, column) = (&rows[index], left + index);
            let Some(own) = Value::of(row.cell(column)).size() else { return false };
            let mut others = (left..row.cells.len()).filter(|&other| other != column).map(|it| Value::of(row.cell(it)));
            own == 0.0 || others.all(|other| !other.is_number() || other.size() > Some(own))
        };
        let is_unique = |column| rows.iter().map(|row| row.cell(column)).collect::<HashSet<_>>().len() == rows.len();
        size >= 3
            && (0..3).all(|index| is_on(&index))
            && (0..size).filter(is_on).count() * 4 >= size * 3
            && (left == 0 || (0..left).any(is_unique))
    };
    (0..2).any(|top| (0..3).any(|left| starts_at(top, left)))
}

/// The columns that hold names or whole numbers, and no times.
fn possible_hosts(table: &Table, taken: &[Option<usize>]) -> Vec<usize> {
    let is_host = |cell: &str| !is_time(cell) && (Value::of(cell) == Value::Text || cell.parse::<u64>().is_ok());
    // An empty heading is over the numbers of the rows.
    let may_be = |heading: &str| !heading.is_empty() && headings::distance_rank(heading).is_none();
    (0..table.width)
        .filter(|&column| !taken.contains(&Some(column)) && table.heading(column).is_none_or(may_be))
        .filter(|&column| most(&table.sample, |row| is_host(row.cell(column))))
        .collect()
}

/// A date, a time of day, or Unix time in seconds or milliseconds.
fn is_time(cell: &str) -> bool {
    let shape: String = cell.chars().take(16).map(|c| if c.is_ascii_digit() { '0' } else { c }).collect();
    ["0000-00-00", "0000/00/00", "00/00/0000", "00.00.0000"].iter().any(|date| shape.starts_with(date))
        || shape == "00:00:00"
        || shape.starts_with("00:00:00.")
        || cell.starts_with('1') && [10, 13].contains(&shape.bytes().take_while(|&byte| byte == b'0').count())
}

fn named(header: &Row, name: &str) -> Option<usize> {
    header.cells.iter().position(|cell| cell.to_lowercase() == name.trim().to_lowercase())
}

fn choose<'a>(mut table: Table<'a>, asked: &ListColumns) -> Result<Pairs<'a>, MatrixError> {
    let line = table.header.as_ref().unwrap_or(&table.sample[0]).line;
    let title = |column: usize| match table.heading(column).filter(|heading| !heading.is_empty()) {
        Some(heading) => format!("{:?}", excerpt(heading)),
        None => (column + 1).to_string(),
    };
    let find = |name: &Option<String>| {
        let Some(name) = name else { return Ok(None) };
        let by_number = || name.parse::<usize>().ok()?.checked_sub(1).filter(|&column| column < table.width);
        let column = table.header.as_ref().and_then(|header| named(header, name)).or_else(by_number);
        let missing = || Cause::NoSuchColumn { name: excerpt(name), columns: listed((0..table.width).map(title)) };
        column.map(Some).ok_or_else(|| missing().at(line))
    };
    let given = [find(&asked.from)?, find(&asked.to)?, find(&asked.distance)?];
    let headed = table.header.as_ref().and_then(|header| headings::host_columns(&header.cells));
    let [from, to] = [0, 1].map(|end| given[end].or(headed.map(|it| it[end]).filter(|&it| !given.contains(&Some(it)))));
    let mut guesses = possible_hosts(&table, &[from, to, given[2]]).into_iter();
    let (Some(from), Some(to)) = (from.or_else(|| guesses.next()), to.or_else(|| guesses.next())) else {
        return Err(Cause::NoHostColumns.at(line));
    };
    let others: Vec<usize> = (0..table.width).filter(|column| ![from, to].contains(column)).collect();
    let holds_figures = |&column: &usize| {
        let cells = || table.sample.iter().map(|row| row.cell(column));
        let is_used = cells().any(|cell| Value::of(cell).is_number() && !is_time(cell));
        !table.is_text(column) && (is_used || table.heading(column).and_then(headings::distance_rank).is_some())
    };
    let figures: Vec<usize> = others.iter().copied().filter(|it| others.len() == 1 || holds_figures(it)).collect();
    let distance = given[2].or_else(|| distance_among(&table, &figures)).ok_or_else(|| {
        let choices = if figures.is_empty() { &others } else { &figures };
        Cause::NoDistanceColumn { columns: listed(choices.iter().copied().map(title)) }.at(line)
    })?;
    if from == to || from == distance || to == distance {
        return Err(Cause::SameColumn.at(line));
    }
    let had_choice = given[2].is_none() && figures.len() > 1 || headed.is_none() && given[..2].contains(&None);
    let remark = had_choice.then(|| {
        let [from, to, distance] = [from, to, distance].map(title);
        format!("Read as pairs from column {from} to column {to}, by column {distance}; --column chooses another.")
    });
    table.require(from.max(to).max(distance));
    Ok(Pairs { table, columns: [from, to, distance], remark })
}

/// The one column with the best heading, or else the only one that may be a distance.
fn distance_among(table: &Table, figures: &[usize]) -> Option<usize> {
    let rank = |column: usize| table.heading(column).and_then(headings::distance_rank);
    let best = figures.iter().filter_map(|&column| rank(column)).min();
    let is_best =
        |&&column: &&usize| rank(column) == best && !table.heading(column).is_some_and(headings::is_other_figure);
    let mut chosen = figures.iter().filter(is_best);
    chosen.next().copied().filter(|_| chosen.next().is_none())
}
