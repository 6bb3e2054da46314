//! What this member knows of the others: whether they answer, how well, and what they last said.

mod beats;
mod cards;
mod contacts;
mod evidence;
mod failures;
mod following;
mod heartbeat;
mod joining;
mod margins;
mod names;
mod notices;
mod opinions;
mod past;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, LogHeight, MemberId, Now, Stability};
use parking_lot::Mutex;

use crate::context::{CommandError, Context};
use crate::node::Node;
use crate::runtime::Timing;
use crate::store::Name;
use crate::view::View;
use crate::wire::{News, NodeSpan, PastOffer, Tag};
use beats::OwnNews;
use cards::Cards;
pub(crate) use cards::own_card;
use contacts::Contacts;
use evidence::OpenCases;
pub(crate) use failures::{Absence, AbsenceKind, AuditFailure, FailureTracker};
pub(crate) use joining::{apply, not_let_in};
pub(crate) use margins::{Margins, SegmentMargins};
pub use names::{MemberName, NameError};
pub(crate) use opinions::Opinions;
pub(crate) use past::{PastObstacle, lacks_past, past_fetchers};

/// How long reads avoid a holder that was slow or wrong.
const SHUNNED_FOR: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Default)]
pub(crate) struct Peer {
    /// Its last heartbeat.
    pub(crate) heard: Option<Now>,
    /// Heartbeats that have failed since.
    pub(crate) misses: u32,
    pub(crate) round_trip: Option<Duration>,
    pub(crate) stability: Stability,
    /// An uptime.
    pub(crate) shunned_until: Duration,
    pub(crate) node: Option<NodeSpan>,
    pub(crate) epoch: u32,
    pub(crate) height: LogHeight,
    /// It has a later epoch, which our log does not lead to.
    pub(crate) on_other_log: bool,
    /// The last time that it claimed a longer log than ours, it failed to give it.
    is_bluffing: bool,
    pub(crate) no_shared_version: bool,
    /// It is too old for heartbeats with items, and so says neither of the next two.
    refuses_items: bool,
    pub(crate) clock_ahead_ms: Option<i128>,
    format_level: Option<u16>,
    past_offer: Option<PastOffer>,
    /// Its news, and when it last confirmed them.
    pub(crate) news: Option<(Arc<News>, Now)>,
    notices: notices::Notices,
    /// Its connection has closed, and it has answered nothing since. The uptime of the last sign of life.
    hung_up: Option<Duration>,
    /// Tells an answer from before the latest hang-up from one after it.
    hang_ups: u64,
    /// It has answered that it is in no group.
    forgetful: bool,
    news_tag: Tag,
    /// The tags of our news and of all cards, as it has them. `None` until it has said.
    has: Option<(Tag, Tag)>,
    /// The tag of the cards that we last sent it.
    cards_sent: Tag,
    /// The uptime of our last heartbeat to it.
    tried: Option<Duration>,
}

impl Peer {
    pub(crate) fn is_online(&self, now: Now, timing: Timing) -> bool {
        self.misses < 2
            && self.heard.is_some_and(|heard| now.since(heard) <= timing.silence())
            && self.hung_up.is_none_or(|at| now.uptime < at + timing.redial())
    }

    /// Whether it is online, and has lately said that its receipt still stands.
    pub(crate) fn stands_by_receipt(&self, now: Now, timing: Timing) -> bool {
        self.is_online(now, timing) && self.news.as_ref().is_some_and(|(_, at)| now.since(*at) <= timing.silence())
    }

    /// Whether a recovery lies between its log and ours. Its receipt then says nothing about our segments.
    pub(crate) fn is_apart_from(&self, group: &Group) -> bool {
        self.news().is_some_and(|news| news.receipt.epoch != group.epoch())
    }

    pub(crate) fn news(&self) -> Option<&News> {
        self.news.as_ref().map(|(news, _)| &**news)
    }
}

/// What this member knows of the others, and tells them of itself.
pub(crate) struct Peers {
    context: Arc<Context>,
    view: Arc<View>,
    node: Arc<Node>,
    table: Mutex<BTreeMap<MemberId, Peer>>,
    /// The cards on disk. It is held while they are written, so that older ones never replace newer.
    saved_cards: tokio::sync::Mutex<Tag>,
    cards: Mutex<Cards>,
    pub(crate) contacts: Contacts,
    own_news: Mutex<Option<OwnNews>>,
    /// With a number that rises at each change.
    opinions: Mutex<(Arc<Opinions>, u64)>,
    failures: Mutex<FailureTracker>,
    pub(crate) cases: OpenCases,
    /// A format level beyond this version's, to which a certified entry has raised the group.
    proven_level: Mutex<Option<u16>>,
    own_past_offer: Mutex<Option<PastOffer>>,
}

impl Peers {
    pub(crate) fn open(context: &Arc<Context>, view: &Arc<View>, node: &Arc<Node>) -> io::Result<Arc<Self>> {
        let cards = Cards::open(context, &view.group())?;
        Ok(Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            node: node.clone(),
            table: Mutex::default(),
            saved_cards: cards.tag().into(),
            cards: Mutex::new(cards),
            contacts: Contacts::open(context, view)?,
            own_news: Mutex::default(),
            opinions: Mutex::default(),
            failures: Mutex::new(context.store.table.get(Name::FailureTracker)?.unwrap_or_default()),
            cases: OpenCases::open(context, view)?,
            proven_level: Mutex::default(),
            own_past_offer: Mutex::default(),
        }))
    }

    pub(crate) fn get(&self, id: MemberId) -> Peer {
        self.table.lock().get(&id).cloned().unwrap_or_default()
    }

    fn update<T>(&self, id: MemberId, change: impl FnOnce(&mut Peer) -> T) -> T {
        change(self.table.lock().entry(id).or_default())
    }

    pub(crate) fn note_answer(&self, id: MemberId, good: bool) {
        self.update(id, |peer| peer.stability.record(good));
    }

    /// It goes with each heartbeat from now on.
    pub(crate) fn offer_past(&self, offer: Option<PastOffer>) {
        *self.own_past_offer.lock() = offer;
    }

    pub(crate) fn shun(&self, id: MemberId, uptime: Duration) {
        self.update(id, |peer| peer.shunned_until = uptime + SHUNNED_FOR);
    }

    /// The other members that fragments go to and come from.
    pub(crate) fn others(&self, group: &Group) -> Vec<(MemberId, Peer)> {
        let table = self.table.lock();
        let others = group.members().filter(|(id, member)| *id != self.view.me() && member.standing.has_access());
        let mut peers = Vec::with_capacity(table.len());
        peers.extend(others.map(|(id, _)| (id, table.get(&id).cloned().unwrap_or_default())));
        peers
    }

    pub(crate) fn online(&self, group: &Group) -> Vec<(MemberId, Peer)> {
        let (now, timing) = (self.context.now(), self.view.timing());
        self.others(group).into_iter().filter(|(_, peer)| peer.is_online(now, timing)).collect()
    }

    /// This member and those that are online.
    pub(crate) fn around(&self, group: &Group) -> Vec<MemberId> {
        self.online(group).into_iter().map(|(id, _)| id).chain([self.view.me()]).collect()
    }

    /// The voters that are online with the key that the log knows, this member included.
    pub(crate) fn able_voters(&self, group: &Group) -> Vec<MemberId> {
        let in_step = self.online(group).into_iter().filter(|(_, peer)| peer.epoch <= group.epoch().number);
        let keys = in_step.filter_map(|(id, peer)| Some((id, peer.news()?.vote_key)));
        let can_vote = |(id, key): &(MemberId, _)| group.member(*id).is_some_and(|it| it.votes && it.vote_key == *key);
        keys.chain([(self.view.me(), self.view.vote_key().public())]).filter(can_vote).map(|(id, _)| id).collect()
    }

    /// Whether enough voters are online for the log to move.
    pub(crate) fn has_quorum(&self, group: &Group) -> bool {
        self.able_voters(group).len() >= group.quorum().agreement()
    }

    pub(crate) async fn demand_quorum(&self) -> Result<(), CommandError> {
        if !self.has_quorum(&self.view.group()) {
            self.roll_call().await;
        }
        let group = self.view.group();
        let (online, needed) = (self.able_voters(&group).len(), group.quorum().agreement());
        if online >= needed { Ok(()) } else { Err(CommandError::Stalled { online, needed }) }
    }

    /// Whether every member has been tried since the start, so that an unheard one is really offline.
    pub(crate) fn is_initial_probe_done(&self, group: &Group) -> bool {
        self.view.age() > self.view.timing().silence()
            || self.others(group).iter().all(|(_, peer)| peer.news.is_some() || peer.misses > 0)
    }
}
