//! The bootstrap node's decisions, with scripted guests on virtual time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use grouping::{GroupId, Invitation, MemberId, Policy, SecretKey, Signed, Timestamp};
use tfr::{Digest, PlanRequest, Scheme};

use super::BootstrapOptions;
use super::matchmaker::Matchmaker;
use super::messages::{Order, Progress, Question, Report};
use crate::wire::Ticket;

struct Guest {
    key: SecretKey,
    number: u8,
    town: u8,
    chain: &'static str,
    is_behind_nat: bool,
    /// It vanishes when told to found a group.
    is_fickle: bool,
    progress: Progress,
    founder: Option<MemberId>,
    measured: usize,
    has_gone: bool,
}

struct Scene {
    matchmaker: Matchmaker,
    guests: Vec<Guest>,
    now: Duration,
    tickets_made: u64,
    announced: usize,
}

impl Scene {
    fn new(wait_for: usize) -> Self {
        let mut options =
            BootstrapOptions::new(tfr::plan(&PlanRequest::new(Scheme::Tfr, 4, None)).unwrap(), Policy::default());
        (options.wait_for, options.gather) = (wait_for, Duration::from_secs(5));
        Self {
            matchmaker: Matchmaker::new(options),
            guests: Vec::new(),
            now: Duration::ZERO,
            tickets_made: 0,
            announced: 0,
        }
    }

    fn arrive(&mut self, town: u8) -> &mut Guest {
        let number = self.guests.len() as u8;
        let (is_behind_nat, is_fickle, founder, measured, has_gone) = Default::default();
        let (key, chain, progress) = (SecretKey::from_seed([number; 32]), "main", Progress::Waiting);
        self.guests.push_mut(Guest {
            key,
            number,
            town,
            chain,
            is_behind_nat,
            is_fickle,
            progress,
            founder,
            measured,
            has_gone,
        })
    }

    /// Every report is sent twice, as after a lost answer.
    fn run(&mut self, seconds: u32) {
        for _ in 0..seconds {
            self.now += Duration::from_secs(1);
            let places: BTreeMap<_, _> =
                self.guests.iter().map(|guest| (guest.key.id(), (guest.town, guest.is_behind_nat))).collect();
            for guest in self.guests.iter_mut().filter(|guest| !guest.has_gone) {
                let report =
                    Report { chain: guest.chain.into(), addresses: Vec::new(), progress: guest.progress.clone() };
                let mut hear = || {
                    self.matchmaker
                        .hear(guest.key.id(), [10, 0, guest.number, 1].into(), report.clone(), self.now)
                        .unwrap()
                };
                let order = [hear(), hear()][1].clone();
                guest.progress = match order {
                    Order::Wait { .. } => Progress::Waiting,
                    Order::Measure(contacts) => {
                        guest.measured += contacts.len();
                        let trip = |(town, is_behind_nat): (u8, bool)| {
                            (!is_behind_nat)
                                .then_some(Duration::from_millis(5 + 200 * u64::from(town.abs_diff(guest.town))))
                        };
                        Progress::Measured(contacts.iter().map(|to| (to.id, trip(places[&to.id]))).collect())
                    }
                    Order::Found(_) => {
                        (guest.has_gone, guest.founder) = (guest.is_fickle, (!guest.is_fickle).then(|| guest.key.id()));
                        Progress::Placed(Vec::new())
                    }
                    Order::Invite(count) => {
                        Progress::Placed((0..count).map(|_| ticket(&guest.key, &mut self.tickets_made)).collect())
                    }
                    Order::Join(ticket) => {
                        guest.founder = Some(ticket.inviter());
                        Progress::Placed(Vec::new())
                    }
                    Order::Done => {
                        guest.has_gone = true;
                        Progress::Waiting
                    }
                };
            }
            self.announced += self.matchmaker.tend(self.now).len();
        }
    }

    /// The guests' numbers, group by group.
    fn groups(&self) -> BTreeSet<Vec<u8>> {
        let of = |founder| {
            self.guests.iter().filter(|guest| guest.founder == Some(founder)).map(|guest| guest.number).collect()
        };
        self.guests.iter().filter_map(|guest| guest.founder).map(of).collect()
    }
}

fn ticket(inviter: &SecretKey, made: &mut u64) -> Ticket {
    *made += 1;
    let invitation = Invitation { group: GroupId(Digest([0; 32])), key: inviter.public(), expires: Timestamp(*made) };
    Ticket { invitation: Signed::new(invitation, inviter), secret: [0; 32], addresses: Vec::new() }
}

#[test]
fn towns_become_groups_and_those_left_over_form_one_later() {
    let mut scene = Scene::new(11);
    for town in [0, 1, 0, 1, 0, 1, 0, 1, 2, 2] {
        scene.arrive(town);
    }
    scene.arrive(0).chain = "signet";
    scene.run(30);
    assert!(scene.groups().is_empty());
    scene.arrive(1);
    scene.run(30);
    assert_eq!(scene.groups(), [vec![0, 2, 4, 6], vec![1, 3, 5, 7, 11]].into());
    assert_eq!((scene.matchmaker.guests(), scene.matchmaker.is_settled(), scene.tickets_made), (3, true, 7));
    scene.arrive(2);
    scene.arrive(2);
    scene.run(30);
    assert!(scene.groups().contains(&vec![8, 9, 12, 13]));
    assert_eq!((scene.matchmaker.guests(), scene.announced), (1, 3));
}

#[test]
fn a_founder_is_one_that_all_can_dial_and_one_that_vanishes_is_replaced() {
    let mut scene = Scene::new(5);
    for number in 0..5 {
        let guest = scene.arrive(0);
        (guest.is_behind_nat, guest.is_fickle) = (number < 3, number >= 3);
    }
    while !scene.guests.iter().any(|guest| guest.has_gone) {
        assert!(scene.now < Duration::from_secs(30));
        scene.run(1);
    }
    scene.guests.iter_mut().for_each(|guest| guest.is_fickle = false);
    scene.run(130);
    let founder = scene.guests.iter().find(|guest| guest.founder == Some(guest.key.id())).unwrap();
    assert!(!founder.is_behind_nat);
    assert_eq!(scene.groups(), [vec![0, 1, 2, founder.number]].into());
}

#[test]
fn a_bad_measurement_does_not_keep_a_guest_out_for_ever() {
    let mut scene = Scene::new(0);
    for town in [0, 0, 0, 3] {
        scene.arrive(town);
    }
    scene.run(30);
    assert!(scene.groups().is_empty());
    scene.guests[3].town = 0;
    scene.run(30);
    assert_eq!(scene.groups(), [vec![0, 1, 2, 3]].into());
}

#[test]
fn many_guests_measure_only_landmarks() {
    let mut scene = Scene::new(150);
    for number in 0..150 {
        scene.arrive(number % 5);
    }
    scene.run(40);
    assert!(scene.guests.iter().all(|guest| guest.founder.is_some() && guest.measured <= 49));
    assert!(
        scene
            .groups()
            .iter()
            .all(|group| (4..=8).contains(&group.len()) && group.iter().all(|guest| guest % 5 == group[0] % 5))
    );
}

#[test]
fn one_guest_waits_for_each_subnet() {
    let mut matchmaker = Scene::new(0).matchmaker;
    let mut is_taken = |seed, ip: &str| {
        let report = Report { chain: "main".into(), addresses: Vec::new(), progress: Progress::Waiting };
        matchmaker.hear(SecretKey::from_seed([seed; 32]).id(), ip.parse().unwrap(), report, Duration::ZERO).is_ok()
    };
    let tries =
        [(1, "10.0.0.1"), (2, "10.0.0.2"), (3, "10.0.1.1"), (4, "fd00::1"), (5, "fd00:0:0:9::1"), (1, "10.0.0.1")];
    assert_eq!(tries.map(|(seed, ip)| is_taken(seed, ip)), [true, false, true, true, false, true]);
}

#[test]
fn the_messages_are_pinned_and_long_lists_are_refused() {
    let report = Report { chain: "main".into(), addresses: vec!["a".into()], progress: Progress::Failed };
    assert_eq!(hex::encode(crate::wire::encode(&Question::Wait(report))), "0103046d61696e01016103");
    let contact = super::messages::Contact { id: SecretKey::from_seed([1; 32]).id(), addresses: Vec::new() };
    let is_read = |count| {
        crate::wire::decode::<Question>(&crate::wire::encode(&Question::Measure(vec![contact.clone(); count])))
            .is_some()
    };
    assert!(is_read(8) && !is_read(9));
}
