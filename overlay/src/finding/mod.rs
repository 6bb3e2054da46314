//! Finding a group among strangers: the directory of open groups, the bootstrap node, and surveys of round trips.

mod admission;
mod bootstrap;
mod matchmaker;
mod messages;
mod nearest;
mod presence;
mod survey;
#[cfg(test)]
mod tests;
mod waiting;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use grouping::Group;
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::context::CommandError;
use crate::net::Network;
use crate::ports::Incoming;
pub use crate::ports::{Discovery, Errand, Found, Scope};
use crate::sidecar::{Fatal, Sidecar};
use crate::wire::{PeerError, Refusal};
pub use bootstrap::{Bootstrap, BootstrapError, BootstrapOptions, Formed};
use messages::{Answer, Contact, Question, REPLY_TIME, RoundTrip};
pub use nearest::{Nearest, Refused};
pub use survey::{Survey, SurveyLimits};

/// A sidecar measures one batch for strangers in this time, so they cannot make it dial fast.
const MEASURING_PACE: Duration = Duration::from_millis(500);

/// Why no group was found.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FindError {
    #[error(transparent)]
    Command(#[from] CommandError),
    #[error("this sidecar is already looking for a group; stop that command first")]
    AlreadySearching,
    #[error("name a sidecar to start from, as /ip4/203.0.113.5/tcp/8338 or 203.0.113.5:8338")]
    NoStart,
    #[error("cannot use the peer at {address}: {reason}")]
    Peer { address: String, reason: PeerError },
    #[error(
        "no open group on {0} was found; found one with `gcblock group create --open`, or wait for others with \
         `gcblock group join --bootstrap`"
    )]
    NoOpenGroup(String),
    #[error("no open group took this sidecar:{}", .0.iter().map(|refused| format!("\n  {refused}")).collect::<String>())]
    Refused(Vec<Refused>),
}

/// How a sidecar takes part in the directory. A member of an open group always does.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FinderOptions {
    /// Take part without an open group too.
    pub public: bool,
    /// Sidecars in the directory to enter it through. Naming one implies `public`.
    pub via: Vec<String>,
}

/// A sidecar's dealings with strangers. It answers them while [`run`](Self::run) is awaited.
pub struct Finder {
    sidecar: Sidecar,
    network: Arc<dyn Discovery>,
    options: FinderOptions,
    /// Held while a command looks for a group.
    searching: Mutex<()>,
    is_in_directory: AtomicBool,
    /// When the next batch may be measured for a stranger.
    next_measuring: Mutex<Instant>,
}

impl Finder {
    /// `network` is the sidecar's transport.
    pub fn new(sidecar: Sidecar, network: Arc<Network>, options: FinderOptions) -> Self {
        Self::with_discovery(sidecar, network, options)
    }

    /// The same, over any network.
    pub fn with_discovery(sidecar: Sidecar, network: Arc<dyn Discovery>, options: FinderOptions) -> Self {
        let (searching, is_in_directory) = Default::default();
        Self { sidecar, network, options, searching, is_in_directory, next_measuring: Mutex::new(Instant::now()) }
    }

    pub async fn run(&self) -> Fatal {
        let mut inbox = self.network.finding_inbox();
        // The network bounds how many requests each peer has open.
        let answers = futures::stream::poll_fn(|cx| inbox.poll_recv(cx)).for_each_concurrent(None, async |incoming| {
            let answer = self.answer(&incoming).await;
            messages::reply(incoming, answer);
        });
        tokio::select! {
            () = answers => Fatal::NetworkStopped,
            never = self.stay_findable() => never,
        }
    }

    async fn answer(&self, incoming: &Incoming) -> Result<Answer, Refusal> {
        match messages::question_in(incoming)? {
            Question::Wait(_) => Err(Refusal::Because("it is a sidecar, not a bootstrap node".into())),
            _ if !self.is_public() => Err(Refusal::Because(
                "it is not in the directory; name a member of an open group, a bootstrap node, or a sidecar run with --public".into(),
            )),
            Question::Offer => self.offer().ok_or(Refusal::NoGroup),
            Question::Neighbours => Ok(Answer::Neighbours(neighbours(&*self.network).await)),
            Question::Measure(contacts) => {
                let mut next = self.next_measuring.try_lock().map_err(|_| Refusal::Busy)?;
                tokio::time::sleep_until(*next).await;
                *next = Instant::now() + MEASURING_PACE;
                Ok(Answer::Measured(self.measure(&contacts, self.network.scope_of(incoming.from)).await))
            }
        }
    }

    fn offer(&self) -> Option<Answer> {
        let group = self.open_group()?;
        let id = group.duty();
        let addresses = if id == self.network.local_id() {
            self.network.addresses()
        } else {
            self.sidecar.membership.session().ok()?.peers.addresses_of(id)
        };
        Some(Answer::Offer { chain: group.chain().to_owned(), duty: Contact { id, addresses } })
    }

    /// Round trips to sidecars that someone at `source` has named.
    async fn measure(&self, contacts: &[Contact], source: Scope) -> Vec<RoundTrip> {
        let others = contacts.iter().filter(|contact| contact.id != self.network.local_id());
        join_all(others.map(|contact| async move {
            self.network.hear_of(contact.id, &contact.addresses, source);
            (contact.id, self.network.round_trip(contact.id, REPLY_TIME).await.ok())
        }))
        .await
    }

    fn open_group(&self) -> Option<Arc<Group>> {
        self.sidecar.group().filter(|group| group.policy().open.is_some() && group.is_present(self.network.local_id()))
    }

    fn is_public(&self) -> bool {
        self.options.public || !self.options.via.is_empty() || self.open_group().is_some()
    }

    /// The chain to find a group on, and the right to look for one.
    async fn begin_search(&self) -> Result<(String, tokio::sync::MutexGuard<'_, ()>), FindError> {
        let searching = self.searching.try_lock().map_err(|_| FindError::AlreadySearching)?;
        self.demand_no_group()?;
        Ok((self.sidecar.membership.node_client.look().await.map_err(CommandError::from)?.chain, searching))
    }

    fn demand_no_group(&self) -> Result<(), CommandError> {
        self.sidecar.membership.demand_no_group()
    }
}

async fn neighbours(network: &dyn Discovery) -> Vec<Contact> {
    network.directory(Errand::Neighbours).await.into_iter().map(|(id, addresses)| Contact { id, addresses }).collect()
}

/// Enters the directory through peers that the operator named. Returns them, and the scope of the nearest.
async fn enter(network: &dyn Discovery, addresses: &[String]) -> Result<(Vec<Contact>, Scope), FindError> {
    let peers = introduce(network, addresses).await?;
    let fence = peers.iter().map(|peer| network.scope_of(peer.id)).min().unwrap_or(Scope::Global);
    for peer in &peers {
        network.directory(Errand::Enter(peer.id, fence)).await;
    }
    Ok((peers, fence))
}

/// The sidecars at these addresses that are in the directory. If there is none, says what is wrong with the first.
async fn introduce(network: &dyn Discovery, addresses: &[String]) -> Result<Vec<Contact>, FindError> {
    let meet = async |address: &String| {
        let failed = |reason| FindError::Peer { address: address.clone(), reason };
        let id = network.meet(address).await.map_err(|error| failed(error.into()))?;
        messages::ask(network, id, &Question::Neighbours).await.map_err(failed)?;
        Ok(Contact { id, addresses: network.addresses_of(id) })
    };
    let (mut met, mut first_error) = (Vec::<Contact>::new(), None);
    for outcome in join_all(addresses.iter().map(meet)).await {
        match outcome {
            Ok(contact) if met.iter().all(|other| other.id != contact.id) => met.push(contact),
            Ok(_) => {}
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    if met.is_empty() { Err(first_error.unwrap_or(FindError::NoStart)) } else { Ok(met) }
}

/// Lets a fuzz target reach the private decoders of the messages that find a group.
#[cfg(fuzzing)]
pub fn fuzz(bytes: &[u8]) {
    std::hint::black_box(crate::wire::decode::<messages::Question>(bytes));
    std::hint::black_box(crate::wire::decode::<messages::Answer>(bytes));
}
