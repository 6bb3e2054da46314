//! A real pruned Core whose sidecar has the gateway on, in a group of seven, and an archival Core to compare it with.

use std::net::SocketAddr;

use gcblock_tests::core::{Core, call};
use gcblock_tests::core_group::{PRUNED, found, sidecar_beside, wait_for_archive, wait_for_pruning};
use gcblock_tests::miner::{Miner, copy_chain, mine, sync_from};
use gcblock_tests::sidecar::{Sidecar, eventually};
use serde_json::{Value, json};
use tempfile::TempDir;

const SEATS: usize = 7;
const TOLERATED: usize = 2;
/// Enough to fill the last block file of the history, and to bury it under the 288 blocks that Core keeps.
const BLOCKS_ON_TOP: u32 = 560;
/// Regtest's first halving, which every site has pruned.
const HALVING: u32 = 150;

pub(crate) struct Site {
    /// The founder first, and the pruned node's last. The others share the archival node.
    sidecars: Vec<Sidecar>,
    pub archival: Core,
    pub pruned: Core,
    rpc: SocketAddr,
    p2p: SocketAddr,
    _folder: TempDir,
}

#[track_caller]
pub(crate) fn wait_for(what: &str, mut done: impl FnMut() -> bool) {
    eventually(|| if done() { Ok(()) } else { Err(what.to_owned()) });
}

impl Site {
    /// Returns once the sidecar has had its node prune all that `history` mines.
    pub(crate) fn start(pruned_args: &[&str], history: impl FnOnce(&Core)) -> Self {
        Self::start_with(&["-rest"], pruned_args, &[], history)
    }

    /// The archival node has both of Core's indexes, and the gateway both of ours, which are whole. Before Core 31,
    /// each has only the index of txids.
    pub(crate) fn start_indexed(history: impl FnOnce(&Core)) -> Self {
        let (mut archival_args, mut flags) = (vec!["-rest", "-txindex"], vec!["--txindex"]);
        if gcblock_tests::core::version() >= 31 {
            archival_args.push("-txospenderindex");
            flags.push("--spender-index");
        }
        let site = Self::start_with(&archival_args, &["-rest"], &flags, history);
        site.sidecar().wait_until(|status| status["indexes"].as_array().unwrap().iter().all(|it| it["whole"] == true));
        site
    }

    pub(crate) fn start_with(
        archival_args: &[&str],
        pruned_args: &[&str],
        flags: &[&str],
        history: impl FnOnce(&Core),
    ) -> Self {
        let (archival, pruned) = (Core::start(archival_args), Core::start(&[pruned_args, &PRUNED].concat()));
        history(&archival);
        let end_of_history = archival.height().max(HALVING);
        mine(&archival, BLOCKS_ON_TOP);
        copy_chain(&archival, &pruned);

        let folder = TempDir::new().unwrap();
        let beside_archival = |seat| sidecar_beside(&archival, &folder.path().join(format!("member-{seat}")), &[]);
        let mut sidecars: Vec<_> = (1..SEATS).map(beside_archival).collect();
        let gateway = ["--rpc-listen", "0", "--p2p-listen", "0", "--as-archival"];
        sidecars.push(sidecar_beside(&pruned, &folder.path().join("gateway"), &[&gateway, flags].concat()));
        found(&sidecars);
        sidecars.iter().for_each(|sidecar| _ = wait_for_archive(sidecar, archival.height() - 60));
        let status = wait_for_pruning(&sidecars[SEATS - 1], end_of_history);
        Self::assemble(sidecars, archival, pruned, &status, folder)
    }

    /// One sidecar, in no group, beside a node with `prune=550` whose only peer is the archival node. As on mainnet, the
    /// blocks that Core must keep exceed that size, so it drops every other at the first chance.
    pub(crate) fn start_alone(archival_args: &[&str], flags: &[&str], history: impl FnOnce(&Core)) -> Self {
        let (archival, pruned) = (Core::start(archival_args), Core::start(&["-rest", "-prune=550", "-fastprune"]));
        history(&archival);
        let end_of_history = archival.height().max(HALVING);
        mine(&archival, BLOCKS_ON_TOP);
        Miner::new(&archival).ballast(150);
        sync_from(archival.p2p_address(), &pruned, archival.height());
        let (folder, gateway) = (TempDir::new().unwrap(), ["--rpc-listen", "0", "--p2p-listen", "0", "--as-archival"]);
        let sidecar = sidecar_beside(&pruned, &folder.path().join("gateway"), &[&gateway, flags].concat());
        let status = sidecar.wait_until(|status| {
            status["node"]["prune_height"].as_u64() > Some(end_of_history.into())
                && status["node"]["has_archival_peers"] == true
                && status["indexes"].as_array().unwrap().iter().all(|it| it["whole"] == true)
        });
        Self::assemble(vec![sidecar], archival, pruned, &status, folder)
    }

    /// What the pruned node's block files take.
    pub(crate) fn size_on_disk(&self) -> u64 {
        self.pruned.call("getblockchaininfo", json!([])).unwrap()["size_on_disk"].as_u64().unwrap()
    }

    fn assemble(sidecars: Vec<Sidecar>, archival: Core, pruned: Core, status: &Value, folder: TempDir) -> Self {
        let [rpc, p2p] = ["rpc", "p2p"].map(|port| status["listeners"][port].as_str().unwrap().parse().unwrap());
        Self { sidecars, archival, pruned, rpc, p2p, _folder: folder }
    }

    /// The duty node is among them.
    pub(crate) fn kill_tolerated(&mut self) {
        self.sidecars[..TOLERATED].iter_mut().for_each(Sidecar::kill);
    }

    pub(crate) fn kill_all_others(&mut self) {
        self.sidecars[..SEATS - 1].iter_mut().for_each(Sidecar::kill);
    }

    pub(crate) fn restart_others(&mut self) {
        self.sidecars[..SEATS - 1].iter_mut().for_each(Sidecar::restart);
    }

    /// Kills the gateway's sidecar, and starts it with `flags` in place of those that it had beside its listeners.
    pub(crate) fn restart_gateway(&mut self, flags: &[&str]) {
        let sidecar = &mut self.sidecars[SEATS - 1];
        let (node_dir, [rpc, p2p]) =
            (self.pruned.datadir().display().to_string(), [self.rpc, self.p2p].map(|it| it.to_string()));
        let own =
            sidecar.flags.iter().position(|flag| flag == "--listen").map(|at| sidecar.flags[at + 1].clone()).unwrap();
        let fixed = [
            "--bitcoin-datadir",
            &node_dir,
            "--rpc-listen",
            &rpc,
            "--p2p-listen",
            &p2p,
            "--listen",
            &own,
            "--control",
            "0",
        ];
        sidecar.flags = [&fixed[..], flags].concat().into_iter().map(str::to_owned).collect();
        sidecar.restart();
    }

    /// The pruned node's.
    pub(crate) fn sidecar(&self) -> &Sidecar {
        self.sidecars.last().unwrap()
    }

    pub(crate) fn rpc_address(&self) -> SocketAddr {
        self.rpc
    }

    pub(crate) fn p2p_address(&self) -> SocketAddr {
        self.p2p
    }

    pub(crate) fn hash(&self, height: u32) -> String {
        self.archival.call("getblockhash", json!([height])).unwrap().as_str().unwrap().into()
    }

    /// A call through the gateway.
    pub(crate) fn call(&self, method: &str, params: Value) -> Result<Value, String> {
        call(self.rpc, "/", &self.pruned.cookie(), method, params)
    }

    pub(crate) fn call_wallet(&self, wallet: &str, method: &str, params: Value) -> Result<Value, String> {
        call(self.rpc, &format!("/wallet/{wallet}"), &self.pruned.cookie(), method, params)
    }
}
