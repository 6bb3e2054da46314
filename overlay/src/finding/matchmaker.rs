//! A bootstrap node's decisions: who measures whom, who goes with whom, and who founds each group. Time is passed in.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use grouping::cluster::Options;
use grouping::matrix::Matrix;
use grouping::{MemberId, cluster, subnet};

use super::bootstrap::{BootstrapOptions, Formed};
use super::messages::{BATCH, Contact, Order, Progress, Report, Terms};
use crate::wire::{MAX_ADDRESS_LEN, Refusal, Ticket};

const MAX_GUESTS: usize = 4096;

const MAX_CHAIN_LEN: usize = 128;

/// Everyone measures the guests that have waited longest, up to this many.
const LANDMARKS: usize = 48;

/// A guest that has not reported for this long has gone.
const SILENCE: Duration = Duration::from_secs(90);

/// A party that has no group by then goes back to waiting.
const PARTY_TIME: Duration = Duration::from_secs(300);

const SHORTEST_PAUSE: Duration = Duration::from_millis(250);

/// The pause grows with the guests, so that all together report about 200 times a second.
const PAUSE_PER_GUEST: Duration = Duration::from_millis(5);

struct Guest {
    chain: String,
    addresses: Vec<String>,
    subnet: IpAddr,
    /// Its place in the order of arrival.
    arrived: u64,
    seen: Duration,
    /// The shortest that it has measured, since a busy line only ever adds.
    round_trips: BTreeMap<MemberId, Duration>,
    /// Whom it need not measure again for now, and whether it got through.
    tried: BTreeMap<MemberId, bool>,
    /// Whom it has been told to measure. Nothing else that it reports is kept.
    asked: Vec<MemberId>,
    ticket: Option<Ticket>,
}

/// Guests on their way to becoming a group.
struct Party {
    /// The first is to found it, if all the others can reach it.
    members: Vec<MemberId>,
    /// How many more members can be tried as the founder.
    candidates_left: usize,
    is_founding: bool,
    round_trip: Duration,
    deadline: Duration,
}

pub(super) struct Matchmaker {
    options: BootstrapOptions,
    guests: BTreeMap<MemberId, Guest>,
    arrivals: u64,
    parties: Vec<Party>,
    /// For each chain with enough guests, when they are grouped.
    rounds: BTreeMap<String, Duration>,
    /// The chains on which a party has been formed.
    started: BTreeSet<String>,
    formed: Vec<Formed>,
}

impl Matchmaker {
    pub(super) fn new(options: BootstrapOptions) -> Self {
        let (guests, arrivals, parties, rounds, started, formed) = Default::default();
        Self { options, guests, arrivals, parties, rounds, started, formed }
    }

    pub(super) fn guests(&self) -> usize {
        self.guests.len()
    }

    /// Whether everyone who has been given a group is in it.
    pub(super) fn is_settled(&self) -> bool {
        self.parties.is_empty() && self.guests.values().all(|guest| guest.ticket.is_none())
    }

    pub(super) fn hear(&mut self, id: MemberId, ip: IpAddr, report: Report, now: Duration) -> Result<Order, Refusal> {
        let trips = match report.progress {
            Progress::Placed(tickets) => return Ok(self.hear_placed(id, tickets, now)),
            Progress::Failed => {
                self.dismiss(id);
                return Ok(Order::Done);
            }
            Progress::Measured(trips) => trips,
            Progress::Waiting => Vec::new(),
        };
        let fits = report.addresses.iter().all(|address| address.len() <= MAX_ADDRESS_LEN);
        if !fits || report.chain.len() > MAX_CHAIN_LEN {
            return Err(Refusal::Malformed);
        }
        if self.guests.get(&id).is_none_or(|guest| guest.chain != report.chain) {
            self.register(id, ip, report.chain, now)?;
        }
        let guest = self.guests.get_mut(&id).ok_or(Refusal::Busy)?;
        (guest.addresses, guest.seen) = (report.addresses, now);
        for (to, trip) in trips.into_iter().filter(|(to, _)| guest.asked.contains(to)) {
            guest.tried.insert(to, trip.is_some());
            let shortest = trip.into_iter().chain(guest.round_trips.get(&to).copied()).min();
            guest.round_trips.extend(shortest.map(|trip| (to, trip)));
        }
        let order = self.order_for(id);
        if let (Order::Measure(contacts), Some(guest)) = (&order, self.guests.get_mut(&id)) {
            guest.asked = contacts.iter().map(|contact| contact.id).collect();
        }
        Ok(order)
    }

    fn register(&mut self, id: MemberId, ip: IpAddr, chain: String, now: Duration) -> Result<(), Refusal> {
        self.dismiss(id);
        let (subnet, allowed) = (subnet(ip), self.options.terms_of_entry().per_subnet);
        if self.guests.values().filter(|guest| guest.subnet == subnet).count() >= allowed.into() {
            return Err(Refusal::Because(format!(
                "it takes {allowed} from each subnet, and this sidecar's has its share"
            )));
        }
        if self.guests.len() >= MAX_GUESTS {
            return Err(Refusal::Because(format!("{MAX_GUESTS} sidecars are waiting there already")));
        }
        let (addresses, round_trips, tried, asked, ticket) = Default::default();
        self.arrivals += 1;
        self.guests.insert(
            id,
            Guest { chain, addresses, subnet, arrived: self.arrivals, seen: now, round_trips, tried, asked, ticket },
        );
        Ok(())
    }

    /// A founder is kept until every mate has a ticket.
    fn hear_placed(&mut self, id: MemberId, tickets: Vec<Ticket>, now: Duration) -> Order {
        if let Some(party) = self.parties.iter().find(|party| party.is_founding && party.members[0] == id) {
            let held: Vec<Ticket> = party.members.iter().filter_map(|id| self.guests.get(id)?.ticket.clone()).collect();
            let mut fresh = tickets.into_iter().filter(|ticket| ticket.inviter() == id && !held.contains(ticket));
            let mut lacking = 0;
            for (mate, guest) in self.guests.iter_mut().filter(|(mate, _)| party.members.contains(mate)) {
                if *mate == id {
                    guest.seen = now;
                } else if guest.ticket.is_none() {
                    guest.ticket = fresh.next();
                    lacking += usize::from(guest.ticket.is_none());
                }
            }
            if lacking > 0 {
                return Order::Invite(lacking.min(BATCH) as u8);
            }
            self.formed.push(Formed {
                chain: self.guests[&id].chain.clone(),
                members: party.members.clone(),
                round_trip: party.round_trip,
            });
        }
        self.dismiss(id);
        Order::Done
    }

    /// A party ends with its founder, or if it is left too small before it has begun to found a group.
    fn dismiss(&mut self, id: MemberId) {
        if self.guests.remove(&id).is_none() {
            return;
        }
        for guest in self.guests.values_mut() {
            guest.round_trips.remove(&id);
            guest.tried.remove(&id);
        }
        let seats = self.seats();
        self.parties.retain_mut(|party| {
            let was_founder = party.members[0] == id;
            party.members.retain(|&member| member != id);
            !was_founder && (party.is_founding || party.members.len() >= seats)
        });
    }

    fn order_for(&self, id: MemberId) -> Order {
        let guest = &self.guests[&id];
        let waiting = self.waiting(&guest.chain);
        let to_measure = match self.parties.iter().find(|party| party.members.contains(&id)) {
            // Until the founder has gone, a mate that joined would look like one that lacks a ticket.
            Some(party) if party.members[0] != id => &party.members[..1],
            Some(party) if party.is_founding => {
                return Order::Found(Box::new(Terms {
                    layout: self.options.layout.clone(),
                    policy: self.options.policy.clone(),
                }));
            }
            Some(_) => &[],
            None => match &guest.ticket {
                Some(ticket) => return Order::Join(Box::new(ticket.clone())),
                None => landmarks(&waiting),
            },
        };
        let contact = |id| Contact { id, addresses: self.guests[&id].addresses.clone() };
        let contacts: Vec<Contact> = self.unmeasured(id, to_measure).take(BATCH).map(contact).collect();
        if !contacts.is_empty() {
            return Order::Measure(contacts);
        }
        let pause = SHORTEST_PAUSE.max(PAUSE_PER_GUEST * self.guests.len() as u32);
        let on_chain = self.guests.values().filter(|other| other.chain == guest.chain).count();
        Order::Wait { pause, waiting: on_chain as u32, needed: self.needed(&guest.chain) as u32 }
    }

    fn unmeasured(&self, id: MemberId, targets: &[MemberId]) -> impl Iterator<Item = MemberId> {
        let known = &self.guests[&id].tried;
        targets.iter().copied().filter(move |&target| target != id && !known.contains_key(&target))
    }

    /// The guests that have no group in sight, the longest waiting first.
    fn waiting(&self, chain: &str) -> Vec<MemberId> {
        let taken: BTreeSet<&MemberId> = self.parties.iter().flat_map(|party| &party.members).collect();
        let free = self
            .guests
            .iter()
            .filter(|(id, guest)| guest.chain == chain && guest.ticket.is_none() && !taken.contains(id));
        let mut waiting: Vec<_> = free.map(|(&id, guest)| (guest.arrived, id)).collect();
        waiting.sort_unstable();
        waiting.into_iter().map(|(_, id)| id).collect()
    }

    fn seats(&self) -> usize {
        self.options.layout.seats().into()
    }

    fn needed(&self, chain: &str) -> usize {
        if self.started.contains(chain) { self.seats() } else { self.options.wait_for.max(self.seats()) }
    }

    /// Lets time pass, and returns the groups that have been founded since the last call.
    pub(super) fn tend(&mut self, now: Duration) -> Vec<Formed> {
        let gone: Vec<MemberId> =
            self.guests.iter().filter(|(_, guest)| now > guest.seen + SILENCE).map(|(&id, _)| id).collect();
        gone.into_iter().for_each(|id| self.dismiss(id));
        let guests = &mut self.guests;
        self.parties.retain_mut(|party| now < party.deadline && party.check_founder(guests));

        let chains: BTreeSet<String> = self.guests.values().map(|guest| guest.chain.clone()).collect();
        self.rounds.retain(|chain, _| chains.contains(chain));
        for chain in chains {
            let waiting = self.waiting(&chain);
            let has_measured = |id: &MemberId| self.unmeasured(*id, landmarks(&waiting)).next().is_none();
            let ready: Vec<MemberId> = waiting.iter().copied().filter(has_measured).collect();
            if ready.len() >= self.needed(&chain)
                && now >= *self.rounds.entry(chain.clone()).or_insert(now + self.options.gather)
            {
                self.rounds.remove(&chain);
                self.form_parties(&ready, landmarks(&waiting), now);
            }
        }
        std::mem::take(&mut self.formed)
    }

    fn form_parties(&mut self, ready: &[MemberId], landmarks: &[MemberId], now: Duration) {
        let trip = |from: &MemberId, to: &MemberId| self.guests[from].round_trips.get(to).copied();
        let columns = (0..ready.len()).filter(|&host| landmarks.contains(&ready[host]));
        let Ok(matrix) =
            Matrix::from_fn(ready.len(), columns, |a, b| trip(&ready[a], &ready[b]).map(|trip| trip.as_secs_f32()))
        else {
            return;
        };
        let mut options = Options::default();
        (options.min_size, options.max_size) = (self.seats(), self.options.max_size);
        options.max_distance = Some(self.options.terms_of_entry().max_round_trip.as_secs_f64());
        let Ok(found) = cluster::cluster(&matrix, &options) else { return };
        let party = |(number, hosts): (usize, &Vec<usize>)| {
            let mut members: Vec<MemberId> = hosts.iter().map(|&host| ready[host]).collect();
            members.sort_by_cached_key(|to| Reverse(hosts.iter().filter_map(|&from| trip(&ready[from], to)).count()));
            let round_trip =
                found.within_group(number).and_then(|mean| Duration::try_from_secs_f64(mean).ok()).unwrap_or_default();
            Party {
                candidates_left: members.len() - 1,
                members,
                is_founding: false,
                round_trip,
                deadline: now + PARTY_TIME,
            }
        };
        let parties: Vec<Party> = found.groups().iter().enumerate().map(party).collect();
        for party in parties {
            self.started.insert(self.guests[&party.members[0]].chain.clone());
            party.call_roll(&mut self.guests);
            self.parties.push(party);
        }
        // Those left over may have measured at a bad moment.
        for &host in found.ungrouped() {
            self.guests.entry(ready[host]).and_modify(|guest| guest.tried.clear());
        }
    }
}

impl Party {
    /// Has every mate measure the founder afresh, which shows that it can be dialled and that they are still there.
    fn call_roll(&self, guests: &mut BTreeMap<MemberId, Guest>) {
        for mate in &self.members[1..] {
            if let Some(guest) = guests.get_mut(mate) {
                guest.tried.remove(&self.members[0]);
            }
        }
    }

    /// False if no member can be reached by all the others.
    fn check_founder(&mut self, guests: &mut BTreeMap<MemberId, Guest>) -> bool {
        if self.is_founding {
            return true;
        }
        let reached: Vec<_> =
            self.members[1..].iter().map(|mate| guests[mate].tried.get(&self.members[0]).copied()).collect();
        if reached.contains(&Some(false)) {
            let Some(left) = self.candidates_left.checked_sub(1) else { return false };
            self.candidates_left = left;
            self.members.rotate_left(1);
            self.call_roll(guests);
        } else {
            self.is_founding = !reached.contains(&None);
        }
        true
    }
}

fn landmarks(waiting: &[MemberId]) -> &[MemberId] {
    &waiting[..waiting.len().min(LANDMARKS)]
}
