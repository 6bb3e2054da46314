//! Reads a list of `from,to,distance`.

use std::cmp::Reverse;
use std::collections::HashMap;

use icu_normalizer::ComposingNormalizerBorrowed;

use super::cells::{Row, Table};
use super::error::excerpt;
use super::number::Value;
use super::{Cause, Labels, MAX_CELLS, MAX_COLUMNS, MAX_HOSTS, Matrix, MatrixError, headings};

/// Three columns are a list, unless they make a small square with nothing on its diagonal.
pub(super) fn is_list(table: &Table, labels: Option<Labels>) -> bool {
    let triples = table.sample.iter().filter(|row| row.used() == 3).count();
    if labels.is_some() || table.width != 3 && triples * 2 < table.sample.len() {
        return false;
    }
    let is_nothing = |cell: &str| matches!(Value::of(cell), Value::Gap | Value::Number(0.0 | -1.0, _));
    let square = |rows: &[Row], shift: usize| {
        rows.iter().enumerate().all(|(i, row)| row.cells.get(i + shift).is_some_and(|cell| is_nothing(cell)))
    };
    let numbered_header = table.sample[0].cells.iter().map(|cell| cell.parse().ok()).eq([0, 1, 2].map(Some));
    match table.sample.as_slice() {
        rows @ [_, _] => !square(rows, 1),
        rows @ [_, _, _] => !(square(rows, 0) || table.width > 3 && square(rows, 1)),
        [_, rows @ ..] if rows.len() == 3 && numbered_header => !square(rows, 0),
        // A padded triangle also has short rows, but it has long ones too.
        rows => table.width == 3 || rows.iter().all(|row| row.used() <= 3),
    }
}

/// Without `columns`, the table must have just three.
pub(super) fn read(table: &Table, columns: Option<[usize; 3]>) -> Result<Matrix, MatrixError> {
    let [from, to, distance] = columns.unwrap_or_else(|| column_order(table));
    let mut hosts = Hosts::default();
    let mut pairs = Vec::new();
    for row in table.rows() {
        let row = row?;
        if columns.is_none() && (row.used() > 3 || row.cells.len() < 3) {
            return Err(Cause::Width { found: row.used(), expected: 3 }.at(row.line));
        }
        // A row of units, or a rule under the header.
        let is_nameless = |column: usize| row.cell(column).chars().all(|c| "-–—=:".contains(c));
        if is_nameless(from) && is_nameless(to) && row.count(Value::is_number) == 0 {
            continue;
        }
        let (a, b) = (hosts.number(&row, from)?, hosts.number(&row, to)?);
        hosts.first_as_source[a] = hosts.first_as_source[a].min(row.line);
        let distance = table.distance(&row, distance)?;
        if distance > 0.0 && a != b {
            pairs.push((a as u32, b as u32, distance));
        }
    }
    // What looked like a header is a pair with a spoilt distance, if it names a host.
    if let Some(header) = table.header.as_ref().filter(|header| columns.is_none() && header.used() == 3)
        && [from, to].iter().any(|&index| hosts.numbers.contains_key(header.cells[index].as_ref()))
    {
        table.distance(header, distance)?;
    }
    let (labels, rank) = hosts.ordered();
    for (a, b, _) in &mut pairs {
        (*a, *b) = (rank[*a as usize], rank[*b as usize]);
    }
    let landmarks = landmarks(labels.len(), &pairs)?;
    let mut is_landmark = vec![false; labels.len()];
    landmarks.iter().for_each(|&host| is_landmark[host] = true);
    for (a, b, _) in &mut pairs {
        if !is_landmark[*b as usize] {
            std::mem::swap(a, b);
        }
    }
    pairs.sort_by_key(|&(a, b, _)| (a, b));
    // `from_fn` asks in the same order. A pair that was measured again counts by its mean.
    let mut repeats = pairs.chunk_by(|x, y| (x.0, x.1) == (y.0, y.1)).peekable();
    let matrix = Matrix::from_fn(labels.len(), landmarks, |a, b| {
        let same = repeats.next_if(|same| (same[0].0 as usize, same[0].1 as usize) == (a, b))?;
        Some(same.iter().map(|pair| pair.2).sum::<f32>() / same.len() as f32)
    })?;
    Ok(matrix.with_labels(labels))
}

/// The distance is last, unless a header names it in another place.
fn column_order(table: &Table) -> [usize; 3] {
    let rank = |index: usize| Some((headings::distance_rank(table.heading(index)?)?, Reverse(index)));
    match (0..3).filter_map(rank).min().map(|(_, Reverse(index))| index) {
        Some(0) => [1, 2, 0],
        Some(1) => [0, 2, 1],
        _ => [0, 1, 2],
    }
}

/// A name without the differences that people overlook.
pub(super) fn plainest(name: &str) -> String {
    // Spreadsheets and pandas may write the host 7 as 7.0 or 7E+00.
    let whole = name.parse::<f64>().ok().filter(|number| number.fract() == 0.0 && name.contains(['.', '+']));
    if let Some(number) = whole {
        return number.to_string();
    }
    ComposingNormalizerBorrowed::new_nfkc().normalize(name.trim_end_matches('.')).to_lowercase()
}

/// Every host if they are few; else the most measured hosts, as many as it takes to keep every pair.
fn landmarks(hosts: usize, pairs: &[(u32, u32, f32)]) -> Result<Vec<usize>, MatrixError> {
    let mut by_use: Vec<usize> = (0..hosts).collect();
    if hosts <= MAX_COLUMNS {
        return Ok(by_use);
    }
    let mut uses = vec![0_usize; hosts];
    pairs.iter().flat_map(|&(a, b, _)| [a, b]).for_each(|host| uses[host as usize] += 1);
    by_use.sort_by_key(|&host| Reverse(uses[host]));
    let mut place = vec![0; hosts];
    by_use.iter().enumerate().for_each(|(at, &host)| place[host] = at);
    by_use.truncate(pairs.iter().map(|&(a, b, _)| place[a as usize].min(place[b as usize]) + 1).max().unwrap_or(0));
    if by_use.len() * hosts > MAX_CELLS { Err(MatrixError::TooLarge) } else { Ok(by_use) }
}

/// The names met so far, numbered as they came.
#[derive(Default)]
struct Hosts {
    numbers: HashMap<String, usize>,
    /// Each name, by its plainest spelling. A second spelling would silently split a host in two.
    spellings: HashMap<String, String>,
    first_as_source: Vec<usize>,
}

impl Hosts {
    fn number(&mut self, row: &Row, index: usize) -> Result<usize, MatrixError> {
        let name = row.cells[index].as_ref();
        match self.numbers.get(name) {
            Some(&number) => Ok(number),
            None if name.is_empty() => Err(Cause::EmptyLabel.at(row.line)),
            None if self.numbers.len() == MAX_HOSTS => Err(MatrixError::TooLarge),
            None => {
                if let Some(earlier) = self.spellings.insert(plainest(name), name.to_owned()) {
                    return Err(Cause::LookAlike { label: excerpt(name), earlier: excerpt(&earlier) }.at(row.line));
                }
                self.numbers.insert(name.to_owned(), self.numbers.len());
                self.first_as_source.push(usize::MAX);
                Ok(self.numbers.len() - 1)
            }
        }
    }

    /// The names in row order, and each number's row. Numbered hosts go by value; others as the first column has them.
    fn ordered(self) -> (Vec<String>, Vec<u32>) {
        let mut hosts: Vec<(String, usize)> = self.numbers.into_iter().collect();
        hosts.sort_by_key(|&(_, number)| (self.first_as_source[number], number));
        if hosts.iter().all(|(name, _)| name.parse::<u64>().is_ok()) {
            hosts.sort_by_key(|(name, _)| name.parse::<u64>().ok());
        }
        let mut rank = vec![0; hosts.len()];
        (0..).zip(&hosts).for_each(|(row, &(_, number))| rank[number] = row);
        (hosts.into_iter().map(|(name, _)| name).collect(), rank)
    }
}
