//! `gcblock group`.

mod deciding;
mod entering;
mod leaving;
mod members;
mod policy_args;
mod removing;
mod reshaping;

use std::path::Path;

use anyhow::Context as _;
use clap::Subcommand;
use grouping::MemberId;
use overlay::status::{GroupStatus, Topic};

pub(super) use self::policy_args::PolicyArgs;
use crate::client::Client;
use crate::control::Report;

#[derive(Subcommand)]
pub(crate) enum GroupCommand {
    /// Found a group, with this sidecar as its first member
    Create(entering::CreateArgs),
    /// Print a ticket that lets one newcomer in
    Invite(entering::InviteArgs),
    /// Join a group; returns once admitted
    Join(entering::JoinArgs),
    /// List the members by level and seat
    Members,
    /// Change the seats, the tolerance or the scheme, without downtime
    Reshape(reshaping::ReshapeArgs),
    /// Change the group's settings; with no flags, show them
    Set(deciding::SetArgs),
    /// End an absent member's grace period now; it may return
    Evict(removing::RemoveArgs),
    /// Remove a member for good; it can still read for one grace period
    Expel(removing::RemoveArgs),
    /// Give your word for what another operator has proposed
    Approve(deciding::ApproveArgs),
    /// Take back whatever this member has asked for that still waits for other operators
    Withdraw,
    /// Hand this member's fragments over, and leave
    Leave(leaving::LeaveArgs),
    /// Go on without the members that are gone for good; each survivor's operator runs this
    Recover(leaving::RecoverArgs),
}

pub(crate) async fn run(command: GroupCommand, datadir: &Path, json: bool) -> anyhow::Result<()> {
    let client = &Client::connect(datadir).await?;
    match command {
        GroupCommand::Create(args) => entering::create(args, client, json).await,
        GroupCommand::Invite(args) => entering::invite(args, client, json).await,
        GroupCommand::Join(args) => entering::join(args, client, json).await,
        GroupCommand::Members => members::list(client, json).await,
        GroupCommand::Reshape(args) => reshaping::reshape(args, client, json).await,
        GroupCommand::Set(args) => deciding::set(args, client, json).await,
        GroupCommand::Evict(args) => removing::evict(args, client, json).await,
        GroupCommand::Expel(args) => removing::expel(args, client, json).await,
        GroupCommand::Approve(args) => deciding::approve(args, client, json).await,
        GroupCommand::Withdraw => deciding::withdraw(client, json).await,
        GroupCommand::Leave(args) => leaving::leave(args, client, json).await,
        GroupCommand::Recover(args) => leaving::recover(args, client, json).await,
    }
}

fn group_of(report: &Report) -> anyhow::Result<&GroupStatus> {
    report.status.group.as_ref().context(overlay::CommandError::NoGroup)
}

/// The one member, with a seat or evicted, whose ID starts with `prefix`.
fn find_member(group: &GroupStatus, prefix: &str) -> anyhow::Result<MemberId> {
    let start = prefix.trim().to_lowercase();
    let mut named = group.members.iter().chain(&group.evicted).filter(|member| member.id.starts_with(&start));
    match (named.next(), named.next()) {
        (Some(member), None) if !start.is_empty() => Ok(member.id.parse()?),
        // A member that has left or is banned is in no list, and goes by its whole ID.
        _ => start.parse().ok().with_context(|| format!("{prefix:?} names no one member; see `gcblock group members`")),
    }
}

/// Prints the warning that says why a command waits, each time that it changes.
struct Waits {
    topic: Topic,
    told: Option<String>,
}

impl Waits {
    fn new(topic: Topic) -> Self {
        Self { topic, told: None }
    }

    fn tell(&mut self, report: &Report) {
        let warning = report.status.warning(self.topic);
        if let Some(why) = warning.filter(|&why| self.told.as_deref() != Some(why)) {
            eprintln!("{}", self.told.insert(why.to_owned()));
        }
    }
}
