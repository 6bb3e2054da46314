//! Joins the nearest open group that will have this sidecar.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use futures::future::join_all;
use futures::stream::{self, StreamExt};
use grouping::MemberId;
use rand::seq::IteratorRandom;

use super::messages::{Answer, Contact, Question, REPLY_TIME, ask};
use super::{FindError, Finder};
use crate::net::{Errand, SHELVES, Scope};
use crate::{CommandError, Transport};

/// The most listings that one search looks into, and how many at once.
const MAX_LISTINGS: usize = 256;
const AT_ONCE: usize = 16;
/// The most groups that are asked.
const MAX_TRIES: usize = 16;
/// A duty node must see the newcomer's address, so a relayed connection gets this long to become a direct one.
const HOLE_PUNCHING_TIME: Duration = Duration::from_secs(10);

/// The duty nodes that were asked, the nearest first, each with its round trip and its reason.
#[derive(Debug, Default)]
pub struct Refusals(Vec<(MemberId, Duration, String)>);

impl fmt::Display for Refusals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(duty, trip, reason)| {
            write!(f, "\n  duty node {duty:.8}, {} ms away: {reason}", trip.as_millis())
        })
    }
}

impl Finder {
    /// Returns once admitted, with the round trip to the duty node and the refusals of nearer groups.
    pub async fn join_nearest(&self, via: &[String]) -> Result<(Duration, Refusals), FindError> {
        let (chain, _searching) = self.begin_search().await?;
        let (peers, fence) = self.enter_via(via).await?;
        let mut listed = BTreeMap::new();
        listed.extend(
            join_all((0..SHELVES).map(|shelf| self.network.directory(Errand::Listed(shelf))))
                .await
                .into_iter()
                .flatten(),
        );
        listed.retain(|id, _| *id != self.network.id() && peers.iter().all(|peer| peer.id != *id));
        let listed =
            listed.into_iter().map(|(id, addresses)| Contact { id, addresses }).sample(&mut rand::rng(), MAX_LISTINGS);

        let looks: Vec<_> =
            peers.into_iter().chain(listed).map(|contact| self.look_into(contact, &chain, fence)).collect();
        let found: Vec<_> = stream::iter(looks).buffer_unordered(AT_ONCE).collect().await;
        let mut duties: Vec<(MemberId, Duration)> =
            found.into_iter().flatten().collect::<BTreeMap<_, _>>().into_iter().collect();
        duties.sort_by_key(|&(_, round_trip)| round_trip);

        let mut refusals = Refusals::default();
        for (duty, round_trip) in duties.into_iter().take(MAX_TRIES) {
            self.network.await_direct(duty, HOLE_PUNCHING_TIME).await;
            match self.sidecar.join_open(duty).await {
                Ok(_) => return Ok((round_trip, refusals)),
                Err(CommandError::NotLetIn { source, .. }) => refusals.0.push((duty, round_trip, source.to_string())),
                Err(error @ (CommandError::Objection(_) | CommandError::OtherChain { .. })) => {
                    refusals.0.push((duty, round_trip, error.to_string()))
                }
                // The trouble is on this side, so no other group would help.
                Err(error) => return Err(error.into()),
            }
        }
        Err(if refusals.0.is_empty() { FindError::NoOpenGroup(chain) } else { FindError::Refused(refusals) })
    }

    /// The duty node of the listed sidecar's group and the round trip to it, if that group is open and on `chain`.
    async fn look_into(&self, listed: Contact, chain: &str, fence: Scope) -> Option<(MemberId, Duration)> {
        self.network.hear_of(listed.id, &listed.addresses, fence);
        let Ok(Answer::Offer { chain: theirs, duty }) = ask(&self.network, listed.id, &Question::Offer).await else {
            return None;
        };
        if theirs != chain || duty.id == self.network.id() {
            return None;
        }
        if duty.id != listed.id {
            self.network.hear_of(duty.id, &duty.addresses, fence.max(self.network.scope_of(listed.id)));
        }
        Some((duty.id, self.network.round_trip(duty.id, REPLY_TIME).await.ok()?))
    }
}
