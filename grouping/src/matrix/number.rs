//! Reads one cell as a distance, a gap or text, whichever way its locale writes numbers.

use super::DecimalMark;

const GAP_WORDS: [&str; 14] =
    ["", "-", "–", "—", "?", "*", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "timeout"];

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Value {
    Gap,
    /// A number, with the decimal mark that its spelling proves.
    Number(f32, Option<DecimalMark>),
    /// Like `1,234`: its value if the mark is decimal, and if it groups thousands.
    Either {
        mark: DecimalMark,
        decimal: f32,
        grouped: f32,
    },
    Text,
}

impl Value {
    pub(super) fn of(cell: &str) -> Self {
        // Spreadsheets guard a cell with a leading apostrophe.
        let cell = cell.strip_prefix('\'').unwrap_or(cell);
        if cell.ends_with(|c: char| c.is_ascii_digit()) {
            spelled(cell)
        } else if GAP_WORDS.iter().any(|word| cell.eq_ignore_ascii_case(word)) {
            Some(Self::Gap)
        } else {
            spelled(cell.strip_suffix("ms").unwrap_or(cell).trim_end())
        }
        .unwrap_or(Self::Text)
    }

    /// Roughly how large it is, with 0 for a gap. `None` for text.
    pub(super) fn size(self) -> Option<f32> {
        match self {
            Self::Gap => Some(0.0),
            Self::Number(value, _) | Self::Either { decimal: value, .. } => Some(value.max(0.0)),
            Self::Text => None,
        }
    }

    pub(super) fn is_number(self) -> bool {
        matches!(self, Self::Number(..) | Self::Either { .. })
    }
}

fn spelled(cell: &str) -> Option<Value> {
    if let Some(magnitude) = cell.strip_prefix('−') {
        return plain(&format!("-{magnitude}"), None);
    }
    let mut marks = cell.char_indices().filter(|(_, c)| matches!(c, '.' | ',' | '\'' | '’') || c.is_whitespace());
    let Some((at, first)) = marks.next() else { return plain(cell, None) };
    let (whole, rest) = (&cell[..at], &cell[at + first.len_utf8()..]);
    let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let groups = |next: &str| {
        (1..=3).contains(&whole.len()) && !whole.starts_with('0') && next.len() == 3 && digits(whole) && digits(next)
    };
    let as_point = || if first == '.' { cell.parse().ok() } else { format!("{whole}.{rest}").parse().ok() };
    // One grouping mark at most: no distance reaches a million, and 192.168.100.200 is a name.
    match (decimal_mark(first), marks.next(), marks.next()) {
        (Some(mark), None, _) if groups(rest) => {
            let grouped = whole.parse::<f32>().ok()? * 1000.0 + rest.parse::<f32>().ok()?;
            Some(Value::Either { mark, decimal: as_point()?, grouped })
        }
        (Some(mark), None, _) => as_point().filter(|v: &f32| v.is_finite()).map(|v| Value::Number(v, Some(mark))),
        (None, None, _) if groups(rest) => plain(&format!("{whole}{rest}"), None),
        (_, Some((_, second)), None) if second != first => {
            let (thousands, fraction) = rest.split_once(second).filter(|(thousands, _)| groups(thousands))?;
            plain(&format!("{whole}{thousands}.{fraction}"), Some(decimal_mark(second)?))
        }
        _ => None,
    }
}

fn plain(text: &str, proves: Option<DecimalMark>) -> Option<Value> {
    text.parse().ok().filter(|value: &f32| value.is_finite()).map(|value| Value::Number(value, proves))
}

fn decimal_mark(mark: char) -> Option<DecimalMark> {
    match mark {
        '.' => Some(DecimalMark::Point),
        ',' => Some(DecimalMark::Comma),
        _ => None,
    }
}
