//! Warnings about who is in the group, and about its format level.

use std::sync::Arc;

use grouping::{FORMAT_LEVEL, Feature, Group, Holdups, Line, MemberId, Resolution, Standing};

use super::report::Reporter;
use super::{Health, Topic, Warning};
use crate::governance::{Ordered, need_for};

pub(super) fn named(members: impl IntoIterator<Item = MemberId>) -> String {
    members.into_iter().map(|id| format!("{id:.8}")).collect::<Vec<_>>().join(", ")
}

impl Reporter {
    pub(super) fn of_membership(&self, group: &Arc<Group>) -> Vec<Warning> {
        let mut warnings = Vec::from_iter(self.of_standing(group));
        warnings.extend(self.overriding_verdict(group).map(|(_, warning)| warning));
        warnings.extend(self.of_format_level(group));
        warnings.extend(self.of_expulsions(group));
        warnings.extend(Line::powerful_in(group).into_iter().map(|line| of_line(group, line)));
        warnings
    }

    /// What makes the margin say nothing of this member's history.
    pub(super) fn overriding_verdict(&self, group: &Group) -> Option<(Health, Warning)> {
        if let Some(level) = self.peers.level_beyond_ours(group) {
            let text = format!(
                "History's margin is not known: the group has moved to format level {level}, and this gcblock knows \
                 {FORMAT_LEVEL}. Upgrade gcblock."
            );
            return Some((Health::AtRisk, Topic::Upgrade.warn(text)));
        }
        let until = group.expulsion(self.view.me())?.reads_until;
        if !group.has_access(self.view.me()) || self.context.now().wall >= until {
            let text = "History is not safe: this member was expelled, and can no longer read from the group.";
            return Some((Health::Unavailable, Topic::Standing.warn(text)));
        }
        let text = format!(
            "History is at risk: this member was expelled, and can read from the group only until {}. Save what the \
             node has pruned with `gcblock restore`, and this member's files with `gcblock file get`.",
            until.date()
        );
        Some((Health::AtRisk, Topic::Standing.warn(text)))
    }

    fn of_standing(&self, group: &Group) -> Option<Warning> {
        let me = group.member(self.view.me()).filter(|me| me.expulsion.is_none())?;
        Some(Topic::Standing.warn(match me.standing {
            Standing::Evicted if me.is_left_out => {
                "The group recovered without this member. It still reads; to have a seat again, ask a member for a \
                 ticket, and run `gcblock group join`."
            }
            Standing::Evicted => "This member was evicted. It still reads, and returns by itself when it may.",
            Standing::Banned { .. } => "This member is banned, and cannot read from the group.",
            Standing::Left => "This member has left the group, and cannot read from it.",
            Standing::Present | Standing::Retiring => return None,
        }))
    }

    fn of_format_level(&self, group: &Group) -> Option<Warning> {
        let Holdups { present, absent, is_held, .. } = Holdups::of(group, FORMAT_LEVEL);
        if is_held {
            return None;
        }
        let (present, absent) = (named(present), named(absent));
        let why = if !present.is_empty() {
            format!("these members to upgrade gcblock: {present}.")
        } else if !absent.is_empty() {
            format!(
                "these evicted members, which may return with an old gcblock: {absent}. It would stop following the \
                 group, and still say \"safe\". Once their operators know, the group's authority can go ahead with \
                 `gcblock group set --format-level {FORMAT_LEVEL}`."
            )
        } else {
            return None;
        };
        Some(Topic::FormatLevel.warn(format!("Format level {FORMAT_LEVEL} waits for {why}")))
    }

    fn of_expulsions(&self, group: &Arc<Group>) -> Vec<Warning> {
        let mut warnings = Vec::new();
        let ordered = Ordered::among(&self.peers, group).to_expel;
        if !ordered.is_empty() && !group.rules().has(Feature::Expulsion) {
            warnings.push(Topic::Expulsion.warn(format!(
                "Expelling {} waits for format level 2. Until then, upgraded members evict it and do not let it back in.",
                named(ordered)
            )));
        }
        for order in self.operations.orders() {
            if let Resolution::Expel(member) = order
                && let Some(need) = need_for(&self.peers, group, member)
            {
                warnings.push(Topic::Expulsion.warn(format!("Expelling {member:.8} waits: {need}.")));
            }
        }
        let is_overdue = |id: &MemberId| {
            let ended_for = group.expulsion(*id).map(|it| self.context.now().wall.since(it.reads_until));
            group.has_access(*id) && *id != self.view.me() && ended_for > Some(self.view.timing().work())
        };
        let overdue = named(group.members().map(|(id, _)| id).filter(is_overdue));
        if !overdue.is_empty() {
            warnings.push(Topic::Expulsion.warn(format!(
                "The group still draws on the fragments of these expelled members: {overdue}. It lets go once the \
                 others hold them, which may take a newcomer."
            )));
        }
        warnings
    }
}

fn of_line(group: &Group, Line { inviter, votes, seats, .. }: Line) -> Warning {
    let (voters, tolerance) = (group.voters().count(), group.current_shape().layout().tolerance());
    Topic::Inviter.warn(format!(
        "Member {inviter:.8} and those who came in through it hold {votes} of {voters} votes, and {seats} seats where \
         the data survives losing {tolerance}. If one person runs them, that person can stall the group or lose its \
         blocks: see `gcblock group expel` and `gcblock group set --invites authority`."
    ))
}
