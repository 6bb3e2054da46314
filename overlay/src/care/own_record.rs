//! Keeping the log's record of this member true: its key, its vote, its profile, its leaving and its return.

use std::sync::Arc;

use grouping::{Group, Intent, Member, Motion, Pass, Profile, Signed, Standing, Statement};
use tfr::Variant;

use super::Leaving;
use crate::session::Session;
use crate::status::Chore;
use crate::timing::Backoff;

impl Session {
    pub(crate) fn statement(&self, group: &Group, intent: Intent) -> Motion {
        let said = group.member(self.me()).map_or(0, |me| me.said);
        Motion::Say(Box::new(Signed::new(Statement { group: group.id(), said, intent }, &self.base.identity)))
    }

    pub(super) async fn mind_own_record(&self, group: &Arc<Group>, asking_back: &mut Backoff) {
        let Some(me) = group.member(self.me()) else { return };
        let (leaving, key) = (self.wishes().leaving, self.vote_key.public());
        let (room, profile) = self.room_and_profile(group, me).await;
        let to_hand_over = leaving.filter(|_| me.standing == Standing::Retiring).map(|it| self.to_hand_over(group, it));
        self.base.board.set_left(Chore::HandingOver, to_hand_over.unwrap_or(0));
        let holds_share = *self.care.share_held_at.lock() >= Some(group.seated_at());
        let intent = match (me.standing, leaving) {
            (Standing::Present | Standing::Retiring, _) if me.vote_key != key => Intent::Rekey(key),
            (Standing::Present, Some(_)) => Intent::Retire,
            (Standing::Retiring, Some(_)) if to_hand_over == Some(0) => Intent::Leave,
            (Standing::Evicted, Some(_)) => Intent::Leave,
            (Standing::Retiring, None) => Intent::Stay,
            (Standing::Present, None) if profile != me.profile => Intent::Declare(profile),
            (Standing::Present, None) if !me.votes && holds_share => Intent::Ready,
            (Standing::Evicted | Standing::Banned { .. }, None) if room >= 1.0 => {
                return self.ask_back(group, me, asking_back).await;
            }
            _ => return,
        };
        if self.has_quorum(group) {
            self.submit(self.statement(group, intent)).await.ok();
        }
    }

    /// How many shares of the archive this member has room for, and the profile that it should have.
    async fn room_and_profile(&self, group: &Group, me: &Member) -> (f64, Profile) {
        let packed: u64 = group.catalog().iter().map(|segment| segment.coding.data_len).sum();
        let share = (packed as f64 * group.current_shape().layout().share()).max(1.0);
        // What is stored counts as room, or adopting fragments would itself end the offer to adopt them.
        let capacity = self.base.with_store(|store| store.packs.room().unwrap_or(0) + store.packs.stored_bytes()).await;
        let (shares, mut profile) = (capacity as f64 / share, self.base.settings.profile.clone());
        profile.has_room &= shares >= if me.profile.has_room { 1.5 } else { 2.5 };
        (shares / 1.05, profile)
    }

    /// The segments that are not safe enough without this member yet.
    fn to_hand_over(&self, group: &Arc<Group>, leaving: Leaving) -> u64 {
        let (mut with_us, mut census) = (self.online_census(group), self.online_census(group).without(self.me()));
        let online = self.online(group);
        let unsafe_without_us = group.catalog().iter().filter(|it| !with_us.is_write_off(it)).filter(|segment| {
            let margin = census.margin(segment);
            let tolerance = group.shape(segment.coding.layout).map(|shape| shape.layout().tolerance());
            let all_have_theirs = || {
                online.iter().all(|(id, peer)| {
                    let claimed = peer.news().map(|news| news.receipt.claims(segment.no, &segment.coding));
                    group.assigned(*id, segment).is_subset(claimed.unwrap_or_default())
                })
            };
            !((margin >= tolerance || all_have_theirs()) && (leaving.force || margin >= Some(1)))
        });
        unsafe_without_us.count() as u64 + if leaving.force { 0 } else { self.file_stripes_held() }
    }

    /// The least margin that the others could reach if this member left. `None` is history lost.
    pub(crate) fn margin_without_us(&self, group: &Group) -> Option<u16> {
        let after = group.preview(&self.statement(group, Intent::Retire), self.base.now().wall);
        let after = after.as_ref().unwrap_or(group);
        let in_use = after.shapes().filter(|shape| group.catalog().iter().any(|it| it.coding.layout == shape.id()));
        let margins = in_use.flat_map(|shape| (0..shape.layout().variants()).map(|it| shape.full_margin(Variant(it))));
        margins.min().unwrap_or(Some(u16::MAX))
    }

    async fn ask_back(&self, group: &Group, me: &Member, asking_back: &mut Backoff) {
        let now = self.base.now();
        let is_banned = group.blacklist(now.wall).any(|(id, _)| id == self.me());
        let is_limited = now.wall < me.limited_until && group.current_shape().vacancies().next().is_none();
        if is_banned || is_limited || asking_back.is_waiting(now.uptime) {
            return;
        }
        // Nobody answers a banned member's heartbeats, so it cannot know who is online.
        let online = self.online(group).into_iter().map(|(id, _)| id).filter(|&id| group.is_present(id));
        let Some(sponsor) = self.base.pick(online).or_else(|| self.base.pick(group.voters())) else { return };
        match self.base.apply(sponsor, group.id(), me.said, Pass::Return, self.timing().reply()).await {
            Ok(height) => self.note_height(sponsor, height),
            Err(error) => tracing::debug!(?sponsor, %error, "could not return to the group"),
        }
        asking_back.fail(self.base.uptime(), self.timing());
    }
}
