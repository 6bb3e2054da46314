//! Walks the Bitcoin network by asking each peer for the addresses that it knows.

mod dialable;
mod journal;
mod seeds;
#[cfg(test)]
mod tests;
mod visit;

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::Path;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::p2p_wire::Magic;
pub use dialable::Reach;
pub use journal::JournalError;
use journal::{Entry, Journal};
pub use seeds::{default_port, dns_seeds, known_peers};
pub use visit::Outcome;
#[cfg(fuzzing)]
pub(crate) use visit::fuzz;

/// The most addresses that a crawl keeps. Those heard of later are dropped.
pub const MAX_ADDRESSES: usize = 500_000;
/// Gossip that names many ports of one public host would make the crawl a port scan.
const PORTS_PER_HOST: u8 = 4;

/// What keeps a crawl polite.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Connections open at once.
    pub concurrency: NonZeroUsize,
    /// New connections in a second.
    pub rate: NonZeroU32,
    /// Addresses dialled in this run.
    pub nodes: usize,
    /// The length of this run.
    pub time: Duration,
    /// The wait for one peer, from dialling to its last address.
    pub timeout: Duration,
    pub reach: Reach,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            concurrency: NonZeroUsize::new(128).expect("128 is not 0"),
            rate: NonZeroU32::new(50).expect("50 is not 0"),
            nodes: 5_000,
            time: Duration::from_secs(1800),
            timeout: Duration::from_secs(15),
            reach: Reach::default(),
        }
    }
}

/// Why a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// No address is left that may be dialled.
    Complete,
    NodeLimit,
    TimeLimit,
}

/// An address that the crawl has heard of.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Host {
    pub address: SocketAddr,
    /// `None` until it has been dialled.
    pub outcome: Option<Outcome>,
    /// Whether the operator named it, so that it may be private.
    is_given: bool,
}

/// A crawl and the file that keeps it. Every visit is saved as it ends, so stopping at any moment loses nothing.
pub struct Crawl {
    magic: Magic,
    journal: Journal,
    hosts: Vec<Host>,
    links: Vec<Vec<u32>>,
    numbers: HashMap<SocketAddr, u32>,
}

impl Crawl {
    /// Resumes the crawl that `path` holds, or starts one there. `chain` is named as in `getblockchaininfo`.
    pub fn open(path: &Path, chain: &str) -> Result<Self, JournalError> {
        let magic = crate::network::magic(chain).ok_or_else(|| JournalError::UnknownChain(chain.into()))?;
        let (journal, entries) = Journal::open(path, chain)?;
        let mut crawl = Self { magic, journal, hosts: Vec::new(), links: Vec::new(), numbers: HashMap::new() };
        for (line, entry) in (2..).zip(entries) {
            crawl.apply(entry).ok_or_else(|| JournalError::Damaged { path: path.into(), line })?;
        }
        Ok(crawl)
    }

    /// Adds addresses that the operator named. These are dialled even if they are private, and again if they failed.
    pub fn add_given(&mut self, addresses: &[SocketAddr]) -> Result<(), JournalError> {
        let (found, given) = self.number(addresses);
        self.record(Entry { found, given, ..Entry::default() })
    }

    /// Adds addresses from a node or a DNS seed, which count as gossip.
    pub fn add_heard(&mut self, addresses: &[SocketAddr]) -> Result<(), JournalError> {
        let (found, _) = self.number(addresses);
        self.record(Entry { found, ..Entry::default() })
    }

    /// Every address, in the order in which they were heard of.
    pub fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    /// For each host, the hosts that it named.
    pub fn links(&self) -> &[Vec<u32>] {
        &self.links
    }

    /// Visits addresses until a limit is met, and reports each visit. Dropping the future closes every connection.
    pub async fn run(&mut self, limits: &Limits, mut visited: impl FnMut(&Host)) -> Result<Ending, JournalError> {
        let mut frontier = Frontier::default();
        let mut visits = JoinSet::new();
        let mut dialled = 0;
        let mut turns = interval((Duration::from_secs(1) / limits.rate.get()).max(Duration::from_nanos(1)));
        turns.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut deadline = std::pin::pin!(sleep(limits.time));
        loop {
            frontier.extend(&self.hosts, &limits.reach);
            let may_dial = dialled < limits.nodes && !frontier.waiting.is_empty();
            if visits.is_empty() && !may_dial {
                self.journal.sync()?;
                return Ok(if frontier.waiting.is_empty() { Ending::Complete } else { Ending::NodeLimit });
            }
            tokio::select! {
                _ = turns.tick(), if may_dial && visits.len() < limits.concurrency.get() => {
                    let Some(host) = frontier.waiting.pop_front() else { continue };
                    let visit = visit::visit(self.hosts[host as usize].address, self.magic, limits.timeout);
                    visits.spawn(async move { (host, visit.await) });
                    dialled += 1;
                }
                Some(ended) = visits.join_next() => {
                    let (host, (outcome, heard)) = ended.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
                    let (found, links) = self.number(&heard);
                    self.record(Entry { found, visit: Some((host, outcome)), links, given: Vec::new() })?;
                    visited(&self.hosts[host as usize]);
                }
                () = &mut deadline => return self.journal.sync().map(|()| Ending::TimeLimit),
            }
        }
    }

    /// The addresses that are new, and the numbers that all of them have or will get.
    fn number(&self, addresses: &[SocketAddr]) -> (Vec<SocketAddr>, Vec<u32>) {
        let (mut found, mut numbers, mut seen) = (Vec::new(), Vec::new(), std::collections::HashSet::new());
        let plain = addresses.iter().map(|address| SocketAddr::new(address.ip().to_canonical(), address.port()));
        for address in plain.filter(|&address| seen.insert(address)) {
            let next = self.hosts.len() + found.len();
            match self.numbers.get(&address) {
                Some(&number) => numbers.push(number),
                None if next < MAX_ADDRESSES => {
                    found.push(address);
                    numbers.push(next as u32);
                }
                None => {}
            }
        }
        (found, numbers)
    }

    fn record(&mut self, entry: Entry) -> Result<(), JournalError> {
        if entry != Entry::default() {
            self.journal.append(&entry)?;
            self.apply(entry).expect("our own entries name only hosts that we have");
        }
        Ok(())
    }

    /// `None` if the entry names a host that does not exist.
    fn apply(&mut self, entry: Entry) -> Option<()> {
        for address in entry.found {
            self.numbers.insert(address, self.hosts.len() as u32);
            self.hosts.push(Host { address, outcome: None, is_given: false });
            self.links.push(Vec::new());
        }
        for number in entry.given {
            let host = self.hosts.get_mut(number as usize)?;
            host.is_given = true;
            host.outcome.take_if(|outcome| !matches!(outcome, Outcome::Answered { .. }));
        }
        if let Some((number, outcome)) = entry.visit {
            self.hosts.get_mut(number as usize)?.outcome = Some(outcome);
            entry.links.iter().all(|&link| (link as usize) < self.hosts.len()).then_some(())?;
            self.links[number as usize] = entry.links;
        }
        Some(())
    }
}

/// The hosts that are still to be dialled, oldest first.
#[derive(Default)]
struct Frontier {
    waiting: VecDeque<u32>,
    considered: usize,
    ports: HashMap<IpAddr, u8>,
}

impl Frontier {
    fn extend(&mut self, hosts: &[Host], reach: &Reach) {
        for (number, host) in hosts.iter().enumerate().skip(self.considered) {
            let ports = self.ports.entry(host.address.ip()).or_default();
            *ports = ports.saturating_add(1);
            let is_scan = *ports > PORTS_PER_HOST && dialable::is_public(host.address.ip());
            let allowed = if host.is_given {
                reach.contains(host.address.ip())
            } else {
                reach.allows_gossip(host.address) && !is_scan
            };
            if allowed && host.outcome.is_none() {
                self.waiting.push_back(number as u32);
            }
        }
        self.considered = hosts.len();
    }
}
