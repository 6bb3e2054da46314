//! `gcblock group members`.

use overlay::status::{GroupStatus, MemberStatus};

use super::group_of;
use crate::client::Client;
use crate::{describe, output};

pub(super) async fn list(client: &Client, json: bool) -> anyhow::Result<()> {
    let report = client.report().await?;
    let group = group_of(&report)?;
    output::report(json, group, || {
        let heading = ["LEVEL", "SEAT", "ID", "STATE", "ROUND TRIP", "STABILITY", "DOMAIN"].map(str::to_owned);
        let rows = group.members.iter().chain(&group.evicted).map(|member| row(member, group, &report.status.id));
        let mut text = output::table([heading].into_iter().chain(rows));
        if group.vacant_seats > 0 {
            text += &format!("Vacant seats: {} of {}.\n", group.vacant_seats, group.seats);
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

fn row(member: &MemberStatus, group: &GroupStatus, own_id: &str) -> [String; 7] {
    [
        member.level.map(|level| level.to_string()),
        member.seat.map(|seat| seat.to_string()),
        Some(format!("{:.8}", member.id)),
        Some(describe::member_state(member, group, own_id)),
        describe::round_trip(member),
        member.stability.map(|score| format!("{score:.2}")),
        member.domain.clone(),
    ]
    .map(|cell| cell.unwrap_or_else(|| "-".to_owned()))
}
