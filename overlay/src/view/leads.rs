//! Who says that its log is ahead of ours.

use std::collections::BTreeMap;

use grouping::{LogHeight, MemberId};
use parking_lot::Mutex;

use super::View;
use crate::runtime::{Listener, Signal};

/// A member that slept long may know nobody who is left, so a few strangers are listened to as well.
const MAX_STRANGERS: usize = 4;

/// The peers that say that they are ahead.
#[derive(Default)]
pub(crate) struct Leads {
    heights: Mutex<BTreeMap<MemberId, LogHeight>>,
    found: Signal,
}

impl Leads {
    /// Those still ahead of `height`.
    pub(crate) fn ahead_of(&self, height: LogHeight) -> Vec<MemberId> {
        let mut heights = self.heights.lock();
        heights.retain(|_, theirs| *theirs > height);
        heights.keys().copied().collect()
    }

    pub(crate) fn forget(&self, peer: MemberId) {
        self.heights.lock().remove(&peer);
    }

    pub(crate) fn listen(&self) -> Listener<'_> {
        self.found.listen()
    }
}

impl View {
    pub(crate) fn leads(&self) -> &Leads {
        &self.leads
    }

    pub(crate) fn note_height(&self, peer: MemberId, height: LogHeight) {
        let group = self.group();
        if height <= group.height() {
            return;
        }
        let mut leads = self.leads.heights.lock();
        if group.has_access(peer) || leads.keys().filter(|&&lead| !group.has_access(lead)).count() < MAX_STRANGERS {
            leads.insert(peer, height);
            self.leads.found.raise();
        }
    }
}
