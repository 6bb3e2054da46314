//! A pruned stand-in, and an archive of its chain that tests can watch and break.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use overlay::{Archive, ReadError};
use parking_lot::Mutex;
use tfr::{BlockHash, Height, Heights, RecordKind};

use crate::Node;
use crate::stand_in::{StandIn, StandInChain, StandInOptions};

#[derive(Clone, Copy)]
pub(crate) enum Health {
    Slow(Duration),
    /// Silent for so long, and then down.
    Dying(Duration),
    /// Each read takes so long, and shows progress meanwhile.
    Trickling(Duration),
    Down,
}

pub(crate) struct TestArchive {
    chain: StandInChain,
    heights: Heights,
    pub health: Mutex<Health>,
    pub reads: Mutex<Vec<Height>>,
    pub kept: Mutex<Vec<(Heights, Duration)>>,
}

#[async_trait]
impl Archive for TestArchive {
    fn heights(&self, _: RecordKind) -> Option<Heights> {
        Some(self.heights)
    }

    async fn read(&self, kind: RecordKind, height: Height, hash: BlockHash) -> Result<Bytes, ReadError> {
        if !self.heights.contains(height) || self.chain.hash(height) != hash {
            return Err(ReadError::NotArchived("not archived".into()));
        }
        self.reads.lock().push(height);
        let health = *self.health.lock();
        if let Health::Slow(delay) | Health::Dying(delay) | Health::Trickling(delay) = health {
            tokio::time::sleep(delay).await;
        }
        if let Health::Dying(_) | Health::Down = health {
            return Err(ReadError::Unavailable("too few members".into()));
        }
        Ok(if kind == RecordKind::Block { self.chain.block(height) } else { self.chain.spent(height).unwrap() })
    }

    fn progress(&self) -> u64 {
        if matches!(*self.health.lock(), Health::Trickling(_)) { rand::random() } else { 0 }
    }

    async fn keep_in_node(&self, heights: Heights, keep_for: Duration) -> std::io::Result<()> {
        self.kept.lock().push((heights, keep_for));
        Ok(())
    }
}

pub(crate) struct Pruned {
    pub chain: StandInChain,
    pub stand_in: StandIn,
    pub node: Node,
    pub archive: Arc<TestArchive>,
    pub dir: tempfile::TempDir,
}

impl Pruned {
    /// A node with the blocks from 100 to 699, and an archive of those from `first_archived` to 120.
    pub(crate) async fn start(first_archived: u32) -> Self {
        let (chain, dir) = (StandInChain::generate_sized(700, 9, 1000), tempfile::tempdir().unwrap());
        let options = StandInOptions { first_block: Height(100), ..StandInOptions::new(dir.path()) };
        let stand_in = StandIn::start(chain.clone(), options).await.unwrap();
        let archive = Arc::new(TestArchive {
            chain: chain.clone(),
            heights: Heights::new(Height(first_archived), Height(120)).unwrap(),
            health: Mutex::new(Health::Slow(Duration::ZERO)),
            reads: Mutex::default(),
            kept: Mutex::default(),
        });
        Self { chain, node: Node::locate(&stand_in.node_options()).unwrap(), stand_in, archive, dir }
    }
}
