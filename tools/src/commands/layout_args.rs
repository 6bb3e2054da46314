//! The options that choose a layout, shared by every command that plans one.

mod round_trips;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser as _};
use tfr::{PlanRequest, Scheme};

use self::round_trips::RoundTripArgs;

const SCHEME_OPTIONS: &str = "Scheme options";

// A command with a default size says `#[command(mut_arg("seats", |seats| seats.required(false).default_value("7")))]`.
#[derive(Args, Clone, Debug)]
pub(crate) struct LayoutArgs {
    /// How many members share one copy of the archive; further members repeat the seats
    #[arg(long, value_name = "N")]
    seats: u16,

    /// How many seats may be lost at once [default: (N - 1) / 3, at least 1]
    #[arg(long, value_name = "F")]
    tolerate: Option<u16>,

    /// How fragments are made and placed; `plan --compare` sets the schemes side by side [default: tfr]
    #[arg(long, ignore_case = true, value_parser = schemes())]
    scheme: Option<Scheme>,

    /// tfr: fix the code's data fragments, with --parity
    #[arg(long, short = 'k', value_name = "K", help_heading = SCHEME_OPTIONS)]
    data_fragments: Option<u16>,

    /// tfr: fix the code's parity fragments, with --data-fragments
    #[arg(long, short = 'r', value_name = "R", help_heading = SCHEME_OPTIONS)]
    parity: Option<u16>,

    /// tfr: the fragments on each seat; lea: the most on one seat [default: 3]
    #[arg(long, short = 'd', value_name = "D", help_heading = SCHEME_OPTIONS)]
    per_seat: Option<u16>,

    /// tfr, bft: the seats that hold each fragment [default: 2]
    #[arg(long, visible_alias = "rho", value_name = "C", help_heading = SCHEME_OPTIONS)]
    copies: Option<u16>,

    /// rs: parity rows kept for members beyond the seats [default: N / 2]
    #[arg(long, value_name = "ROWS", help_heading = SCHEME_OPTIONS)]
    spare_rows: Option<u16>,

    /// bft: fewer than one seat in this many is faulty, in place of --tolerate
    #[arg(long, value_name = "R", conflicts_with = "tolerate", help_heading = SCHEME_OPTIONS)]
    fault_factor: Option<u16>,

    /// lrc: the neighbours that a repair needs [default: 2 to 4, to make even groups]
    #[arg(long, value_name = "R", help_heading = SCHEME_OPTIONS)]
    locality: Option<u16>,

    /// lea: from 1, for the fastest reads, to 99, for the least disk [default: 80]
    #[arg(long, value_name = "PERCENT", help_heading = SCHEME_OPTIONS)]
    storage_weight: Option<u16>,

    /// lea: how much each seat reads, in any unit [default: all alike]
    #[arg(long, value_name = "A,B,...", value_delimiter = ',', help_heading = SCHEME_OPTIONS)]
    read_rates: Vec<u32>,

    #[command(flatten)]
    round_trips: RoundTripArgs,
}

fn schemes() -> impl clap::builder::TypedValueParser<Value = Scheme> {
    PossibleValuesParser::new(Scheme::ALL.iter().map(Scheme::to_string)).try_map(|name| name.parse::<Scheme>())
}

impl LayoutArgs {
    pub(crate) fn request(&self) -> anyhow::Result<PlanRequest> {
        self.request_or(Scheme::default())
    }

    /// The request, under `scheme` unless the flags name one.
    pub(crate) fn request_or(&self, scheme: Scheme) -> anyhow::Result<PlanRequest> {
        let (rates, seats) = (&self.read_rates, usize::from(self.seats));
        anyhow::ensure!(
            rates.is_empty() || (rates.len() == seats && rates.iter().any(|&rate| rate > 0)),
            "--read-rates needs one number for each of the {seats} seats, and not all zero"
        );
        let mut request = PlanRequest::new(self.scheme.unwrap_or(scheme), self.seats, self.tolerate);
        request.data_fragments = self.data_fragments;
        request.parity = self.parity;
        request.per_seat = self.per_seat;
        request.copies = self.copies;
        request.spare_rows = self.spare_rows;
        request.fault_factor = self.fault_factor;
        request.locality = self.locality;
        request.storage_weight = self.storage_weight;
        request.read_rates.clone_from(rates);
        request.round_trips_us = self.round_trips.between(self.seats)?;
        Ok(request)
    }
}
