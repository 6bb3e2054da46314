//! `gcblock group reshape`.

use anyhow::{Context as _, ensure};
use clap::Args;
use overlay::status::GroupStatus;
use overlay::status::Topic;
use overlay::{CommandError, ReshapeCost};
use serde_json::json;
use tfr::{PlanRequest, Scheme};

use super::{Waits, group_of};
use crate::client::Client;
use crate::commands::layout_args::LayoutArgs;
use crate::commands::plan::NO_SAVING;
use crate::control::{Call, Report};
use crate::output::{self, size};

#[derive(Args)]
#[command(
    mut_arg("seats", |it| it.required(false).help("How many members share one copy of the archive [default: as now]")),
    mut_arg("tolerate", |it| it.help("How many seats may be lost at once; under bft, be faulty [default: as chosen before]")),
    mut_arg("scheme", |it| it.help("How fragments are made and placed [default: as now, with its options]"))
)]
pub(crate) struct ReshapeArgs {
    /// Show the cost, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Return at once; the group goes on reshaping
    #[arg(long)]
    detach: bool,

    #[command(flatten)]
    layout: LayoutArgs,
}

pub(super) async fn reshape(args: ReshapeArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let before = group_of(&client.report().await?)?.clone();
    let present = client.setup.layout.as_ref().context(CommandError::NoGroup)?;
    let request = args.layout.request_after(present)?;
    // An explicit tfr code cannot be planned again from what it shows, so seating members anew takes it as it is.
    let is_unchanged = request.scheme == Scheme::Tfr && args.layout.leaves_as_it_is(present);
    let had_round_trips = !request.round_trips_us.is_empty();
    let request: PlanRequest = client.call(&Call::Measure { request }).await?;
    let layout = if is_unchanged { present.clone() } else { tfr::plan(&request)? };
    let (scheme, seats, tolerates) = (layout.scheme().to_string(), layout.seats(), layout.tolerance());
    let cost: ReshapeCost = client.call(&Call::ReshapeCost { layout: layout.clone() }).await?;
    let mut priced = format!(
        "To {scheme} with {seats} seats, surviving any {tolerates} (now {} with {}, surviving any {}):\n{}",
        before.scheme,
        before.seats,
        before.tolerates,
        describe(&cost, &before)
    );
    let measured = (!had_round_trips && !request.round_trips_us.is_empty()).then(|| {
        priced.push_str("\nCopies are placed by the round trips that the members have measured.");
        json!({ "round_trips_us": request.round_trips_us, "read_rates": request.read_rates })
    });
    let outcome = |tolerates: u16, done: bool| {
        json!({
            "scheme": scheme, "seats": seats, "tolerates": tolerates, "cost": cost, "measured": measured, "done": done,
        })
    };
    if args.dry_run {
        return output::report(json, &outcome(tolerates, false), || priced);
    }
    eprintln!("{priced}");
    client.call::<()>(&Call::Reshape { layout }).await?;
    if cost.operators_needed > 1 {
        eprintln!("It begins once {} operators agree; `gcblock status` tells them how.", cost.operators_needed);
    }
    if args.detach {
        return output::report(json, &outcome(tolerates, false), || "`gcblock status` shows how it goes.".to_owned());
    }
    let mut waits = Waits::new(Topic::Reshaping);
    let is_done = |report: &Report| {
        waits.tell(report);
        let group = group_of(report)?;
        let (has_begun, archive) = (group.layout > before.layout, &report.status.archive);
        ensure!(has_begun || group.asks_to_reshape, "the request was withdrawn, and the layout stays as it is");
        // Another operator's measurements may give a table that proves another tolerance.
        let is_ours = (&group.scheme, group.seats) == (&scheme, seats)
            && (group.tolerates == tolerates || request.scheme == Scheme::Lea);
        ensure!(!has_begun || is_ours, "the group has agreed on another layout meanwhile; see `gcblock status`");
        Ok((has_begun && archive.segments_to_move == 0 && archive.segments_to_repair == 0).then_some(group.tolerates))
    };
    let tolerates = client.watch(&["reshaping"], is_done).await?;
    output::report(json, &outcome(tolerates, true), || {
        format!("The group now has {seats} seats, and survives losing any {tolerates}.")
    })
}

/// The cost, and what the operator should know before paying it.
pub(super) fn describe(cost: &ReshapeCost, group: &GroupStatus) -> String {
    let (before, after) = (size(cost.disk_bytes_before), size(cost.disk_bytes_after));
    let rows = [
        ("  Share", format!("{:.1}% now, {:.1}% after", cost.share_before * 100.0, cost.share_after * 100.0)),
        ("  Disk", format!("{before} a member now, {after} after, {} at the peak", size(cost.peak_disk_bytes))),
        ("  Traffic", format!("up to {} in all, for {} segments", size(cost.traffic_bytes), cost.segments)),
    ];
    let mut text = output::table(rows.map(|(name, text)| [name.to_owned(), text])).trim_end().to_owned();
    if cost.segments_to_repack > 0 {
        let segments = cost.segments_to_repack;
        text.push_str(&format!("\n{segments} of the segments get a newer codec, so the disk after will be less."));
    }
    if cost.share_after >= 1.0 {
        text.push_str(&format!("\n{NO_SAVING}"));
    }
    let offline: Vec<_> = group.members.iter().filter(|it| !it.online).map(|it| format!("{:.8}", it.id)).collect();
    if !offline.is_empty() {
        text.push_str(&format!(
            "\nOffline: {}. The reshape may pause after a few segments, until they are back or evicted.",
            offline.join(", ")
        ));
    }
    text
}
