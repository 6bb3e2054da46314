//! Copying runs from members, a checked piece at a time.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use grouping::MemberId;
use parking_lot::Mutex;
use tfr::BlockHash;
use tfr::index::{Footer, PIECE_LEN, RunHead};
use tokio::time::{sleep_until, timeout};

use super::GroupParts;
use super::plan::{self, Witnessed};
use crate::context::{Context, Direction};
use crate::index::{Coverage, Index, IndexError, Run};
use crate::node::NodeClient;
use crate::runtime::Counter;
use crate::wire::{GroupRequest, IndexRequest, Reply, RunOffer};

const HOLDERS_AT_ONCE: usize = 4;
/// A look-up reads a whole bucket, and an honest one has some 2 kB. A run with a longer one is built here instead.
const MAX_BUCKET_LEN: u64 = 1 << 20;
const MOST_DOUBLINGS: u32 = 4;

pub(super) struct Copier {
    pub(super) context: Arc<Context>,
    node_client: Arc<NodeClient>,
    pub(super) group: GroupParts,
    witnessed: Vec<Witnessed>,
    /// The uptime at which the voters were last asked.
    asked_at: Option<Duration>,
    /// The uptime before which they are not asked for filters again, since too few had them.
    pub(super) filters_due: Duration,
    /// Members that have failed to give a piece. They are asked only when the others fail too.
    shunned: Mutex<BTreeSet<MemberId>>,
    /// Each copy that fails doubles the time that a piece may take, since it may be our own link that is slow.
    doublings: u32,
}

impl Copier {
    pub(super) fn new(context: &Arc<Context>, node_client: &Arc<NodeClient>, group: &GroupParts) -> Self {
        let (context, node_client, group) = (context.clone(), node_client.clone(), group.clone());
        Self {
            context,
            node_client,
            group,
            witnessed: Vec::new(),
            asked_at: None,
            filters_due: Duration::ZERO,
            shunned: Mutex::default(),
            doublings: 0,
        }
    }

    /// Copies one run that closes a gap. `None` if no such run has enough witnesses.
    pub(super) async fn copy_next(&mut self, coverage: &Coverage) -> Result<Option<Arc<Run>>, IndexError> {
        let gaps: Vec<_> = self.context.index.keyed().into_iter().map(|kind| (kind, coverage.gaps(kind))).collect();
        let is_of_use = |run: &Witnessed| {
            gaps.iter().any(|(kind, gaps)| *kind == run.offer.head.kind && plan::is_of_use(coverage, gaps, &run.offer))
        };
        let is_old = |asked_at| self.context.uptime() > asked_at + self.group.view.timing().transfer();
        if !self.witnessed.iter().any(is_of_use) && self.asked_at.is_none_or(is_old) {
            self.ask_voters().await;
        }
        while let Some(place) = self.witnessed.iter().position(is_of_use) {
            let run = self.witnessed.remove(place);
            if self.is_on_chain(&run.offer.head).await? {
                let copied = self.copy(&coverage.chain, &run).await;
                if copied.is_err() {
                    self.be_more_patient();
                    // Its holders may have gone, or merged their runs, and so may those of the others.
                    self.witnessed.clear();
                }
                return copied.map(Some);
            }
        }
        Ok(None)
    }

    /// A false parent would have the follower take the run below it for a stale one.
    async fn is_on_chain(&self, head: &RunHead) -> Result<bool, IndexError> {
        let mut parent = Some(BlockHash::default());
        if let Some(below) = head.heights.first().previous() {
            parent = self.node_client.hash_at(below).await?;
        }
        Ok(parent == Some(head.parent_hash)
            && self.node_client.hash_at(head.heights.last()).await? == Some(head.last_hash))
    }

    pub(super) fn be_more_patient(&mut self) {
        self.doublings = MOST_DOUBLINGS.min(self.doublings + 1);
    }

    pub(super) fn note_answer(&self, holder: MemberId, was_sound: bool) {
        let mut shunned = self.shunned.lock();
        if was_sound {
            shunned.remove(&holder)
        } else {
            shunned.insert(holder)
        };
    }

    pub(super) fn voters_online(&self) -> Vec<MemberId> {
        let group = self.group.view.group();
        self.group.peers.online(&group).into_iter().map(|(id, _)| id).filter(|&id| group.is_voter(id)).collect()
    }

    async fn ask_voters(&mut self) {
        let (view, group, voters) = (&self.group.view, self.group.view.group(), self.voters_online());
        let ask = async |voter, kind| match self.ask(voter, IndexRequest::Offers(kind), view.timing().transfer()).await
        {
            Some(Reply::RunOffers(offers)) => (voter, offers),
            _ => (voter, Vec::new()),
        };
        let questions =
            self.context.index.keyed().into_iter().flat_map(|kind| voters.iter().map(move |&voter| (voter, kind)));
        let answers = join_all(questions.map(|(voter, kind)| ask(voter, kind)).collect::<Vec<_>>()).await;
        self.witnessed = plan::witnessed(answers, group.quorum().checks(), self.context.settings.index_witnesses);
        self.asked_at = Some(self.context.uptime());
    }

    /// The limit is on the whole exchange, so that a member cannot hold a copy up by trickling.
    pub(super) async fn ask(&self, member: MemberId, request: IndexRequest, limit: Duration) -> Option<Reply> {
        let (view, request) = (&self.group.view, GroupRequest::Index(request));
        timeout(limit, view.ask_patiently(member, request, Direction::Download, view.timing().transfer()))
            .await
            .ok()?
            .ok()
    }

    /// It gives way to reads, and each of the holders that send at once gets its part of the operator's rate.
    pub(super) async fn fetch(&self, holder: MemberId, request: IndexRequest) -> Option<Reply> {
        self.group.priority.yield_to_reads().await;
        let (began, limit) = (self.context.uptime(), self.group.view.timing().transfer() * (1 << self.doublings));
        let reply = self.ask(holder, request, limit).await?;
        let (len, senders) = match &reply {
            Reply::RunPiece(bytes) => (bytes.len(), HOLDERS_AT_ONCE),
            Reply::Filters(_, filters) => (filters.iter().map(Bytes::len).sum(), 1),
            _ => return None,
        };
        self.context.telemetry.count(Counter::IndexFetched, len);
        if let Some(rate) = self.context.settings.repair_rate {
            let earned = Duration::from_secs_f64((senders * len) as f64 / rate.max(1) as f64);
            sleep_until(self.context.instant_at(began + earned)).await;
        }
        Some(reply)
    }

    async fn piece(&self, holder: MemberId, request: IndexRequest) -> Option<Bytes> {
        let Reply::RunPiece(bytes) = self.fetch(holder, request).await? else { return None };
        Some(bytes).filter(|bytes| bytes.len() <= PIECE_LEN)
    }

    async fn footer_from(&self, holder: MemberId, offer: &RunOffer) -> Option<Footer> {
        let mut bytes = Vec::new();
        for piece in 0..offer.footer_len.div_ceil(PIECE_LEN as u32) {
            bytes.extend(self.piece(holder, IndexRequest::Footer { run: offer.digest, piece }).await?);
        }
        let footer = Footer::parse(bytes).ok().filter(|it| it.digest() == offer.digest && *it.head() == offer.head)?;
        let mut spans = (0..footer.buckets()).map(|bucket| footer.bucket_span(bucket));
        spans.all(|span| span.end - span.start <= MAX_BUCKET_LEN).then_some(footer)
    }

    /// Those that have not failed us, in an order that spreads the load, and then the others.
    pub(super) fn in_turn(&self, all: &[MemberId]) -> [Vec<MemberId>; 2] {
        let mut holders = all.to_vec();
        holders.rotate_left(self.context.random_below(all.len()));
        let shunned = self.shunned.lock();
        <[_; 2]>::from(holders.into_iter().partition(|holder| !shunned.contains(holder)))
    }

    async fn copy(&self, chain: &str, run: &Witnessed) -> Result<Arc<Run>, IndexError> {
        let not_copied = || IndexError::NotCopied(run.offer.head.heights);
        let footer = Arc::new(self.footer(run).await.ok_or_else(not_copied)?);
        let its_footer = footer.clone();
        let lacking = self.context.with_index(move |index| {
            index.folder.remove_pieces(Some(its_footer.digest()))?;
            // The pieces and the run are on disk together for a moment.
            index.folder.demand_room(2 * its_footer.file_len())?;
            let pieces = 0..its_footer.pieces();
            Ok::<VecDeque<_>, IndexError>(
                pieces.filter(|&no| index.folder.stored_piece(&its_footer, no).is_none()).collect(),
            )
        });
        let lacking = Mutex::new(lacking.await?);
        for mut holders in self.in_turn(&run.holders) {
            while !holders.is_empty() && !lacking.lock().is_empty() {
                let asked: Vec<_> = holders.drain(..holders.len().min(HOLDERS_AT_ONCE)).collect();
                let outcomes = join_all(asked.iter().map(|&holder| self.drain(holder, &footer, &lacking))).await;
                // One that has given all that it was asked for takes on what another has failed to give.
                for (holder, gave_all) in asked.into_iter().zip(outcomes) {
                    holders.extend(gave_all?.then_some(holder));
                }
            }
        }
        if !lacking.lock().is_empty() {
            return Err(not_copied());
        }
        let (chain, provenance) = (chain.to_owned(), run.provenance);
        let assemble = move |index: &Index| {
            let lost = || IndexError::Damaged("a piece of a run was lost while it was being copied".to_owned());
            let body = (0..footer.pieces()).map(|piece| index.folder.stored_piece(&footer, piece).ok_or_else(lost));
            let run =
                index.folder.write(&chain, footer.head(), provenance, body.chain([Ok(footer.bytes().to_vec())]))?;
            index.folder.remove_pieces(None)?;
            Ok(run)
        };
        self.context.with_index(assemble).await
    }

    async fn footer(&self, run: &Witnessed) -> Option<Footer> {
        for holder in self.in_turn(&run.holders).concat() {
            match self.footer_from(holder, &run.offer).await {
                Some(footer) => return Some(footer),
                None => self.note_answer(holder, false),
            }
        }
        None
    }

    /// Takes pieces from `lacking` and fetches them, until none is left. `false` if `holder` fails first.
    async fn drain(
        &self,
        holder: MemberId,
        footer: &Footer,
        lacking: &Mutex<VecDeque<u32>>,
    ) -> Result<bool, IndexError> {
        let (run, next) = (footer.digest(), || lacking.lock().pop_front());
        while let Some(piece) = next() {
            let bytes = self.piece(holder, IndexRequest::Body { run, piece }).await;
            let Some(bytes) = bytes.filter(|bytes| footer.check_piece(piece, bytes).is_ok()) else {
                lacking.lock().push_back(piece);
                self.note_answer(holder, false);
                return Ok(false);
            };
            self.note_answer(holder, true);
            self.context.with_index(move |index| index.folder.store_piece(run, piece, bytes.into())).await?;
        }
        Ok(true)
    }
}
