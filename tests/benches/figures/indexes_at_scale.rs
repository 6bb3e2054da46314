//! A real sidecar, in this process, indexes a chain of mainnet's size whose txids are generated. Run it alone, since
//! the memory that it reports is the whole process's.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use overlay::net::{NetConfig, Network};
use overlay::{
    Archive as _, BlockKeys, Candidates, Chain, ChainError, DataDir, HEADER_LEN, Header, Link, Lookup, LookupScope,
    NodeInfo, Parts, PruneMode, Settings, Sidecar, SystemHost,
};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt as _, SeedableRng as _};
use tfr::index::{IndexKind, Key};
use tfr::{BlockHash, Digest, Height, Heights, RecordKind};
use tokio::runtime::Runtime;

use crate::meter::{folder_bytes, median, own_peak_memory_mb, timed};
use crate::report::table;

/// Just short of where a large run closes, so that as many keys as can be are still long.
const TIP: Height = Height(983_000);
const ABSENT_KEYS: usize = 100_000;
const INPUTS_A_BLOCK: usize = 6000;

/// Blocks grow with the square of their height, to about 4,300 transactions. That makes 1.4 billion.
fn transactions_at(height: Height) -> usize {
    1 + (4272.0 * (f64::from(height.0) / f64::from(TIP.0)).powi(2)) as usize
}

fn keys_at(height: Height) -> impl Iterator<Item = Key> {
    let mut dice = Xoshiro256PlusPlus::seed_from_u64(height.0.into());
    (0..transactions_at(height)).map(move |_| Key(dice.random()))
}

fn hash_at(height: Height) -> BlockHash {
    BlockHash(Digest::of("a generated block", &height))
}

struct Generated;

#[async_trait]
impl Chain for Generated {
    async fn info(&self) -> Result<NodeInfo, ChainError> {
        let (chain, prune_mode) = ("generated".to_owned(), PruneMode::Never);
        Ok(NodeInfo { chain, height: TIP, first_block: Height(0), prune_mode, syncing: false, disk_bytes: 0 })
    }

    async fn headers(&self, heights: Heights) -> Result<Option<Vec<Header>>, ChainError> {
        let header = |height: Height| std::array::from_fn::<_, HEADER_LEN, _>(|at| height.0.to_le_bytes()[at % 4]);
        Ok(Some(heights.iter().map(header).collect()))
    }

    async fn record(&self, _: RecordKind, _: BlockHash) -> Result<Option<Bytes>, ChainError> {
        Ok(Some(Bytes::new()))
    }

    async fn prune(&self, _: Height) -> Result<(), ChainError> {
        Ok(())
    }

    async fn set_downloading(&self, _: bool) -> Result<(), ChainError> {
        Ok(())
    }

    fn link(&self, header: &Header) -> Link {
        let height = Height(u32::from_le_bytes(header.as_chunks().0[0]));
        Link { hash: hash_at(height), parent: height.previous().map(hash_at).unwrap_or_default() }
    }

    fn check_block(&self, _: &str, _: Height, _: &Header, _: &[u8]) -> Result<(), String> {
        Err("a generated block has no bytes".to_owned())
    }

    fn check_spent(&self, _: &[u8]) -> Result<(), String> {
        Err("a generated block spends nothing".to_owned())
    }

    fn block_keys(&self, _: &str, height: Height, _: &Header, _: &[u8]) -> Result<BlockKeys, String> {
        let (mut all, mut keys) = (keys_at(height), BlockKeys::default());
        keys.coinbase = all.next();
        keys.transactions = all.collect();
        Ok(keys)
    }
}

/// Dropping it stops the sidecar.
struct Running {
    sidecar: Sidecar,
    runtime: Runtime,
}

impl Running {
    fn start(datadir: &Path) -> Self {
        let runtime = Runtime::new().expect("a runtime starts");
        let (disk, identity) = DataDir::open(datadir).expect("the folder opens");
        let config = NetConfig::new(vec!["/ip4/127.0.0.1/tcp/0".to_owned()]);
        let (transport, inbox, driver) = runtime.block_on(Network::start(&identity, config)).expect("it listens");
        let mut settings = Settings::default();
        settings.indexes = vec![IndexKind::Transactions];
        let (disk, chain, host) = (Arc::new(disk), Arc::new(Generated), Arc::new(SystemHost::new(2, || None)));
        let sidecar =
            runtime.block_on(async { Sidecar::open(Parts { identity, settings, disk, chain, transport, host }) });
        let sidecar = sidecar.expect("the sidecar opens");
        let worker = sidecar.clone();
        runtime.spawn(driver.run());
        runtime.spawn(async move { worker.run(inbox).await });
        Self { sidecar, runtime }
    }

    fn look_up(&self, keys: Vec<Key>) -> Candidates {
        let lookup = Lookup::new(IndexKind::Transactions, keys, LookupScope::ToTip(hash_at(TIP)));
        self.runtime.block_on(self.sidecar.look_up(lookup)).expect("the index answers")
    }

    fn is_done(&self) -> bool {
        let status = self.sidecar.status();
        status.indexes[0].whole && status.workers.iter().all(|worker| worker.busy_seconds.is_none())
    }
}

pub(crate) fn run() {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let on_disk = || ["index", "scratch"].map(|name| folder_bytes(&folder.path().join(name))).iter().sum::<u64>();
    let (began, building, mut peak_disk) = (Instant::now(), Running::start(folder.path()), 0);
    while !building.is_done() {
        peak_disk = peak_disk.max(on_disk());
        std::thread::sleep(Duration::from_millis(100));
    }
    let (build_seconds, peak_memory, stored) = (began.elapsed().as_secs_f64(), own_peak_memory_mb(), on_disk());
    drop(building);

    let (running, start_seconds) = timed(|| {
        let running = Running::start(folder.path());
        assert!(running.look_up(Vec::new()).is_whole);
        running
    });
    for height in (0..=TIP.0).step_by(997).map(Height) {
        let found = running.look_up(keys_at(height).take(3).collect());
        assert!(found.of_keys.iter().all(|candidates| candidates.iter().any(|it| it.height == height)));
    }
    // Reading every run back puts it in the page cache.
    for file in std::fs::read_dir(folder.path().join("index")).expect("there is an index").flatten() {
        let mut file = std::fs::File::open(file.path()).expect("a run opens");
        std::io::copy(&mut file, &mut std::io::sink()).expect("a run is read");
    }
    let mut dice = Xoshiro256PlusPlus::seed_from_u64(u64::MAX);
    let absent: Vec<_> =
        (0..ABSENT_KEYS).map(|_| timed(|| running.look_up(vec![Key(dice.random())]).of_keys[0].len())).collect();
    let with_candidates = absent.iter().filter(|(candidates, _)| *candidates > 0).count();
    let milliseconds = median(&absent.iter().map(|(_, seconds)| seconds * 1e3).collect::<Vec<_>>());

    let spent: Vec<_> =
        (0..INPUTS_A_BLOCK).filter_map(|_| keys_at(Height(dice.random_range(0..=TIP.0))).next()).collect();
    let (_, block_seconds) = timed(|| running.look_up(spent));

    let transactions: usize = (0..=TIP.0).map(|height| transactions_at(Height(height))).sum();
    table(&format!("An index of {transactions} generated txids"), "What | Figure");
    println!(
        "| Disk | {:.2} GB, or {:.2} bytes a transaction |",
        stored as f64 / 1e9,
        stored as f64 / transactions as f64
    );
    println!(
        "| Building | {build_seconds:.0} s, in {peak_memory:.0} MB of memory and {:.2} GB of disk at most |",
        peak_disk.max(stored) as f64 / 1e9
    );
    println!("| From a start to the first final answer | {start_seconds:.2} s |");
    println!(
        "| A txid that does not exist | {milliseconds:.2} ms; {with_candidates} of {ABSENT_KEYS} would fetch a block |"
    );
    println!("| The heights of {INPUTS_A_BLOCK} spent outputs, as for one `getblock` 3 | {block_seconds:.2} s |");
}
