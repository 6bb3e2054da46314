//! Changing the group's layout or its policy, and what a new layout will cost.

use std::sync::Arc;

use grouping::{Group, Objection, Policy};
use serde::{Deserialize, Serialize};
use tfr::{Layout, PlanRequest};

use crate::care::Reshaping;
use crate::session::Session;
use crate::{CommandError, Sidecar};

/// The segments that a member holds under two layouts at once, at most.
const DOUBLED_SEGMENTS: usize = 8;

/// What moving the archive to another layout takes. Members whose nodes still have the blocks fetch less.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReshapeCost {
    pub segments: u64,
    /// Between all members together.
    pub traffic_bytes: u64,
    pub share_before: f64,
    pub share_after: f64,
    /// One member's fragments before, at the most on the way, and after.
    pub disk_bytes_before: u64,
    pub peak_disk_bytes: u64,
    pub disk_bytes_after: u64,
    /// How many operators must ask for it.
    pub operators_needed: usize,
}

fn operators_needed(group: &Group) -> usize {
    group.sole_authority().map_or(group.quorum().agreement(), |_| 1)
}

impl Session {
    pub(super) fn demand_say(&self) -> Result<Arc<Group>, CommandError> {
        let group = self.group();
        match group.sole_authority() {
            _ if !group.is_present(self.me()) => Err(CommandError::NotPresent),
            Some(founder) if founder != self.me() => Err(CommandError::FounderOnly(founder)),
            _ => Ok(group),
        }
    }
}

impl Sidecar {
    /// The request, with the members' own round trips and read rates if it is for `lea` and has no round trips.
    pub async fn measured(&self, request: PlanRequest) -> Result<PlanRequest, CommandError> {
        let session = self.session()?;
        Ok(session.measured(&*session.demand_say()?, request).await)
    }

    /// Fails as [`reshape`](Self::reshape) would, and changes nothing.
    pub fn reshape_cost(&self, layout: &Layout) -> Result<ReshapeCost, CommandError> {
        let group = self.session()?.demand_say()?;
        let (before, unmoved) = (group.current_shape().layout(), group.unmoved().count());
        if before == layout && !group.needs_reseating() {
            return Err(CommandError::SameLayout);
        }
        if group.is_busy_reshaping() {
            return Err(CommandError::StillReshaping(unmoved));
        }
        group.reshaping(layout.clone())?;
        let mut lens: Vec<_> = group.catalog().iter().map(|segment| segment.coding.data_len).collect();
        lens.sort_unstable();
        let (packed, doubled): (u64, u64) = (lens.iter().sum(), lens.iter().rev().take(DOUBLED_SEGMENTS).sum());
        let (members, decoders) = (group.seniority().len(), group.quorum().checks());
        let part = |bytes: u64, share: f64| (bytes as f64 * share) as u64;
        let (disk_bytes_before, disk_bytes_after) = (part(packed, before.share()), part(packed, layout.share()));
        let fetched =
            decoders as f64 * (1.0 - before.share()) + members.saturating_sub(decoders) as f64 * layout.share();
        Ok(ReshapeCost {
            segments: lens.len() as u64,
            traffic_bytes: part(packed, fetched),
            share_before: before.share(),
            share_after: layout.share(),
            disk_bytes_before,
            peak_disk_bytes: disk_bytes_before.max(disk_bytes_after)
                + part(doubled, before.share().min(layout.share())),
            disk_bytes_after,
            operators_needed: operators_needed(&group),
        })
    }

    /// Gives this operator's word for `layout`. It takes effect when the group's policy allows.
    pub async fn reshape(&self, layout: Layout) -> Result<(), CommandError> {
        self.reshape_cost(&layout)?;
        let session = self.session()?;
        let group = session.group();
        let (replaces, seated) = (group.current_shape().id(), session.seating(&group, &layout).await?);
        Ok(session.wish(|wishes| wishes.reshape = Some(Reshaping { replaces, layout, seated })).await?)
    }

    /// Gives this operator's word for `policy`. Returns how many operators' it takes.
    pub async fn set_policy(&self, policy: Policy) -> Result<usize, CommandError> {
        policy.check().map_err(Objection::from)?;
        let session = self.session()?;
        let group = session.demand_say()?;
        session.wish(|wishes| wishes.policy = Some((group.policy_revision(), policy))).await?;
        Ok(operators_needed(&group))
    }

    /// Takes back this operator's word for a layout, a policy or a recovery that has not taken effect.
    pub async fn withdraw(&self) -> Result<(), CommandError> {
        Ok(self
            .session()?
            .wish(|wishes| (wishes.reshape, wishes.policy, wishes.recovering) = (None, None, None))
            .await?)
    }
}
