//! A sidecar's life in one group: building the layers, and starting their workers.

use std::io;
use std::sync::Arc;

use grouping::Group;
use tokio::task::JoinSet;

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
use crate::maintenance::{Auditor, Collector, Repairer, Scrubber, Stocktaker};
use crate::node::{Node, NodeClient};
use crate::peers::Peers;
use crate::prune::Pruner;
use crate::read::{Fetcher, ReadPriority, Reader, SliceServer};
use crate::seal::{Attester, Sealer, Supplier};
use crate::view::View;

/// The layers that have a worker, or that the sidecar passes calls to.
pub(crate) struct Session {
    pub(crate) view: Arc<View>,
    pub(crate) node: Arc<Node>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) consensus: Arc<Consensus>,
    pub(crate) fetcher: Arc<Fetcher>,
    pub(crate) reader: Arc<Reader>,
    pub(crate) sealer: Arc<Sealer>,
    pub(crate) file_writer: Arc<FileWriter>,
    pub(crate) file_reader: Arc<FileReader>,
    pub(crate) file_manager: Arc<FileManager>,
    pub(crate) file_repairer: Arc<FileRepairer>,
    pub(crate) file_checker: Arc<FileChecker>,
    pub(crate) file_collector: Arc<FileCollector>,
    pub(crate) repairer: Arc<Repairer>,
    pub(crate) scrubber: Arc<Scrubber>,
    pub(crate) stocktaker: Arc<Stocktaker>,
    pub(crate) auditor: Arc<Auditor>,
    pub(crate) collector: Arc<Collector>,
    pub(crate) operations: Arc<Operations>,
    pub(crate) governor: Arc<Governor>,
    pub(crate) pruner: Arc<Pruner>,
    pub(crate) proposer: Arc<Proposer>,
    pub(crate) departure: Arc<Departure>,
    pub(crate) verifier: Arc<Verifier>,
    pub(crate) sponsor: Arc<Sponsor>,
    pub(crate) reporter: Arc<Reporter>,
    pub(crate) responder: Arc<Responder>,
}

impl Session {
    pub(crate) fn open(context: &Arc<Context>, node_client: &Arc<NodeClient>, group: Group) -> io::Result<Arc<Self>> {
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
        let file_checker =
            FileChecker::new(&foundation, &priority, &fetcher, &deeds, &file_server, &file_holders, &file_repairer);
        let file_collector =
            FileCollector::new(&foundation, &deeds, &keyring, &file_server, &file_holders, &file_writer);
        let repairer = Repairer::new(&foundation, &fetcher, &reader, &supplier);
        let scrubber = Scrubber::new(&foundation, &priority);
        let stocktaker = Stocktaker::new(&foundation);
        let auditor = Auditor::new(&foundation, &fetcher);
        let collector = Collector::new(&foundation);
        let measurer = Measurer::new(&foundation);
        let operations = Operations::open(&foundation)?;
        let reshaper = Reshaper::new(&foundation, &sealer, &measurer);
        let voter = Voter::new(&foundation, &supplier, &sealer, &operations, &reshaper);
        let own_record = OwnRecord::new(&foundation, &file_server, &repairer, &operations);
        let governor = Governor::new(&foundation, &operations, &voter, &own_record);
        let pruner = Pruner::open(&foundation, &reader, &supplier, &scrubber, &stocktaker, &operations)?;
        let proposer = Proposer::new(&foundation, &measurer, &operations);
        let departure = Departure::new(&foundation, &operations, &own_record);
        let verifier = Verifier::new(&foundation, &reader, &file_checker, &scrubber);
        let sponsor = Sponsor::new(&foundation);
        let reporter = Reporter::new(&foundation, &operations, &pruner, &proposer);
        let responder =
            Responder::new(&foundation, &slice_server, &reader, &supplier, &attester, &file_server, &measurer);
        stocktaker.withdraw_short_packs();
        let Foundation { view, node, peers, consensus, .. } = foundation;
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
        }))
    }

    /// Starts the workers. None of them ever returns.
    pub(crate) fn start(self: &Arc<Self>) -> JoinSet<()> {
        let mut workers = JoinSet::new();
        let it = self.clone();
        workers.spawn(async move { it.consensus.agree().await });
        let it = self.clone();
        workers.spawn(async move { it.consensus.deliver().await });
        let it = self.clone();
        workers.spawn(async move { it.consensus.catch_up().await });
        let it = self.clone();
        workers.spawn(async move { it.peers.run().await });
        let it = self.clone();
        workers.spawn(async move { it.sealer.run().await });
        let it = self.clone();
        workers.spawn(async move { it.repairer.run().await });
        let it = self.clone();
        workers.spawn(async move { it.collector.run().await });
        let it = self.clone();
        workers.spawn(async move { it.scrubber.run().await });
        let it = self.clone();
        workers.spawn(async move { it.auditor.run().await });
        let it = self.clone();
        workers.spawn(async move { it.governor.run().await });
        let it = self.clone();
        workers.spawn(async move { it.pruner.run().await });
        let it = self.clone();
        workers.spawn(async move {
            futures::future::join3(it.file_collector.tidy(), it.file_repairer.mend(), it.file_checker.check()).await;
        });
        let it = self.clone();
        workers.spawn(async move { it.node.run().await });
        let it = self.clone();
        workers.spawn(async move { it.stocktaker.run().await });
        let it = self.clone();
        workers.spawn(async move { it.reporter.run().await });
        workers
    }
}
