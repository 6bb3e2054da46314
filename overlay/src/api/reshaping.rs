//! Changing the group's layout or its policy, and what a new layout will cost.

use std::sync::Arc;

use grouping::{Group, Objection, Policy};
use serde::{Deserialize, Serialize};
use tfr::{Layout, PlanRequest, RecordKind};

use crate::context::{CommandError, Context};
use crate::foundation::Foundation;
use crate::governance::{Measurer, Operations, Reshaping};
use crate::peers::Peers;
use crate::view::View;

/// The segments that a member holds under two layouts at once, at most.
const DOUBLED_SEGMENTS: usize = 8;

/// What moving the archive to another layout takes. Members whose nodes still have the blocks fetch less.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReshapeCost {
    pub segments: u64,
    /// Those of them that get a newer codec, and so take less than the figures below.
    #[serde(default)]
    pub segments_to_repack: u64,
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

pub(super) fn operators_needed(group: &Group) -> usize {
    group.sole_authority().map_or(group.quorum().agreement(), |_| 1)
}

/// Takes the operator's word for what the group's authority decides.
pub(crate) struct Proposer {
    pub(super) context: Arc<Context>,
    view: Arc<View>,
    pub(super) peers: Arc<Peers>,
    measurer: Arc<Measurer>,
    pub(super) operations: Arc<Operations>,
}

impl Proposer {
    pub(crate) fn new(foundation: &Foundation, measurer: &Arc<Measurer>, operations: &Arc<Operations>) -> Arc<Self> {
        let Foundation { context, view, peers, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            measurer: measurer.clone(),
            operations: operations.clone(),
        })
    }

    /// See [`Sidecar::measured`](crate::Sidecar::measured).
    pub(crate) async fn measured_request(&self, request: PlanRequest) -> Result<PlanRequest, CommandError> {
        Ok(self.measurer.measured(&*self.demand_say()?, request).await)
    }

    /// See [`Sidecar::reshape_cost`](crate::Sidecar::reshape_cost).
    pub(crate) fn reshape_cost(&self, layout: &Layout) -> Result<ReshapeCost, CommandError> {
        let group = self.demand_say()?;
        let (before, unmoved) = (group.current_shape().layout(), group.unmoved().count());
        if before == layout && !group.needs_reseating() && group.in_older_codecs().next().is_none() {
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
        // Whoever packs spent outputs against their blocks needs those too.
        let spent = group.in_older_codecs().filter(|segment| segment.extent.kind == RecordKind::Spent);
        let blocks = spent.filter_map(|segment| group.catalog().at(RecordKind::Block, segment.extent.heights.first()));
        let blocks_len = blocks.map(|segment| segment.coding.data_len).sum();
        let blocks_again = part(blocks_len, decoders as f64 * (1.0 - before.share().min(layout.share())));
        Ok(ReshapeCost {
            segments: lens.len() as u64,
            segments_to_repack: group.in_older_codecs().count() as u64,
            traffic_bytes: part(packed, fetched) + blocks_again,
            share_before: before.share(),
            share_after: layout.share(),
            disk_bytes_before,
            peak_disk_bytes: disk_bytes_before.max(disk_bytes_after)
                + part(doubled, before.share().min(layout.share())),
            disk_bytes_after,
            operators_needed: operators_needed(&group),
        })
    }

    /// See [`Sidecar::reshape`](crate::Sidecar::reshape).
    pub(crate) async fn reshape(&self, layout: Layout) -> Result<(), CommandError> {
        self.reshape_cost(&layout)?;
        let group = self.view.group();
        let (replaces, seated) = (group.current_shape().id(), self.measurer.seating(&group, &layout).await?);
        Ok(self.operations.update(|pending| pending.reshape = Some(Reshaping { replaces, layout, seated })).await?)
    }

    /// See [`Sidecar::set_policy`](crate::Sidecar::set_policy).
    pub(crate) async fn set_policy(&self, policy: Policy) -> Result<usize, CommandError> {
        policy.check().map_err(Objection::from)?;
        let group = self.demand_say()?;
        self.operations.update(|pending| pending.policy = Some((group.policy_revision(), policy))).await?;
        Ok(operators_needed(&group))
    }

    /// See [`Sidecar::withdraw`](crate::Sidecar::withdraw).
    pub(crate) async fn withdraw(&self) -> Result<(), CommandError> {
        self.operations.update_orders(Vec::clear).await?;
        Ok(self
            .operations
            .update(|pending| (pending.reshape, pending.policy, pending.recovering) = (None, None, None))
            .await?)
    }

    pub(super) fn demand_say(&self) -> Result<Arc<Group>, CommandError> {
        let group = self.view.group();
        match group.sole_authority() {
            _ if !group.is_present(self.view.me()) => Err(CommandError::NotPresent),
            Some(founder) if founder != self.view.me() => Err(CommandError::FounderOnly(founder)),
            _ => Ok(group),
        }
    }
}
