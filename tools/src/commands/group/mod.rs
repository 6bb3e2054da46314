//! `gcblock group`.

mod deciding;
mod entering;
mod leaving;
mod members;
mod policy_args;
mod reshaping;

use std::path::Path;

use anyhow::Context as _;
use clap::Subcommand;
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
    /// Give your word for a reshape or a change of settings that another operator has proposed
    Approve(deciding::ApproveArgs),
    /// Take back a reshape, a change of settings or a recovery that still waits for other operators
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
        GroupCommand::Approve(args) => deciding::approve(args, client, json).await,
        GroupCommand::Withdraw => deciding::withdraw(client, json).await,
        GroupCommand::Leave(args) => leaving::leave(args, client, json).await,
        GroupCommand::Recover(args) => leaving::recover(args, client, json).await,
    }
}

fn group_of(report: &Report) -> anyhow::Result<&GroupStatus> {
    report.status.group.as_ref().context(overlay::CommandError::NoGroup)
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
