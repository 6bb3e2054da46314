//! Fetching the entries that others have and this member lacks. Their certificates vouch for them, not the sender.

use std::collections::BTreeMap;
use std::sync::Arc;

use grouping::{LogHeight, MemberId, Objection};
use parking_lot::Mutex;

use crate::session::Session;
use crate::signal::Signal;
use crate::timing::Backoff;
use crate::wire::{GroupRequest, Reply};

/// A member that slept long may know nobody who is left, so a few strangers are listened to as well.
const MAX_STRANGERS: usize = 4;

/// The peers that say that they are ahead.
#[derive(Default)]
pub(super) struct Leads {
    heights: Mutex<BTreeMap<MemberId, LogHeight>>,
    found: Signal,
}

impl Session {
    pub(crate) fn note_height(&self, peer: MemberId, height: LogHeight) {
        let group = self.group();
        if height <= group.height() {
            return;
        }
        let mut leads = self.agreement.leads.heights.lock();
        if group.has_access(peer) || leads.keys().filter(|&&lead| !group.has_access(lead)).count() < MAX_STRANGERS {
            leads.insert(peer, height);
            self.agreement.leads.found.raise();
        }
    }

    async fn fetch_entries(&self, peer: MemberId) -> bool {
        let from = self.group().height().next();
        let Ok(Reply::Entries(entries)) =
            self.ask(peer, GroupRequest::Entries { from }, self.timing().transfer()).await
        else {
            return false;
        };
        if let Err(Objection::NotNext | Objection::WeakRecovery) = self.adopt(entries).await {
            self.peers.note_other_log(peer);
        }
        self.group().height() >= from
    }
}

/// The worker.
pub(crate) async fn catch_up(session: Arc<Session>) {
    let leads = &session.agreement.leads;
    let mut found = leads.found.listen();
    let mut disappointing = BTreeMap::<MemberId, Backoff>::new();
    loop {
        let (group, uptime) = (session.group(), session.base.uptime());
        disappointing.retain(|&peer, _| group.member(peer).is_some());
        let lead = {
            let mut heights = leads.heights.lock();
            heights.retain(|_, height| *height > group.height());
            // Members come before strangers, and peers that have never wasted our time before those that have.
            let rank = |peer: &MemberId| (!group.has_access(*peer), disappointing.contains_key(peer));
            let usable = heights.keys().filter(|peer| !disappointing.get(peer).is_some_and(|it| it.is_waiting(uptime)));
            let best = usable.clone().map(rank).min();
            session.base.pick(usable.copied().filter(|peer| Some(rank(peer)) == best))
        };
        let Some(peer) = lead else {
            found.raised_or(session.timing().heartbeat).await;
            // A voter usually hears of an entry just before its own replica decides it.
            if session.group().is_voter(session.me()) {
                let height = session.group().height();
                session.wait_for_log(|group| group.height() > height, session.timing().pause() / 8).await;
            }
            continue;
        };
        if session.fetch_entries(peer).await {
            disappointing.remove(&peer);
        } else {
            leads.heights.lock().remove(&peer);
            disappointing.entry(peer).or_default().fail(session.base.uptime(), session.timing());
        }
    }
}
