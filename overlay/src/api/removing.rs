//! The operator's orders on who is in the group, on its format level, and on filling its past.

use std::sync::Arc;

use grouping::{FORMAT_LEVEL, Group, Invites, MemberId, Objection, Resolution};

use super::reshaping::{Proposer, operators_needed};
use crate::context::CommandError;
use crate::governance::need_for;

impl Proposer {
    /// See [`Sidecar::evict`](crate::Sidecar::evict).
    pub(crate) async fn evict(&self, member: MemberId) -> Result<usize, CommandError> {
        let group = self.demand_say()?;
        let record = group.member(member).filter(|it| it.standing.is_present()).ok_or(CommandError::NoSeat(member))?;
        self.order(Resolution::EndGrace { member, admitted: record.admitted }).await
    }

    /// See [`Sidecar::expel`](crate::Sidecar::expel).
    pub(crate) async fn expel(&self, member: MemberId) -> Result<usize, CommandError> {
        self.order(Resolution::Expel(member)).await
    }

    /// See [`Sidecar::set_invites`](crate::Sidecar::set_invites).
    pub(crate) async fn set_invites(&self, invites: Invites) -> Result<usize, CommandError> {
        self.order(Resolution::SetInvites { revision: self.demand_say()?.invites_revision(), invites }).await
    }

    /// See [`Sidecar::set_fill_past`](crate::Sidecar::set_fill_past).
    pub(crate) async fn set_fill_past(&self, fills: bool) -> Result<usize, CommandError> {
        self.order(Resolution::SetFillPast { revision: self.demand_say()?.fill_past_revision(), fills }).await
    }

    /// See [`Sidecar::raise_format`](crate::Sidecar::raise_format).
    pub(crate) async fn raise_format(&self, level: u16) -> Result<usize, CommandError> {
        let now_at = self.demand_say()?.format_level();
        if level <= now_at || level > FORMAT_LEVEL {
            return Err(CommandError::NoSuchRaise { level, now_at });
        }
        self.order(Resolution::Raise(level)).await
    }

    /// Gives this operator's word, and returns how many operators' it takes.
    pub(super) async fn order(&self, order: Resolution) -> Result<usize, CommandError> {
        let group = self.demand_say()?;
        self.check_order(&group, &order)?;
        self.operations.add_order(order).await?;
        Ok(operators_needed(&group))
    }

    fn check_order(&self, group: &Arc<Group>, order: &Resolution) -> Result<(), CommandError> {
        let verdict = group.check_resolution(order, self.context.now().wall);
        match *order {
            Resolution::EndGrace { member, .. } | Resolution::Expel(member) if member == self.context.me => {
                Err(CommandError::OwnRemoval)
            }
            Resolution::EndGrace { member, .. } if self.peers.is_absent(group, member) => Ok(()),
            Resolution::EndGrace { member, .. } => Err(CommandError::NotAbsent(member)),
            Resolution::Expel(member) if group.expulsion(member).is_some() => {
                Err(CommandError::AlreadyExpelled(member))
            }
            Resolution::Expel(member) if let Some(need) = need_for(&self.peers, group, member) => {
                Err(CommandError::StillNeeded { member, why: need.to_string() })
            }
            // Voters evict it meanwhile, which lets the level rise.
            Resolution::Expel(_) if matches!(verdict, Err(Objection::NeedsLevel(_))) => Ok(()),
            _ => Ok(verdict?),
        }
    }
}
