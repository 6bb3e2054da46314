//! The operator's commands on the group.

use std::time::Duration;

use grouping::{FORMAT_LEVEL, GroupId, Invites, MemberId, Policy};
use tfr::{Layout, PlanRequest};

use super::Sidecar;
use crate::api::{ReshapeCost, Verification};
use crate::context::CommandError;
use crate::wire::Ticket;

impl Sidecar {
    /// Founds a group for the node's chain, with this sidecar as its first member and duty node.
    pub async fn create_group(&self, layout: Layout, policy: Policy) -> Result<GroupId, CommandError> {
        self.create_group_at(FORMAT_LEVEL, layout, policy).await
    }

    /// The same, at this format level. Below the newest, the group stays there until its authority raises it, so that
    /// older versions can join.
    pub async fn create_group_at(&self, level: u16, layout: Layout, policy: Policy) -> Result<GroupId, CommandError> {
        self.membership.create_group(level, layout, policy).await
    }

    /// Returns once this sidecar is admitted and has the group's log.
    pub async fn join(&self, ticket: &Ticket) -> Result<GroupId, CommandError> {
        self.membership.join(ticket).await
    }

    /// What the proposal with this ID would cost, if it is for a reshape.
    pub fn proposal_cost(&self, id: &str) -> Result<Option<ReshapeCost>, CommandError> {
        self.session()?.proposer.proposal_cost(id)
    }

    /// Gives this operator's word for what another has proposed.
    pub async fn approve(&self, id: &str) -> Result<(), CommandError> {
        self.session()?.proposer.approve(id).await
    }

    /// The request, with the members' own round trips and read rates if it is for `lea` and has no round trips.
    pub async fn measured(&self, request: PlanRequest) -> Result<PlanRequest, CommandError> {
        self.session()?.proposer.measured_request(request).await
    }

    /// Fails as [`reshape`](Self::reshape) would, and changes nothing.
    pub fn reshape_cost(&self, layout: &Layout) -> Result<ReshapeCost, CommandError> {
        self.session()?.proposer.reshape_cost(layout)
    }

    /// Gives this operator's word for `layout`. It takes effect when the group's policy allows.
    pub async fn reshape(&self, layout: Layout) -> Result<(), CommandError> {
        self.session()?.proposer.reshape(layout).await
    }

    /// Gives this operator's word for `policy`. Returns how many operators' it takes.
    pub async fn set_policy(&self, policy: Policy) -> Result<usize, CommandError> {
        self.session()?.proposer.set_policy(policy).await
    }

    /// The same, for whose tickets admit.
    pub async fn set_invites(&self, invites: Invites) -> Result<usize, CommandError> {
        self.session()?.proposer.set_invites(invites).await
    }

    /// The same, for whether blocks that no member's node has are archived from Bitcoin peers.
    pub async fn set_fill_past(&self, fills: bool) -> Result<usize, CommandError> {
        self.session()?.proposer.set_fill_past(fills).await
    }

    /// The same, for raising the format level although it is held, or absent members hold it up.
    pub async fn raise_format(&self, level: u16) -> Result<usize, CommandError> {
        self.session()?.proposer.raise_format(level).await
    }

    /// The same, for ending an absent member's grace period now.
    pub async fn evict(&self, member: MemberId) -> Result<usize, CommandError> {
        self.session()?.proposer.evict(member).await
    }

    /// The same, for removing a member for good. It can read what is sealed so far for one more grace period.
    pub async fn expel(&self, member: MemberId) -> Result<usize, CommandError> {
        self.session()?.proposer.expel(member).await
    }

    /// Takes back this operator's word for whatever has not taken effect.
    pub async fn withdraw(&self) -> Result<(), CommandError> {
        self.session()?.proposer.withdraw().await
    }

    /// A ticket for one newcomer. This sidecar must be online when it is used.
    pub fn invite(&self, valid_for: Duration) -> Result<Ticket, CommandError> {
        self.session()?.sponsor.invite(valid_for)
    }

    /// Where a quorum must approve each ticket, proposes this one, and returns how many operators' word it takes.
    pub async fn seek_approval(&self, ticket: &Ticket) -> Result<Option<usize>, CommandError> {
        self.session()?.sponsor.seek_approval(ticket).await
    }

    /// Starts handing over. The member has gone once its standing is `left`.
    pub async fn leave(&self, force: bool) -> Result<(), CommandError> {
        self.session()?.departure.leave(force).await
    }

    /// Takes back a leave that is still handing over.
    pub async fn stay(&self) -> Result<(), CommandError> {
        self.session()?.departure.stay().await
    }

    /// Agrees to a new epoch, which begins once every member online, now or then, has agreed, but for those named in `without`.
    /// Returns those that have yet to.
    pub async fn recover(&self, without: Vec<MemberId>) -> Result<Vec<MemberId>, CommandError> {
        self.session()?.departure.recover(without).await
    }

    /// With `deep`, it fails if any block cannot be restored.
    pub async fn verify(&self, deep: bool) -> Result<Verification, CommandError> {
        self.session()?.verifier.verify(deep).await
    }
}
