//! The options that choose a layout, shared by every command that plans one.

mod list_columns;
mod round_trips;

use anyhow::Context as _;
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser as _};
use tfr::{Layout, PlanRequest, Scheme};

pub(super) use self::list_columns::ListColumnArgs;
use self::round_trips::RoundTripArgs;

const SCHEME_OPTIONS: &str = "Scheme options";

// A command with a default size says `#[command(mut_arg("seats", |seats| seats.required(false).default_value("7")))]`.
#[derive(Args, Clone, Debug)]
pub(crate) struct LayoutArgs {
    /// How many members share one copy of the archive; further members repeat the seats
    #[arg(long, value_name = "N", required = true)]
    seats: Option<u16>,

    /// How many seats may be lost at once; under bft, be faulty, and twice as many lost [default: (N - 1) / 3, at least 1]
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

    /// tfr, with -k and -r: the fragments on each seat; lea: the most on one seat [default: 3]
    #[arg(long, short = 'd', value_name = "D", help_heading = SCHEME_OPTIONS)]
    per_seat: Option<u16>,

    /// bft, and tfr with -k and -r: the seats that hold each fragment [default: 2]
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
    #[arg(long, value_name = "A,B,...", value_delimiter = ',', value_parser = rate, help_heading = SCHEME_OPTIONS)]
    read_rates: Vec<f64>,

    #[command(flatten)]
    round_trips: RoundTripArgs,
}

fn schemes() -> impl clap::builder::TypedValueParser<Value = Scheme> {
    PossibleValuesParser::new(Scheme::ALL.iter().map(Scheme::to_string)).try_map(|name| name.parse::<Scheme>())
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.trim().parse().ok().filter(|rate: &f64| rate.is_finite() && *rate >= 0.0).ok_or("write a number, 0 or more")
}

/// Only their ratios matter, and the planner takes whole numbers.
fn whole_rates(rates: &[f64]) -> Vec<u32> {
    let most = rates.iter().copied().fold(0.0, f64::max);
    rates.iter().map(|rate| (rate / most * 1e6).round() as u32).collect()
}

impl LayoutArgs {
    pub(crate) fn request(&self) -> anyhow::Result<PlanRequest> {
        let seats = self.seats.context("--seats is needed")?;
        self.applied_to(PlanRequest::new(self.scheme.unwrap_or_default(), seats, None))
    }

    /// The request that keeps what the group chose for `present`, where the flags are silent.
    pub(crate) fn request_after(&self, present: &Layout) -> anyhow::Result<PlanRequest> {
        let (scheme, seats) = (self.scheme.unwrap_or(present.scheme()), self.seats.unwrap_or(present.seats()));
        self.applied_to(PlanRequest::like(present, scheme, seats))
    }

    /// Whether the flags say nothing but what `present` has.
    pub(crate) fn leaves_as_it_is(&self, present: &Layout) -> bool {
        let bare = PlanRequest::new(present.scheme(), present.seats(), None);
        self.scheme.is_none_or(|scheme| scheme == bare.scheme)
            && self.seats.is_none_or(|seats| seats == bare.seats)
            && self.with_options(bare.clone()) == bare
    }

    fn with_options(&self, mut request: PlanRequest) -> PlanRequest {
        // Each of these settles the tolerance by itself.
        let kept_tolerance = request.tolerate.filter(|_| self.fault_factor.or(self.data_fragments).is_none());
        request.tolerate = self.tolerate.or(kept_tolerance);
        request.data_fragments = self.data_fragments;
        request.parity = self.parity;
        request.per_seat = self.per_seat.or(request.per_seat);
        request.copies = self.copies.or(request.copies);
        request.spare_rows = self.spare_rows.or(request.spare_rows);
        request.fault_factor = self.fault_factor;
        request.locality = self.locality.or(request.locality);
        request.storage_weight = self.storage_weight;
        request
    }

    fn applied_to(&self, request: PlanRequest) -> anyhow::Result<PlanRequest> {
        let (rates, seats) = (&self.read_rates, request.seats);
        anyhow::ensure!(
            rates.is_empty() || (rates.len() == usize::from(seats) && rates.iter().any(|&rate| rate > 0.0)),
            "--read-rates needs one number for each of the {seats} seats, and not all zero"
        );
        let mut request = self.with_options(request);
        request.read_rates = whole_rates(rates);
        request.round_trips_us = self.round_trips.between(seats)?;
        Ok(request)
    }
}
