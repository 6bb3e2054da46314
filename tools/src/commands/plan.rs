//! `gcblock plan`: prices a layout, or sets all schemes side by side.

use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::Context as _;
use bytesize::ByteSize;
use clap::Args;
use serde::Serialize;
use tfr::{Applicant, Layout, PlanRequest, Position, Scheme, Seat, Variant};

use super::layout_args::LayoutArgs;
use super::member_disk::MemberDisk;
use crate::describe::megabits;
use crate::index_args::IndexArgs;
use crate::net_args::link_rate;
use crate::output::rough_duration;

/// Mainnet's blocks and spent outputs.
const MAINNET_BYTES: f64 = 800e9;
/// What compression leaves of them, from the samples of both in docs/benchmarks.md.
const PACKED_PART: f64 = 0.62;
/// The part of its supplier's uplink that a backlog is sealed at, from the same page.
const SEALED_PART: f64 = 0.9;

/// A risk of this much, at the given uptime, is worth a caution.
const HIGH_RISK: f64 = 0.05;
pub(crate) const NO_SAVING: &str = "That saves nothing: a member would store as much as the whole archive, or more.";

/// About what `part` of mainnet's archive takes on disk.
pub(crate) fn mainnet_bytes(part: f64) -> u64 {
    (part * MAINNET_BYTES * PACKED_PART).round() as u64
}

#[derive(Args, Debug)]
pub(crate) struct PlanArgs {
    #[command(flatten)]
    layout: LayoutArgs,

    /// Set all schemes side by side, and recommend one
    #[arg(long, conflicts_with_all = ["scheme", "table"])]
    compare: bool,

    /// The part of the time that each member is present, as 0.95 or 95%
    #[arg(long, default_value = "95%", value_parser = parse_uptime)]
    uptime: f64,

    /// Each member's failure domain, such as its operator or provider; seats them to survive the loss of whole domains
    #[arg(long, value_name = "A,B,...", value_delimiter = ',')]
    domains: Vec<String>,

    /// How many whole domains may be lost at once
    #[arg(long, value_name = "Y", default_value_t = 1, requires = "domains")]
    domain_losses: u16,

    /// The archival member's uplink, such as 5Mbit or 600kB, for an estimate of how long the first archive takes
    #[arg(long, value_name = "RATE", default_value = "5Mbit", value_parser = link_rate)]
    uplink: NonZeroU64,

    /// Also list each seat's fragments
    #[arg(long)]
    table: bool,

    #[command(flatten)]
    indexes: IndexArgs,
}

fn parse_uptime(text: &str) -> Result<f64, &'static str> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    let uptime = number.trim().parse::<f64>().ok().map(|number| number / whole);
    uptime.filter(|uptime| (0.0..=1.0).contains(uptime)).ok_or("write a number from 0 to 1, or from 0% to 100%")
}

/// One layout's figures. They feed both the text and the JSON.
#[derive(Serialize)]
struct Price {
    scheme: Scheme,
    k: u16,
    fragments: u16,
    share: f64,
    tolerates: u16,
    log_tolerates: u16,
    mainnet_bytes: u64,
    mainnet_disk: MemberDisk,
    repair_traffic: f64,
    repair_mainnet_bytes: u64,
    repair_members: usize,
    repair_by_copying: bool,
    uplink_bytes_per_second: u64,
    first_archive_mainnet_seconds: u64,
    uptime: f64,
    loss_probability: f64,
    loss_probability_at_most: f64,
    read_mean_ms: Option<f64>,
    read_slowest_ms: Option<f64>,
    variants: u8,
    /// Under the first variant.
    seats: Vec<Vec<u16>>,
    local_groups: Vec<Vec<Seat>>,
    /// For each member named by `--domains`.
    seating: Vec<Place>,
}

#[derive(Serialize)]
struct Place {
    domain: String,
    #[serde(flatten)]
    position: Position,
}

#[derive(Serialize)]
struct Comparison {
    schemes: Vec<Price>,
    refused: Vec<Refusal>,
    recommended: Scheme,
    reason: &'static str,
    caution: Option<String>,
}

#[derive(Serialize)]
struct Refusal {
    scheme: Scheme,
    reason: String,
}

pub(crate) fn run(args: PlanArgs, json: bool) -> anyhow::Result<()> {
    let request = args.layout.request()?;
    let mut text = String::new();
    if args.compare {
        let comparison = compare(&args, &request)?;
        if json { text = serde_json::to_string(&comparison)? + "\n" } else { comparison.describe(&mut text)? }
    } else {
        let price = price(&args, &request)?;
        if json { text = serde_json::to_string(&price)? + "\n" } else { price.describe(&mut text, args.table)? }
    }
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

fn price(args: &PlanArgs, request: &PlanRequest) -> anyhow::Result<Price> {
    let layout = tfr::plan(request)?;
    let seating = seating(args, &layout)?;
    let repair = layout.repair().context("this layout cannot refill a lost seat")?;
    let odds = layout.loss_odds(args.uptime);
    let latency = layout.read_latency(&request.round_trips_us, &request.read_rates);
    let held = |seat| layout.fragments(Position { level: 0, seat: Seat(seat) }, Variant(0));
    Ok(Price {
        scheme: layout.scheme(),
        k: layout.code().data_fragments(),
        fragments: layout.code().fragments(),
        share: layout.share(),
        tolerates: layout.tolerance(),
        log_tolerates: (layout.seats() - 1) / 3,
        mainnet_bytes: mainnet_bytes(layout.share()),
        mainnet_disk: MemberDisk::of(mainnet_bytes(layout.share()), args.indexes),
        repair_traffic: repair.traffic,
        repair_mainnet_bytes: mainnet_bytes(repair.traffic),
        repair_members: repair.members,
        repair_by_copying: repair.by_copying,
        uplink_bytes_per_second: args.uplink.get(),
        first_archive_mainnet_seconds: (mainnet_bytes(1.0) as f64 / SEALED_PART / args.uplink.get() as f64) as u64,
        uptime: args.uptime,
        loss_probability: odds.probability,
        loss_probability_at_most: odds.at_most,
        read_mean_ms: latency.map(|latency| latency.mean_ms),
        read_slowest_ms: latency.map(|latency| latency.slowest_ms),
        variants: layout.variants(),
        seats: (0..layout.seats()).map(|seat| held(seat).iter().map(|fragment| fragment.0).collect()).collect(),
        local_groups: layout.local_groups(),
        seating,
    })
}

fn seating(args: &PlanArgs, layout: &Layout) -> anyhow::Result<Vec<Place>> {
    // As `run --domain` takes them.
    let names: Vec<String> = args.domains.iter().map(|name| name.trim().to_lowercase()).collect();
    if names.is_empty() {
        return Ok(Vec::new());
    }
    let (least, most) = (usize::from(layout.seats()), 4 * usize::from(tfr::MAX_SEATS));
    anyhow::ensure!(
        (least..=most).contains(&names.len()) && !names.iter().any(String::is_empty),
        "--domains needs a name for each member: at least {least}, to fill the seats, and at most {most}"
    );
    let number = |name: &String| names.iter().take_while(|other| *other != name).count() as u32;
    let applicants: Vec<_> = names.iter().map(|name| Applicant::new(number(name), 0)).collect();
    let positions = layout.seating(&applicants, args.domain_losses)?;
    Ok(names.iter().zip(positions).map(|(name, position)| Place { domain: name.clone(), position }).collect())
}

fn compare(args: &PlanArgs, request: &PlanRequest) -> anyhow::Result<Comparison> {
    let (mut schemes, mut refused) = (Vec::new(), Vec::new());
    for &scheme in Scheme::ALL {
        match price(args, &request.under(scheme)) {
            Ok(price) => schemes.push(price),
            Err(error) => refused.push(Refusal { scheme, reason: error.to_string() }),
        }
    }
    let (recommended, reason) = recommend(&schemes)
        .with_context(|| format!("no scheme can do this; under {}, {}", refused[0].scheme, refused[0].reason))?;
    let caution = schemes.iter().find(|price| price.scheme == recommended).and_then(Price::caution);
    Ok(Comparison { schemes, refused, recommended, reason, caution })
}

fn recommend(prices: &[Price]) -> Option<(Scheme, &'static str)> {
    let cost = |price: &Price| price.share + price.repair_traffic;
    let cheapest = prices.iter().min_by(|a, b| cost(a).total_cmp(&cost(b)))?;
    let far_faster = |price: &&Price| {
        let waits = price.read_slowest_ms.zip(cheapest.read_slowest_ms);
        waits.is_some_and(|(wait, usual)| wait <= usual / 2.0) && price.share <= 2.0 * cheapest.share
    };
    Some(match prices.iter().filter(far_faster).min_by(|a, b| cost(a).total_cmp(&cost(b))) {
        Some(faster) => (faster.scheme, "it halves the wait for a read, for at most twice the disk"),
        None => (cheapest.scheme, "it needs the least disk and repair traffic together"),
    })
}

fn percent(part: f64) -> String {
    format!("{:.1}%", part * 100.0)
}

/// With as many digits as it was given.
fn uptime(part: f64) -> String {
    format!("{}%", format!("{:.6}", part * 100.0).trim_end_matches('0').trim_end_matches('.'))
}

pub(super) fn size(bytes: u64) -> String {
    ByteSize(bytes).display().si().to_string()
}

fn list(items: &[impl ToString]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
}

fn log_tolerance(losses: u16) -> String {
    match losses {
        0 => "stops with any seat lost: reads go on, but nothing is sealed; 4 seats would survive one".to_owned(),
        _ => format!("goes on with any {losses} lost; beyond that, reads go on but nothing is sealed"),
    }
}

impl Price {
    fn caution(&self) -> Option<String> {
        match self {
            Self { share: 1.0.., .. } => Some(NO_SAVING.to_owned()),
            Self { loss_probability: HIGH_RISK.., .. } => Some(format!(
                "At {} uptime, some block would be out of reach {} of the time. Raise --tolerate.",
                uptime(self.uptime),
                percent(self.loss_probability)
            )),
            _ => None,
        }
    }

    fn describe(&self, out: &mut String, with_table: bool) -> fmt::Result {
        let Self { scheme, k, fragments, tolerates, repair_members, .. } = self;
        writeln!(out, "Layout    {scheme} on {} seats: {fragments} fragments, {k} of them data", self.seats.len())?;
        writeln!(
            out,
            "Share     {} of the archive, about {} for mainnet",
            percent(self.share),
            size(self.mainnet_bytes)
        )?;
        writeln!(out, "Disk      {}", self.mainnet_disk)?;
        writeln!(out, "Data      survives the loss of any {tolerates} at once")?;
        writeln!(out, "Log       {}", log_tolerance(self.log_tolerates))?;
        let how = if self.repair_by_copying { "copied" } else { "computed" };
        let (part, bytes) = (percent(self.repair_traffic), size(self.repair_mainnet_bytes));
        writeln!(
            out,
            "Repair    a seat is {how} from {repair_members} of the others: {part} of the archive, about {bytes}"
        )?;
        let time = rough_duration(Duration::from_secs(self.first_archive_mainnet_seconds));
        let uplink = megabits(self.uplink_bytes_per_second);
        writeln!(out, "Sealing   mainnet's first archive takes about {time} from one archival node, at {uplink} up")?;
        let [chance, most] = [self.loss_probability, self.loss_probability_at_most].map(|odds| format!("{odds:.1e}"));
        let chance = if chance == most { chance } else { format!("about {chance} (at most {most})") };
        writeln!(out, "Risk      {chance} that some block is out of reach, at {} uptime", uptime(self.uptime))?;
        if let Some((mean, slowest)) = self.read_mean_ms.zip(self.read_slowest_ms) {
            writeln!(out, "Reads     {mean:.0} ms to an average fragment, {slowest:.0} ms to the furthest")?;
        }
        for (number, group) in self.local_groups.iter().enumerate() {
            writeln!(out, "Group {number:<3} seats {}", list(group))?;
        }
        for (number, Place { domain, position }) in self.seating.iter().enumerate() {
            let Position { level, seat } = position;
            writeln!(out, "Member {number:<2} of {}: level {level}, seat {seat}", domain.escape_debug())?;
        }
        for (seat, held) in self.seats.iter().enumerate().filter(|_| with_table) {
            writeln!(out, "Seat {seat:<4} {}", list(held))?;
        }
        self.caution().map_or(Ok(()), |caution| writeln!(out, "\n{caution}"))
    }
}

impl Comparison {
    fn describe(&self, out: &mut String) -> fmt::Result {
        let Some(first) = self.schemes.first() else { return Ok(()) };
        let shown = if first.read_slowest_ms.is_some() { 8 } else { 7 };
        let mut row = |cells: [String; 8]| {
            let figures: String = cells[1..shown].iter().map(|cell| format!("{cell:>10}")).collect();
            writeln!(out, "{:<6}{figures}", cells[0])
        };
        row(["Scheme", "Share", "Mainnet", "Survives", "Risk", "Repair", "From", "Read"].map(str::to_owned))?;
        for price in &self.schemes {
            row([
                price.scheme.to_string(),
                percent(price.share),
                size(price.mainnet_bytes),
                price.tolerates.to_string(),
                format!("{:.1e}", price.loss_probability),
                size(price.repair_mainnet_bytes),
                price.repair_members.to_string(),
                format!("{:.0} ms", price.read_slowest_ms.unwrap_or_default()),
            ])?;
        }
        for Refusal { scheme, reason } in &self.refused {
            writeln!(out, "{scheme:<6}  not possible: {reason}")?;
        }
        writeln!(out, "\nShare is the fullest seat's. Repair is the traffic to refill a seat, from so many members.")?;
        writeln!(out, "Beside its share, a member needs {}.", first.mainnet_disk.beside_the_share())?;
        writeln!(out, "Risk is the chance that some block is out of reach, at {} uptime.", uptime(first.uptime))?;
        writeln!(out, "The group's log {}.", log_tolerance(first.log_tolerates))?;
        writeln!(out, "\nRecommended: {}, because {}.", self.recommended, self.reason)?;
        self.caution.iter().try_for_each(|caution| writeln!(out, "{caution}"))
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;
    use serde_json::json;

    use super::*;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        args: PlanArgs,
    }

    fn parse(line: &str) -> (PlanArgs, PlanRequest) {
        let args = Line::try_parse_from(line.split(' ')).unwrap().args;
        let request = args.layout.request().unwrap();
        (args, request)
    }

    #[test]
    fn the_json_has_the_keys_that_scripts_rely_on() {
        let (args, request) = parse("plan --seats 4");
        let plan = serde_json::to_value(price(&args, &request).unwrap()).unwrap();
        let keys = ["k", "fragments", "share", "tolerates", "seats"].map(|key| plan[key].clone());
        assert_eq!(json!(keys), json!([4, 4, 0.5, 1, [[0, 3], [0, 1], [1, 2], [2, 3]]]));
    }

    #[test]
    fn a_comparison_explains_the_schemes_that_cannot_meet_the_demand() {
        let (args, request) = parse("plan --seats 4 --compare --domains a,a,b,b --locality 1");
        let comparison = compare(&args, &request).unwrap();
        assert_eq!(comparison.recommended, Scheme::Tfr);
        assert!(comparison.refused.iter().any(|it| it.scheme == Scheme::Rs && it.reason.contains("tolerate 2")));
    }

    #[test]
    fn a_far_faster_scheme_is_recommended() {
        let (args, mut request) = parse("plan --seats 16 --compare");
        let trip = |a: u32, b: u32| if a / 8 == b / 8 { 5_000 } else { 150_000 };
        request.round_trips_us = (0..16).map(|a| (0..16).map(|b| trip(a, b)).collect()).collect();
        assert_eq!(compare(&args, &request).unwrap().recommended, Scheme::Lea);
    }

    #[test]
    fn a_high_risk_and_a_share_that_saves_nothing_get_a_caution() {
        let (args, request) = parse("plan --seats 7 --compare --uptime 50.25%");
        assert!(compare(&args, &request).unwrap().caution.unwrap().starts_with("At 50.25% uptime"));
        let (args, request) = parse("plan --seats 3 --scheme bft");
        assert_eq!(price(&args, &request).unwrap().caution().as_deref(), Some(NO_SAVING));
        let (args, request) = parse("plan --seats 7 --compare");
        assert_eq!(compare(&args, &request).unwrap().caution, None);
    }

    #[test]
    fn domains_differ_as_they_do_in_a_live_group_and_rates_need_not_be_whole() {
        let (args, request) = parse("plan --seats 4 --domains Home,home,HOME,home --read-rates 0.5,1,1,0");
        assert!(price(&args, &request).is_err());
        assert_eq!(request.read_rates, [500_000, 1_000_000, 1_000_000, 0]);
    }

    #[test]
    fn uptime_is_a_fraction_or_a_percentage() {
        assert_eq!(["0.5", "50%"].map(parse_uptime), [Ok(0.5), Ok(0.5)]);
        assert!(["95", "-1%", "NaN", ""].iter().all(|text| parse_uptime(text).is_err()));
    }
}
