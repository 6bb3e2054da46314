//! Telling the operator what new entries have changed.

use grouping::{Group, Standing};

use crate::runtime::Telemetry;

pub(super) fn tell(telemetry: &Telemetry, before: &Group, after: &Group) {
    if after.epoch() != before.epoch() {
        telemetry.tell(format!("The group recovered, with {} voters.", after.voters().count()));
    }
    for (id, member) in after.members() {
        let is_newly_expelled = member.expulsion.is_some() && before.expulsion(id).is_none();
        if !is_newly_expelled && before.member(id).is_some_and(|was| was.standing == member.standing) {
            continue;
        }
        let what = match member.standing {
            _ if is_newly_expelled => "was expelled",
            Standing::Left if member.expulsion.is_some() => "can no longer read, and is no longer needed",
            Standing::Present => "joined",
            Standing::Retiring => "is handing over its fragments",
            Standing::Left => "left",
            Standing::Evicted => "was evicted",
            Standing::Banned { offence, .. } => &format!("was banned for {offence}"),
        };
        telemetry.tell(format!("Member {id:.8} {what}."));
    }
    if after.duty() != before.duty() {
        telemetry.tell(format!("Member {:.8} is now the duty node.", after.duty()));
    }
    if after.is_archiving() && !before.is_archiving() {
        telemetry.tell("Every seat is taken, so archiving begins.".to_owned());
    }
    if after.policy_revision() != before.policy_revision() {
        telemetry.tell(format!("The group's settings changed: {}.", after.policy().changes_from(before.policy())));
    }
    if after.invites() != before.invites() {
        telemetry.tell(format!("The group's settings changed: --invites={}.", after.invites()));
    }
    if after.format_level() != before.format_level() {
        telemetry.tell(format!("The group has raised its format level to {}.", after.format_level()));
    }
    if after.current_shape().id() != before.current_shape().id() {
        let layout = after.current_shape().layout();
        let (scheme, seats, tolerance) = (layout.scheme(), layout.seats(), layout.tolerance());
        telemetry.tell(format!("The group is reshaping to {scheme} with {seats} seats, to survive any {tolerance}."));
    }
    if after.catalog().retracted().count() > before.catalog().retracted().count() {
        telemetry.tell("The chain was reorganised inside the archive; those segments will be sealed again.".to_owned());
    }
}
