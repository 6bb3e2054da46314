//! Leaving a group, and recovering one that has stalled. Each records a wish, which the sidecar then pursues.

use grouping::{MemberId, Objection, Standing};
use tfr::RecordKind;

use crate::care::{Leaving, Recovering};
use crate::{CommandError, Sidecar};

impl Sidecar {
    /// Starts handing over. The member has gone once its standing is `left`.
    pub async fn leave(&self, force: bool) -> Result<(), CommandError> {
        let session = self.session()?;
        let group = session.group();
        match session.standing(&group) {
            Standing::Left => return Ok(()),
            Standing::Banned { .. } => return Err(CommandError::NotPresent),
            _ if group.voters().all(|voter| voter == self.id()) => return Err(Objection::LastVoter.into()),
            _ => session.demand_quorum().await?,
        }
        let mut reasons = Vec::new();
        match session.margin_without_us(&group) {
            None => return Err(CommandError::Indispensable),
            Some(0) => reasons.push("the group's margin would fall below 1".to_owned()),
            Some(_) => {}
        }
        if let Some(first) = group.catalog().runs(RecordKind::Block).first().map(|run| run.first()) {
            match self.base.look_at_node().await.map(|node| node.first_block) {
                Ok(first_block) if first_block <= first => {}
                Ok(first_block) => reasons.push(format!(
                    "the node has pruned the blocks below height {first_block}, and only members can get them back \
                     (`gcblock restore` saves them first)"
                )),
                Err(_) => reasons.push("the node does not answer, so it may have pruned history".to_owned()),
            }
        }
        if group.shelf().files().any(|file| file.owner == self.id() && !file.is_spent()) {
            reasons.push("this member owns files, which only a member can get or remove (`gcblock file list`)".into());
        }
        if !force && !reasons.is_empty() {
            return Err(CommandError::NeedsForce(reasons.join(", and ")));
        }
        Ok(session.wish(|wishes| wishes.leaving = Some(Leaving { force })).await?)
    }

    /// Takes back a leave that is still handing over.
    pub async fn stay(&self) -> Result<(), CommandError> {
        Ok(self.session()?.wish(|wishes| wishes.leaving = None).await?)
    }

    /// Agrees to a new epoch, which begins once every member online, now or then, has agreed, but for those named in `without`.
    /// Returns those that have yet to.
    pub async fn recover(&self, without: Vec<MemberId>) -> Result<Vec<MemberId>, CommandError> {
        let session = self.session()?;
        let group = session.roll_call_for_log().await;
        if !group.is_present(self.id()) {
            return Err(CommandError::NotPresent);
        }
        if session.has_quorum(&group) {
            return Err(CommandError::NotStalled);
        }
        let mut awaited = session.online(&group);
        awaited.retain(|(id, peer)| peer.misses == 0 && group.is_present(*id) && !without.contains(id));
        let wish = Recovering { epoch: group.epoch(), with: awaited.iter().map(|(id, _)| *id).collect(), without };
        awaited.retain(|(_, peer)| peer.news().is_none_or(|news| news.recovering != Some(group.epoch())));
        session.wish(|wishes| wishes.recovering = Some(wish)).await?;
        Ok(awaited.into_iter().map(|(id, _)| id).collect())
    }
}
