//! Getting slices, headers and records out of the group, and giving them to it. None of it waits for agreement.

mod cache;
mod flow;
mod gather;
mod headers;
mod holders;
mod manifests;
mod records;
mod serve;
mod slices;
mod spans;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use lru::LruCache;
use parking_lot::Mutex;
use tfr::{Digest, Extent, Manifest};
use tokio::sync::Semaphore;

pub(crate) use gather::Pace;
pub(crate) use headers::NodeView;
pub(crate) use holders::Source;
pub use records::Restored;
pub(crate) use serve::check_wants;
pub(crate) use slices::Answer;

use crate::Header;
use crate::session::Session;
use crate::signal::Signal;

const MANIFESTS_CACHED: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const HEADER_RUNS_CACHED: NonZeroUsize = NonZeroUsize::new(16).unwrap();

pub(crate) struct Reading {
    manifests: Mutex<LruCache<Digest, Arc<Manifest>>>,
    headers: Mutex<LruCache<Extent, Arc<Vec<Header>>>>,
    cache: Mutex<cache::Cache>,
    flow: flow::Flow,
    /// Reads that somebody is waiting for, here or at a peer.
    urgent: AtomicUsize,
    calm: Signal,
    /// These bound the disk reads and the memory that peers' requests take.
    urgent_turns: Semaphore,
    patient_turns: Semaphore,
}

impl Default for Reading {
    fn default() -> Self {
        Self {
            manifests: Mutex::new(LruCache::new(MANIFESTS_CACHED)),
            headers: Mutex::new(LruCache::new(HEADER_RUNS_CACHED)),
            cache: Mutex::default(),
            flow: flow::Flow::default(),
            urgent: AtomicUsize::new(0),
            calm: Signal::default(),
            urgent_turns: Semaphore::new(6),
            patient_turns: Semaphore::new(2),
        }
    }
}

/// Holds background transfers back while it lives.
struct Urgency<'a>(&'a Reading);

impl Reading {
    fn urgency(&self) -> Urgency<'_> {
        self.urgent.fetch_add(1, Ordering::SeqCst);
        Urgency(self)
    }
}

impl Drop for Urgency<'_> {
    fn drop(&mut self) {
        if self.0.urgent.fetch_sub(1, Ordering::SeqCst) == 1 {
            self.0.calm.raise();
        }
    }
}

impl Session {
    /// Waits for reads to end, but only briefly: an endless reader must not stop repair.
    pub(crate) async fn yield_to_reads(&self) {
        let mut calm = self.reading.calm.listen();
        if self.reading.urgent.load(Ordering::SeqCst) > 0 {
            calm.raised_or(self.timing().pause() / 2).await;
        }
    }
}
