//! The page's table of seats and members.

use std::time::SystemTime;

use maud::{Markup, html};
use overlay::status::{GroupStatus, MemberStatus};

use crate::describe;

const HEADINGS: [&str; 7] = ["Seat", "Member", "State", "Last seen", "Version", "Invited by", "Round trip"];

pub(super) fn render(group: &GroupStatus, own_id: &str, now: SystemTime) -> Markup {
    let is_taken = |seat| group.members.iter().any(|member| (member.level, member.seat) == (Some(0), Some(seat)));
    let vacant = (0..group.seats).filter(|&seat| !is_taken(seat)).map(|seat| (Some(0), Some(seat), None));
    let members = group.members.iter().chain(&group.evicted).map(|member| (member.level, member.seat, Some(member)));
    let mut rows: Vec<(_, _, Option<&MemberStatus>)> = members.chain(vacant).collect();
    rows.sort_by_key(|&(level, seat, _)| (level.is_none(), level, seat));
    html! {
        section {
            h2 { "Members" }
            table {
                thead { tr { @for name in HEADINGS { th scope="col" { (name) } } } }
                tbody {
                    @for (level, seat, member) in rows {
                        tr {
                            td .seat {
                                @if let Some(seat) = seat { (seat) } @else { "–" }
                                @if let Some(level @ 1..) = level { small { "level " (level) } }
                            }
                            @if let Some(member) = member { (occupant(member, group, own_id, now)) }
                            @else { td .who .quiet colspan=(HEADINGS.len() - 1) { "vacant" } }
                        }
                    }
                }
            }
            @for ban in &group.bans { p { "Banned: " code { (format!("{:.8}", ban.id)) } ", for " (ban.offence) "." } }
        }
    }
}

/// A name never stands without its ID, nor without the remark that it is like another's.
fn who(id: &str, group: &GroupStatus) -> Markup {
    let member = describe::member_with_id(group, id);
    html! {
        code title=(id) { (format!("{id:.8}")) }
        @if let Some(name) = member.and_then(|it| it.name.as_ref()) { " " bdi .name { (name) } }
        @if let Some(remark) = member.and_then(describe::name_remark) { " " span .remark { (remark) } }
    }
}

fn occupant(member: &MemberStatus, group: &GroupStatus, own_id: &str, now: SystemTime) -> Markup {
    let text = |text: Option<String>| text.map(|text| html! { (text) });
    // A phone has no headings, so each cell carries its own.
    let details = [
        ("seen", text(describe::last_seen(member, now))),
        ("version", text(member.version.clone())),
        ("invited by", member.invited_by.as_ref().map(|inviter| who(inviter, group))),
        ("round trip", text(describe::round_trip(member))),
    ];
    html! {
        td .who {
            (who(&member.id, group))
            @if let Some(domain) = &member.domain { small { "domain " bdi { (domain) } } }
        }
        td .state .offline[!member.online] {
            span .dot aria-hidden="true" { (if member.online { "●" } else { "○" }) }
            (describe::member_state(member, group, own_id))
            @if let Some(eviction) = describe::eviction(member, group) { small { "eviction " (eviction) } }
        }
        @for (label, detail) in details {
            @if let Some(detail) = detail { td .detail data-label=(label) { (detail) } } @else { td .none { "–" } }
        }
    }
}
