//! The status page. `html!` escapes every value, so peers' text stays text.

use std::time::{Duration, SystemTime};

use maud::{DOCTYPE, Markup, html};
use overlay::status::{Event, GroupStatus, Health, MemberStatus, Status};

use super::strip;
use crate::control::Report;
use crate::describe;
use crate::output::{rough_duration, size};

const EVENTS_SHOWN: usize = 12;

pub(super) fn render(report: &Report, now: SystemTime) -> String {
    let status = &report.status;
    let (class, sign, word) = match status.health {
        Health::Empty => ("empty", "…", "Nothing archived"),
        Health::Safe => ("safe", "✓", "Safe"),
        Health::Reduced => ("reduced", "!", "Less margin"),
        Health::Incomplete => ("at-risk", "!!", "Incomplete"),
        Health::AtRisk => ("at-risk", "!!", "At risk"),
        _ => ("unavailable", "✕", "Not safe"),
    };
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (word) " · gcblock" }
                link rel="icon" href="icon.svg";
                link rel="stylesheet" href="page.css";
                script src="page.js" defer {}
                noscript { meta http-equiv="refresh" content="10"; }
            }
            body {
                p #stale role="alert" hidden {}
                main {
                    header { b { "gcblock" } code { (format!("{:.8}", status.id)) } }
                    section .verdict .(class) {
                        span .sign aria-hidden="true" { (sign) }
                        h1 { (prose(&status.summary)) }
                    }
                    @for warning in &status.warnings { p .warning { b { "Warning: " } (prose(warning)) } }
                    @if status.archive.segments > 0 { (figures(status)) }
                    (strip::render(status))
                    (running(status))
                    @if let Some(group) = &status.group { (seats(group, &status.id)) }
                    div .columns { (details(report)) (events(&status.events, now)) }
                }
            }
        }
    };
    page.into_string()
}

/// Messages put commands between backquotes.
fn prose(text: &str) -> Markup {
    html! { @for (index, part) in text.split('`').enumerate() { @if index % 2 == 1 { code { (part) } } @else { (part) } } }
}

fn figures(Status { archive, group, .. }: &Status) -> Markup {
    let members = group.iter().flat_map(|group| &group.members);
    let (online, all) = (members.clone().filter(|member| member.online).count(), members.count());
    let percent = archive.stored_bytes as f64 * 100.0 / archive.raw_bytes.max(1) as f64;
    let figures = [
        ("Disk saved".to_owned(), size(archive.saved_bytes)),
        (format!("Stored here, {percent:.1}% of {}", size(archive.raw_bytes)), size(archive.stored_bytes)),
        ("More members can go".to_owned(), archive.margin.unwrap_or(0).to_string()),
        ("Members online".to_owned(), format!("{online} of {all}")),
    ];
    html! { dl .figures { @for (name, value) in figures { div { dt { (name) } dd { (value) } } } } }
}

fn running(Status { activities, .. }: &Status) -> Markup {
    html! {
        @if !activities.is_empty() {
            section {
                h2 { "Running" }
                @for it in activities { label { (describe::activity(it)) progress value=(it.done) max=(it.total) {} } }
            }
        }
    }
}

fn seats(group: &GroupStatus, own_id: &str) -> Markup {
    let is_taken = |seat| group.members.iter().any(|member| (member.level, member.seat) == (Some(0), Some(seat)));
    let vacant = (0..group.seats).filter(|&seat| !is_taken(seat)).map(|seat| (Some(0), Some(seat), None));
    let members = group.members.iter().chain(&group.evicted).map(|member| (member.level, member.seat, Some(member)));
    let mut rows: Vec<(_, _, Option<&MemberStatus>)> = members.chain(vacant).collect();
    rows.sort_by_key(|&(level, seat, _)| (level.is_none(), level, seat));
    let number = |number: Option<u16>| number.map_or("–".to_owned(), |number| number.to_string());
    html! {
        section {
            h2 { "Levels and seats" }
            table {
                thead { tr { @for name in ["Level", "Seat", "Member", "State", "Round trip"] { th scope="col" { (name) } } } }
                tbody {
                    @for (level, seat, member) in rows {
                        tr {
                            td { (number(level)) }
                            td { (number(seat)) }
                            @if let Some(member) = member { (occupant(member, group, own_id)) }
                            @else { td { "–" } td .quiet { "vacant" } td { "–" } }
                        }
                    }
                }
            }
            @for ban in &group.bans { p { "Banned: " code { (format!("{:.8}", ban.id)) } ", for " (ban.offence) "." } }
        }
    }
}

fn occupant(member: &MemberStatus, group: &GroupStatus, own_id: &str) -> Markup {
    html! {
        td {
            code title=(member.id) { (format!("{:.8}", member.id)) }
            @if let Some(domain) = &member.domain { " " bdi .quiet { (domain) } }
        }
        td .offline[!member.online] {
            span .dot aria-hidden="true" { (if member.online { "●" } else { "○" }) }
            (describe::member_state(member, group, own_id))
        }
        td { (describe::round_trip(member).as_deref().unwrap_or("–")) }
    }
}

fn details(report: &Report) -> Markup {
    html! {
        section {
            h2 { "Details" }
            dl .rows { @for (name, text) in describe::facts(report) { dt { (name) } dd { (text) } } }
        }
    }
}

fn events(events: &[Event], now: SystemTime) -> Markup {
    let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let when = |event: &Event| match now.saturating_sub(Duration::from_millis(event.time_ms)).as_secs() / 60 {
        0 => "just now".to_owned(),
        minutes => format!("{} ago", rough_duration(Duration::from_secs(minutes * 60))),
    };
    html! {
        section {
            h2 { "Recent events" }
            @if events.is_empty() { p .quiet { "None since the sidecar started." } }
            dl .rows { @for event in events.iter().take(EVENTS_SHOWN) { dt { (when(event)) } dd { (event.text) } } }
        }
    }
}
