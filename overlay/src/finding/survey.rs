//! Crawls the directory, and has the sidecars in it measure their round trips to each other.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use futures::stream;
use futures::stream::{FuturesUnordered, StreamExt};
use grouping::MemberId;
use grouping::matrix::{Matrix, MatrixError};
use rand::seq::SliceRandom;

use super::messages::{Answer, BATCH, Contact, Question, ask};
use super::{FindError, introduce};
use crate::net;
use crate::net::Network;
use crate::ports::Transport;

/// Up to this many sidecars all measure each other. More measure [`LANDMARKS`] of them.
const FULL_MATRIX: usize = 64;

const LANDMARKS: usize = 32;

/// A landmark keeps 64 outsiders' connections, and would drop some that are measuring it.
const MEASURING_AT_ONCE: usize = 24;

/// What keeps a survey polite.
pub struct SurveyLimits<'a> {
    /// Sidecars asked at once.
    pub concurrency: usize,
    /// The time between two new connections.
    pub pace: Duration,
    /// The most sidecars that are asked.
    pub sidecars: usize,
    /// Whether an address heard from a sidecar may be dialled, or passed on to be measured.
    pub allows: &'a (dyn Fn(SocketAddr) -> bool + Sync),
}

/// Round trips between sidecars. It keeps what it has learned when one of its steps is cut short.
pub struct Survey<'a> {
    network: &'a Network,
    limits: SurveyLimits<'a>,
    known: BTreeSet<MemberId>,
    to_ask: VecDeque<Contact>,
    answered: Vec<Contact>,
    landmarks: Vec<Contact>,
    round_trips: BTreeMap<MemberId, BTreeMap<MemberId, Duration>>,
}

impl<'a> Survey<'a> {
    /// Fails unless one of the sidecars at `starts` is in the directory.
    pub async fn start(network: &'a Network, starts: &[String], limits: SurveyLimits<'a>) -> Result<Self, FindError> {
        let to_ask: VecDeque<Contact> = introduce(network, starts).await?.into();
        let (known, (answered, landmarks, round_trips)) =
            (to_ask.iter().map(|start| start.id).collect(), Default::default());
        Ok(Self { network, limits, known, to_ask, answered, landmarks, round_trips })
    }

    /// Asks each sidecar whom it knows. False if the limit left some unasked.
    pub async fn explore(&mut self, mut asked: impl FnMut()) -> bool {
        let (network, mut left) = (self.network, self.limits.sidecars);
        let mut asking = FuturesUnordered::new();
        let mut turns = tokio::time::interval(self.limits.pace.max(Duration::from_nanos(1)));
        turns.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let may_ask = left > 0 && !self.to_ask.is_empty() && asking.len() < self.limits.concurrency.max(1);
            tokio::select! {
                _ = turns.tick(), if may_ask => {
                    let Some(contact) = self.to_ask.pop_front() else { continue };
                    left -= 1;
                    network.learn(contact.id, &contact.addresses);
                    asking.push(async move { (ask(network, contact.id, &Question::Neighbours).await, contact) });
                }
                Some((answer, contact)) = asking.next() => {
                    asked();
                    if let Ok(Answer::Neighbours(heard)) = answer {
                        self.answered.push(contact);
                        heard.into_iter().for_each(|contact| self.hear_of(contact));
                    }
                }
                else => return self.to_ask.is_empty(),
            }
        }
    }

    fn hear_of(&mut self, mut contact: Contact) {
        contact.addresses.retain(|address| net::first_hop(address).is_some_and(self.limits.allows));
        if !contact.addresses.is_empty() && contact.id != self.network.id() && self.known.insert(contact.id) {
            self.to_ask.push_back(contact);
        }
    }

    /// Has each sidecar that answered measure the landmarks.
    pub async fn measure(&mut self, mut measured: impl FnMut()) {
        self.landmarks = self.answered.clone();
        if self.landmarks.len() > FULL_MATRIX {
            self.landmarks.shuffle(&mut rand::rng());
            self.landmarks.truncate(LANDMARKS);
        }
        let (network, landmarks) = (self.network, &self.landmarks);
        let row = async |from: &Contact| {
            let others: Vec<Contact> = landmarks.iter().filter(|landmark| landmark.id != from.id).cloned().collect();
            let mut row = BTreeMap::new();
            for batch in others.chunks(BATCH) {
                let Ok(Answer::Measured(trips)) = ask(network, from.id, &Question::Measure(batch.to_vec())).await
                else {
                    break;
                };
                row.extend(trips.into_iter().filter_map(|(to, trip)| Some((to, trip?))));
            }
            (from.id, row)
        };
        let mut rows =
            stream::iter(&self.answered).map(row).buffer_unordered(self.limits.concurrency.clamp(1, MEASURING_AT_ONCE));
        while let Some((from, row)) = rows.next().await {
            self.round_trips.extend((!row.is_empty()).then_some((from, row)));
            measured();
        }
    }

    /// How many sidecars have been heard of.
    pub fn known(&self) -> usize {
        self.known.len()
    }

    pub fn answered(&self) -> usize {
        self.answered.len()
    }

    /// Milliseconds between the sidecars that measured any, which are named `ID@ADDRESS`.
    pub fn matrix(&self) -> Result<Matrix, MatrixError> {
        let mut hosts: Vec<&Contact> =
            self.answered.iter().filter(|host| self.round_trips.contains_key(&host.id)).collect();
        hosts.sort_by_key(|host| host.id);
        let columns = (0..hosts.len()).filter(|&at| self.landmarks.contains(hosts[at]));
        let milliseconds =
            |a: usize, b: usize| Some(self.round_trips[&hosts[a].id].get(&hosts[b].id)?.as_micros() as f32 / 1e3);
        let label = |host: &&Contact| match host.addresses.iter().find_map(|address| net::first_hop(address)) {
            Some(address) => format!("{:.8}@{address}", host.id),
            None => format!("{:.8}@", host.id),
        };
        Ok(Matrix::from_fn(hosts.len(), columns, milliseconds)?.with_labels(hosts.iter().map(label).collect()))
    }
}
