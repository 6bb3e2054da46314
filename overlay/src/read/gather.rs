//! Fetching some rows of some fragments from many holders at once, and turning to others when one fails or lags.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt as _;
use futures::stream::FuturesUnordered;
use grouping::MemberId;
use tfr::{Code, FragmentNo, FragmentSet};

use super::holders::{Offer, Source, Tier};
use super::slices::{Answer, Fetcher};
use crate::runtime::Timing;
use crate::wire::Want;

/// How long a reader waits for first answers before it asks others too, beyond the round trips.
pub(super) const FIRST_PATIENCE: Duration = Duration::from_millis(750);

/// Once half have answered, the others get as long again, and at least this.
const LEAST_PATIENCE: Duration = Duration::from_millis(30);

/// In the background, a holder that is still sending may take this many times as long as the others.
const SLOWEST_FACTOR: u32 = 10;

const LOCAL_ROUND_TRIP: Duration = Duration::from_millis(5);

/// Who waits for the slices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pace {
    /// A reader does, so a little more traffic is worth a shorter wait.
    Urgent,
    /// Nobody does.
    Patient,
    Audit,
}

/// The same rows of several fragments. Bands that are fetched together follow each other, row by row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Band {
    pub(super) rows: Range<u32>,
    pub(super) wanted: FragmentSet,
}

/// A request on its way: for each band, the fragments asked for.
struct Asked {
    holder: MemberId,
    tier: Tier,
    fragments: Vec<FragmentSet>,
    /// An uptime.
    at: Duration,
    /// Others have been asked in its place.
    overdue: bool,
    /// Though overdue, it is waited for rather than turning to a lower tier.
    is_borne: bool,
}

/// Which of the overdue requests a plan counts on.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Overdue {
    #[default]
    None,
    Borne,
    All,
}

impl Asked {
    fn is_counted_on(&self, overdue: Overdue) -> bool {
        !self.overdue || overdue == Overdue::All || (overdue == Overdue::Borne && self.is_borne)
    }

    /// One want for each run of bands, with the bands that it covers.
    fn wants(&self, bands: &[Band]) -> Vec<(Want, Range<usize>)> {
        let mut wants = Vec::<(Want, Range<usize>)>::new();
        for fragment in self.fragments.iter().fold(FragmentSet::new(), |all, set| all.union(*set)).iter() {
            for (index, band) in bands.iter().enumerate().filter(|(index, _)| self.fragments[*index].contains(fragment))
            {
                match wants.last_mut() {
                    Some((want, covered)) if want.fragment == fragment && covered.end == index => {
                        (want.rows.end, covered.end) = (band.rows.end, index + 1);
                    }
                    _ => wants.push((Want { fragment, rows: band.rows.clone() }, index..index + 1)),
                }
            }
        }
        wants
    }
}

/// What one fetch has, awaits, and can still try.
struct Gathering<'a> {
    code: &'a Code,
    bands: &'a [Band],
    pace: Pace,
    /// On fast links a request costs more than its bytes, so each holder is asked for all that it can give.
    asks_few: bool,
    offers: Vec<Offer>,
    have: Vec<BTreeMap<FragmentNo, Bytes>>,
    asked: BTreeMap<usize, Asked>,
}

impl Gathering<'_> {
    fn sources(&self, band: usize, available: FragmentSet) -> Option<FragmentSet> {
        let wanted = self.bands[band].wanted;
        if wanted.is_subset(available) { Some(wanted) } else { Some(self.code.recipe(wanted, available)?.sources()) }
    }

    fn held(&self, band: usize) -> FragmentSet {
        self.have[band].keys().copied().collect()
    }

    fn is_complete(&self) -> bool {
        (0..self.bands.len()).all(|band| self.sources(band, self.held(band)).is_some())
    }

    /// The requests that make every band solvable without the overdue ones, or with as few of them as can be.
    fn next_requests(&self, now: Duration) -> Vec<Asked> {
        let mut requests = BTreeMap::<MemberId, Asked>::new();
        let is_overdue = |member| self.asked.values().any(|asked| asked.overdue && asked.holder == member);
        for band in 0..self.bands.len() {
            let tries = [
                (Tier::Claimed, Overdue::None),
                (Tier::Claimed, Overdue::Borne),
                (Tier::Likely, Overdue::Borne),
                (Tier::Offline, Overdue::Borne),
                (Tier::Offline, Overdue::All),
            ];
            let plan = tries.into_iter().find_map(|(tier, overdue)| {
                let awaited = self.asked.values().filter(|asked| asked.is_counted_on(overdue));
                let expected = awaited.fold(self.held(band), |all, asked| all.union(asked.fragments[band]));
                if self.sources(band, expected).is_some() {
                    return Some((FragmentSet::new(), Vec::new(), overdue));
                }
                let usable =
                    |offer: &&Offer| offer.tier <= tier && (overdue == Overdue::All || !is_overdue(offer.member));
                let offers: Vec<_> = self.offers.iter().filter(usable).collect();
                let available = offers.iter().fold(expected, |all, offer| all.union(offer.fragments));
                Some((self.sources(band, available)?.difference(expected), offers, overdue))
            });
            let (mut lacking, offers, overdue) = plan.unwrap_or_default();
            if self.pace == Pace::Patient {
                lacking = self.unsure_first(lacking, overdue);
            }
            for fragment in lacking.iter() {
                let uncovered = if self.asks_few { self.uncovered(&requests) } else { FragmentSet::new() };
                let rank = |offer: &&&Offer| {
                    let asked = requests.get(&offer.member).map_or(&[][..], |asked| &asked.fragments);
                    let is_new = !asked.iter().any(|set| set.contains(fragment));
                    let covers = offer.fragments.intersection(uncovered).len();
                    let waste = self.asks_few.then_some((asked.is_empty(), Reverse(covers)));
                    let load = asked.get(band).map_or(0, |set| set.len());
                    // A busy machine's round trips vary by more than a request costs.
                    let (is_peer, level, round_trip) = offer.distance;
                    let distance = (is_peer, level, round_trip.saturating_sub(2 * u32::from(self.asks_few)));
                    (offer.tier, distance, is_new, waste, load, offer.instability)
                };
                if let Some(offer) = offers.iter().filter(|offer| offer.fragments.contains(fragment)).min_by_key(rank) {
                    let fragments = vec![FragmentSet::new(); self.bands.len()];
                    let (holder, tier) = (offer.member, offer.tier);
                    let new = Asked { holder, tier, fragments, at: now, overdue: false, is_borne: false };
                    requests.entry(offer.member).or_insert(new).fragments[band].insert(fragment);
                }
            }
        }
        requests.into_values().collect()
    }

    /// The wanted fragments that neither this member has, nor a holder that is asked anyway.
    fn uncovered(&self, requests: &BTreeMap<MemberId, Asked>) -> FragmentSet {
        let wanted = self.bands.iter().fold(FragmentSet::new(), |all, band| all.union(band.wanted));
        let at_hand = self.offers.iter().filter(|offer| offer.is_own() || requests.contains_key(&offer.member));
        at_hand.fold(wanted, |left, offer| left.difference(offer.fragments))
    }

    /// Holds back what is sure to come until the rest has, so that trying for a segment out of reach moves no data.
    fn unsure_first(&self, lacking: FragmentSet, overdue: Overdue) -> FragmentSet {
        let claimed = self.offers.iter().filter(|offer| offer.tier == Tier::Claimed);
        let unsure = claimed.fold(lacking, |left, offer| left.difference(offer.fragments));
        let is_open = |asked: &Asked| asked.tier > Tier::Claimed && asked.is_counted_on(overdue);
        if unsure.is_empty() && !self.asked.values().any(is_open) { lacking } else { unsure }
    }

    fn take(&mut self, asked: &Asked, slices: Vec<Option<Bytes>>) {
        for ((want, covered), slices) in asked.wants(self.bands).into_iter().zip(slices) {
            let Some(mut slices) = slices else {
                let offers = self.offers.iter_mut().filter(|offer| offer.member == asked.holder);
                offers.for_each(|offer| _ = offer.fragments.remove(want.fragment));
                continue;
            };
            let slice_size = slices.len() / want.rows.len();
            for band in covered {
                self.have[band].insert(want.fragment, slices.split_to(self.bands[band].rows.len() * slice_size));
            }
        }
    }
}

/// The wanted fragments of a band, lowest first.
fn solve(code: &Code, band: &Band, mut have: BTreeMap<FragmentNo, Bytes>) -> Option<Vec<Bytes>> {
    let held: FragmentSet = have.keys().copied().collect();
    let lacking = band.wanted.difference(held);
    if !lacking.is_empty() {
        let recipe = code.recipe(lacking, held)?;
        let made = recipe.apply(&recipe.sources().iter().map(|fragment| &have[&fragment][..]).collect::<Vec<_>>());
        have.extend(lacking.iter().zip(made.into_iter().map(Bytes::from)));
    }
    band.wanted.iter().map(|fragment| have.remove(&fragment)).collect()
}

/// For each holder, a count that moves while it sends us slices.
type Sent = BTreeMap<MemberId, Option<u64>>;

/// Whether every holder has been sending. A late answer is then waiting for an uplink, and asking others in its place
/// would only lengthen their queues.
fn are_all_busy(before: &Sent, now: &Sent) -> bool {
    !now.is_empty() && now.iter().all(|(holder, count)| before.get(holder) != Some(count))
}

/// Whether a background fetch turns to others. `usual` is how long the first half of the holders took. Without
/// that measure, only asking another tells a slow link from a holder that trickles on purpose.
fn is_holding_up(has_sent: bool, waited: Duration, usual: Option<Duration>, timing: Timing) -> bool {
    !has_sent || waited > usual.map_or(timing.transfer() / 2, |usual| timing.transfer() + SLOWEST_FACTOR * usual)
}

/// Whether a helper that holds a fetch up is still better than the last resort, whose uplink may be no faster and
/// is the whole group's bottleneck. One that has been passed over once is not borne again. `borne_for` runs on from
/// request to request, or a helper could hold each of them for nearly the whole allowance.
fn is_bearable(tier: Tier, has_sent: bool, borne_for: Duration, timing: Timing) -> bool {
    tier == Tier::Claimed && has_sent && borne_for <= 2 * timing.work()
}

impl Fetcher {
    fn sent_by(&self, offers: &[Offer], pace: Pace) -> Sent {
        let counts = |offer: &&Offer| pace == Pace::Patient || offer.tier < Tier::Offline;
        let holders = offers.iter().filter(counts).filter(|offer| offer.member != self.view.me());
        holders.map(|offer| (offer.member, self.context.transport.bulk_progress(offer.member))).collect()
    }

    /// A short round trip shows a local network, and the last read's rate shows that no uplink is capped.
    fn are_links_fast(&self, offers: &[Offer]) -> bool {
        let holders = offers.iter().filter(|it| it.tier == Tier::Claimed && !it.is_own());
        let mut round_trips = holders.filter_map(|offer| self.peers.get(offer.member).round_trip);
        self.flow.is_fast() && round_trips.any(|it| it < LOCAL_ROUND_TRIP)
    }

    /// For each band, its wanted fragments, lowest first. `None` if the holders that answer have too few.
    ///
    /// Holders that fail are struck from `source`, so that its next rows do not wait for them again.
    pub(super) async fn gather(&self, source: &mut Source, bands: Vec<Band>, pace: Pace) -> Option<Vec<Vec<Bytes>>> {
        let (timing, code, coding) =
            (self.view.timing(), source.code.clone(), (source.manifest.clone(), source.digest));
        let (offers, have) = (std::mem::take(&mut source.offers), vec![BTreeMap::new(); bands.len()]);
        let (began, asks_few) = (self.context.uptime(), pace == Pace::Urgent && self.are_links_fast(&offers));
        let mut gathering =
            Gathering { code: &code, bands: &bands, pace, asks_few, offers, have, asked: BTreeMap::new() };
        let (mut answers, mut requests_made) = (FuturesUnordered::new(), 0);
        let (mut wave_began, mut wave_len, mut overdue_at) = (Duration::ZERO, 0, None);
        let mut goes_to_plan = false;
        let (mut sent, mut usual) = (Sent::new(), None);
        while !gathering.is_complete() {
            let now = self.context.uptime();
            let requests = if std::mem::take(&mut goes_to_plan) { Vec::new() } else { gathering.next_requests(now) };
            if !requests.is_empty() {
                let round_trip = requests.iter().filter_map(|asked| self.peers.get(asked.holder).round_trip).max();
                let patience = match pace {
                    Pace::Urgent => FIRST_PATIENCE + 4 * round_trip.unwrap_or_default(),
                    Pace::Patient | Pace::Audit => timing.reply(),
                };
                (wave_began, sent) = (now, self.sent_by(&gathering.offers, pace));
                overdue_at = Some(wave_began + patience);
                for asked in requests {
                    let wants = asked.wants(&bands).into_iter().map(|(want, _)| want).collect();
                    let timeout = if asked.tier == Tier::Offline { timing.reply() } else { timing.transfer() };
                    let answer = self.ask_for_slices(asked.holder, coding.clone(), wants, pace, timeout);
                    answers.push(async move { (requests_made, answer.await) });
                    gathering.asked.insert(requests_made, asked);
                    requests_made += 1;
                }
                wave_len =
                    gathering.asked.values().filter(|asked| !asked.overdue && asked.holder != self.view.me()).count();
            }
            let (number, answer) = tokio::select! {
                biased;
                answer = answers.next() => match answer {
                    Some(answer) => answer,
                    None => break,
                },
                Some(()) = async { tokio::time::sleep_until(self.context.instant_at(overdue_at?)).await; Some(()) } => {
                    let (before, now) = (std::mem::replace(&mut sent, self.sent_by(&gathering.offers, pace)), self.context.uptime());
                    if pace == Pace::Patient {
                        for asked in gathering.asked.values_mut() {
                            let has_sent = before.get(&asked.holder) != sent.get(&asked.holder);
                            asked.overdue |= is_holding_up(has_sent, now - asked.at, usual, timing);
                            asked.is_borne =
                                source.has_last_resort && is_bearable(asked.tier, has_sent, source.borne_for, timing);
                        }
                        if gathering.asked.values().any(|asked| asked.overdue && asked.is_borne) {
                            source.borne_for += timing.reply();
                        }
                        overdue_at = Some(now + timing.reply());
                    } else if are_all_busy(&before, &sent) && now < wave_began + timing.transfer() {
                        overdue_at = Some(now + FIRST_PATIENCE);
                    } else {
                        gathering.asked.values_mut().for_each(|asked| asked.overdue = true);
                        overdue_at = None;
                    }
                    continue;
                }
            };
            let (asked, now) = (gathering.asked.remove(&number)?, self.context.uptime());
            let is_peer = asked.holder != self.view.me();
            match answer {
                Answer::Slices(slices) => {
                    let held_others_back = pace == Pace::Patient && asked.tier > Tier::Claimed;
                    goes_to_plan = !asked.overdue && !held_others_back && slices.iter().all(Option::is_some);
                    if let Some(meter) = source.meter.as_ref().filter(|_| is_peer) {
                        meter.note(asked.holder, slices.iter().flatten().map(Bytes::len).sum(), now - asked.at);
                    }
                    gathering.take(&asked, slices);
                }
                Answer::Wrong | Answer::Silent => {
                    gathering.offers.retain(|offer| offer.member != asked.holder);
                    self.peers.note_answer(asked.holder, false);
                    self.peers.shun(asked.holder, now);
                    continue;
                }
            }
            let waiting = gathering.asked.values().filter(|asked| !asked.overdue).count();
            if is_peer && 2 * waiting <= wave_len {
                usual.get_or_insert(now - asked.at);
                if pace == Pace::Urgent {
                    overdue_at = overdue_at.map(|at| at.min(now + (now - wave_began).max(LEAST_PATIENCE)));
                }
            }
        }
        drop(answers);
        for asked in gathering.asked.values().filter(|asked| asked.overdue && asked.holder != self.view.me()) {
            self.peers.shun(asked.holder, self.context.uptime());
            let offers = gathering.offers.iter_mut().filter(|offer| offer.member == asked.holder);
            offers.for_each(|offer| offer.tier = offer.tier.max(Tier::Likely));
        }
        let Gathering { offers, have, .. } = gathering;
        source.offers = offers;
        if pace == Pace::Urgent {
            let len = have.iter().flat_map(BTreeMap::values).map(Bytes::len).sum();
            self.flow.note_fetch(len, self.context.uptime() - began);
        }
        self.context
            .offload(move || bands.iter().zip(have).map(|(band, have)| solve(&code, band, have)).collect())
            .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_background_fetch_waits_for_a_holder_that_sends_unless_it_is_far_behind_the_others() {
        let (timing, seconds) = (Timing { heartbeat: Duration::from_secs(120) }, Duration::from_secs);
        assert!(is_holding_up(false, seconds(20), None, timing));
        assert!(!is_holding_up(true, seconds(60), None, timing) && is_holding_up(true, seconds(61), None, timing));
        assert!(!is_holding_up(true, seconds(200), Some(seconds(10)), timing));
        assert!(is_holding_up(true, seconds(240), Some(seconds(10)), timing));
    }

    #[test]
    fn a_slow_helper_gives_way_to_another_helper_and_to_the_supplier_only_once_it_is_not_borne() {
        let [supplier, slow, other] = [1, 2, 3].map(|no| MemberId(grouping::PublicKey([no; 32])));
        let (code, wanted) = (Code::reed_solomon(2, 1).unwrap(), FragmentSet::from_iter([FragmentNo(0)]));
        let asked_next = |helpers: &[MemberId], is_borne| {
            let offer =
                |member, tier| Offer { member, fragments: wanted, tier, distance: (true, 0, 0), instability: 0 };
            let helpers = helpers.iter().map(|&helper| offer(helper, Tier::Claimed));
            let (tier, at) = (Tier::Claimed, Duration::ZERO);
            let gathering = Gathering {
                code: &code,
                bands: &[Band { rows: 0..1, wanted }],
                pace: Pace::Patient,
                asks_few: false,
                offers: helpers.chain([offer(supplier, Tier::Likely)]).collect(),
                have: vec![BTreeMap::new()],
                asked: [(0, Asked { holder: slow, tier, fragments: vec![wanted], at, overdue: true, is_borne })].into(),
            };
            gathering.next_requests(at).iter().map(|asked| asked.holder).collect::<Vec<_>>()
        };
        assert_eq!(asked_next(&[slow, other], true), [other]);
        assert_eq!(asked_next(&[slow], true), []);
        assert_eq!(asked_next(&[slow], false), [supplier]);
    }

    #[test]
    fn on_fast_links_the_fewest_holders_are_asked_and_else_the_load_is_spread() {
        let code = Code::reed_solomon(6, 1).unwrap();
        let offer = |seat: u16| Offer {
            member: MemberId(grouping::PublicKey([seat as u8; 32])),
            fragments: (seat..seat + 3).map(|no| FragmentNo(no % 6)).collect(),
            tier: Tier::Claimed,
            distance: (true, 0, 0),
            instability: 0,
        };
        let holders_asked = |asks_few| {
            let gathering = Gathering {
                code: &code,
                bands: &[Band { rows: 0..4, wanted: (0..6).map(FragmentNo).collect() }],
                pace: Pace::Urgent,
                asks_few,
                offers: (0..6).map(offer).collect(),
                have: vec![BTreeMap::new()],
                asked: BTreeMap::new(),
            };
            gathering.next_requests(Duration::ZERO).len()
        };
        assert_eq!((holders_asked(true), holders_asked(false)), (2, 6));
    }

    #[test]
    fn a_helper_is_borne_while_it_sends_for_twenty_minutes_and_only_once() {
        let timing = Timing { heartbeat: Duration::from_secs(120) };
        let bears = |tier, has_sent, minutes| is_bearable(tier, has_sent, Duration::from_mins(minutes), timing);
        assert!(bears(Tier::Claimed, true, 20) && !bears(Tier::Claimed, true, 21));
        assert!(!bears(Tier::Claimed, false, 1) && !bears(Tier::Likely, true, 1));
    }
}
