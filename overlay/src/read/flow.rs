//! How much readers fetch at once, and whether it is arriving.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

/// Enough to fill a fast link. More would only take memory, and make each read on a slow link longer.
const BYTES_AT_ONCE: u32 = 16 << 20;

/// In bytes a second: more than a score of home uplinks give together.
const FAST: f64 = 40e6;

/// The time of a shorter fetch says little of the links' rates.
const TELLING_LEN: usize = 256 << 10;

pub(super) struct Flow {
    bytes: Semaphore,
    progress: AtomicU64,
    is_fast: AtomicBool,
}

impl Default for Flow {
    fn default() -> Self {
        Self { bytes: Semaphore::new(BYTES_AT_ONCE as usize), progress: 0.into(), is_fast: false.into() }
    }
}

impl Flow {
    /// Waits until `len` more bytes may be under way. A longer read than the limit goes alone.
    pub(super) async fn turn(&self, len: u64) -> SemaphorePermit<'_> {
        self.bytes.acquire_many(len.min(BYTES_AT_ONCE.into()) as u32).await.expect("it is never closed")
    }

    /// A fetch shares the links with all that are under way.
    pub(super) fn note_fetch(&self, len: usize, took: Duration) {
        if len >= TELLING_LEN {
            let under_way = len.max(BYTES_AT_ONCE as usize - self.bytes.available_permits());
            self.is_fast.store(under_way as f64 >= FAST * took.as_secs_f64(), Ordering::Relaxed);
        }
    }

    pub(super) fn is_fast(&self) -> bool {
        self.is_fast.load(Ordering::Relaxed)
    }

    pub(super) fn note_progress(&self) {
        self.progress.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn progress(&self) -> u64 {
        self.progress.load(Ordering::Relaxed)
    }
}
