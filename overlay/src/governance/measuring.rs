//! What the members have measured of each other, gathered to place `lea` copies and to seat `lrc` groups.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, MemberId, Objection};
use tfr::{Layout, PlanRequest, Scheme};

use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::{Peer, Peers};
use crate::view::View;
use crate::wire::{Gauge, GroupRequest, Measurements, Reply};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// A burst of reads just after a start is not taken for a habit.
const SHORTEST_WATCH: Duration = Duration::from_secs(3600);

/// Longer claims would only upset the solver.
const LONGEST_ROUND_TRIP_US: u32 = 10_000_000;

/// By the member that measured.
struct Poll(BTreeMap<MemberId, Measurements>);

impl Poll {
    fn gauge(&self, by: MemberId, of: MemberId) -> Option<&Gauge> {
        self.0.get(&by)?.peers.iter().find(|gauge| gauge.member == of)
    }

    /// The longer of the two ends' figures, so that nobody can claim to be near. An unmeasured pair is as far apart as
    /// any.
    fn round_trips_us(&self, members: &[MemberId]) -> Vec<Vec<u32>> {
        let one_way = |by, of| Some(self.gauge(by, of)?.round_trip_us?.min(LONGEST_ROUND_TRIP_US));
        let between = |a, b| if a == b { Some(0) } else { one_way(a, b).max(one_way(b, a)) };
        let rows: Vec<Vec<_>> = members.iter().map(|&a| members.iter().map(|&b| between(a, b)).collect()).collect();
        let longest = rows.iter().flatten().flatten().copied().max().unwrap_or_default();
        rows.iter().map(|row| row.iter().map(|trip| trip.unwrap_or(longest)).collect()).collect()
    }

    /// One who has read nothing yet may well read later.
    fn read_rate(&self, member: MemberId) -> u32 {
        self.0.get(&member).map_or(0, |it| it.reads_a_day).max(1)
    }

    /// From 0 to 100, by the median of the others' scores, which a minority cannot move far.
    fn instability(&self, member: MemberId) -> u32 {
        let others = self.0.keys().filter(|&&by| by != member);
        let mut scores: Vec<_> = others.filter_map(|&by| Some(self.gauge(by, member)?.stability)).collect();
        scores.sort_unstable();
        100_u32.saturating_sub(scores.get(scores.len() / 2).copied().unwrap_or_default().into())
    }
}

/// Gathers the members' measurements of each other.
pub(crate) struct Measurer {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
}

impl Measurer {
    pub(crate) fn new(foundation: &Foundation) -> Arc<Self> {
        let Foundation { context, view, peers, .. } = foundation;
        Arc::new(Self { context: context.clone(), view: view.clone(), peers: peers.clone() })
    }

    pub(crate) fn own_measurements(&self) -> Measurements {
        let days = self.context.uptime().max(SHORTEST_WATCH).div_duration_f64(DAY);
        let gauge = |(member, peer): (MemberId, Peer)| Gauge {
            member,
            round_trip_us: peer.round_trip.map(|it| it.as_micros().try_into().unwrap_or(u32::MAX)),
            stability: (peer.stability.score() * 100.0).round() as u8,
        };
        Measurements {
            reads_a_day: (self.context.telemetry.counters().records_read as f64 / days).round() as u32,
            peers: self.peers.others(&self.view.group()).into_iter().map(gauge).collect(),
        }
    }

    async fn poll(&self, group: &Group) -> Poll {
        let ask = |(member, _)| async move {
            match self.view.ask(member, GroupRequest::Measurements, self.view.timing().reply()).await {
                Ok(Reply::Measurements(measurements)) => Some((member, measurements)),
                _ => None,
            }
        };
        let answers = futures::future::join_all(self.peers.online(group).into_iter().map(ask)).await;
        Poll(answers.into_iter().flatten().chain([(self.view.me(), self.own_measurements())]).collect())
    }

    /// Fills in the round trips and read rates that an `lea` request lacks. Seats go by seniority.
    pub(crate) async fn measured(&self, group: &Group, mut request: PlanRequest) -> PlanRequest {
        let members = group.seniority();
        if request.scheme == Scheme::Lea
            && request.round_trips_us.is_empty()
            && let Some(seated) = members.get(..request.seats.into())
        {
            let poll = self.poll(group).await;
            request.round_trips_us = poll.round_trips_us(seated);
            if request.read_rates.is_empty() {
                request.read_rates = seated.iter().map(|&member| poll.read_rate(member)).collect();
            }
        }
        request
    }

    /// For `lrc`, a seating that keeps the least stable members apart. `None` where the log alone decides.
    pub(crate) async fn seating(&self, group: &Group, layout: &Layout) -> Result<Option<Vec<MemberId>>, Objection> {
        if layout.scheme() != Scheme::Lrc {
            return Ok(None);
        }
        let poll = self.poll(group).await;
        group.seating(layout, |member| poll.instability(member)).map(Some)
    }
}

#[cfg(test)]
mod tests {
    use grouping::SecretKey;

    use super::*;

    #[test]
    fn no_member_makes_itself_near_or_another_unstable() {
        let ids = [1, 2, 3, 4, 5].map(|seed| SecretKey::from_seed([seed; 32]).id());
        let [liar, a, b, c, absent] = ids;
        let sees = |round_trip_us, stability| {
            let peers = [liar, a, b, c].map(|member| Gauge { member, round_trip_us: Some(round_trip_us), stability });
            Measurements { reads_a_day: 7, peers: peers.into() }
        };
        let poll = Poll([(liar, sees(1, 0)), (a, sees(200, 90)), (b, sees(300, 80)), (c, sees(100, 70))].into());
        assert_eq!(poll.round_trips_us(&[liar, a, absent]), [[0, 200, 200], [200, 0, 200], [200, 200, 0]]);
        assert_eq!(ids.map(|id| poll.instability(id)), [20, 30, 30, 20, 100]);
        assert_eq!([a, absent].map(|id| poll.read_rate(id)), [7, 1]);
    }
}
