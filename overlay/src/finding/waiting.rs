//! Waits at a bootstrap node, and does what it says until this sidecar is in a group.

use std::time::Duration;

use grouping::MemberId;
use tokio::time::{Instant, sleep};

use super::messages::{Answer, BATCH, Contact, Order, Progress, Question, Report, ask};
use super::{FindError, Finder};
use crate::wire::PeerError;

/// How long a bootstrap node that has answered may then be away, as for a restart.
const PATIENCE: Duration = Duration::from_secs(600);

const RETRY: Duration = Duration::from_secs(2);

/// Bounds on the pause that it asks for. The shortest also lies between any two orders.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

const LONGEST_PAUSE: Duration = Duration::from_secs(60);

const TICKET_LIFE: Duration = Duration::from_secs(3600);

impl Finder {
    /// Returns once this sidecar is in a group. Dropping the future stops waiting.
    pub async fn join_by_bootstrap(&self, address: &str) -> Result<(), FindError> {
        let (chain, _searching) = self.begin_search().await?;
        let failed = |reason| FindError::Peer { address: address.to_owned(), reason };
        let mut bootstrap = self.network.meet(address).await.map_err(|error| failed(error.into()))?;
        let (mut progress, mut answered, mut tickets_left) = (Progress::Waiting, None::<Instant>, 0);
        let mut last_waiting = 0;
        loop {
            let is_placed = matches!(progress, Progress::Placed(_));
            if !is_placed {
                // Its operator may have found it a group in another way.
                self.demand_no_group()?;
            }
            let report =
                Report { chain: chain.clone(), addresses: self.network.addresses(), progress: progress.clone() };
            let order = match self.report(bootstrap, report).await {
                Ok(order) => order,
                // Mates may be waiting for a founder's tickets, but no mate's news is worth the wait.
                Err(_)
                    if is_placed && (tickets_left == 0 || answered.is_some_and(|at| at.elapsed() > LONGEST_PAUSE)) =>
                {
                    return Ok(());
                }
                Err(PeerError::Transport(_)) if answered.is_some_and(|at| at.elapsed() < PATIENCE) => {
                    sleep(RETRY).await;
                    bootstrap = self.network.meet(address).await.unwrap_or(bootstrap);
                    continue;
                }
                Err(reason) => return Err(failed(reason)),
            };
            let fence = self.network.scope_of(bootstrap);
            if answered.replace(Instant::now()).is_none() {
                self.remember(self.ways_in_through(bootstrap).await, fence).await;
            }
            sleep(SHORTEST_PAUSE).await;
            progress = match order {
                Order::Invite(count) if tickets_left > 0 => {
                    let count = usize::from(count).clamp(1, BATCH).min(tickets_left);
                    tickets_left -= count;
                    Progress::Placed((0..count).map(|_| self.sidecar.invite(TICKET_LIFE)).collect::<Result<_, _>>()?)
                }
                _ if is_placed => return Ok(()),
                Order::Wait { pause, waiting, needed } => {
                    if std::mem::replace(&mut last_waiting, waiting) != waiting {
                        self.sidecar
                            .membership
                            .context
                            .telemetry
                            .tell(format!("Sidecars at the bootstrap node: {waiting}. It forms groups from {needed}."));
                    }
                    sleep(pause.min(LONGEST_PAUSE)).await;
                    Progress::Waiting
                }
                Order::Measure(contacts) => {
                    let trips = self.measure(&contacts, fence).await;
                    // They link this sidecar's group with the others once the bootstrap node has gone.
                    let reached =
                        |contact: &Contact| trips.iter().any(|(id, trip)| *id == contact.id && trip.is_some());
                    self.remember(contacts.into_iter().filter(reached).collect(), fence).await;
                    Progress::Measured(trips)
                }
                Order::Found(terms) => {
                    tickets_left = terms.policy.max_members.into();
                    if let Err(error) = self.sidecar.create_group(terms.layout, terms.policy).await {
                        let report = Report { chain, addresses: Vec::new(), progress: Progress::Failed };
                        self.report(bootstrap, report).await.ok();
                        return Err(error.into());
                    }
                    Progress::Placed(Vec::new())
                }
                Order::Join(mut ticket) => {
                    ticket.addresses = self.network.plausible(&ticket.addresses, fence);
                    match self.sidecar.join(&ticket).await {
                        Ok(_) => Progress::Placed(Vec::new()),
                        Err(error) => {
                            tracing::warn!(
                                "cannot join the group that the bootstrap node chose, so waiting for another: {error}"
                            );
                            Progress::Failed
                        }
                    }
                }
                Order::Invite(_) | Order::Done => Progress::Waiting,
            };
        }
    }

    /// The bootstrap node and its neighbours in the directory, which outlast it.
    async fn ways_in_through(&self, bootstrap: MemberId) -> Vec<Contact> {
        let mut contacts = vec![Contact { id: bootstrap, addresses: self.network.addresses_of(bootstrap) }];
        if let Ok(Answer::Neighbours(neighbours)) = ask(&*self.network, bootstrap, &Question::Neighbours).await {
            contacts.extend(neighbours.into_iter().filter(|contact| contact.id != self.network.local_id()));
        }
        contacts
    }

    async fn report(&self, bootstrap: MemberId, report: Report) -> Result<Order, PeerError> {
        match ask(&*self.network, bootstrap, &Question::Wait(report)).await? {
            Answer::Order(order) => Ok(order),
            _ => Err(PeerError::BadReply),
        }
    }
}
