//! `gcblock group create`, `invite` and `join`.

use std::time::Duration;

use clap::Args;
use grouping::{Policy, Quorum};
use overlay::Ticket;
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
pub(crate) struct JoinArgs {
    /// What `gcblock group invite` printed on a member; - reads it from standard input
    #[arg(value_name = "TICKET", required = true)]
    ticket: Vec<String>,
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
             The data survives losing any {tolerates} members; the log, which sealing and pruning need, any {log_tolerates}.\n\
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
    // A ticket pasted with line breaks, and without quotes, arrives in several parts.
    let mut text = args.ticket.concat();
    if text == "-" {
        let mut bytes = Vec::new();
        std::io::Read::read_to_end(&mut std::io::Read::take(std::io::stdin(), 1 << 16), &mut bytes)?;
        text = grouping::text::decode(&bytes)?;
    }
    client.call::<String>(&Call::Join { ticket: text.parse::<Ticket>()?.to_string() }).await?;
    report_joined(client, json).await
}

pub(super) async fn report_joined(client: &Client, json: bool) -> anyhow::Result<()> {
    let report = client.report().await?;
    let group = group_of(&report)?;
    let me = group.members.iter().find(|member| member.id == report.status.id);
    let (level, seat) = (me.and_then(|me| me.level), me.and_then(|me| me.seat));
    output::report(json, &json!({ "id": group.id, "level": level, "seat": seat }), || {
        let place =
            level.zip(seat).map(|(level, seat)| format!(", in seat {seat} of level {level}")).unwrap_or_default();
        let next = match group.vacant_seats {
            vacant if vacant > 0 && !group.archiving => format!("Archiving begins once {vacant} more have joined."),
            _ => "`gcblock status` shows how filling its share goes.".to_owned(),
        };
        format!("Joined the group {:.8}{place}. {next}", group.id)
    })
}
