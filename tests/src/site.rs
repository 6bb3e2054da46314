//! A group of real sidecar processes on loopback, each beside a stand-in node.

use std::ops::{Deref, DerefMut, RangeInclusive};
use std::path::{Path, PathBuf};

use bridge_bitcoin::blk;
use bridge_bitcoin::stand_in::{StandIn, StandInChain, StandInOptions};
use tempfile::TempDir;
use tfr::Height;
use tokio::runtime::Runtime;

use crate::sidecar::Sidecar;

/// Flags for `group create` that make a group work in seconds: segments of 50 blocks, sealed 6 deep.
pub const QUICK: [&str; 8] = ["--heartbeat", "250ms", "--depth", "6", "--segment-blocks", "50", "--audit-every", "1s"];

/// It dereferences to its sidecar.
pub struct Member {
    pub sidecar: Sidecar,
    pub node: StandIn,
}

impl Deref for Member {
    type Target = Sidecar;

    fn deref(&self) -> &Sidecar {
        &self.sidecar
    }
}

impl DerefMut for Member {
    fn deref_mut(&mut self) -> &mut Sidecar {
        &mut self.sidecar
    }
}

pub struct Site {
    pub members: Vec<Member>,
    pub chain: StandInChain,
    /// The stand-ins run on it.
    pub runtime: Runtime,
    /// Another version of gcblock, for the members that are added from now on.
    pub exe: Option<PathBuf>,
    folder: TempDir,
    started: usize,
}

impl Site {
    pub fn new(chain: StandInChain) -> Self {
        let runtime = Runtime::new().expect("a runtime starts");
        Self {
            members: Vec::new(),
            chain,
            runtime,
            exe: None,
            folder: TempDir::new().expect("a folder is made"),
            started: 0,
        }
    }

    /// A group with every seat taken, on a chain of 510 small blocks. It seals 0..499, and prunes below 222.
    pub fn group(seats: usize, create_flags: &[&str]) -> Self {
        let mut site = Self::new(StandInChain::generate(510, 1));
        (0..seats).for_each(|_| _ = site.add(&[]));
        site.found(&[&["--seats", &seats.to_string()], create_flags].concat());
        site
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Starts a node with the whole chain, and a sidecar with these flags.
    pub fn add(&mut self, flags: &[&str]) -> &mut Member {
        self.add_with(flags, |_| ())
    }

    pub fn add_with(&mut self, flags: &[&str], change_node: impl FnOnce(&mut StandInOptions)) -> &mut Member {
        self.started += 1;
        let node_dir = self.folder().join(format!("node-{}", self.started));
        let mut options = StandInOptions::new(&node_dir);
        change_node(&mut options);
        let node = self.runtime.block_on(StandIn::start(self.chain.clone(), options)).expect("a stand-in starts");
        let (url, cookie, node_dir) =
            (node.url(), node.cookie_path().display().to_string(), node_dir.display().to_string());
        let node_flags = ["--bitcoin-rpc", &url, "--bitcoin-cookie", &cookie, "--bitcoin-datadir", &node_dir];
        let datadir = self.folder().join(format!("sidecar-{}", self.started));
        let sidecar = Sidecar::start_version(self.exe.clone(), datadir, [&node_flags, flags].concat());
        self.members.push(Member { sidecar, node });
        self.members.last_mut().expect("one was just added")
    }

    /// Restarts a member beside a new node that has the whole chain.
    pub fn replace_node(&mut self, member: usize) {
        self.replace_node_with(member, |_| ());
    }

    pub fn replace_node_with(&mut self, member: usize, change_node: impl FnOnce(&mut StandInOptions)) {
        let member = &mut self.members[member];
        member.kill();
        let mut options = StandInOptions::new(member.node.cookie_path().parent().expect("the cookie is in a folder"));
        change_node(&mut options);
        let node = self.runtime.block_on(StandIn::start(self.chain.clone(), options)).expect("a stand-in starts");
        let url = member.flags.iter().position(|flag| *flag == member.node.url()).expect("it was told of its node");
        member.flags[url] = node.url();
        member.node = node;
        member.restart();
    }

    /// Adds a member whose node has already pruned all that it can, and has it join.
    pub fn add_pruned(&mut self, flags: &[&str]) -> &mut Member {
        let first_block = Height(self.chain.height().0.saturating_sub(287));
        self.add_with(flags, |node| node.first_block = first_block);
        let (newcomer, others) = self.members.split_last_mut().expect("one was just added");
        newcomer.join(others.iter().find(|member| member.is_running()).expect("a member is running"));
        newcomer
    }

    /// The first member founds a group, with [`QUICK`] where `flags` are silent, and the others join it.
    pub fn found(&self, flags: &[&str]) {
        let quick = QUICK.chunks(2).filter(|pair| !flags.contains(&pair[0])).flatten().copied();
        let create: Vec<_> = ["group", "create"].into_iter().chain(flags.iter().copied()).chain(quick).collect();
        self.members[0].run(&create);
        self.members[1..].iter().for_each(|member| member.join(&self.members[0]));
    }

    pub fn running(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.is_running())
    }

    /// Mines on every node.
    pub fn mine(&mut self, blocks: u32) {
        self.chain = self.chain.extended(blocks);
        self.members.iter().for_each(|member| member.node.set_chain(self.chain.clone()));
    }

    /// Waits until every running member has archived up to `top`, holds its share, and has pruned all that it can.
    #[track_caller]
    pub fn wait_for_pruning(&self, top: u32) {
        let first_kept = self.chain.height().0.saturating_sub(287).min(top + 1);
        for member in self.running() {
            member.wait_until(|status| {
                let (archive, at_least) =
                    (&status["archive"], |value: &serde_json::Value, least: u32| value.as_u64() >= Some(least.into()));
                at_least(&archive["top_height"], top)
                    && (!self.chain.has_spent_outputs() || at_least(&archive["spent_top_height"], top))
                    && archive["segments_to_repair"] == 0
                    && at_least(&status["node"]["prune_height"], first_kept)
            });
        }
    }

    /// Has the founder shorten the grace period until this many seats are vacant.
    #[track_caller]
    pub fn evict_until_vacant(&self, seats: u64) {
        self.members[0].run(&["group", "set", "--grace", "5s"]);
        self.members[0].wait_until(|status| status["group"]["vacant_seats"] == seats);
        self.members[0].run(&["group", "set", "--grace", "1h"]);
    }

    /// Waits until every running member sees at least this margin.
    #[track_caller]
    pub fn wait_for_margin(&self, margin: u64) {
        for member in self.running() {
            member.wait_until(|status| status["archive"]["margin"].as_u64() >= Some(margin));
        }
    }

    /// These blocks of the chain, as `restore` should write them.
    pub fn blk_file(&self, heights: RangeInclusive<u32>) -> Vec<u8> {
        let magic = blk::magic(self.chain.name()).expect("a stand-in is on a known chain");
        let framed = |block: bytes::Bytes| [&blk::frame_header(magic, block.len())[..], &block].concat();
        heights.flat_map(|height| framed(self.chain.block(Height(height)))).collect()
    }

    #[track_caller]
    pub fn assert_restores(&self, member: &Sidecar, heights: RangeInclusive<u32>) {
        let restored = member.try_run(&["restore", &format!("{}..{}", heights.start(), heights.end()), "--out", "-"]);
        assert!(restored.expect("the blocks are restored") == self.blk_file(heights), "the restored blocks differ");
    }
}
