//! `gcblock group evict` and `expel`.

use clap::Args;
use overlay::status::{GroupStatus, Topic};
use serde_json::json;

use super::deciding::await_decision;
use super::{find_member, group_of};
use crate::client::Client;
use crate::control::Call;
use crate::output;

#[derive(Args)]
pub(crate) struct RemoveArgs {
    /// The member's ID, or its start, as `gcblock group members` shows it
    id: String,
}

pub(super) async fn evict(args: RemoveArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let member = find_member(group_of(&client.report().await?)?, &args.id)?;
    let (id, needs) = (member.to_string(), client.call(&Call::Evict { member }).await?);
    let is_evicted = |group: &GroupStatus| group.members.iter().all(|member| member.id != id);
    let evicted = await_decision(client, needs, is_evicted).await?;
    output::report(json, &json!({ "id": id, "evicted": evicted }), || {
        if evicted {
            format!("Member {id:.8} is evicted. It keeps its fragments, and may return.")
        } else {
            format!("Member {id:.8} is not evicted yet.")
        }
    })
}

pub(super) async fn expel(args: RemoveArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let member = find_member(group_of(&client.report().await?)?, &args.id)?;
    let (id, needs) = (member.to_string(), client.call(&Call::Expel { member }).await?);
    let reads_until = |group: &GroupStatus| group.expelled.iter().find(|it| it.id == id).map(|it| it.reads_until_ms);
    await_decision(client, needs, |group| reads_until(group).is_some() || cannot_raise(group, &id)).await?;

    let report = client.report().await?;
    let until = reads_until(group_of(&report)?);
    if until.is_none() {
        let warnings = [Topic::Expulsion, Topic::FormatLevel].map(|topic| report.status.warning(topic));
        warnings.into_iter().flatten().for_each(|warning| eprintln!("{warning}"));
    }
    output::report(json, &json!({ "id": id, "expelled": until.is_some(), "reads_until_ms": until }), || match until {
        Some(until) => format!(
            "Member {id:.8} is expelled. It can read what is sealed so far until {}; tell its operator. The others \
             take over its fragments meanwhile.",
            output::date(until)
        ),
        None => format!("Member {id:.8} is not expelled yet; `gcblock status` says what that waits for."),
    })
}

/// Whether `id` has lost its seat, and something else keeps the group at the level that has no expulsions.
fn cannot_raise(group: &GroupStatus, id: &str) -> bool {
    let mut others = group.members.iter().chain(&group.evicted).filter(|member| member.id != id);
    let is_held_up = group.format_level_held || others.any(|member| member.format_level == 1);
    group.format_level == 1 && is_held_up && group.members.iter().all(|member| member.id != id)
}
