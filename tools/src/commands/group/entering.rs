//! `gcblock group create`, `invite` and `join`.

use std::time::Duration;

use clap::{ArgGroup, Args};
use grouping::{FORMAT_LEVEL, Feature, Policy, Quorum};
use overlay::Ticket;
use overlay::finding::Nearest;
use serde_json::json;

use super::deciding::{cost_of_past, set_fill_past, set_invites};
use super::group_of;
use super::policy_args::{Inviters, PolicyArgs};
use crate::client::Client;
use crate::commands::layout_args::LayoutArgs;
use crate::control::Call;
use crate::output;

#[derive(Args)]
pub(crate) struct CreateArgs {
    /// Whose tickets admit: any member's, or only the authority's
    #[arg(long, value_name = "WHO", ignore_case = true, default_value = "anyone")]
    invites: Inviters,

    /// With 1, older versions of gcblock can join, until `group set --format-level` raises it [default: the newest]
    #[arg(long, value_name = "LEVEL")]
    format_level: Option<u16>,

    /// Archive, from Bitcoin peers, the blocks that no member's node has [default: true, at the newest format level]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    fill_past: Option<bool>,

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
    let (policy, level) = (args.policy.applied_to(usual.clone())?, args.format_level.unwrap_or(FORMAT_LEVEL));
    let needed = Feature::Invites.level();
    anyhow::ensure!(
        args.invites == Inviters::Anyone || level >= needed,
        "--invites authority needs format level {needed}"
    );
    let needed = Feature::FillingThePast.level();
    let fills_past = args.fill_past.unwrap_or(level >= needed);
    anyhow::ensure!(!fills_past || level >= needed, "--fill-past needs format level {needed}");
    let id: String = client.call(&Call::Create { layout, policy: policy.clone(), format_level: Some(level) }).await?;
    args.policy.tell_of_heartbeat(&usual, &policy);
    set_invites(client, args.invites).await?;
    set_fill_past(client, fills_past).await?;
    let past = if fills_past { cost_of_past(group_of(&client.report().await?)?) + "\n" } else { String::new() };
    let trust = match args.invites {
        Inviters::Authority => "Only tickets of the group's authority admit.",
        Inviters::Anyone if policy.open.is_some() && level >= Feature::OpenLimitsForAll.level() => {
            "Any member can invite, within the limits on strangers."
        }
        Inviters::Anyone => {
            "Any member can invite. That trusts each not to fill the group with sidecars of its own, which could outvote \
             the rest or lose blocks; `gcblock group set --invites authority` ends it."
        }
    };
    let log_tolerates = Quorum::of(seats.into()).tolerance();
    let created = json!({ "id": id, "seats": seats, "tolerates": tolerates, "log_tolerates": log_tolerates, "share": share, "format_level": level, "fills_past": fills_past });
    output::report(json, &created, || {
        format!(
            "Founded the group {id:.8}, with {seats} seats. Each member will store {:.1}% of the compressed chain.\n\
             The data survives losing any {tolerates} of the members; the log, which sealing and pruning need, any {log_tolerates}.\n\
             {past}{trust}\n\
             Archiving begins once every seat is taken: run `gcblock group invite` for each of the other {}.",
            share * 100.0,
            seats - 1
        )
    })
}

pub(super) async fn invite(InviteArgs { valid_for }: InviteArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let ticket: String = client.call(&Call::Invite { valid_for }).await?;
    let approvals: Option<usize> = client.call(&Call::SeekApproval { ticket: ticket.clone() }).await?;
    if let Some(needs) = approvals.filter(|&needs| needs > 1) {
        eprintln!("The ticket admits once {needs} operators have approved it; `gcblock status` tells them how.");
    }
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
    let was_member = client.report().await?.status.group.is_some_and(|group| group.standing == "present");
    client.call::<String>(&Call::Join { ticket: text.parse::<Ticket>()?.to_string() }).await?;
    if was_member {
        eprintln!("This sidecar was a member already. It has taken the inviter's address from the ticket.");
    }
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
            1 if !group.archiving => "Archiving begins once 1 more has joined.".to_owned(),
            vacant if vacant > 0 && !group.archiving => format!("Archiving begins once {vacant} more have joined."),
            _ => "`gcblock status` shows how filling its share goes.".to_owned(),
        };
        let past = if group.fills_past { format!("\n{}", cost_of_past(group)) } else { String::new() };
        format!("Joined the group {:.8}{place}. {next}{past}", group.id)
    })
}
