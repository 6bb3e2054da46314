//! How much readers fetch at once, and whether it is arriving.

use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::{Semaphore, SemaphorePermit};

/// Enough to fill a fast link. More would only take memory, and make each read on a slow link longer.
const BYTES_AT_ONCE: u32 = 16 << 20;

pub(super) struct Flow {
    bytes: Semaphore,
    progress: AtomicU64,
}

impl Default for Flow {
    fn default() -> Self {
        Self { bytes: Semaphore::new(BYTES_AT_ONCE as usize), progress: AtomicU64::new(0) }
    }
}

impl Flow {
    /// Waits until `len` more bytes may be under way. A longer read than the limit goes alone.
    pub(super) async fn turn(&self, len: u64) -> SemaphorePermit<'_> {
        self.bytes.acquire_many(len.min(BYTES_AT_ONCE.into()) as u32).await.expect("it is never closed")
    }

    pub(super) fn note_progress(&self) {
        self.progress.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn progress(&self) -> u64 {
        self.progress.load(Ordering::Relaxed)
    }
}
