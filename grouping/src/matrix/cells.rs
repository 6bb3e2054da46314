//! Finds how a text is laid out (separator, titles, margins, decimal mark) and cuts its lines into cells.

use std::borrow::Cow;

use super::error::excerpt;
use super::number::Value;
use super::{Cause, DecimalMark, MAX_COLUMNS, MatrixError};

/// How many lines decide the layout.
const SAMPLE_LINES: usize = 40;
/// Room for the distances, a label and some empty columns around them.
const MAX_WIDTH: usize = MAX_COLUMNS + 64;

/// What a spreadsheet calls a row that sums up the others.
const SUMMARIES: [&str; 7] = ["total", "totals", "grand total", "sum", "average", "mean", "median"];

/// One line that holds something.
#[derive(Debug, Clone)]
pub(super) struct Row<'a> {
    pub(super) line: usize,
    pub(super) cells: Vec<Cow<'a, str>>,
}

impl Row<'_> {
    /// The number of cells up to the last one that is not empty.
    pub(super) fn used(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    pub(super) fn count(&self, test: impl Fn(Value) -> bool) -> usize {
        self.cells.iter().filter(|cell| test(Value::of(cell))).count()
    }

    fn is_summary(&self) -> bool {
        let name = self.cells.iter().find(|cell| !cell.is_empty());
        name.is_some_and(|name| SUMMARIES.iter().any(|word| name.trim_end_matches(':').eq_ignore_ascii_case(word)))
    }

    /// Whether the row has distances, and no more text than two names or a few slips explain.
    fn holds_data(&self) -> bool {
        let (numbers, texts) = (self.count(Value::is_number), self.count(|value| value == Value::Text));
        let pair_with_gap = self.cells.len() == 3 && self.used() > 1 && Value::of(&self.cells[2]) == Value::Gap;
        numbers > 0 && texts <= numbers.max(2) || pair_with_gap
    }
}

/// A text whose layout is known.
pub(super) struct Table<'a> {
    text: &'a str,
    separator: char,
    /// Empty columns to the left of the table.
    margin: usize,
    /// Cells in a row, after the margin.
    pub(super) width: usize,
    /// The line of names just above the data.
    pub(super) header: Option<Row<'a>>,
    /// The first rows of data; never empty.
    pub(super) sample: Vec<Row<'a>>,
    /// `None` if the file shows both marks, or commas that could be either.
    decimal: Option<DecimalMark>,
}

impl<'a> Table<'a> {
    pub(super) fn sniff(text: &'a str, decimal: Option<DecimalMark>) -> Result<Self, MatrixError> {
        let separator = separator(text);
        let mut above: Vec<Row> = rows(text, separator).take(SAMPLE_LINES).collect::<Result<_, _>>()?;
        let widths: Vec<usize> = above.iter().filter(|row| row.holds_data()).map(|row| row.cells.len()).collect();
        let commonest = widths.iter().copied().max_by_key(|&width| widths.iter().filter(|&&w| w == width).count());
        let width = commonest.ok_or(MatrixError::Empty)?;
        // A title may hold a number or two, but a row that is mostly numbers is data, even if its width is wrong.
        let starts = |row: &Row| {
            row.holds_data() && (row.cells.len() == width || row.count(Value::is_number) * 2 > width.max(4))
        };
        let mut sample = above.split_off(above.iter().position(starts).ok_or(MatrixError::Empty)?);
        let margin = sample.iter().map(|row| row.cells.iter().take_while(|cell| cell.is_empty()).count()).min();
        let margin = margin.unwrap_or(0);
        for row in sample.iter_mut().chain(&mut above) {
            row.cells.drain(..margin.min(row.cells.len()));
        }
        let header = above.pop().filter(|row| row.cells.iter().filter(|cell| !cell.is_empty()).count() > 1);
        let mut table = Self { text, separator, margin, width: width - margin, header, sample, decimal };
        if decimal.is_none() {
            table.decimal = table.proven_decimal_mark();
        }
        Ok(table)
    }

    /// The table under the first line that `recognise` takes for a header, and what it made of that line.
    pub(super) fn under_header<T>(
        text: &'a str,
        decimal: Option<DecimalMark>,
        recognise: impl Fn(&Row) -> Option<T>,
    ) -> Option<(Self, T)> {
        [',', ';', '\t', '|', ' '].into_iter().find_map(|separator| {
            let mut lines = rows(text, separator).take(SAMPLE_LINES).map_while(Result::ok);
            let (meaning, header) = lines.find_map(|row| Some((recognise(&row)?, row)))?;
            let (width, sample) = (header.used(), vec![lines.next()?]);
            let mut table = Self { text, separator, margin: 0, width, header: Some(header), sample, decimal };
            table.decimal = decimal.or_else(|| table.proven_decimal_mark());
            Some((table, meaning))
        })
    }

    /// Every row of data, each `width` cells long. Rows of totals and a note under the table are left out.
    pub(super) fn rows(&self) -> impl Iterator<Item = Result<Row<'a>, MatrixError>> {
        let first_line = self.sample[0].line;
        let mut rows = rows(self.text, self.separator)
            .skip_while(move |row| row.as_ref().is_ok_and(|row| row.line < first_line))
            .filter(move |row| !row.as_ref().is_ok_and(|row| row.line > first_line && row.is_summary()))
            .peekable();
        std::iter::from_fn(move || {
            let row = rows.next()?;
            let is_note = |row: &Row| row.cells.len() != self.margin + self.width && row.count(Value::is_number) == 0;
            let is_last_note = rows.peek().is_none() && row.as_ref().is_ok_and(|row| row.used() == 1 && is_note(row));
            (!is_last_note).then(|| row.and_then(|row| self.trim(row)))
        })
    }

    /// The distance in a cell, with 0 for a gap.
    pub(super) fn distance(&self, row: &Row, index: usize) -> Result<f32, MatrixError> {
        let (column, cell) = (self.margin + index + 1, &row.cells[index]);
        let cause = match Value::of(cell) {
            Value::Gap | Value::Number(-1.0, _) => return Ok(0.0),
            Value::Number(value, _) if value >= 0.0 => return Ok(value),
            Value::Number(..) => Cause::Negative { column, text: excerpt(cell) },
            Value::Either { mark, decimal, grouped } => match self.decimal {
                Some(known) => return Ok(if known == mark { decimal } else { grouped }),
                None => Cause::AmbiguousMark { column, text: excerpt(cell) },
            },
            Value::Text => Cause::NotANumber { column, text: excerpt(cell) },
        };
        Err(cause.at(row.line))
    }

    fn trim(&self, mut row: Row<'a>) -> Result<Row<'a>, MatrixError> {
        let expected = self.margin + self.width;
        let spills_left = row.cells.iter().take(self.margin).any(|cell| !cell.is_empty());
        if row.cells.len() < expected || row.used() > expected || spills_left {
            return Err(Cause::Width { found: row.cells.len(), expected }.at(row.line));
        }
        row.cells.truncate(expected);
        row.cells.drain(..self.margin);
        Ok(row)
    }

    fn proven_decimal_mark(&self) -> Option<DecimalMark> {
        if !self.text.contains(if self.separator == ',' { '"' } else { ',' }) {
            return Some(DecimalMark::Point);
        }
        let (mut point, mut comma, mut doubtful_comma) = (false, false, false);
        for cell in self.rows().map_while(Result::ok).flat_map(|row| row.cells) {
            match Value::of(&cell) {
                Value::Number(_, Some(DecimalMark::Point)) => point = true,
                Value::Number(_, Some(DecimalMark::Comma)) => comma = true,
                Value::Either { mark: DecimalMark::Comma, .. } => doubtful_comma = true,
                _ => {}
            }
        }
        match (point, comma) {
            (false, true) => Some(DecimalMark::Comma),
            (_, false) if point || !doubtful_comma => Some(DecimalMark::Point),
            _ => None,
        }
    }
}

fn separator(text: &str) -> char {
    let sample = |separator| rows(text, separator).take(SAMPLE_LINES).filter_map(Result::ok).collect::<Vec<_>>();
    // These three never occur in a number, so cutting data rows apart is proof enough.
    for separator in ['\t', ';', '|'] {
        let rows = sample(separator);
        if rows.iter().filter(|row| row.used() > 1 && row.holds_data()).count() * 3 > rows.len() {
            return separator;
        }
    }
    let numbers = |separator| -> (usize, usize) {
        let counts = sample(separator).into_iter().map(|row| (row.cells.len(), row.count(Value::is_number)));
        counts.fold((0, 0), |(wide, all), (width, count)| (wide + if width > 2 { count } else { 0 }, all + count))
    };
    // A first line too wide for either must reach the caller as an error, whichever separator shows it.
    let too_wide =
        |separator| rows(text, separator).take(SAMPLE_LINES).any(|row| matches!(row, Err(MatrixError::TooLarge)));
    let by_width = [',', '\t', ';', '|', ' '].into_iter().find(|&separator| too_wide(separator));
    let (by_space, by_comma) = (numbers(' '), numbers(','));
    match by_width {
        Some(separator) if separator != ' ' || by_comma.0 == 0 => separator,
        _ if by_space > by_comma => ' ',
        _ => ',',
    }
}

fn rows(text: &str, separator: char) -> impl Iterator<Item = Result<Row<'_>, MatrixError>> {
    let is_comment =
        |line: &str| line.strip_prefix('#').is_some_and(|rest| rest.is_empty() || rest.starts_with([' ', '#']));
    let is_blank = move |line: &str| line.chars().all(|c| c == separator || c.is_whitespace());
    (1..)
        .zip(text.lines())
        .filter(move |(_, line)| !is_comment(line) && !is_blank(line))
        .map(move |(line, text)| split(text, separator, line))
        .filter(|row| !row.as_ref().is_ok_and(|row| row.used() == 0))
}

fn split(text: &str, separator: char, line: usize) -> Result<Row<'_>, MatrixError> {
    let is_padding = |c: char| c.is_whitespace() && (c != separator || separator == ' ');
    let ends_cell = |c: char| c == separator || separator == ' ' && c == '\t';
    let mut cells = Vec::new();
    let mut rest = Some(text.trim_end_matches(is_padding));
    while let Some(text) = rest {
        if cells.len() == MAX_WIDTH {
            return Err(MatrixError::TooLarge);
        }
        let text = text.trim_start_matches(is_padding);
        let quoted = match text.strip_prefix('"') {
            Some(inside) => closing_quote(inside).ok_or(Cause::OpenQuote.at(line))? + 2,
            None => 0,
        };
        let end = text[quoted..].find(ends_cell).map(|at| quoted + at);
        let cell = text[..end.unwrap_or(text.len())].trim_end();
        cells.push(if quoted > 0 && quoted == cell.len() {
            cell[1..quoted - 1].trim().replace("\"\"", "\"").into()
        } else {
            cell.into()
        });
        rest = end.map(|end| &text[end + 1..]);
    }
    Ok(Row { line, cells })
}

/// Where the quotation ends; a doubled mark stands for one.
fn closing_quote(inside: &str) -> Option<usize> {
    let mut from = 0;
    loop {
        let at = from + inside[from..].find('"')?;
        if !inside[at + 1..].starts_with('"') {
            return Some(at);
        }
        from = at + 2;
    }
}
