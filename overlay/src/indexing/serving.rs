//! Answering members that copy our runs.

use std::sync::Arc;

use bytes::Bytes;
use tfr::Digest;
use tfr::index::PIECE_LEN;
use tokio::sync::Semaphore;

use super::upkeep::give_up_if_damaged;
use crate::context::Context;
use crate::index::{Provenance, Run};
use crate::read::ReadPriority;
use crate::wire::{IndexRequest, MAX_RUN_OFFERS, Refusal, Reply, RunOffer};

const READS_AT_ONCE: usize = 2;

pub(crate) struct RunServer {
    context: Arc<Context>,
    priority: Arc<ReadPriority>,
    turns: Semaphore,
}

impl RunServer {
    pub(crate) fn new(context: &Arc<Context>, priority: &Arc<ReadPriority>) -> Arc<Self> {
        Arc::new(Self { context: context.clone(), priority: priority.clone(), turns: Semaphore::new(READS_AT_ONCE) })
    }

    pub(crate) async fn answer(&self, request: IndexRequest) -> Result<Reply, Refusal> {
        let coverage = self.context.index.coverage().ok_or(Refusal::Missing)?;
        let vouched = || coverage.stored().iter().filter(|run| run.provenance == Provenance::Proven);
        let named = |digest: Digest| vouched().find(|run| run.footer.digest() == digest).ok_or(Refusal::Missing);
        match request {
            IndexRequest::Offers(kind) => {
                let offers = vouched().filter(|run| run.head().kind == kind).map(|run| offer(run));
                Ok(Reply::RunOffers(offers.take(MAX_RUN_OFFERS).collect()))
            }
            IndexRequest::Footer { run, piece } => {
                let bytes = named(run)?.footer.bytes().chunks(PIECE_LEN).nth(piece as usize).ok_or(Refusal::Missing)?;
                Ok(Reply::RunPiece(Bytes::copy_from_slice(bytes)))
            }
            IndexRequest::Body { run, piece } => self.piece(named(run)?, piece).await.ok_or(Refusal::Missing),
        }
    }

    async fn piece(&self, run: &Arc<Run>, piece: u32) -> Option<Reply> {
        self.priority.yield_to_reads().await;
        let (_turn, read) = (self.turns.acquire().await, run.clone());
        match self.context.offload(move || read.piece(piece)).await {
            Ok(bytes) => Some(Reply::RunPiece(bytes?.into())),
            Err(error) => {
                give_up_if_damaged(&self.context, run, &error).await;
                None
            }
        }
    }
}

fn offer(run: &Run) -> RunOffer {
    RunOffer { head: *run.head(), digest: run.footer.digest(), footer_len: run.footer.bytes().len() as u32 }
}
