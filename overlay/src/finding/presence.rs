//! Keeps a sidecar in the directory while it wants to be found, and its group listed there while it is the duty node.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;

use super::messages::Contact;
use super::{FindError, Finder, enter, neighbours};
use crate::ports::{Errand, Scope};
use crate::runtime::Topic;
use crate::store::Name;

const TICK: Duration = Duration::from_millis(250);

/// A listing is renewed soon at first, while the routing table fills, and then ever more seldom.
const FIRST_RENEWAL: Duration = Duration::from_secs(1);

const LONGEST_RENEWAL: Duration = Duration::from_secs(3600);

const MAX_ENTRANCES: usize = 32;

/// Sidecars through which the directory can be entered again, and how private an address it may lead to.
#[derive(serde::Serialize, serde::Deserialize)]
struct Entrances {
    fence: Scope,
    contacts: Vec<Contact>,
}

impl Finder {
    pub(super) async fn stay_findable(&self) -> ! {
        let (mut was, mut due, mut pause) = ((false, false), Instant::now(), FIRST_RENEWAL);
        loop {
            let is_duty = self.open_group().is_some_and(|group| group.duty() == self.network.local_id());
            let is_public = self.is_public();
            if (is_public, is_duty) != was {
                (was, due, pause) = ((is_public, is_duty), Instant::now(), FIRST_RENEWAL);
                self.network.directory(Errand::Unlist).await;
            }
            if is_public && Instant::now() >= due {
                self.renew(is_duty).await;
                (due, pause) = (Instant::now() + pause, LONGEST_RENEWAL.min(2 * pause));
            }
            if !is_public
                && let Ok(_idle) = self.searching.try_lock()
                && self.is_in_directory.swap(false, Relaxed)
            {
                self.network.directory(Errand::Withdraw).await;
            }
            tokio::time::sleep(TICK).await;
        }
    }

    async fn renew(&self, is_duty: bool) {
        self.is_in_directory.store(true, Relaxed);
        self.network.directory(Errand::Serve).await;
        if !self.options.via.is_empty() {
            let entered = self.enter_via(&self.options.via).await;
            self.sidecar
                .membership
                .context
                .telemetry
                .set_warning(Topic::Directory, entered.err().map(|error| format!("--via: {error}")));
        }
        let known = neighbours(&*self.network).await;
        let saved = self.entrances().await;
        for contact in saved.contacts.iter().filter(|saved| known.iter().all(|known| known.id != saved.id)) {
            self.network.hear_of(contact.id, &contact.addresses, saved.fence);
            self.network.directory(Errand::Enter(contact.id, saved.fence)).await;
        }
        self.remember(known, saved.fence).await;
        if is_duty {
            self.network.directory(Errand::List).await;
        }
    }

    /// As [`enter`], and remembers the peers for later.
    pub(super) async fn enter_via(&self, addresses: &[String]) -> Result<(Vec<Contact>, Scope), FindError> {
        self.is_in_directory.store(true, Relaxed);
        let (peers, fence) = enter(&*self.network, addresses).await?;
        self.remember(peers.clone(), fence).await;
        Ok((peers, fence))
    }

    async fn entrances(&self) -> Entrances {
        let saved = self.sidecar.membership.context.with_store(|store| store.table.get(Name::Directory)).await;
        saved.ok().flatten().unwrap_or(Entrances { fence: Scope::Global, contacts: Vec::new() })
    }

    /// Saves `contacts` ahead of those known before.
    pub(super) async fn remember(&self, mut contacts: Vec<Contact>, fence: Scope) {
        let saved = self.entrances().await;
        if fence >= saved.fence && contacts.iter().all(|contact| saved.contacts.contains(contact)) {
            return;
        }
        for old in saved.contacts {
            if contacts.iter().all(|new| new.id != old.id) {
                contacts.push(old);
            }
        }
        contacts.truncate(MAX_ENTRANCES);
        let entrances = Entrances { fence: fence.min(saved.fence), contacts };
        if let Err(error) = self.sidecar.membership.context.save(Name::Directory, entrances).await {
            tracing::warn!("cannot save the directory's peers ({error}); after a restart, name one with --via");
        }
    }
}
