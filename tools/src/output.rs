//! How commands print: results on standard output, progress on standard error.

use std::io::{self, Write as _};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use overlay::status::Activity;
use serde::Serialize;

/// Prints `value` as JSON, or else what `text` says.
pub(crate) fn report(json: bool, value: &impl Serialize, text: impl FnOnce() -> String) -> anyhow::Result<()> {
    let text = if json { serde_json::to_string(value)? } else { text() };
    Ok(writeln!(io::stdout(), "{}", text.trim_end())?)
}

/// An error and its causes, without those that it has told already.
pub(crate) fn explain(error: &anyhow::Error) -> String {
    error
        .chain()
        .skip(1)
        .map(ToString::to_string)
        .fold(error.to_string(), |told, cause| if told.contains(&cause) { told } else { format!("{told}: {cause}") })
}

pub(crate) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().si().to_string()
}

/// "1 block", "2 blocks".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// To the two largest units, which is as much as an estimate is worth.
pub(crate) fn rough_duration(duration: Duration) -> String {
    let exact = humantime::format_duration(Duration::from_secs(duration.as_secs())).to_string();
    exact.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

/// It shows only on a terminal, and leaves no trace.
pub(crate) fn progress_bar(doing: &str, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len}, {eta} left");
    let bar = ProgressBar::new(total).with_style(style.expect("the template is well formed"));
    bar.with_message(doing.to_owned()).with_finish(indicatif::ProgressFinish::AndClear)
}

pub(crate) fn show_activity(bar: &ProgressBar, activity: &Activity) {
    bar.set_message(format!("{} {}", activity.name, activity.unit));
    bar.set_length(activity.total);
    bar.set_position(activity.done);
}

/// Columns as wide as their widest cells. The first row is the heading.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("{}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// A time that the log gives, in milliseconds since 1970.
pub(crate) fn date(ms: u64) -> String {
    grouping::Timestamp(ms).date().to_string()
}
