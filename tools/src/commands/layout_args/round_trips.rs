//! Reads the round trips between a layout's seats from a matrix file.

use std::fs::File;
use std::io::Read as _;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context as _;
use clap::Args;
use grouping::matrix::{DecimalMark, Labels, MAX_FILE_BYTES, Matrix, ReadOptions};

use super::ListColumnArgs;

/// A longer round trip means that the file is in another unit.
const LONGEST: Duration = Duration::from_secs(600);
const HEADING: &str = "Round trips";

#[derive(Args, Clone, Debug)]
#[command(mut_args = |arg| if ListColumnArgs::owns(&arg) { arg.requires("round_trips").help_heading(HEADING) } else { arg })]
pub(super) struct RoundTripArgs {
    /// A matrix as `cluster` reads it, whose first hosts are the seats; lea places by it, and `plan` reports latency
    #[arg(long, value_name = "FILE", help_heading = HEADING)]
    round_trips: Option<PathBuf>,

    /// What 1 means in that file
    #[arg(long, value_name = "DURATION", default_value = "1ms", requires = "round_trips", help_heading = HEADING)]
    round_trip_unit: humantime::Duration,

    /// Which of its edges hold names [default: detected]
    #[arg(long, value_parser = ["none", "rows", "columns", "both"], requires = "round_trips", help_heading = HEADING)]
    labels: Option<String>,

    /// Its decimal mark [default: detected]
    #[arg(long, value_parser = ["point", "comma"], requires = "round_trips", help_heading = HEADING)]
    decimal: Option<String>,

    #[command(flatten)]
    columns: ListColumnArgs,
}

impl RoundTripArgs {
    /// Microseconds between each two seats, or nothing if no file was named.
    pub(super) fn between(&self, seats: u16) -> anyhow::Result<Vec<Vec<u32>>> {
        // The planner refuses so many seats, in better words than we could.
        let Some(path) = self.round_trips.as_ref().filter(|_| seats <= tfr::MAX_SEATS) else { return Ok(Vec::new()) };
        let trips = self.read(path).and_then(|matrix| among_first(&matrix, seats.into(), *self.round_trip_unit));
        let trips = trips.with_context(|| format!("cannot take round trips from {}", path.display()))?;
        let under_1_ms = trips.iter().flatten().filter(|&&micros| (1..1000).contains(&micros)).count();
        if 2 * under_1_ms > trips.len() * trips.len().saturating_sub(1) {
            eprintln!("Most of these round trips are under 1 ms. If the file is in seconds, add --round-trip-unit 1s.");
        }
        Ok(trips)
    }

    fn read(&self, path: &Path) -> anyhow::Result<Matrix> {
        let mut options = ReadOptions::default();
        let named = |edges: &str, edge| edges == edge || edges == "both";
        options.labels =
            self.labels.as_deref().map(|edges| Labels { rows: named(edges, "rows"), columns: named(edges, "columns") });
        options.decimal =
            self.decimal.as_deref().map(|mark| if mark == "comma" { DecimalMark::Comma } else { DecimalMark::Point });
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        Ok(self.columns.parse_matrix(&bytes, options)?)
    }
}

fn among_first(matrix: &Matrix, seats: usize, unit: Duration) -> anyhow::Result<Vec<Vec<u32>>> {
    anyhow::ensure!(
        matrix.hosts() >= seats,
        "it reads as {} hosts, and there are {seats} seats; if an edge was taken for names, set --labels",
        matrix.hosts()
    );
    anyhow::ensure!(!unit.is_zero(), "--round-trip-unit must not be zero");
    let micros = |a: usize, b: usize| {
        let way_round = || {
            let through = |&via: &usize| Some(matrix.get(a, via)? + matrix.get(via, b)?);
            matrix.landmarks().iter().filter_map(through).min_by(f32::total_cmp)
        };
        let hosts = || format!("hosts {:?} and {:?}", matrix.label(a), matrix.label(b));
        let distance = if a == b { Some(0.0) } else { matrix.get(a, b).or_else(way_round) };
        let distance =
            distance.with_context(|| format!("nothing was measured between {}, nor via a third", hosts()))?;
        let seconds = f64::from(distance) * unit.as_secs_f64();
        anyhow::ensure!(
            seconds <= LONGEST.as_secs_f64(),
            "{} are {seconds:.0} s apart; set --round-trip-unit",
            hosts()
        );
        Ok((seconds * 1e6).round() as u32)
    };
    (0..seats).map(|a| (0..seats).map(|b| micros(a, b)).collect()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_is_filled_by_the_shortest_way_round() {
        let cells = [[0.0, 0.0, 10.0, 1.0], [0.0, 0.0, 20.0, 1.5], [10.0, 20.0, 0.0, 7.0], [1.0, 1.5, 7.0, 0.0]];
        let text: String = cells.iter().map(|row| row.map(|cell: f32| cell.to_string()).join(",") + "\n").collect();
        let matrix = Matrix::parse(text.as_bytes(), ReadOptions::default()).unwrap();
        let trips = among_first(&matrix, 3, Duration::from_millis(1)).unwrap();
        assert_eq!(trips, [[0, 2_500, 10_000], [2_500, 0, 20_000], [10_000, 20_000, 0]]);
        assert!(among_first(&matrix, 5, Duration::from_millis(1)).is_err());
        assert!(among_first(&matrix, 3, Duration::from_secs(3600)).is_err());
    }
}
