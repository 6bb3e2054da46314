//! The operator's commands on the group.

use std::time::Duration;

use grouping::{GroupId, MemberId, Policy};
use tfr::{Layout, PlanRequest};

use super::Sidecar;
use crate::api::{ReshapeCost, Verification};
use crate::context::CommandError;
use crate::wire::Ticket;

impl Sidecar {
    /// Founds a group for the node's chain, with this sidecar as its first member and duty node.
    pub async fn create_group(&self, layout: Layout, policy: Policy) -> Result<GroupId, CommandError> {
        self.membership.create_group(layout, policy).await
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

    /// Takes back this operator's word for a layout, a policy or a recovery that has not taken effect.
    pub async fn withdraw(&self) -> Result<(), CommandError> {
        self.session()?.proposer.withdraw().await
    }

    /// A ticket for one newcomer. This sidecar must be online when it is used.
    pub fn invite(&self, valid_for: Duration) -> Result<Ticket, CommandError> {
        self.session()?.sponsor.invite(valid_for)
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
