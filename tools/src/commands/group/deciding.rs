//! `gcblock group set`, `approve` and `withdraw`.

use std::time::{Duration, Instant};

use anyhow::Context as _;
use clap::Args;
use overlay::status::GroupStatus;
use overlay::{CommandError, ReshapeCost};
use serde_json::{Map, Value, json};

use super::policy_args::{Inviters, PolicyArgs};
use super::{group_of, reshaping};
use crate::client::Client;
use crate::commands::plan::mainnet_bytes;
use crate::control::{Call, Report, Setup};
use crate::output;

#[derive(Args)]
pub(crate) struct SetArgs {
    /// Whose tickets admit [default: anyone]
    #[arg(long, value_name = "WHO", ignore_case = true)]
    invites: Option<Inviters>,

    /// Raise the format level to this, although it was held, or evicted members may return with an old gcblock
    #[arg(long, value_name = "LEVEL")]
    format_level: Option<u16>,

    /// Archive, from Bitcoin peers, the blocks that no member's node has; it can cost each member over 100 GB
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    fill_past: Option<bool>,

    #[command(flatten)]
    policy: PolicyArgs,
}

#[derive(Args)]
pub(crate) struct ApproveArgs {
    /// The proposal's ID, as `gcblock status` shows it
    id: String,

    /// Show the proposal and its cost, and change nothing
    #[arg(long)]
    dry_run: bool,
}

/// After this long the sidecar goes on asking, and the command returns.
const LONGEST_WAIT: Duration = Duration::from_secs(180);

/// Waits for what this operator has just asked for, which takes the word of `needs`. Returns whether it `is_done`,
/// and otherwise says what it waits for.
pub(super) async fn await_decision(
    client: &Client,
    needs: usize,
    is_done: impl Fn(&GroupStatus) -> bool,
) -> anyhow::Result<bool> {
    let began = Instant::now();
    let why_not_yet = |report: &Report| {
        let group = group_of(report)?;
        let mut own = group.proposals.iter().filter(|it| it.backers.contains(&report.status.id));
        Ok(if is_done(group) {
            Some(None)
        } else if group.stalled {
            Some(Some("The group is stalled; this takes effect when enough voters are back.".to_owned()))
        } else if own.any(|proposal| proposal.backers.len() < needs) {
            Some(Some(format!("It takes effect once {needs} operators agree; `gcblock status` tells them how.")))
        } else if began.elapsed() > LONGEST_WAIT {
            Some(Some("The voters have not agreed to it yet; the sidecar goes on asking.".to_owned()))
        } else {
            None
        })
    };
    let why = client.watch(&[], why_not_yet).await?;
    why.iter().for_each(|why| eprintln!("{why}"));
    Ok(why.is_none())
}

pub(super) async fn set_invites(client: &Client, inviters: Inviters) -> anyhow::Result<()> {
    let invites = inviters.into();
    if group_of(&client.report().await?)?.invites != invites {
        let needs = client.call(&Call::SetInvites { invites }).await?;
        await_decision(client, needs, |group| group.invites == invites).await?;
    }
    Ok(())
}

pub(super) async fn set_fill_past(client: &Client, fills: bool) -> anyhow::Result<()> {
    if group_of(&client.report().await?)?.fills_past != fills {
        let needs = client.call(&Call::SetFillPast { fills }).await?;
        await_decision(client, needs, |group| group.fills_past == fills).await?;
    }
    Ok(())
}

pub(super) fn cost_of_past(group: &GroupStatus) -> String {
    format!(
        "The group archives the whole chain, from Bitcoin peers where its nodes have pruned. For mainnet that takes about \
         {} of each member's disk; with --fill-past=false it archives only what its nodes have.",
        output::size(mainnet_bytes(group.share))
    )
}

pub(super) async fn set(args: SetArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let policy = client.setup.policy.clone().context(CommandError::NoGroup)?;
    let wished = args.policy.applied_to(policy.clone())?;
    let before = group_of(&client.report().await?)?.clone();
    if let Some(level) = args.format_level.filter(|&level| level != before.format_level) {
        let needs = client.call(&Call::RaiseFormat { level }).await?;
        await_decision(client, needs, |group| group.format_level >= level).await?;
    }
    if let Some(inviters) = args.invites {
        set_invites(client, inviters).await?;
    }
    if let Some(fills) = args.fill_past {
        set_fill_past(client, fills).await?;
        if fills {
            eprintln!("{}", cost_of_past(&before));
        }
    }
    if wished != policy {
        let needs = client.call(&Call::SetPolicy { policy: wished.clone() }).await?;
        args.policy.tell_of_heartbeat(&policy, &wished);
        await_decision(client, needs, |group| group.policy_revision > before.policy_revision).await?;
    }

    let mut flags = client.call::<Setup>(&Call::Setup).await?.policy.unwrap_or(policy).flags();
    let after = group_of(&client.report().await?)?.clone();
    flags.extend([("invites", after.invites.to_string()), ("format-level", after.format_level.to_string())]);
    flags.push(("fill-past", after.fills_past.to_string()));
    let object: Map<_, _> =
        flags.iter().map(|(name, value)| ((*name).to_owned(), Value::from(value.as_str()))).collect();
    output::report(json, &object, || {
        output::table(flags.iter().map(|(name, value)| [(*name).to_owned(), value.clone()]))
    })
}

pub(super) async fn approve(
    ApproveArgs { id, dry_run }: ApproveArgs,
    client: &Client,
    json: bool,
) -> anyhow::Result<()> {
    let report = client.report().await?;
    let group = group_of(&report)?;
    let proposal = group.proposals.iter().find(|proposal| proposal.id.eq_ignore_ascii_case(id.trim()));
    let what = &proposal.context(CommandError::NoSuchProposal)?.what;
    let cost: Option<ReshapeCost> = client.call(&Call::ProposalCost { id: id.clone() }).await?;
    let mut text = format!("Proposed: {what}.");
    text.extend(cost.as_ref().map(|cost| format!("\n{}", reshaping::describe(cost, group))));
    if !dry_run {
        eprintln!("{text}");
        client.call::<()>(&Call::Approve { id }).await?;
        text = "Approved. It takes effect once enough operators have; `gcblock status` shows how many.".to_owned();
    }
    output::report(json, &json!({ "what": what, "cost": cost, "approved": !dry_run }), || text)
}

pub(super) async fn withdraw(client: &Client, json: bool) -> anyhow::Result<()> {
    client.call::<()>(&Call::Withdraw).await?;
    output::report(json, &json!({}), || "This member asks for no change now.".to_owned())
}
