//! What operators have proposed, and giving this operator's word for it.

use grouping::{Backing, Group, Resolution};

use super::reshaping::{Proposer, ReshapeCost};
use super::status::Proposal;
use crate::context::CommandError;
use crate::governance::Reshaping;

/// Operators type it, and a member that wanted another's to look like its own would have to try 2^64 proposals.
const ID_LEN: usize = 16;

fn id_of(resolution: &Resolution) -> String {
    resolution.digest().to_string()[..ID_LEN].to_owned()
}

fn describe(group: &Group, resolution: &Resolution) -> String {
    match resolution {
        Resolution::Reshape { layout, .. } => format!(
            "reshape to {} with {} seats, surviving any {}, at a share of {:.1}%",
            layout.scheme(),
            layout.seats(),
            layout.tolerance(),
            layout.share() * 100.0
        ),
        Resolution::SetPolicy { policy, .. } => format!("set {}", policy.changes_from(group.policy())),
        Resolution::EndGrace { member, .. } => format!("evict member {member:.8} now"),
        Resolution::Expel(member) => format!("expel member {member:.8}"),
        Resolution::SetInvites { invites, .. } => format!("set --invites={invites}"),
        Resolution::SetFillPast { fills, .. } => format!("set --fill-past={fills}"),
        Resolution::Invite { inviter, .. } => format!("admit the holder of a ticket that member {inviter:.8} made"),
        Resolution::Raise(level) => format!("raise the format level to {level}"),
        _ => String::new(),
    }
}

impl Proposer {
    /// See [`Sidecar::proposal_cost`](crate::Sidecar::proposal_cost).
    pub(crate) fn proposal_cost(&self, id: &str) -> Result<Option<ReshapeCost>, CommandError> {
        match self.proposal(id)? {
            Resolution::Reshape { layout, .. } => self.reshape_cost(&layout).map(Some),
            _ => Ok(None),
        }
    }

    /// See [`Sidecar::approve`](crate::Sidecar::approve).
    pub(crate) async fn approve(&self, id: &str) -> Result<(), CommandError> {
        match self.proposal(id)? {
            Resolution::Reshape { replaces, layout, seated } => {
                self.reshape_cost(&layout)?;
                let operation = Reshaping { replaces, layout, seated: Some(seated) };
                Ok(self.operations.update(|pending| pending.reshape = Some(operation)).await?)
            }
            Resolution::SetPolicy { policy, .. } => self.set_policy(policy).await.map(drop),
            order => self.order(order).await.map(drop),
        }
    }

    fn proposed(&self, group: &Group) -> Vec<(Resolution, Vec<Backing>)> {
        self.peers.endorsements(group, |resolution| match resolution {
            Resolution::Reshape { replaces, .. } => *replaces == group.current_shape().id(),
            Resolution::SetPolicy { revision, .. } => *revision == group.policy_revision(),
            Resolution::SetInvites { revision, .. } => *revision == group.invites_revision(),
            Resolution::SetFillPast { revision, .. } => *revision == group.fill_past_revision(),
            Resolution::EndGrace { member, .. } => group.is_present(*member),
            Resolution::Expel(member) => group.member(*member).is_some_and(|it| it.expulsion.is_none()),
            Resolution::Raise(level) => *level > group.format_level(),
            Resolution::Invite { .. } => true,
            _ => false,
        })
    }

    pub(super) fn proposals(&self, group: &Group) -> Vec<Proposal> {
        let listed = |(resolution, backers): (Resolution, Vec<Backing>)| {
            let is_founders = backers.iter().any(|backing| Some(backing.member) == group.sole_authority());
            Proposal {
                id: id_of(&resolution),
                what: describe(group, &resolution),
                backers: backers.iter().map(|backing| backing.member.to_string()).collect(),
                needs: if is_founders { 1 } else { group.quorum().agreement() },
            }
        };
        self.proposed(group).into_iter().map(listed).collect()
    }

    fn proposal(&self, id: &str) -> Result<Resolution, CommandError> {
        let mut all = self.proposed(&*self.demand_say()?).into_iter().map(|(resolution, _)| resolution);
        all.find(|resolution| id_of(resolution).eq_ignore_ascii_case(id.trim())).ok_or(CommandError::NoSuchProposal)
    }
}
