//! Joins the nearest open group that will have this sidecar.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use futures::future::join_all;
use futures::stream;
use futures::stream::StreamExt;
use grouping::MemberId;
use serde::{Deserialize, Serialize};

use super::messages::{Answer, Contact, Question, REPLY_TIME, ask};
use super::{FindError, Finder};
use crate::context::CommandError;
use crate::ports::{Errand, SHELVES, Scope, TransportError};
use crate::wire::{PeerError, plain};

/// The most listings that one search looks into, and how many at once.
const MAX_LISTINGS: usize = 256;

const AT_ONCE: usize = 16;

/// The most groups that are asked.
const MAX_TRIES: usize = 16;

/// A duty node must see the newcomer's address, so a relayed connection gets this long to become a direct one.
const HOLE_PUNCHING_TIME: Duration = Duration::from_secs(10);

/// How a search ended well.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Nearest {
    /// To the duty node that admitted this sidecar.
    pub round_trip_ms: f64,
    /// In the order in which they came.
    pub refusals: Vec<Refused>,
}

/// A group that did not take this sidecar.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Refused {
    pub duty: String,
    /// `None` if it would not even be measured.
    pub round_trip_ms: Option<f64>,
    pub reason: String,
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let away = self.round_trip_ms.map(|ms| format!(", {ms:.0} ms away")).unwrap_or_default();
        write!(f, "the group of {:.8}{away}: {}", self.duty, self.reason)
    }
}

impl Finder {
    /// Returns once admitted. `via` names sidecars in the directory.
    pub async fn join_nearest(&self, via: &[String]) -> Result<Nearest, FindError> {
        let (chain, _searching) = self.begin_search().await?;
        let (peers, fence) = self.enter_via(via).await?;
        let mut listed = BTreeMap::new();
        listed.extend(
            join_all((0..SHELVES).map(|shelf| self.network.directory(Errand::Listed(shelf))))
                .await
                .into_iter()
                .flatten(),
        );
        listed.retain(|id, _| *id != self.network.local_id() && peers.iter().all(|peer| peer.id != *id));
        let mut listed: Vec<_> = listed.into_iter().map(|(id, addresses)| Contact { id, addresses }).collect();
        while listed.len() > MAX_LISTINGS {
            listed.swap_remove(self.sidecar.membership.context.random_below(listed.len()));
        }

        let looks: Vec<_> =
            peers.into_iter().chain(listed).map(|contact| self.look_into(contact, &chain, fence)).collect();
        let found: Vec<_> = stream::iter(looks).buffer_unordered(AT_ONCE).collect().await;
        let (mut duties, mut refusals) = (BTreeMap::new(), Vec::new());
        for look in found.into_iter().flatten() {
            match look {
                Ok((duty, round_trip)) => _ = duties.insert(duty, round_trip),
                Err(refused) => refusals.push(refused),
            }
        }
        refusals.truncate(MAX_TRIES);
        let mut duties: Vec<(MemberId, Duration)> = duties.into_iter().collect();
        duties.sort_by_key(|&(_, round_trip)| round_trip);
        for (duty, round_trip) in duties.into_iter().take(MAX_TRIES) {
            self.network.await_direct(duty, HOLE_PUNCHING_TIME).await;
            let round_trip_ms = round_trip.as_micros() as f64 / 1e3;
            let reason = match self.join_open(duty).await {
                Ok(_) => return Ok(Nearest { round_trip_ms, refusals }),
                Err(CommandError::NotLetIn { source, .. }) => source.to_string(),
                Err(error @ (CommandError::Objection(_) | CommandError::OtherChain { .. })) => error.to_string(),
                // The trouble is on this side, so no other group would help.
                Err(error) => return Err(error.into()),
            };
            refusals.push(Refused {
                duty: duty.to_string(),
                round_trip_ms: Some(round_trip_ms),
                reason: plain(&reason),
            });
        }
        Err(if refusals.is_empty() { FindError::NoOpenGroup(chain) } else { FindError::Refused(refusals) })
    }

    /// The duty node of the listed sidecar's group and the round trip to it, if that group is open and on `chain`.
    async fn look_into(
        &self,
        listed: Contact,
        chain: &str,
        fence: Scope,
    ) -> Option<Result<(MemberId, Duration), Refused>> {
        self.network.hear_of(listed.id, &listed.addresses, fence);
        let (theirs, duty) = match ask(&*self.network, listed.id, &Question::Offer).await {
            Ok(Answer::Offer { chain, duty }) => (chain, duty),
            Err(PeerError::Transport(error @ (TransportError::Banned | TransportError::NoSharedVersion))) => {
                return Some(Err(Refused {
                    duty: listed.id.to_string(),
                    round_trip_ms: None,
                    reason: error.to_string(),
                }));
            }
            // Listings outlast those who made them.
            _ => return None,
        };
        if theirs != chain || duty.id == self.network.local_id() {
            return None;
        }
        if duty.id != listed.id {
            self.network.hear_of(duty.id, &duty.addresses, fence.max(self.network.scope_of(listed.id)));
        }
        Some(Ok((duty.id, self.network.round_trip(duty.id, REPLY_TIME).await.ok()?)))
    }
}
