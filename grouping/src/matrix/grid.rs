//! Reads a table with a row for each host, and works out which of its edges hold names.

use std::collections::{HashMap, HashSet};

use super::cells::{Row, Table};
use super::error::excerpt;
use super::number::Value;
use super::{Cause, Labels, MAX_CELLS, MAX_COLUMNS, MAX_HOSTS, MIN_LANDMARKS, Matrix, MatrixError, check_size};

/// A name, and the line that gave it.
type Name = (usize, String);

/// The rows of data. The first column stays text until it is known to hold distances.
struct Grid<'a> {
    first_cells: Vec<Row<'a>>,
    /// The other columns, `stride` to a row.
    rest: Vec<f32>,
    stride: usize,
    /// The columns up to the last one that holds anything.
    width: usize,
}

pub(super) fn read(table: &Table, labels: Option<Labels>) -> Result<Matrix, MatrixError> {
    let grid = Grid::read(table)?;
    let labels = labels.map_or_else(|| detect_labels(table, &grid), Ok)?;
    let (left, columns) = (usize::from(labels.rows), grid.width - usize::from(labels.rows));
    let header = header(table, &grid);
    let top = usize::from(labels.columns && header.is_none());
    let header = labels.columns.then(|| header.unwrap_or(&table.sample[0]));
    let rows = &grid.first_cells[top..];
    let (hosts, last_line) = (rows.len(), rows.last().map_or(table.sample[0].line, |row| row.line));
    check_size(hosts, columns)?;
    if hosts < columns.max(2) || hosts > columns && columns < MIN_LANDMARKS {
        return Err(Cause::Shape { rows: hosts, columns }.at(last_line));
    }

    let first_column: Vec<f32> = if labels.rows {
        Vec::new()
    } else {
        rows.iter().map(|row| table.distance(row, 0)).collect::<Result<_, _>>()?
    };
    let cell = |host: usize, column: usize| match column + left {
        0 => first_column[host],
        index => grid.rest[(host + top) * grid.stride + index - 1],
    };
    let row_names =
        labels.rows.then(|| rows.iter().map(|row| (row.line, row.cells[0].to_string())).collect::<Vec<_>>());
    let column_names = header.map(|header| {
        let names = &header.cells[header.used().saturating_sub(columns)..header.used()];
        names.iter().map(|name| (header.line, name.to_string())).collect::<Vec<_>>()
    });
    let host_of = match (&row_names, &column_names) {
        (Some(rows), Some(columns)) => match_names(rows, columns)?,
        _ => None,
    };
    let host_of = host_of.filter(|hosts| hosts.len() == columns).unwrap_or_else(|| (0..columns).collect());

    // A host may ping itself, but not about as slowly as it pings the others.
    let is_off = |&(column, &host): &(usize, &usize)| {
        let (own, row) = (cell(host, column), (0..columns).map(|other| cell(host, other)));
        // One large figure, such as a time, would hide a list of pairs.
        let is_outdone = hosts > columns && row.clone().any(|other| other > 0.0 && other < own);
        is_outdone || own * 2.0 * columns as f32 > row.sum()
    };
    let off: Vec<_> = host_of.iter().enumerate().filter(is_off).collect();
    if off.len() * 4 > columns {
        return Err(Cause::Diagonal.at(rows[*off[0].1].line));
    }

    let mut column_of = vec![0; hosts];
    host_of.iter().enumerate().for_each(|(column, &host)| column_of[host] = column);
    let matrix = Matrix::from_fn(hosts, host_of.iter().copied(), |a, b| Some(cell(a, column_of[b])))?;
    Ok(match row_names.or(column_names) {
        Some(names) => matrix.with_labels(names.into_iter().map(|(_, name)| name).collect()),
        None => matrix,
    })
}

impl<'a> Grid<'a> {
    fn read(table: &Table<'a>) -> Result<Self, MatrixError> {
        let mut grid = Self { first_cells: Vec::new(), rest: Vec::new(), stride: table.width - 1, width: 1 };
        for row in table.rows() {
            let mut row = row?;
            for index in 1..table.width {
                grid.rest.push(table.distance(&row, index)?);
            }
            grid.width = grid.width.max(row.used());
            let too_many_cells = grid.rest.len() > MAX_CELLS + MAX_HOSTS * 2;
            if too_many_cells || grid.width > MAX_COLUMNS + 1 || grid.first_cells.len() > MAX_HOSTS {
                return Err(MatrixError::TooLarge);
            }
            grid.first_cells.push(Row { line: row.line, cells: vec![row.cells.swap_remove(0)] });
        }
        // A last column of nothing but gaps still belongs to the table if it has a name.
        let named = table.header.as_ref().map_or(0, Row::used);
        if named <= table.width {
            grid.width = grid.width.max(named);
        }
        Ok(grid)
    }
}

/// The line above the data, if it names every column, with or without a corner above the names of the rows.
fn header<'t, 'a>(table: &'t Table<'a>, grid: &Grid) -> Option<&'t Row<'a>> {
    let height = grid.first_cells.len();
    let first_row: Vec<&str> = table.sample[0].cells[..grid.width].iter().map(AsRef::as_ref).collect();
    // Above a row of host numbers it is a title, however many words it has.
    let is_title = height >= grid.width
        && grid.width > 3
        && (counts_up(&first_row[1..]) || counts_up(&first_row) && height > grid.width);
    let fits = |header: &Row| header.used() == grid.width || header.used() + 1 == grid.width && height != grid.width;
    table.header.as_ref().filter(|header| fits(header) && !is_title)
}

fn detect_labels(table: &Table, grid: &Grid) -> Result<Labels, MatrixError> {
    let first_column: Vec<&str> = grid.first_cells.iter().map(|row| row.cells[0].as_ref()).collect();
    let first_row: Vec<&str> = table.sample[0].cells.iter().take(grid.width).map(AsRef::as_ref).collect();
    let height = first_column.len();
    let texts = first_column.iter().filter(|cell| Value::of(cell) == Value::Text).count();
    let named_rows = texts * 2 > height;
    if let Some(header) = header(table, grid) {
        let has_corner = header.used() < grid.width || header.cells[0].is_empty() || height + 1 == grid.width;
        return Ok(Labels { rows: named_rows || has_corner || counts_up(&first_column), columns: true });
    }
    if named_rows {
        return Ok(Labels { rows: true, columns: height == grid.width && counts_up(&first_row[1..]) });
    }
    // Only numbers are left, so the edges are names if they count up, or mirror each other around an odd corner.
    let numbered = counts_up(&first_row[1..]) && counts_up(&first_column[1..]);
    // A symmetric table mirrors its edges too, so they must also look like IDs: whole, and all different.
    let ids: HashSet<u64> = first_column[1..].iter().filter_map(|cell| cell.parse().ok()).collect();
    let mirrored = ids.len() + 1 == height && first_column[1..].starts_with(&first_row[1..]);
    let next_diagonal = table.sample.get(1).and_then(|row| row.cells.get(1));
    let both = match Value::of(first_row[0]) {
        Value::Text => numbered || mirrored && !first_row[0].contains(|c: char| c.is_numeric() || c == '!'),
        Value::Gap => {
            numbered
                || mirrored && first_row[0].is_empty() && next_diagonal.is_some_and(|cell| Value::of(cell).is_number())
        }
        _ if numbered && height == grid.width && height > 4 => {
            return Err(Cause::AmbiguousLabels.at(table.sample[0].line));
        }
        _ => false,
    };
    Ok(Labels {
        rows: both || height != grid.width && counts_up(&first_column),
        columns: both || height > grid.width && counts_up(&first_row),
    })
}

/// Whether the cells are 0, 1, 2, … or 1, 2, 3, ….
fn counts_up(cells: &[&str]) -> bool {
    let from = |start: usize| cells.iter().zip(start..).all(|(cell, number)| cell.parse() == Ok(number));
    cells.len() > 1 && (from(0) || from(1))
}

/// The row of each column. `None` if the two edges share no name, like `to Oslo` over `from Oslo`.
fn match_names(rows: &[Name], columns: &[Name]) -> Result<Option<Vec<usize>>, MatrixError> {
    if rows.iter().zip(columns).all(|(row, column)| row.1 == column.1) {
        return Ok(None);
    }
    let repeated = |(line, name): &Name| Cause::RepeatedLabel { label: excerpt(name) }.at(*line);
    let mut row_of = HashMap::new();
    for (row, name) in rows.iter().enumerate() {
        if row_of.insert(name.1.as_str(), Some(row)).is_some() {
            return Err(repeated(name));
        }
    }
    if columns.iter().all(|(_, name)| !row_of.contains_key(name.as_str())) {
        return Ok(None);
    }
    let find = |name: &Name| match row_of.get_mut(name.1.as_str()) {
        Some(row) => row.take().ok_or_else(|| repeated(name)),
        None => Err(Cause::UnknownLabel { label: excerpt(&name.1) }.at(name.0)),
    };
    columns.iter().map(find).collect::<Result<_, _>>().map(Some)
}
