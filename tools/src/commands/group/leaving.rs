//! `gcblock group leave` and `recover`.

use anyhow::ensure;
use clap::Args;
use grouping::MemberId;
use overlay::status::Topic;
use serde_json::json;

use super::{Waits, find_member, group_of};
use crate::client::Client;
use crate::control::Call;
use crate::output;

#[derive(Args)]
pub(crate) struct LeaveArgs {
    /// Leave although the group's margin falls below 1, or this node has pruned history
    #[arg(long)]
    force: bool,

    /// Return at once; the sidecar goes on handing over
    #[arg(long)]
    detach: bool,

    /// Stay after all, if the handing over has not ended
    #[arg(long, conflicts_with_all = ["force", "detach"])]
    cancel: bool,
}

#[derive(Args)]
pub(crate) struct RecoverArgs {
    /// Go on without this member although it is online; may be repeated
    #[arg(long, value_name = "ID")]
    without: Vec<String>,

    /// Wait until the other survivors have run this too
    #[arg(long)]
    wait: bool,
}

pub(super) async fn leave(args: LeaveArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    if args.cancel {
        client.call::<()>(&Call::Stay).await?;
        // Its word that it leaves may be on the way to the log, and cannot be called back.
        if group_of(&client.report().await?)?.standing == "retiring" {
            eprintln!("Waiting for the group to agree.");
        }
        let settled = |report: &_| Ok(Some(group_of(report)?.standing.clone()).filter(|it| it != "retiring"));
        let standing = client.watch(&[], settled).await?;
        ensure!(standing != "left", "this member has left already; join with a new ticket");
        return output::report(json, &json!({ "left": false }), || match standing.as_str() {
            "evicted" => {
                "This member will not ask to leave. If it has just asked, `gcblock status` will say so.".into()
            }
            _ => "This member stays.".to_owned(),
        });
    }
    client.call::<()>(&Call::Leave { force: args.force }).await?;
    if args.detach {
        return output::report(json, &json!({ "left": false }), || "Handing over; see `gcblock status`.".to_owned());
    }
    eprintln!("Handing over. The sidecar goes on if this is interrupted; `gcblock group leave --cancel` stops it.");
    let mut waits = Waits::new(Topic::Leaving);
    let has_left = |report: &_| {
        waits.tell(report);
        Ok((group_of(report)?.standing == "left").then_some(()))
    };
    client.watch(&["handing over"], has_left).await?;
    output::report(json, &json!({ "left": true }), || {
        "This member has left. Stop the sidecar; its data directory is no longer needed.".to_owned()
    })
}

pub(super) async fn recover(args: RecoverArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let before = client.report().await?;
    let group = group_of(&before)?;
    let without = args.without.iter().map(|prefix| find_member(group, prefix)).collect::<Result<_, _>>()?;
    let awaited: Vec<MemberId> = client.call(&Call::Recover { without }).await?;
    if !awaited.is_empty() {
        let names: Vec<_> = awaited.iter().map(|id| format!("{id:.8}")).collect();
        let text = format!(
            "Agreed. The group recovers once these have run `gcblock group recover` too: {}.",
            names.join(", ")
        );
        if !args.wait {
            let awaited: Vec<_> = awaited.iter().map(ToString::to_string).collect();
            return output::report(json, &json!({ "recovered": false, "waiting_for": awaited }), || text);
        }
        eprintln!("{text}");
    }
    let mut waits = Waits::new(Topic::Recovery);
    let moved_on = |report: &_| {
        waits.tell(report);
        Ok(Some(group_of(report)?.clone()).filter(|now| now.epoch > group.epoch || !now.stalled))
    };
    let after = client.watch(&[], moved_on).await?;
    let recovered = after.epoch > group.epoch;
    output::report(json, &json!({ "recovered": recovered, "waiting_for": [] }), || match recovered {
        true => {
            format!("The group has recovered, with {} members. Invite others to fill its seats.", after.members.len())
        }
        false => "Enough voters have come back, so the group needs no recovery.".to_owned(),
    })
}
