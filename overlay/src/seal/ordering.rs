//! Asking a supplier for a draft, and waiting for it.

use std::sync::Arc;

use grouping::{Attestation, MemberId};
use tfr::Manifest;

use super::draft::Supplier;
use crate::ports::TransportError;
use crate::runtime::Watched;
use crate::wire::{GroupRequest, Job, PeerError, Refusal, Reply, SealRequest};

impl Supplier {
    /// If this gives up, the supplier goes on, and the next order finds the draft made.
    pub(crate) async fn order(&self, supplier: MemberId, job: Job) -> Result<(Arc<Manifest>, Attestation), PeerError> {
        let (timing, began) = (self.view.timing(), self.context.uptime());
        // These fetch their records, and so may take as long as the links need.
        let longest =
            if matches!(job, Job::Move(_) | Job::Fill { .. }) { timing.longest_work() } else { timing.work() };
        let (mut progress, mut has_missed) = (Watched::default(), false);
        loop {
            let asked_at = self.context.uptime();
            match self.ask_to_supply(supplier, job).await {
                Ok(Reply::Drafted(manifest, author)) => return Ok((manifest, author)),
                Ok(Reply::Working(count)) => {
                    let uptime = self.context.uptime();
                    if progress.still_for(Some(count), uptime) > timing.work() || uptime > began + longest {
                        return Err(TransportError::TimedOut.into());
                    }
                    has_missed = false;
                }
                Ok(_) => return Err(PeerError::BadReply),
                Err(PeerError::Transport(TransportError::TimedOut)) if !has_missed => has_missed = true,
                Err(error) => return Err(error),
            }
            tokio::time::sleep_until(self.context.instant_at(asked_at + timing.pause())).await;
        }
    }

    async fn ask_to_supply(&self, supplier: MemberId, job: Job) -> Result<Reply, PeerError> {
        if supplier == self.view.me() {
            return Ok(self.supply(job).await.map_err(Refusal::from)?);
        }
        let timing = self.view.timing();
        match self.view.ask(supplier, GroupRequest::Seal(SealRequest::Supply(job)), timing.poll_timeout()).await {
            Err(PeerError::Refused(Refusal::Malformed)) => {
                self.view.ask(supplier, GroupRequest::Draft(job), timing.work()).await
            }
            reply => reply,
        }
    }
}
