//! The paper's bootstrap node: it groups the sidecars that wait at it, and is then no longer needed.

use std::sync::Arc;
use std::time::Duration;

use grouping::{MemberId, OpenPolicy, Policy, PolicyError};
use tfr::Layout;
use tokio::time::Instant;

use super::matchmaker::Matchmaker;
use super::messages::{Answer, Question};
use super::{FindError, enter, messages, neighbours};
use crate::net::Network;
use crate::ports::{Discovery, Errand, Inbox, Incoming};
use crate::wire::Refusal;

const TICK: Duration = Duration::from_millis(200);

/// What groups a bootstrap node forms, and when.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BootstrapOptions {
    /// A group starts with a member for each seat at least.
    pub layout: Layout,
    /// Its terms for strangers, or else the default ones, also limit who may wait and how far apart mates are.
    pub policy: Policy,
    pub max_size: usize,
    /// How many must be waiting before the first groups are formed.
    pub wait_for: usize,
    /// Once enough are waiting, the time left for more to come.
    pub gather: Duration,
}

impl BootstrapOptions {
    pub fn new(layout: Layout, policy: Policy) -> Self {
        let max_size = (2 * usize::from(layout.seats())).min(policy.max_members.into());
        Self { layout, policy, max_size, wait_for: 0, gather: Duration::from_secs(60) }
    }

    pub(super) fn terms_of_entry(&self) -> OpenPolicy {
        self.policy.open.unwrap_or_default()
    }

    /// Finds out now what every founder would refuse.
    pub fn check(&self) -> Result<(), BootstrapError> {
        self.policy.check()?;
        let (seats, most) = (self.layout.seats(), self.policy.max_members);
        let fits = (usize::from(seats)..=most.into()).contains(&self.max_size);
        if fits { Ok(()) } else { Err(BootstrapError::Size { seats, most }) }
    }
}

/// Why no group could be founded on some options.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BootstrapError {
    #[error(transparent)]
    Policy(#[from] PolicyError),
    #[error("--max-size must be from the number of seats, {seats}, to --max-members, {most}")]
    Size { seats: u16, most: u16 },
}

/// A group that has been founded, and whose members have their tickets.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Formed {
    /// As its members name it, so any text.
    pub chain: String,
    /// The founder first.
    pub members: Vec<MemberId>,
    /// The mean between two of them.
    pub round_trip: Duration,
}

/// A bootstrap node. It keeps nothing on disk: after a restart, those who wait register again.
pub struct Bootstrap {
    network: Arc<Network>,
    questions: Inbox,
    matchmaker: Matchmaker,
    started: Instant,
}

impl Bootstrap {
    /// It is also a way into the directory of open groups: the one that `via` are in, or else a new one.
    pub async fn start(network: Arc<Network>, options: BootstrapOptions, via: &[String]) -> Result<Self, FindError> {
        let questions = network.finding_inbox();
        network.directory(Errand::Serve).await;
        if !via.is_empty() {
            enter(&*network, via).await?;
        }
        Ok(Self { questions, network, matchmaker: Matchmaker::new(options), started: Instant::now() })
    }

    /// How many sidecars are not in a group yet.
    pub fn waiting(&self) -> usize {
        self.matchmaker.guests()
    }

    /// Whether everyone who has been given a group is in it.
    pub fn is_settled(&self) -> bool {
        self.matchmaker.is_settled()
    }

    /// Works for a moment, and returns the groups founded meanwhile. It needs a runtime with several threads.
    pub async fn step(&mut self) -> Vec<Formed> {
        let until = Instant::now() + TICK;
        while let Ok(Some(incoming)) = tokio::time::timeout_at(until, self.questions.recv()).await {
            let answer = self.answer(&incoming).await;
            messages::reply(incoming, answer);
            if Instant::now() >= until {
                break;
            }
        }
        tokio::time::sleep_until(until).await;
        tokio::task::block_in_place(|| self.matchmaker.tend(self.started.elapsed()))
    }

    async fn answer(&mut self, incoming: &Incoming) -> Result<Answer, Refusal> {
        match messages::question_in(incoming)? {
            Question::Wait(report) => {
                let ip = incoming.ip.ok_or_else(|| Refusal::Because("it must be reached without a relay".into()))?;
                self.matchmaker.hear(incoming.from, ip, report, self.started.elapsed()).map(Answer::Order)
            }
            Question::Neighbours => Ok(Answer::Neighbours(neighbours(&*self.network).await)),
            Question::Offer | Question::Measure(_) => Err(Refusal::NoGroup),
        }
    }
}
