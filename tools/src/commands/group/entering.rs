//! `gcblock group create`, `invite` and `join`.

use std::time::Duration;

use clap::{ArgGroup, Args};
use grouping::{Policy, Quorum};
use overlay::Ticket;
use overlay::finding::Nearest;
use serde_json::json;

use super::group_of;
use super::policy_args::PolicyArgs;
use crate::client::Client;
use crate::commands::layout_args::LayoutArgs;
use crate::control::Call;
use crate::output;

#[derive(Args)]
pub(crate) struct CreateArgs {
    #[command(flatten)]
    layout: LayoutArgs,

    #[command(flatten)]
    policy: PolicyArgs,
}

#[derive(Args)]
pub(crate) struct InviteArgs {
    /// How long the ticket can be used
    #[arg(long, value_name = "DURATION", default_value = "7days", value_parser = humantime::parse_duration)]
    valid_for: Duration,
}

#[derive(Args)]
#[command(group = ArgGroup::new("how").required(true).args(["ticket", "nearest", "bootstrap"]))]
pub(crate) struct JoinArgs {
    /// What `gcblock group invite` printed on a member; - reads it from standard input
    #[arg(value_name = "TICKET")]
    ticket: Vec<String>,

    /// Join the nearest open group that will have this sidecar
    #[arg(long, requires = "via")]
    nearest: bool,

    /// With --nearest: a member of any open group, or a bootstrap node; may be repeated
    #[arg(long, value_name = "MULTIADDR", value_delimiter = ',', conflicts_with_all = ["ticket", "bootstrap"])]
    via: Vec<String>,

    /// Wait at this bootstrap node until it has formed a group with this sidecar in it
    #[arg(long, value_name = "MULTIADDR")]
    bootstrap: Option<String>,
}

pub(super) async fn create(args: CreateArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let layout = tfr::plan(&args.layout.request()?)?;
    let (seats, tolerates, share) = (layout.seats(), layout.tolerance(), layout.share());
    let mut usual = Policy::default();
    usual.max_members = usual.max_members.max(seats);
    let policy = args.policy.applied_to(usual)?;
    let id: String = client.call(&Call::Create { layout, policy }).await?;
    let log_tolerates = Quorum::of(seats.into()).tolerance();
    let created =
        json!({ "id": id, "seats": seats, "tolerates": tolerates, "log_tolerates": log_tolerates, "share": share });
    output::report(json, &created, || {
        format!(
            "Founded the group {id:.8}, with {seats} seats. Each member will store {:.1}% of the compressed chain.\n\
             The data survives losing any {tolerates} of the members; the log, which sealing and pruning need, any {log_tolerates}.\n\
             Archiving begins once every seat is taken: run `gcblock group invite` for each of the other {}.",
            share * 100.0,
            seats - 1
        )
    })
}

pub(super) async fn invite(InviteArgs { valid_for }: InviteArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let ticket: String = client.call(&Call::Invite { valid_for }).await?;
    output::report(json, &json!({ "ticket": ticket }), || ticket.clone())
}

pub(super) async fn join(args: JoinArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    if args.nearest {
        return report_joined(client, Some(client.call(&Call::JoinNearest { via: args.via }).await?), json).await;
    }
    if let Some(address) = args.bootstrap {
        eprintln!("Waiting at {address} for a group. The sidecar's log says how many others wait; Ctrl-C gives up.");
        client.call::<()>(&Call::JoinByBootstrap { address }).await?;
        return report_joined(client, None, json).await;
    }
    // A ticket pasted with line breaks, and without quotes, arrives in several parts.
    let mut text = args.ticket.concat();
    if text == "-" {
        let mut bytes = Vec::new();
        std::io::Read::read_to_end(&mut std::io::Read::take(std::io::stdin(), 1 << 16), &mut bytes)?;
        text = grouping::text::decode(&bytes)?;
    }
    client.call::<String>(&Call::Join { ticket: text.parse::<Ticket>()?.to_string() }).await?;
    report_joined(client, None, json).await
}

async fn report_joined(client: &Client, search: Option<Nearest>, json: bool) -> anyhow::Result<()> {
    let report = client.report().await?;
    let group = group_of(&report)?;
    let me = group.members.iter().find(|member| member.id == report.status.id);
    let (level, seat) = (me.and_then(|me| me.level), me.and_then(|me| me.seat));
    let mut joined = json!({ "id": group.id, "level": level, "seat": seat });
    if let Some(Nearest { round_trip_ms, refusals, .. }) = &search {
        refusals.iter().for_each(|refused| eprintln!("Passed over {refused}"));
        eprintln!("The duty node is {round_trip_ms:.0} ms away.");
        (joined["round_trip_ms"], joined["refusals"]) = (json!(round_trip_ms), json!(refusals));
    }
    output::report(json, &joined, || {
        let place =
            level.zip(seat).map(|(level, seat)| format!(", in seat {seat} of level {level}")).unwrap_or_default();
        let next = match group.vacant_seats {
            vacant if vacant > 0 && !group.archiving => format!("Archiving begins once {vacant} more have joined."),
            _ => "`gcblock status` shows how filling its share goes.".to_owned(),
        };
        format!("Joined the group {:.8}{place}. {next}", group.id)
    })
}
