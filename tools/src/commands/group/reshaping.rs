//! `gcblock group reshape`, `set` and `withdraw`.

use anyhow::{Context as _, ensure};
use clap::Args;
use overlay::{CommandError, ReshapeCost};
use serde_json::{Map, Value, json};
use tfr::{PlanRequest, Scheme};

use super::group_of;
use super::policy_args::{PolicyArgs, flags_of};
use crate::client::Client;
use crate::commands::layout_args::LayoutArgs;
use crate::control::{Call, Report, Setup};
use crate::output::{self, size};

#[derive(Args)]
#[command(mut_arg("scheme", |scheme| scheme.help("How fragments are made and placed [default: as now]")))]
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

#[derive(Args)]
pub(crate) struct SetArgs {
    #[command(flatten)]
    policy: PolicyArgs,
}

pub(super) async fn reshape(args: ReshapeArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let before = group_of(&client.report().await?)?.clone();
    let request = args.layout.request_or(before.scheme.parse()?)?;
    let had_round_trips = !request.round_trips_us.is_empty();
    let request: PlanRequest = client.call(&Call::Measure { request }).await?;
    let layout = tfr::plan(&request)?;
    let (scheme, seats, tolerates) = (layout.scheme().to_string(), layout.seats(), layout.tolerance());
    let cost: ReshapeCost = client.call(&Call::ReshapeCost { layout: layout.clone() }).await?;
    let mut priced = format!("To {scheme} with {seats} seats, surviving any {tolerates}:\n{}", describe(&cost));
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
        eprintln!("It begins once {} operators have run this same command.", cost.operators_needed);
    }
    if args.detach {
        return output::report(json, &outcome(tolerates, false), || "`gcblock status` shows how it goes.".to_owned());
    }
    let mut told = None;
    let is_done = |report: &Report| {
        let waits = report.status.warnings.iter().find(|warning| warning.starts_with("Reshaping waits"));
        if let Some(why) = waits.filter(|&why| told.as_ref() != Some(why)) {
            eprintln!("{}", told.insert(why.clone()));
        }
        let group = group_of(report)?;
        let (has_begun, archive) = (group.layout > before.layout, &report.status.archive);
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

fn describe(cost: &ReshapeCost) -> String {
    let (before, after) = (size(cost.disk_bytes_before), size(cost.disk_bytes_after));
    let rows = [
        ("  Share", format!("{:.1}% now, {:.1}% after", cost.share_before * 100.0, cost.share_after * 100.0)),
        ("  Disk", format!("{before} a member now, {after} after, {} at the peak", size(cost.peak_disk_bytes))),
        ("  Traffic", format!("up to {} in all, for {} segments", size(cost.traffic_bytes), cost.segments)),
    ];
    output::table(rows.map(|(name, text)| [name.to_owned(), text])).trim_end().to_owned()
}

pub(super) async fn set(args: SetArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let mut policy = client.setup.policy.clone().context(CommandError::NoGroup)?;
    let wished = args.policy.applied_to(policy.clone())?;
    if wished != policy {
        let before = client.report().await?;
        let (revision, me) = (group_of(&before)?.policy_revision, &before.status.id);
        let needs: usize = client.call(&Call::SetPolicy { policy: wished }).await?;
        let is_settled = |report: &Report| {
            let group = group_of(report)?;
            ensure!(!group.stalled, "too few voters are online; the change takes effect when they are back");
            let waits = group.proposals.iter().any(|it| it.backers.contains(me) && it.backers.len() < needs);
            Ok((group.policy_revision > revision || waits).then_some(group.policy_revision > revision))
        };
        if !client.watch(&[], is_settled).await? {
            eprintln!("It takes effect once {needs} operators have run this same command. Until then:");
        }
        policy = client.call::<Setup>(&Call::Setup).await?.policy.unwrap_or(policy);
    }
    let flags = flags_of(&policy);
    let object: Map<_, _> =
        flags.iter().map(|(name, value)| ((*name).to_owned(), Value::from(value.as_str()))).collect();
    output::report(json, &object, || {
        output::table(flags.iter().map(|(name, value)| [(*name).to_owned(), value.clone()]))
    })
}

pub(super) async fn withdraw(client: &Client, json: bool) -> anyhow::Result<()> {
    client.call::<()>(&Call::Withdraw).await?;
    output::report(json, &json!({}), || "This member asks for no change now.".to_owned())
}
