//! Leaving a group, and recovering one that has stalled. Each is stored as a pending operation.

use std::sync::Arc;

use grouping::{MemberId, Objection, Standing};
use tfr::RecordKind;

use crate::consensus::Consensus;
use crate::context::CommandError;
use crate::foundation::Foundation;
use crate::governance::{Leaving, Operations, OwnRecord, Recovering};
use crate::node::NodeClient;
use crate::peers::Peers;
use crate::view::View;

/// Takes the operator's word to leave, or to recover the group.
pub(crate) struct Departure {
    view: Arc<View>,
    node_client: Arc<NodeClient>,
    peers: Arc<Peers>,
    consensus: Arc<Consensus>,
    operations: Arc<Operations>,
    own_record: Arc<OwnRecord>,
}

impl Departure {
    pub(crate) fn new(foundation: &Foundation, operations: &Arc<Operations>, own_record: &Arc<OwnRecord>) -> Arc<Self> {
        let Foundation { view, node_client, peers, consensus, .. } = foundation;
        Arc::new(Self {
            view: view.clone(),
            node_client: node_client.clone(),
            peers: peers.clone(),
            consensus: consensus.clone(),
            operations: operations.clone(),
            own_record: own_record.clone(),
        })
    }

    /// See [`Sidecar::leave`](crate::Sidecar::leave).
    pub(crate) async fn leave(&self, force: bool) -> Result<(), CommandError> {
        let group = self.view.group();
        match self.view.standing(&group) {
            Standing::Left => return Ok(()),
            Standing::Banned { .. } => return Err(CommandError::NotPresent),
            _ if group.voters().all(|voter| voter == self.view.me()) => return Err(Objection::LastVoter.into()),
            _ => self.peers.demand_quorum().await?,
        }
        let mut reasons = Vec::new();
        match self.own_record.margin_without_us(&group) {
            None => return Err(CommandError::Indispensable),
            Some(0) => reasons.push("the group's margin would fall below 1".to_owned()),
            Some(_) => {}
        }
        if let Some(first) = group.catalog().runs(RecordKind::Block).first().map(|run| run.first()) {
            match self.node_client.look().await.map(|node| node.first_block) {
                Ok(first_block) if first_block <= first => {}
                Ok(first_block) => reasons.push(format!(
                    "the node has pruned the blocks below height {first_block}, and only members can get them back \
                     (`gcblock restore` saves them first)"
                )),
                Err(_) => reasons.push("the node does not answer, so it may have pruned history".to_owned()),
            }
        }
        if group.shelf().files().any(|file| file.owner == self.view.me() && !file.is_spent()) {
            reasons.push("this member owns files, which only a member can get or remove (`gcblock file list`)".into());
        }
        if !force && !reasons.is_empty() {
            return Err(CommandError::NeedsForce(reasons.join(", and ")));
        }
        Ok(self.operations.update(|pending| pending.leaving = Some(Leaving { force })).await?)
    }

    /// See [`Sidecar::stay`](crate::Sidecar::stay).
    pub(crate) async fn stay(&self) -> Result<(), CommandError> {
        Ok(self.operations.update(|pending| pending.leaving = None).await?)
    }

    /// See [`Sidecar::recover`](crate::Sidecar::recover).
    pub(crate) async fn recover(&self, without: Vec<MemberId>) -> Result<Vec<MemberId>, CommandError> {
        let group = self.peers.roll_call_for_log().await;
        if !group.is_present(self.view.me()) {
            return Err(CommandError::NotPresent);
        }
        if !self.consensus.is_stalled(&group) {
            return Err(CommandError::NotStalled);
        }
        let mut awaited = self.peers.online(&group);
        awaited.retain(|(id, peer)| peer.misses == 0 && group.is_present(*id) && !without.contains(id));
        let operation = Recovering { epoch: group.epoch(), with: awaited.iter().map(|(id, _)| *id).collect(), without };
        awaited.retain(|(_, peer)| peer.news().is_none_or(|news| news.recovering != Some(group.epoch())));
        self.operations.update(|pending| pending.recovering = Some(operation)).await?;
        Ok(awaited.into_iter().map(|(id, _)| id).collect())
    }
}
