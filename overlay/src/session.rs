//! A sidecar's life in one group: building the layers, and starting their workers.

use std::io;
use std::sync::Arc;

use grouping::Group;

use crate::api::status::Reporter;
use crate::api::{Departure, Proposer, Responder, Sponsor, Verifier};
use crate::consensus::Consensus;
use crate::context::Context;
use crate::files::{
    Deeds, FileChecker, FileCollector, FileHolders, FileManager, FileReader, FileRepairer, FileServer, FileWriter,
    Keyring,
};
use crate::foundation::Foundation;
use crate::governance::{Governor, Measurer, Operations, OwnRecord, Reshaper, Voter};
use crate::indexing::{GroupParts, RunServer};
use crate::maintenance::{Auditor, Collector, Loops, Repairer, Scrubber, Stocktaker};
use crate::node::{Node, NodeClient};
use crate::peers::Peers;
use crate::prune::{Holds, Pruner};
use crate::read::{Fetcher, ReadPriority, Reader, SliceServer};
use crate::runtime::Workers;
use crate::seal::{Attester, Sealer, Supplier};
use crate::view::View;

/// The layers that have a worker, or that the sidecar passes calls to.
pub(crate) struct Session {
    pub(crate) view: Arc<View>,
    node: Arc<Node>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) consensus: Arc<Consensus>,
    pub(crate) fetcher: Arc<Fetcher>,
    pub(crate) reader: Arc<Reader>,
    sealer: Arc<Sealer>,
    pub(crate) file_writer: Arc<FileWriter>,
    pub(crate) file_reader: Arc<FileReader>,
    pub(crate) file_manager: Arc<FileManager>,
    file_repairer: Arc<FileRepairer>,
    file_checker: Arc<FileChecker>,
    file_collector: Arc<FileCollector>,
    loops: Arc<Loops>,
    repairer: Arc<Repairer>,
    scrubber: Arc<Scrubber>,
    stocktaker: Arc<Stocktaker>,
    auditor: Arc<Auditor>,
    collector: Arc<Collector>,
    pub(crate) operations: Arc<Operations>,
    governor: Arc<Governor>,
    pruner: Arc<Pruner>,
    pub(crate) proposer: Arc<Proposer>,
    pub(crate) departure: Arc<Departure>,
    pub(crate) verifier: Arc<Verifier>,
    pub(crate) sponsor: Arc<Sponsor>,
    pub(crate) reporter: Arc<Reporter>,
    pub(crate) responder: Arc<Responder>,
    pub(crate) for_indexing: GroupParts,
}

impl Session {
    pub(crate) fn open(
        context: &Arc<Context>,
        node_client: &Arc<NodeClient>,
        holds: &Arc<Holds>,
        group: Group,
    ) -> io::Result<Arc<Self>> {
        let foundation = Foundation::open(context, node_client, group)?;
        let priority = ReadPriority::new(&foundation);
        let slice_server = SliceServer::new(&foundation, &priority);
        let fetcher = Fetcher::new(&foundation, &priority, &slice_server);
        let reader = Reader::new(&foundation, &priority, &fetcher);
        let supplier = Supplier::new(&foundation, &fetcher, &reader);
        let attester = Attester::new(&foundation, &fetcher, &reader, &supplier);
        let sealer = Sealer::new(&foundation, &supplier, &attester);
        let deeds = Deeds::new(&foundation);
        let keyring = Keyring::new(&foundation);
        let file_server = FileServer::new(&foundation, &priority, &slice_server);
        let file_holders = FileHolders::new(&foundation, &fetcher, &file_server);
        let file_writer = FileWriter::new(&foundation, &priority, &deeds, &keyring, &file_holders);
        let file_reader = FileReader::new(&foundation, &priority, &fetcher, &deeds, &keyring, &file_holders);
        let file_manager = FileManager::new(&foundation, &deeds, &keyring, &file_holders);
        let file_repairer = FileRepairer::new(&foundation, &priority, &fetcher, &deeds, &file_server, &file_holders);
        let file_checker = FileChecker::new(&foundation, &fetcher, &deeds, &file_server, &file_holders, &file_repairer);
        let file_collector =
            FileCollector::new(&foundation, &deeds, &keyring, &file_server, &file_holders, &file_writer);
        let loops = Loops::new(&foundation, &priority);
        let repairer = Repairer::new(&foundation, &fetcher, &reader, &supplier, &attester);
        let scrubber = Scrubber::new(&foundation);
        let stocktaker = Stocktaker::new(&foundation);
        let auditor = Auditor::new(&foundation, &fetcher);
        let collector = Collector::new(&foundation, &fetcher);
        let measurer = Measurer::new(&foundation);
        let operations = Operations::open(&foundation)?;
        let reshaper = Reshaper::new(&foundation, &sealer, &measurer);
        let voter = Voter::new(&foundation, &supplier, &sealer, &operations, &reshaper, &file_holders);
        let own_record = OwnRecord::new(&foundation, &file_server, &repairer, &operations);
        let governor = Governor::new(&foundation, &operations, &voter, &own_record);
        let pruner = Pruner::open(&foundation, &reader, &supplier, &scrubber, &stocktaker, &operations, holds)?;
        let proposer = Proposer::new(&foundation, &measurer, &operations);
        let departure = Departure::new(&foundation, &operations, &own_record);
        let verifier = Verifier::new(&foundation, &reader, &file_checker, &scrubber);
        let sponsor = Sponsor::new(&foundation, &operations);
        let reporter = Reporter::new(&foundation, &operations, &pruner, &proposer, &sealer);
        let run_server = RunServer::new(context, node_client, &priority);
        let responder =
            Responder::new(&foundation, &slice_server, &reader, &sealer, &file_server, &measurer, &run_server);
        stocktaker.withdraw_short_packs();
        let Foundation { view, node, peers, consensus, .. } = foundation;
        let for_indexing = GroupParts {
            view: view.clone(),
            node: node.clone(),
            peers: peers.clone(),
            reader: reader.clone(),
            priority,
        };
        Ok(Arc::new(Self {
            view,
            node,
            peers,
            consensus,
            fetcher,
            reader,
            sealer,
            file_writer,
            file_reader,
            file_manager,
            file_repairer,
            file_checker,
            file_collector,
            loops,
            repairer,
            scrubber,
            stocktaker,
            auditor,
            collector,
            operations,
            governor,
            pruner,
            proposer,
            departure,
            verifier,
            sponsor,
            reporter,
            responder,
            for_indexing,
        }))
    }

    /// The simulator's runs depend on this order.
    pub(crate) fn start(self: &Arc<Self>, workers: &mut Workers) {
        workers.spawn("consensus", self, async |it| it.consensus.agree().await);
        workers.spawn("delivery", self, async |it| it.consensus.deliver().await);
        workers.spawn("catch-up", self, async |it| it.consensus.catch_up().await);
        workers.spawn("heartbeat", self, async |it| it.peers.run().await);
        workers.spawn("sealing", self, async |it| it.sealer.run().await);
        workers.spawn("repair", self, async |it| it.loops.repair(&*it.repairer).await);
        workers.spawn("garbage collection", self, async |it| it.collector.run().await);
        workers.spawn("scrub", self, async |it| it.loops.scrub(&*it.scrubber).await);
        workers.spawn("audit", self, async |it| it.loops.audit(&*it.auditor).await);
        workers.spawn("governance", self, async |it| it.governor.run().await);
        workers.spawn("pruning", self, async |it| it.pruner.run().await);
        workers.spawn("file garbage collection", self, async |it| it.file_collector.run().await);
        workers.spawn("file repair", self, async |it| it.loops.repair(&*it.file_repairer).await);
        workers.spawn("file scrub", self, async |it| it.loops.scrub(&*it.file_checker).await);
        workers.spawn("file audit", self, async |it| it.loops.audit(&*it.file_checker).await);
        workers.spawn("node", self, async |it| it.node.run().await);
        workers.spawn("stock", self, async |it| it.stocktaker.run().await);
        workers.spawn("health", self, async |it| it.reporter.run().await);
        workers.spawn("evidence", self, async |it| it.peers.cases.keep_stored().await);
        workers.spawn("drafting", self, async |it| it.sealer.supplier.run().await);
        workers.spawn("attesting", self, async |it| it.sealer.attester.run().await);
    }
}
