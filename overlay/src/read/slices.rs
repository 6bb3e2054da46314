//! One request for slices, and judging the reply.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use grouping::{Evidence, MemberId, Signed, SliceClaim, SliceClaims};
use tfr::{Digest, FragmentNo, Manifest};
use tokio::sync::SemaphorePermit;

use super::flow::Flow;
use super::gather::Pace;
use super::leftovers::Leftovers;
use super::priority::ReadPriority;
use super::serve::SliceServer;
use crate::context::{Context, Direction};
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::ports::MAX_REQUEST_TIME;
use crate::runtime::Counter;
use crate::segments::Segments;
use crate::view::View;
use crate::wire::{GroupRequest, PeerError, Piece, Refusal, Reply, Want};

/// What a holder made of a request.
pub(super) enum Answer {
    /// For each want, its proven slices, or `None` where the holder lacks them.
    Slices(Vec<Option<Bytes>>),
    Wrong,
    Silent,
}

/// Gets proven slices and fragments from whoever holds them.
pub(crate) struct Fetcher {
    pub(super) context: Arc<Context>,
    pub(super) view: Arc<View>,
    pub(super) peers: Arc<Peers>,
    pub(super) segments: Arc<Segments>,
    pub(super) priority: Arc<ReadPriority>,
    slice_server: Arc<SliceServer>,
    pub(super) flow: Flow,
    pub(super) leftovers: Leftovers,
    background_progress: AtomicU64,
}

impl Fetcher {
    pub(crate) fn new(
        foundation: &Foundation,
        priority: &Arc<ReadPriority>,
        slice_server: &Arc<SliceServer>,
    ) -> Arc<Self> {
        let Foundation { context, view, peers, segments, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            segments: segments.clone(),
            priority: priority.clone(),
            slice_server: slice_server.clone(),
            flow: Flow::default(),
            leftovers: Leftovers::default(),
            background_progress: AtomicU64::new(0),
        })
    }

    /// Waits until `len` more bytes may be under way for readers.
    pub(super) async fn read_turn(&self, len: u64) -> SemaphorePermit<'_> {
        self.flow.turn(len).await
    }

    /// See [`Archive::progress`](crate::Archive::progress).
    pub(crate) fn progress(&self) -> u64 {
        self.flow.progress()
    }

    /// A count that moves while slices arrive for any background work.
    pub(crate) fn background_progress(&self) -> u64 {
        self.background_progress.load(Ordering::Relaxed)
    }

    /// An audit: whether `holder` gives this one slice, with its proof.
    pub(crate) async fn serves_slice(
        &self,
        holder: MemberId,
        manifest: Arc<Manifest>,
        fragment: FragmentNo,
        row: u32,
        timeout: Duration,
    ) -> bool {
        let (digest, wants) = (manifest.digest(), vec![Want { fragment, rows: row..row + 1 }]);
        let answer = self.ask_for_slices(holder, (manifest, digest), wants, Pace::Audit, timeout).await;
        matches!(answer, Answer::Slices(slices) if slices.iter().all(Option::is_some))
    }

    /// The holder is [`Answer::Silent`] once it has sent no slices at all for `timeout`.
    pub(super) async fn ask_for_slices(
        &self,
        holder: MemberId,
        (manifest, digest): (Arc<Manifest>, Digest),
        wants: Vec<Want>,
        pace: Pace,
        timeout: Duration,
    ) -> Answer {
        if holder == self.view.me() {
            let pieces = self.slice_server.own_pieces(manifest, digest, wants).await;
            return Answer::Slices(pieces.into_iter().map(|piece| Some(piece?.0.slices)).collect());
        }
        let request = GroupRequest::Slices { manifest: digest, wants: wants.clone(), urgent: pace != Pace::Patient };
        let (pieces, signature) = match self.ask_while_sending(holder, request, pace, timeout).await {
            Ok(Reply::Slices { pieces, signature }) if pieces.len() == wants.len() => (pieces, signature),
            Err(PeerError::Refused(Refusal::Missing)) => return Answer::Slices(vec![None; wants.len()]),
            Ok(_) | Err(PeerError::BadReply) => return Answer::Wrong,
            Err(_) => return Answer::Silent,
        };
        let len = pieces.iter().flatten().map(|it| it.slices.len() + size_of_val(&it.proof[..])).sum();
        match pace {
            Pace::Urgent => self.context.telemetry.count(Counter::ReadFetched, len),
            Pace::Patient => self.context.telemetry.count(Counter::RepairFetched, len),
            Pace::Audit => {}
        }
        let check = move || {
            let claim = |(piece, want): (&Option<Piece>, &Want)| Some(piece.as_ref()?.claim(&manifest, want));
            let claims: Vec<_> = pieces.iter().zip(&wants).filter_map(claim).collect::<Option<_>>().ok_or(None)?;
            if claims.iter().all(SliceClaim::holds) {
                return Ok(pieces.into_iter().map(|piece| Some(piece?.slices)).collect());
            }
            Err(Some(Signed { body: SliceClaims(claims), signer: holder, signature }).filter(Signed::is_genuine))
        };
        match self.context.offload(check).await {
            Ok(slices) => Answer::Slices(slices),
            Err(signed_lie) => {
                signed_lie.into_iter().for_each(|lie| self.peers.accuse(Evidence::BadSlice(lie)));
                Answer::Wrong
            }
        }
    }

    async fn ask_while_sending(
        &self,
        holder: MemberId,
        request: GroupRequest,
        pace: Pace,
        timeout: Duration,
    ) -> Result<Reply, PeerError> {
        let reply = self.view.ask(holder, request, MAX_REQUEST_TIME);
        let reply = self.context.while_moving(holder, Direction::Download, timeout, || self.note_progress(pace), reply);
        reply.await.inspect(|_| self.note_progress(pace))
    }

    fn note_progress(&self, pace: Pace) {
        match pace {
            Pace::Urgent => self.flow.note_progress(),
            Pace::Patient => _ = self.background_progress.fetch_add(1, Ordering::Relaxed),
            Pace::Audit => {}
        }
    }
}
