//! Keeping the log's record of this member true: its key, its vote, its profile, its leaving and its return.

use std::sync::Arc;
use std::time::Duration;

use grouping::{Feature, Group, Intent, Member, MemberId, Pass, Profile, Standing};
use tfr::{LayoutId, Variant};

use super::covering::{Patience, Seated, member_to_cover};
use super::pending::Operations;
use crate::consensus::Consensus;
use crate::context::Context;
use crate::files::FileServer;
use crate::foundation::Foundation;
use crate::maintenance::Repairer;
use crate::peers::{Peers, apply};
use crate::runtime::{BackgroundJob, Backoff, Topic, Watched};
use crate::segments::{Room, Segments};
use crate::view::View;

/// A newcomer that has fetched no more than this loses little by moving to another seat.
const FEW_SEGMENTS: u64 = 16;

/// What is remembered from one round to the next.
#[derive(Default)]
pub(super) struct Notes {
    asking_back: Backoff,
    /// The shares that were too many to adopt, and the seating that gave them.
    declined: Option<(f64, Seating)>,
    to_hand_over: Watched<Option<u64>>,
}

/// All that an adoption depends on, but for who has room.
#[derive(PartialEq)]
struct Seating {
    members: Vec<MemberId>,
    layout: LayoutId,
    is_moving: bool,
}

impl Seating {
    fn of(group: &Group) -> Self {
        let is_moving = group.unmoved().next().is_some();
        Self { members: group.seniority(), layout: group.current_shape().id(), is_moving }
    }
}

/// Says to the log what has changed about this member.
pub(crate) struct OwnRecord {
    pub(super) context: Arc<Context>,
    pub(super) view: Arc<View>,
    pub(super) peers: Arc<Peers>,
    consensus: Arc<Consensus>,
    segments: Arc<Segments>,
    pub(super) file_server: Arc<FileServer>,
    repairer: Arc<Repairer>,
    operations: Arc<Operations>,
}

impl OwnRecord {
    pub(crate) fn new(
        foundation: &Foundation,
        file_server: &Arc<FileServer>,
        repairer: &Arc<Repairer>,
        operations: &Arc<Operations>,
    ) -> Arc<Self> {
        let Foundation { context, view, peers, consensus, segments, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            consensus: consensus.clone(),
            segments: segments.clone(),
            file_server: file_server.clone(),
            repairer: repairer.clone(),
            operations: operations.clone(),
        })
    }

    pub(super) async fn mind_own_record(&self, group: &Arc<Group>, notes: &mut Notes) {
        let Some(me) = group.member(self.view.me()) else { return };
        let (leaving, key) = (self.operations.pending().leaving, self.view.vote_key().public());
        let room = self.segments.room(group).await;
        let profile = self.profile(group, me, room, notes);
        let handing_over = leaving.filter(|_| matches!(me.standing, Standing::Retiring | Standing::Evicted));
        let to_hand_over = handing_over.map(|leaving| self.to_hand_over(group, leaving));
        self.context.telemetry.set_left(BackgroundJob::HandingOver, to_hand_over.unwrap_or(0));
        let still_for = notes.to_hand_over.still_for(to_hand_over, self.context.uptime());
        let waiting = handing_over.filter(|_| to_hand_over > Some(0));
        self.context
            .telemetry
            .set_warning(Topic::Leaving, waiting.and_then(|it| self.why_nobody_takes_over(group, it, still_for)));
        let may_return = me.expulsion.is_none() && !me.is_left_out;
        let lacks_room = me.standing == Standing::Evicted && leaving.is_none() && may_return && !room.can_take_a_seat();
        let warning = "This member has too little room to ask for a seat again; free some disk, or raise --max-disk.";
        self.context.telemetry.set_warning(Topic::Seat, lacks_room.then(|| warning.to_owned()));
        let holds_share = self.repairer.has_held_share(group);
        let to_cover = |moment| self.member_to_cover(group, me, moment);
        let intent = match (me.standing, leaving) {
            (Standing::Present | Standing::Retiring, _) if me.vote_key != key => Intent::Rekey(key),
            (Standing::Present, Some(_)) => Intent::Retire,
            (Standing::Retiring | Standing::Evicted, Some(_)) if to_hand_over == Some(0) => Intent::Leave,
            (Standing::Retiring, None) => Intent::Stay,
            (Standing::Present, None) if profile != me.profile => Intent::Declare(profile),
            (Standing::Present, None) if let Some(member) = to_cover(self.view.timing().redial()) => {
                Intent::Cover(member)
            }
            // A newcomer that may be about to move does not settle in, and looks again in the next round.
            (Standing::Present, None) if !me.votes && to_cover(Duration::ZERO).is_some() => {
                return self.context.changed.raise();
            }
            (Standing::Present, None) if !me.votes && holds_share => Intent::Ready,
            (Standing::Evicted | Standing::Banned { .. }, None) if may_return && room.can_take_a_seat() => {
                return self.ask_back(group, me, &mut notes.asking_back).await;
            }
            _ => return,
        };
        if self.peers.has_quorum(group) {
            self.consensus.submit(self.view.statement(group, intent)).await.ok();
        }
    }

    fn member_to_cover(&self, group: &Arc<Group>, me: &Member, moment: Duration) -> Option<MemberId> {
        let (shape, timing, now) = (group.current_shape(), self.view.timing(), self.context.now().wall);
        let is_spare = shape.position(self.view.me()).is_some_and(|position| position.level > 0);
        if !is_spare || !group.rules().has(Feature::MovingSpares) {
            return None;
        }
        let (around, absences) = (self.peers.around(group), self.peers.failure_tracker().absences.clone());
        let seated = |(position, member)| {
            let missed_for = absences.get(&member).map(|absence| now.since(absence.since)).unwrap_or_default();
            let away_for = (!around.contains(&member)).then_some(missed_for);
            Seated { member, position, fragments: shape.layout().fragments(position, Variant(0)), away_for }
        };
        let seated: Vec<_> = shape.seated().map(seated).collect();
        if seated.iter().all(|it| it.away_for.is_none()) {
            return None;
        }
        let mut census = self.peers.online_census(group);
        let patience = Patience {
            is_newcomer: !me.votes
                && self.context.store.packs.stored_bytes() < FEW_SEGMENTS * group.policy().segment_bytes,
            is_at_risk: group.catalog().iter().any(|it| !it.retracted && census.best_margin(it) < Some(1)),
            moment,
            heartbeat: timing.heartbeat,
            grace: group.policy().grace,
        };
        member_to_cover(self.view.me(), &seated, patience)
    }

    /// The profile that this member should have.
    fn profile(&self, group: &Group, me: &Member, room: Room, notes: &mut Notes) -> Profile {
        notes.declined.take_if(|(_, seating)| *seating != Seating::of(group));
        let has_room = match me.profile.has_room {
            true => room.can_adopt(),
            false => room.can_offer_again(notes.declined.as_ref().map_or(0.0, |(shares, _)| *shares)),
        };
        if me.profile.has_room && !has_room {
            notes.declined = Some((room.assigned, Seating::of(group)));
        }
        let mut profile = self.context.settings.profile.clone();
        profile.has_room &= has_room;
        profile
    }

    async fn ask_back(&self, group: &Group, me: &Member, asking_back: &mut Backoff) {
        let now = self.context.now();
        let is_banned = group.blacklist(now.wall).any(|(id, _)| id == self.view.me());
        let is_limited = now.wall < me.limited_until && group.current_shape().vacancies().next().is_none();
        if is_banned || is_limited || asking_back.is_waiting(now.uptime) {
            return;
        }
        // Nobody answers a banned member's heartbeats, so it cannot know who is online.
        let online = self.peers.online(group).into_iter().map(|(id, _)| id).filter(|&id| group.is_present(id));
        let Some(sponsor) = self.context.pick(online).or_else(|| self.context.pick(group.voters())) else { return };
        match apply(&self.context, sponsor, group.id(), me.said, Pass::Return, self.view.timing().reply()).await {
            Ok(height) => self.view.note_height(sponsor, height),
            Err(error) => tracing::debug!(?sponsor, %error, "could not return to the group"),
        }
        asking_back.fail(self.context.uptime(), self.view.timing());
    }
}
