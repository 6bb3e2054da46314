//! Answering members that copy our runs, or our filters.

use std::sync::Arc;

use bytes::Bytes;
use tfr::index::{IndexKind, PIECE_LEN};
use tfr::{BlockHash, Digest, Height, Heights};
use tokio::sync::Semaphore;

use super::filter_reading::{FILTER_BYTES_AT_ONCE, read_filters};
use super::upkeep::give_up_if_damaged;
use crate::context::Context;
use crate::index::{Provenance, Run};
use crate::node::NodeClient;
use crate::ports::FilterPart;
use crate::read::ReadPriority;
use crate::wire::{IndexRequest, MAX_FILTERS, MAX_RUN_OFFERS, Refusal, Reply, RunOffer};

const READS_AT_ONCE: usize = 2;

pub(crate) struct RunServer {
    context: Arc<Context>,
    node_client: Arc<NodeClient>,
    priority: Arc<ReadPriority>,
    turns: Semaphore,
}

impl RunServer {
    pub(crate) fn new(
        context: &Arc<Context>,
        node_client: &Arc<NodeClient>,
        priority: &Arc<ReadPriority>,
    ) -> Arc<Self> {
        Arc::new(Self {
            context: context.clone(),
            node_client: node_client.clone(),
            priority: priority.clone(),
            turns: Semaphore::new(READS_AT_ONCE),
        })
    }

    pub(crate) async fn answer(&self, request: IndexRequest) -> Result<Reply, Refusal> {
        let coverage = self.context.index.coverage();
        let vouched = || coverage.iter().flat_map(|it| it.stored()).filter(|run| run.provenance == Provenance::Proven);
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
            IndexRequest::FilterHeader { height, block } => {
                let (previous, filters) = self.filters(Heights::single(height), block).await.ok_or(Refusal::Missing)?;
                let chain = &self.context.chain;
                Ok(Reply::FilterHeader(chain.filter_header(chain.filter_hash(&filters[0]), previous)))
            }
            IndexRequest::Filters { heights, .. } if heights.count() > MAX_FILTERS as u64 => Err(Refusal::Malformed),
            IndexRequest::Filters { heights, last_hash } => {
                self.priority.yield_to_reads().await;
                let (previous, filters) = self.filters(heights, last_hash).await.ok_or(Refusal::Missing)?;
                Ok(Reply::Filters(previous, filters))
            }
        }
    }

    /// The header before `heights`, and at least one of their filters.
    async fn filters(&self, heights: Heights, last_hash: BlockHash) -> Option<(Digest, Vec<Bytes>)> {
        let (_turn, chain) = (self.turns.acquire().await, &self.context.chain);
        let with_previous = Heights::new(heights.first().previous().unwrap_or_default(), heights.last())?;
        let headers = self.node_client.ask(chain.headers(with_previous)).await.ok()??;
        let hashes: Vec<_> = headers.iter().map(|header| chain.link(header).hash).collect();
        if hashes.last() != Some(&last_hash) {
            return None;
        }
        let Ok(Some(mut of_node)) = self.node_client.ask(chain.node_filters(&hashes)).await else {
            let found = self.own_filters(heights).await?;
            return (self.node_client.hash_at(heights.last()).await == Ok(Some(last_hash))).then_some(found);
        };
        let previous = if heights.first() > Height(0) { of_node.remove(0).header } else { Digest::default() };
        let mut len = 0;
        let fits = |filter: &Bytes| {
            let had_room = len <= FILTER_BYTES_AT_ONCE;
            len += filter.len();
            had_room
        };
        Some((previous, of_node.into_iter().map(|it| it.filter).take_while(fits).collect()))
    }

    async fn own_filters(&self, heights: Heights) -> Option<(Digest, Vec<Bytes>)> {
        let coverage = self.context.index.coverage()?;
        if coverage.runs(IndexKind::Filters).any(|run| run.provenance != Provenance::Proven) {
            return None;
        }
        let read = |heights, part| read_filters(&self.context, &self.node_client, &coverage, (heights, part));
        let mut previous = Digest::default();
        if let Some(below) = heights.first().previous() {
            previous = Digest(*read(Heights::single(below), FilterPart::HEADER).await.ok()?.first()?.first_chunk()?);
        }
        Some((previous, read(heights, FilterPart::Filter).await.ok().filter(|filters| !filters.is_empty())?))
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
