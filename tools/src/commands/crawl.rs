//! `gcblock crawl`: walks the Bitcoin network and writes the hop distances between the peers that answered.

mod sidecars;

use std::net::{IpAddr, SocketAddr};
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use bridge_bitcoin::Node;
use bridge_bitcoin::crawl::{self, Crawl, Ending, Limits, Outcome};
use clap::Args;
use grouping::matrix::{MAX_HOSTS, Matrix};
use indicatif::{ProgressBar, ProgressStyle};
use ipnet::IpNet;
use overlay::Chain as _;
use serde_json::json;

use super::cluster::write_whole;
use crate::node_args::NodeArgs;

#[derive(Args)]
pub(crate) struct CrawlArgs {
    /// Bitcoin peers to start from, as HOST or HOST:PORT; with none, a saved crawl goes on
    #[arg(value_name = "PEER")]
    peers: Vec<String>,

    /// Measure round trips between sidecars instead; each PEER is then a sidecar's address
    #[arg(long, requires = "peers", conflicts_with_all = ["dns_seeds", "network", "state", "peer_timeout"])]
    overlay: bool,

    /// Also start from the peers that the local node knows, on its network
    #[arg(long, conflicts_with_all = ["overlay", "network"])]
    from_node: bool,

    /// Also start from the network's DNS seeds
    #[arg(long)]
    dns_seeds: bool,

    /// main, test, testnet4, signet or regtest
    #[arg(long, value_name = "NAME", default_value = "main")]
    network: String,

    /// Where to write the matrix, as CSV
    #[arg(long, value_name = "FILE", default_value = "distances.csv")]
    out: PathBuf,

    /// Where the crawl is saved and resumed from [default: beside the matrix, ending in .crawl]
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,

    /// Dial nothing outside this range; may be repeated. A private range allows gossip into it
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = range, help_heading = "Limits")]
    only: Vec<IpNet>,

    /// Follow gossip to private and loopback addresses too
    #[arg(long, help_heading = "Limits")]
    allow_private: bool,

    /// Connections open at once
    #[arg(long, value_name = "N", default_value_t = Limits::default().concurrency, help_heading = "Limits")]
    concurrency: NonZeroUsize,

    /// New connections in a second
    #[arg(long, value_name = "N", default_value_t = Limits::default().rate, help_heading = "Limits")]
    rate: NonZeroU32,

    /// Addresses to dial in this run
    #[arg(long, value_name = "N", default_value_t = Limits::default().nodes, help_heading = "Limits")]
    max_nodes: usize,

    /// The length of this run
    #[arg(long, value_name = "DURATION", default_value_t = Limits::default().time.into(), help_heading = "Limits")]
    max_time: humantime::Duration,

    /// The wait for one peer
    #[arg(long, value_name = "DURATION", default_value_t = Limits::default().timeout.into(), help_heading = "Limits")]
    peer_timeout: humantime::Duration,

    #[command(flatten)]
    node: NodeArgs,
}

fn range(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map_err(|_| "write it like 127.0.0.0/8")
}

impl CrawlArgs {
    fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        (limits.concurrency, limits.rate, limits.nodes) = (self.concurrency, self.rate, self.max_nodes);
        (limits.time, limits.timeout) = (self.max_time.into(), self.peer_timeout.into());
        (limits.reach.allow_private, limits.reach.only) = (self.allow_private, self.only.clone());
        limits
    }
}

pub(crate) async fn run(args: CrawlArgs, json: bool) -> anyhow::Result<()> {
    if args.overlay {
        return sidecars::run(&args, json).await;
    }
    let limits = args.limits();
    let (chain, mut heard) = if args.from_node {
        let node = Node::locate(&args.node.options())?;
        (node.info().await?.chain, crawl::known_peers(&node).await?)
    } else {
        (args.network.clone(), Vec::new())
    };
    let chain = chain.as_str();
    let port = crawl::default_port(chain).ok_or_else(|| crawl::JournalError::UnknownChain(chain.into()))?;
    let mut given = Vec::new();
    for peer in &args.peers {
        let addresses = resolve(peer, port).await?;
        let before = given.len();
        given.extend(addresses.into_iter().filter(|address| limits.reach.contains(address.ip())));
        anyhow::ensure!(given.len() > before, "{peer:?} is outside --only; widen the range, or start elsewhere");
    }
    if args.dns_seeds {
        let answers = crawl::dns_seeds(chain).await;
        anyhow::ensure!(!answers.is_empty(), "no DNS seed of {chain} answered; name a peer to start from");
        heard.extend(answers);
    }
    let state = args.state.clone().unwrap_or_else(|| args.out.with_extension("crawl"));
    anyhow::ensure!(state != args.out, "--out and --state are both {}; name two files", state.display());
    if given.is_empty() && heard.is_empty() && !state.exists() {
        anyhow::ensure!(!args.from_node, "the node knows no peer with an IP address; name one, or give --dns-seeds");
        bail!("there is nowhere to start: name a peer, or give --from-node or --dns-seeds");
    }

    let mut crawl = Crawl::open(&state, chain)?;
    crawl.add_given(&given)?;
    crawl.add_heard(&heard)?;
    let progress = spinner("{spinner} {pos} dialled, {elapsed}")?;
    let ending = tokio::select! {
        ending = crawl.run(&limits, |_| progress.inc(1)) => Some(ending?),
        _ = tokio::signal::ctrl_c() => None,
    };
    progress.finish_and_clear();
    report(&crawl, ending, &args, json)
}

fn spinner(template: &str) -> anyhow::Result<ProgressBar> {
    let progress = ProgressBar::new_spinner().with_style(ProgressStyle::with_template(template)?);
    progress.enable_steady_tick(Duration::from_millis(200));
    Ok(progress)
}

async fn resolve(peer: &str, default_port: u16) -> anyhow::Result<Vec<SocketAddr>> {
    let peer = peer.trim();
    let found: Result<Vec<_>, _> = match peer.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => Ok(vec![(ip, default_port).into()]),
        Err(_) if peer.contains(':') => tokio::net::lookup_host(peer).await.map(Iterator::collect),
        Err(_) => tokio::net::lookup_host((peer, default_port)).await.map(Iterator::collect),
    };
    found.with_context(|| format!("cannot find the peer {peer:?}; write it as HOST or HOST:PORT"))
}

/// Writes the matrix, and says what the crawl has seen. No ending means that it was interrupted.
fn report(crawl: &Crawl, ending: Option<Ending>, args: &CrawlArgs, json: bool) -> anyhow::Result<()> {
    let hosts = crawl.hosts();
    let count = |outcome: Option<Outcome>| hosts.iter().filter(|host| host.outcome == outcome).count();
    let [unreachable, silent, malformed] =
        [Outcome::Unreachable, Outcome::Silent, Outcome::Malformed].map(|kind| count(Some(kind)));
    let mut answered: Vec<usize> =
        (0..hosts.len()).filter(|&at| matches!(hosts[at].outcome, Some(Outcome::Answered { .. }))).collect();
    if answered.is_empty() {
        bail!(
            "no peer answered ({unreachable} unreachable, {silent} silent, {malformed} malformed or on another network, \
             {} not dialled); check the addresses, --network and --only",
            count(None)
        );
    }
    answered.truncate(MAX_HOSTS);
    answered.sort_by_key(|&at| hosts[at].address);
    let labels = answered.iter().map(|&at| hosts[at].address.to_string()).collect();
    write_whole(&args.out, Matrix::from_links(crawl.links(), &answered)?.with_labels(labels).csv())?;

    let (key, why) = match ending {
        Some(Ending::Complete) => ("complete", "no address is left that may be dialled"),
        Some(Ending::NodeLimit) => ("max_nodes", "--max-nodes was reached; run it again to go on"),
        Some(Ending::TimeLimit) => ("max_time", "--max-time was reached; run it again to go on"),
        None => ("interrupted", "it was interrupted; run it again to go on"),
    };
    let (known, answered, not_dialled) = (hosts.len(), answered.len(), count(None));
    if json {
        let report = json!({
            "known": known, "answered": answered, "unreachable": unreachable, "silent": silent, "malformed": malformed,
            "not_dialled": not_dialled, "ending": key, "matrix": args.out.display().to_string(),
        });
        println!("{report}");
    } else {
        println!(
            "Addresses: {known}, of which {answered} answered, {unreachable} unreachable, {silent} silent, {malformed} malformed and {not_dialled} not dialled."
        );
        println!("The crawl ended because {why}.");
        println!("Hop distances between those that answered are in {}.", args.out.display());
    }
    Ok(())
}
