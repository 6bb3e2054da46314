//! `gcblock group members`.

use std::time::SystemTime;

use overlay::status::{GroupStatus, MemberStatus};

use super::group_of;
use crate::client::Client;
use crate::{describe, output};

const HEADINGS: [&str; 12] = [
    "LEVEL",
    "SEAT",
    "ID",
    "NAME",
    "STATE",
    "LAST SEEN",
    "EVICTION",
    "VERSION",
    "INVITED BY",
    "ROUND TRIP",
    "STABILITY",
    "DOMAIN",
];

pub(super) async fn list(client: &Client, json: bool) -> anyhow::Result<()> {
    let report = client.report().await?;
    let group = group_of(&report)?;
    output::report(json, group, || {
        let heading = HEADINGS.map(str::to_owned);
        let rows = group.members.iter().chain(&group.evicted).map(|member| row(member, group, &report.status.id));
        let mut text = output::table([heading].into_iter().chain(rows));
        if group.vacant_seats > 0 {
            text += &format!("Vacant seats: {} of {}.\n", group.vacant_seats, group.seats);
        }
        if group.members.iter().chain(&group.evicted).any(|member| member.name_resembles.is_some()) {
            text +=
                "A name marked (not ID) could be taken for that other member. Each chooses its own: go by the ID.\n";
        }
        for ban in &group.bans {
            let until = ban.until_ms.map_or("for good".to_owned(), |ms| format!("until {}", output::date(ms)));
            text += &format!("Banned: {:.8}, {until}, for {}.\n", ban.id, ban.offence);
        }
        for expelled in &group.expelled {
            let until = output::date(expelled.reads_until_ms);
            text += &format!("Expelled: {:.8}, with the right to read until {until}.\n", expelled.id);
        }
        text
    })
}

fn row(member: &MemberStatus, group: &GroupStatus, own_id: &str) -> [String; HEADINGS.len()] {
    [
        member.level.map(|level| level.to_string()),
        member.seat.map(|seat| seat.to_string()),
        Some(format!("{:.8}", member.id)),
        describe::name(member),
        Some(describe::member_state(member, group, own_id)),
        describe::last_seen(member, SystemTime::now()),
        describe::eviction(member, group),
        member.version.clone(),
        member.invited_by.as_ref().map(|inviter| describe::who(group, inviter)),
        describe::round_trip(member),
        member.stability.map(|score| format!("{score:.2}")),
        member.domain.clone(),
    ]
    .map(|cell| cell.unwrap_or_else(|| "-".to_owned()))
}
