//! Holding background transfers back while somebody waits for a read.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::foundation::Foundation;
use crate::runtime::Signal;
use crate::view::View;

/// Holds background transfers back while it lives.
pub(super) struct Urgency<'a>(&'a ReadPriority);

impl Drop for Urgency<'_> {
    fn drop(&mut self) {
        if self.0.urgent.fetch_sub(1, Ordering::SeqCst) == 1 {
            self.0.calm.raise();
        }
    }
}

/// Lets reads that somebody waits for go ahead of background transfers.
pub(crate) struct ReadPriority {
    view: Arc<View>,
    /// Reads that somebody is waiting for, here or at a peer.
    urgent: AtomicUsize,
    calm: Signal,
    /// These bound the disk reads and the memory that peers' requests take.
    urgent_turns: Semaphore,
    patient_turns: Semaphore,
}

impl ReadPriority {
    pub(crate) fn new(foundation: &Foundation) -> Arc<Self> {
        let Foundation { view, .. } = foundation;
        Arc::new(Self {
            view: view.clone(),
            urgent: AtomicUsize::new(0),
            calm: Signal::default(),
            urgent_turns: Semaphore::new(6),
            patient_turns: Semaphore::new(2),
        })
    }

    pub(super) fn urgency(&self) -> Urgency<'_> {
        self.urgent.fetch_add(1, Ordering::SeqCst);
        Urgency(self)
    }

    pub(super) async fn serving_turn(&self, urgent: bool) -> SemaphorePermit<'_> {
        let turns = if urgent { &self.urgent_turns } else { &self.patient_turns };
        turns.acquire().await.expect("it is never closed")
    }

    /// Waits for reads to end, but only briefly: an endless reader must not stop repair.
    pub(crate) async fn yield_to_reads(&self) {
        let mut calm = self.calm.listen();
        if self.urgent.load(Ordering::SeqCst) > 0 {
            calm.raised_or(self.view.timing().pause() / 2).await;
        }
    }
}
