//! `gcblock group set`, `approve` and `withdraw`.

use anyhow::{Context as _, ensure};
use clap::Args;
use overlay::{CommandError, ReshapeCost};
use serde_json::{Map, Value, json};

use super::policy_args::PolicyArgs;
use super::{group_of, reshaping};
use crate::client::Client;
use crate::control::{Call, Report, Setup};
use crate::output;

#[derive(Args)]
pub(crate) struct SetArgs {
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
            eprintln!("It takes effect once {needs} operators agree; `gcblock status` tells them how. Until then:");
        }
        policy = client.call::<Setup>(&Call::Setup).await?.policy.unwrap_or(policy);
    }
    let flags = policy.flags();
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
