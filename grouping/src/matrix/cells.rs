//! Finds how a text is laid out (separator, titles, margins, decimal mark) and cuts its lines into cells.

use std::borrow::Cow;
use std::collections::HashSet;

use super::error::excerpt;
use super::number::Value;
use super::{Cause, DecimalMark, MAX_COLUMNS, MatrixError};

/// How many lines decide the layout.
pub(super) const SAMPLE_LINES: usize = 40;
/// Those that can also occur inside a cell come last.
pub(super) const SEPARATORS: [char; 5] = ['\t', ';', '|', ',', ' '];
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

    /// Empty past the end of the row.
    pub(super) fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", AsRef::as_ref)
    }

    pub(super) fn count(&self, test: impl Fn(Value) -> bool) -> usize {
        self.cells.iter().filter(|cell| test(Value::of(cell))).count()
    }

    fn is_summary(&self) -> bool {
        self.cells.iter().position(|cell| !cell.is_empty()).is_some_and(|first| self.is_summary_by(first))
    }

    pub(super) fn is_summary_by(&self, column: usize) -> bool {
        SUMMARIES.iter().any(|word| self.cell(column).trim_end_matches(':').eq_ignore_ascii_case(word))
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
    /// Cells in a row as `rows` gives it.
    pub(super) width: usize,
    /// Cells in a line, after the margin.
    line_width: usize,
    /// A line may end after this many, since only notes follow.
    required: usize,
    /// Where in the line each cell of a row is, if not in its own place.
    order: Option<Vec<usize>>,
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
        let width = width - margin;
        let table = Self {
            text,
            separator,
            margin,
            width,
            line_width: width,
            required: width,
            order: None,
            header,
            sample,
            decimal,
        };
        Ok(table.with_decimal_mark())
    }

    /// The table that starts with the rows of `sample`, which must not be empty.
    pub(super) fn over(
        text: &'a str,
        separator: char,
        header: Option<Row<'a>>,
        sample: Vec<Row<'a>>,
        decimal: Option<DecimalMark>,
    ) -> Self {
        let longest = sample.iter().map(Row::used).max().unwrap_or(0);
        let after_last =
            |test: &dyn Fn(usize) -> bool| (0..longest).rfind(|&column| test(column)).map_or(0, |it| it + 1);
        let required = after_last(&|column| most(&sample, |row| Value::of(row.cell(column)).is_number()));
        let filled = after_last(&|column| most(&sample, |row| !row.cell(column).is_empty()));
        let mut width = header.as_ref().map_or(filled, |header| header.used().max(filled.min(header.cells.len())));
        // Notes need no heading. Past a column of notes, though, text is a sign of a separator too many.
        let has_text = |column: usize| sample.iter().any(|row| Value::of(row.cell(column)) == Value::Text);
        if !has_text(width.saturating_sub(1)) {
            width = width.max(after_last(&has_text));
        }
        let required = required.min(width);
        Self { text, separator, margin: 0, width, line_width: width, required, order: None, header, sample, decimal }
            .with_decimal_mark()
    }

    fn with_decimal_mark(mut self) -> Self {
        self.decimal = self.decimal.or_else(|| self.proven_decimal_mark());
        self
    }

    /// Refuses lines that end before `column`.
    pub(super) fn require(&mut self, column: usize) {
        self.required = self.required.max(column + 1);
        self.width = self.width.max(self.required);
        self.line_width = self.width;
    }

    pub(super) fn heading(&self, column: usize) -> Option<&str> {
        self.header.as_ref().map(|header| header.cell(column))
    }

    /// Whether the first rows have more text than numbers in `column`.
    pub(super) fn is_text(&self, column: usize) -> bool {
        let count =
            |test: fn(Value) -> bool| self.sample.iter().filter(|row| test(Value::of(row.cell(column)))).count();
        count(|value| value == Value::Text) > count(Value::is_number)
    }

    /// Drops the columns of text on both sides, but for one that names the rows, which comes first.
    pub(super) fn without_notes(mut self) -> Self {
        let is_empty = |column: usize| self.sample.iter().all(|row| row.cell(column).is_empty());
        let left = (0..self.width).take_while(|&column| self.is_text(column)).count();
        let trailing = (left..self.width).rev().take_while(|&column| self.is_text(column) || is_empty(column));
        let right = trailing.filter(|&column| self.is_text(column)).last().unwrap_or(self.width);
        let names_rows = |&column: &usize| {
            let names: HashSet<&str> = self.sample.iter().map(|row| row.cell(column)).collect();
            names.len() == self.sample.len() && !names.contains("")
        };
        let names = (0..left).chain(right..self.width).find(names_rows);
        let starts_with_notes = left > 1 || left == 1 && self.sample.iter().any(|row| row.cell(0).is_empty());
        let has_notes = starts_with_notes || right < self.width;
        if !has_notes || left == right {
            return self;
        }
        let order: Vec<usize> = names.into_iter().chain(left..right).collect();
        let header = self.header.as_mut().filter(|header| header.cells.len() == self.line_width);
        self.sample.iter_mut().chain(header).for_each(|row| reorder(row, &order));
        (self.width, self.required) = (order.len(), order.iter().max().map_or(0, |last| last + 1));
        self.order = Some(order);
        self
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
            let is_note =
                |row: &Row| row.cells.len() != self.margin + self.line_width && row.count(Value::is_number) == 0;
            let is_last_note = rows.peek().is_none() && row.as_ref().is_ok_and(|row| row.used() == 1 && is_note(row));
            (!is_last_note).then(|| row.and_then(|row| self.trim(row)))
        })
    }

    /// The distance in a cell, with 0 for a gap.
    pub(super) fn distance(&self, row: &Row, index: usize) -> Result<f32, MatrixError> {
        let in_line = self.order.as_ref().map_or(index, |order| order[index]);
        let (column, cell) = (self.margin + in_line + 1, row.cell(index));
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
        let expected = self.margin + self.line_width;
        let spills_left = row.cells.iter().take(self.margin).any(|cell| !cell.is_empty());
        if row.cells.len() < self.margin + self.required || row.used() > expected || spills_left {
            return Err(Cause::Width { found: row.cells.len(), expected }.at(row.line));
        }
        row.cells.resize(expected, "".into());
        row.cells.drain(..self.margin);
        self.order.iter().for_each(|order| reorder(&mut row, order));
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

fn reorder(row: &mut Row, order: &[usize]) {
    row.cells = order.iter().map(|&column| row.cells.get_mut(column).map(std::mem::take).unwrap_or_default()).collect();
}

/// The first lines that hold something, as far as they can be cut at `separator`.
pub(super) fn sample(text: &str, separator: char, lines: usize) -> Vec<Row<'_>> {
    let rows: Vec<_> = rows(text, separator).take(lines).map_while(Result::ok).collect();
    let is_padding = |row: &Row| row.cells.iter().filter(|cell| cell.ends_with([',', ';', '|'])).count() > 1;
    if separator == ' ' && most(&rows, is_padding) { Vec::new() } else { rows }
}

/// Whether over half of the rows pass.
pub(super) fn most(rows: &[Row], test: impl Fn(&Row) -> bool) -> bool {
    rows.iter().filter(|row| test(row)).count() * 2 > rows.len()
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
    let is_rule = move |line: &str| line.chars().all(|c| c == separator || "-:|+ ".contains(c)) && line.contains("---");
    (1..)
        .zip(text.lines())
        .filter(move |(_, line)| !is_comment(line) && !is_blank(line) && !is_rule(line))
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
