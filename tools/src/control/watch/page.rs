//! The status page. `html!` escapes every value, so peers' text stays text.

use std::time::SystemTime;

use maud::{DOCTYPE, Markup, html};
use overlay::status::{Event, Health, Status};

use super::{members, services, strip};
use crate::control::Report;
use crate::describe;
use crate::output::size;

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
    let own_name = status.group.as_ref().and_then(|group| describe::member_with_id(group, &status.id)?.name.as_ref());
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (word) " · gcblock" }
                link rel="icon" href="?icon.svg";
                link rel="stylesheet" href="?page.css";
                script src="?page.js" defer {}
                noscript { meta http-equiv="refresh" content="10"; }
            }
            body {
                p #stale role="alert" hidden {}
                main {
                    header {
                        b { "gcblock" }
                        span {
                            code { (format!("{:.8}", status.id)) }
                            @if let Some(name) = own_name { " " bdi { (name) } }
                        }
                    }
                    section .verdict .(class) {
                        span .sign aria-hidden="true" { (sign) }
                        h1 { (prose(&status.summary)) }
                    }
                    @for warning in &status.warnings { p .warning { b { "Warning: " } (prose(warning)) } }
                    @if status.archive.segments > 0 { (figures(status)) }
                    (strip::render(status))
                    (running(status))
                    @if let Some(group) = &status.group { (members::render(group, &status.id, now)) }
                    (services::render(report))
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
        (
            format!("Stored here, {percent:.1}% of {}", size(archive.raw_bytes).replace(' ', "\u{a0}")),
            size(archive.stored_bytes),
        ),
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

fn details(report: &Report) -> Markup {
    html! {
        section {
            h2 { "Details" }
            dl .rows { @for (name, text) in describe::overview(report) { dt { (name) } dd { (text) } } }
        }
    }
}

fn events(events: &[Event], now: SystemTime) -> Markup {
    html! {
        section {
            h2 { "Recent events" }
            @if events.is_empty() { p .quiet { "None since the sidecar started." } }
            dl .rows {
                @for event in events.iter().take(EVENTS_SHOWN) {
                    dt { (describe::ago(event.time_ms, now)) }
                    dd { (event.text) }
                }
            }
        }
    }
}
