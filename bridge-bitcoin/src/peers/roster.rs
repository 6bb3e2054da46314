//! The open links, what each peer has done so far, and which of them gets the next request.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rand::seq::IteratorRandom as _;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::address::PeerAddress;
use super::candidates::Candidate;
use super::inflow::Meter;
use super::link::{Fault, Link, Wanted};

const MAX_LINKS: usize = 4;
/// A link is dropped once others have overtaken it this many times in a row.
const MAX_OVERTAKEN: u32 = 3;
const LONGEST_BACKOFF: Duration = Duration::from_secs(120);
const BACKOFF_AFTER_A_LIE: Duration = Duration::from_secs(600);
/// The node's peers come and go, so there is no end to their addresses.
const FORGET_AFTER: Duration = Duration::from_secs(3600);

/// The last that is known of a peer.
struct Record {
    at: Instant,
    /// Faults since its last block. With none, `at` is when that came.
    faults: u32,
    retry_at: Instant,
}

struct Entry {
    link: Link,
    has_delivered: bool,
    overtaken: u32,
}

/// A request that a link has been given.
pub(super) struct Asked {
    pub nonce: u64,
    pub block: oneshot::Receiver<Bytes>,
}

#[derive(Default)]
pub(super) struct Roster {
    links: Vec<Entry>,
    records: BTreeMap<PeerAddress, Record>,
    last_fault: Option<(PeerAddress, Fault)>,
}

impl Roster {
    pub(super) fn links(&mut self) -> usize {
        self.reap();
        self.links.len()
    }

    pub(super) fn has_nonce(&self, nonce: u64) -> bool {
        self.links.iter().any(|entry| entry.link.nonce == nonce)
    }

    pub(super) fn last_fault(&mut self) -> Option<String> {
        self.reap();
        self.last_fault.as_ref().map(|(address, fault)| format!("the Bitcoin peer {address} {fault}"))
    }

    /// The node may have been restarted behind a proxy, or the peer dropped for good reasons.
    pub(super) fn keep_only(&mut self, candidates: &[Candidate]) {
        self.reap();
        self.links.retain(|entry| candidates.contains(&entry.link.peer));
        self.records.retain(|_, record| record.at.elapsed() < FORGET_AFTER);
    }

    pub(super) fn has_failed(&mut self, peer: &Candidate) -> bool {
        self.reap();
        self.records.get(&peer.address).is_some_and(|record| record.faults > 0)
    }

    /// Whether the last thing that it did was to send a block, no longer than `age` ago.
    pub(super) fn has_delivered_within(&mut self, peer: &Candidate, age: Duration) -> bool {
        !self.has_failed(peer) && self.records.get(&peer.address).is_some_and(|record| record.at.elapsed() <= age)
    }

    /// An idle link, else a new one, else the least busy. `asked` have had this request already.
    pub(super) fn ask(
        &mut self,
        wanted: Wanted,
        (candidates, meter): (&[Candidate], &Arc<Meter>),
        asked: &[u64],
        may_queue: bool,
    ) -> Option<Asked> {
        self.reap();
        let unasked = self.links.iter().map(|entry| &entry.link).filter(|link| !asked.contains(&link.nonce));
        let least_busy = unasked.min_by_key(|link| link.load());
        let give = |link: &Link| Asked { nonce: link.nonce, block: link.ask(wanted) };
        match (least_busy, self.next_to_dial(candidates)) {
            (Some(link), _) if link.load() == 0 => Some(give(link)),
            (_, Some(peer)) => {
                let link = Link::open(peer.clone(), meter.clone());
                let given = give(&link);
                self.links.push(Entry { link, has_delivered: false, overtaken: 0 });
                Some(given)
            }
            (link, None) => link.filter(|_| may_queue).map(give),
        }
    }

    /// One that has not failed, if there is one.
    fn next_to_dial<'a>(&self, candidates: &'a [Candidate]) -> Option<&'a Candidate> {
        let is_linked = |peer: &Candidate| self.links.iter().any(|entry| entry.link.peer.address == peer.address);
        let record = |peer: &Candidate| self.records.get(&peer.address);
        let is_due = |peer: &Candidate| record(peer).is_none_or(|record| record.retry_at <= Instant::now());
        let free = candidates.iter().filter(|peer| self.links.len() < MAX_LINKS && !is_linked(peer) && is_due(peer));
        let sound = free.clone().filter(|peer| record(peer).is_none_or(|record| record.faults == 0));
        sound.choose(&mut rand::rng()).or_else(|| free.choose(&mut rand::rng()))
    }

    /// `overtaken` were asked for the same block before.
    pub(super) fn note_delivery(&mut self, nonce: u64, overtaken: &[u64]) {
        let now = Instant::now();
        for entry in &mut self.links {
            if entry.link.nonce == nonce {
                (entry.has_delivered, entry.overtaken) = (true, 0);
                self.records.insert(entry.link.peer.address.clone(), Record { at: now, faults: 0, retry_at: now });
            } else if overtaken.contains(&entry.link.nonce) {
                entry.overtaken += 1;
            }
        }
        self.reap();
    }

    fn reap(&mut self) {
        let is_over = |entry: &mut Entry| entry.link.end().is_some() || entry.overtaken >= MAX_OVERTAKEN;
        for entry in self.links.extract_if(.., is_over).collect::<Vec<_>>() {
            match entry.link.end().cloned().unwrap_or(Err(Fault::Slow)) {
                Ok(()) => {}
                // Peers make room for others, and are restarted.
                Err(Fault::HungUp) if entry.has_delivered => {}
                Err(fault) => self.note_fault(entry.link.peer.address.clone(), fault),
            }
        }
    }

    fn note_fault(&mut self, address: PeerAddress, fault: Fault) {
        let (now, faults) = (Instant::now(), self.records.get(&address).map_or(0, |record| record.faults));
        let backoff = match fault {
            Fault::Lied(_) => {
                tracing::warn!("The Bitcoin peer {address} {fault}, and is dropped.");
                BACKOFF_AFTER_A_LIE
            }
            Fault::Silent | Fault::Slow | Fault::NotArchival => {
                LONGEST_BACKOFF.min(Duration::from_secs(15 << faults.min(8)))
            }
            Fault::Unreachable(_) | Fault::HungUp => LONGEST_BACKOFF.min(Duration::from_secs(1 << faults.min(8))),
        };
        tracing::debug!(%address, %fault, ?backoff, "a link to a Bitcoin peer has ended");
        self.records.insert(address.clone(), Record { at: now, faults: faults + 1, retry_at: now + backoff });
        self.last_fault = Some((address, fault));
    }
}
