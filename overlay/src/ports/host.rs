//! The machine under a sidecar: its clock, its randomness and its cores.

use std::time::SystemTime;

use grouping::Timestamp;

/// What a simulator replaces, besides the disk, the network and the node.
pub trait Host: Send + Sync + 'static {
    fn wall_clock(&self) -> Timestamp;

    /// Fit for secret keys.
    fn random_bytes(&self) -> [u8; 32];

    /// How many threads may code at once. With 0, all work runs on the caller's thread, in a repeatable order.
    fn threads(&self) -> usize;

    /// The free space where the node keeps its blocks, if that is known.
    fn node_free_bytes(&self) -> Option<u64>;
}

/// The machine that this process runs on.
pub struct SystemHost {
    threads: usize,
    node_free_bytes: Box<dyn Fn() -> Option<u64> + Send + Sync>,
}

impl SystemHost {
    pub fn new(threads: usize, node_free_bytes: impl Fn() -> Option<u64> + Send + Sync + 'static) -> Self {
        Self { threads: threads.max(1), node_free_bytes: Box::new(node_free_bytes) }
    }
}

impl Host for SystemHost {
    fn wall_clock(&self) -> Timestamp {
        Timestamp(0).plus(SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
    }

    fn random_bytes(&self) -> [u8; 32] {
        rand::random()
    }

    fn threads(&self) -> usize {
        self.threads
    }

    fn node_free_bytes(&self) -> Option<u64> {
        (self.node_free_bytes)()
    }
}
