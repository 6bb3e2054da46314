//! The log's rules, one at a time, and the bytes of its entries.

mod level_three;
mod level_two;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use tfr::{
    BlockHash, BodyBuilder, Codec, Digest, Encoded, Extent, Height, Heights, Manifest, PlanRequest, Record, RecordKind,
    Scheme, Seat,
};

use crate::*;

fn key(member: u8) -> SecretKey {
    SecretKey::from_seed([member; 32])
}

fn vote_key(member: u8) -> SecretKey {
    SecretKey::from_seed([member + 100; 32])
}

fn profile_at(format_level: u16) -> Profile {
    Profile { format_level, ..Profile::default() }
}

/// A group of four seats, and the stored form of its log.
struct Bench {
    group: Group,
    stored: Vec<u8>,
    /// What the next motions are made with: the level that applicants know, and the time.
    known_level: u16,
    now: Timestamp,
}

impl Bench {
    fn of(members: u8) -> Self {
        Self::at(1, 1, members)
    }

    fn at(format_level: u16, known_level: u16, members: u8) -> Self {
        let genesis = Genesis {
            format_level,
            chain: "main".to_owned(),
            time: Timestamp(1000),
            policy: Policy { segment_blocks: 1, ..Policy::default() },
            layout: tfr::plan(&PlanRequest::new(Scheme::Bft, 4, None)).unwrap(),
            founder: key(0).id(),
            vote_key: vote_key(0).public(),
            profile: profile_at(known_level),
        };
        let (group, stored) = (Group::new(&genesis).unwrap(), postcard::to_stdvec(&genesis).unwrap());
        let mut bench = Self { group, stored, known_level, now: genesis.time };
        for member in 1..members {
            bench.log(bench.admission(member, bench.ticket(member, member), Some(IpAddr::from([10, 0, member, 1]))));
            bench.log(bench.say(member, Intent::Ready));
        }
        bench
    }

    fn judge(&self, motion: &Motion) -> Result<(), Objection> {
        self.group.preview(motion, self.now).map(drop)
    }

    fn certify(&self, motion: Motion, voters: impl Iterator<Item = u8>) -> Certified {
        let group = &self.group;
        let entry =
            Entry { height: group.height().next(), parent: group.head(), time: self.now, motions: vec![motion] };
        let sign =
            |member| group.vote(key(member).id(), 0, Step::Precommit, Some(entry.digest())).sign(&vote_key(member));
        let signatures = voters.map(sign).map(|signed| (signed.vote.voter, signed.signature)).collect();
        Certified { entry, certificate: Certificate::Commit { round: 0, signatures } }
    }

    fn log(&mut self, motion: Motion) {
        assert_eq!(self.judge(&motion), Ok(()));
        let certified = self.certify(motion, (0..20).filter(|&member| self.group.is_voter(key(member).id())));
        self.group.adopt(&certified, Trust::Inviter).unwrap();
        self.stored.extend(postcard::to_stdvec(&certified).unwrap());
    }

    fn said(&self, member: u8) -> u64 {
        self.group.member(key(member).id()).map_or(0, |member| member.said)
    }

    fn ticket(&self, secret: u8, bearer: u8) -> Pass {
        self.ticket_from(0, secret, bearer)
    }

    fn ticket_from(&self, inviter: u8, secret: u8, bearer: u8) -> Pass {
        let secret = key(secret + 200);
        let invitation =
            Invitation { group: self.group.id(), key: secret.public(), expires: Timestamp(self.now.0 + 8000) };
        Pass::Ticket {
            invitation: Box::new(Signed::new(invitation, &key(inviter))),
            bearer: secret.sign(&Bearer(key(bearer).id())),
        }
    }

    fn admission(&self, member: u8, pass: Pass, ip: Option<IpAddr>) -> Motion {
        let (group, said, vote_key) = (self.group.id(), self.said(member), vote_key(member).public());
        let application =
            Signed::new(Application { group, said, vote_key, profile: profile_at(self.known_level) }, &key(member));
        Motion::Admit(Box::new(Signed::new(Admission { application, pass, ip }, &key(0))))
    }

    fn say(&self, member: u8, intent: Intent) -> Motion {
        Motion::Say(Box::new(Signed::new(
            Statement { group: self.group.id(), said: self.said(member), intent },
            &key(member),
        )))
    }

    fn resolve(&self, resolution: Resolution, backers: &[u8]) -> Motion {
        let backers =
            backers.iter().map(|&member| Backing::new(&self.group, resolution.digest(), &key(member))).collect();
        Motion::Resolve { resolution: Box::new(resolution), backers }
    }

    fn evict(&self, member: u8, backers: &[u8]) -> Motion {
        let member = key(member).id();
        self.resolve(Resolution::Evict { member, admitted: self.group.member(member).unwrap().admitted }, backers)
    }

    fn manifest(&self, height: u8, parent: u8) -> Manifest {
        let mut body = BodyBuilder::new(Codec::NONE);
        body.push(Record::pack(&[height; 9], Codec::NONE)).unwrap();
        let (parent_hash, last_hash) = (BlockHash(Digest([parent; 32])), BlockHash(Digest([height; 32])));
        let extent =
            Extent { kind: RecordKind::Block, heights: Heights::single(Height(height.into())), parent_hash, last_hash };
        let shape = self.group.current_shape();
        Encoded::with_slice_size(body.finish(extent).unwrap(), shape.id(), shape.layout().code(), 8, 0)
            .manifest()
            .clone()
    }

    fn seal(&self, manifest: Manifest, signers: &[(u8, Diligence)]) -> Motion {
        let sign =
            |&(member, diligence)| Attestation::for_seal(&self.group, manifest.digest(), diligence, &key(member));
        Motion::Seal(Box::new(Seal { attestations: signers.iter().map(sign).collect(), manifest }))
    }

    /// Two prevotes of `member`'s that differ, under these keys.
    fn double_vote(&self, member: u8, keys: [SecretKey; 2]) -> Motion {
        let vote = |entry| self.group.vote(key(member).id(), 0, Step::Prevote, entry);
        Motion::Convict(Box::new(Evidence::DoubleVote(
            vote(None).sign(&keys[0]),
            vote(Some(Digest([1; 32]))).sign(&keys[1]),
        )))
    }

    fn elect(&self, candidate: MemberId, voters: &[u8]) -> Motion {
        let resolution = Resolution::Elect { term: self.group.term(), candidate }.digest();
        Motion::Elect {
            ballots: voters.iter().map(|&it| (candidate, Backing::new(&self.group, resolution, &key(it)))).collect(),
        }
    }

    fn recovery(&self, survivors: &[u8]) -> Certified {
        let group = &self.group;
        let keys: BTreeMap<_, _> =
            survivors.iter().map(|&member| (key(member).id(), vote_key(member).public())).collect();
        let resolution = Resolution::Recover { head: group.head(), survivors: keys.clone() }.digest();
        let backers = survivors.iter().map(|&member| Backing::new(group, resolution, &key(member))).collect();
        Certified { certificate: Certificate::Recovery(backers), ..self.certify(Motion::Recover(keys), 0..0) }
    }
}

const ENOUGH: [(u8, Diligence); 3] = [(0, Diligence::Confirmed), (1, Diligence::Checked), (2, Diligence::Held)];

#[test]
fn an_entry_needs_over_two_thirds_of_distinct_voters() {
    let bench = Bench::of(4);
    let adopt = |voters: &[u8]| {
        let certified = bench.certify(bench.say(3, Intent::Retire), voters.iter().copied());
        bench.group.clone().adopt(&certified, Trust::Inviter)
    };
    assert_eq!(adopt(&[0, 1, 3]), Ok(()));
    for too_few in [&[0, 1][..], &[0, 1, 1], &[0, 1, 9]] {
        assert_eq!(adopt(too_few), Err(Objection::TooFewSigners { has: 2, needs: 3 }));
    }
    let mut swapped = bench.certify(bench.say(3, Intent::Retire), 0..4);
    swapped.entry.motions = vec![bench.say(3, Intent::Leave)];
    assert_eq!(bench.group.clone().adopt(&swapped, Trust::Inviter), Err(Objection::Forged));
}

#[test]
fn a_ticket_admits_its_bearer_once() {
    let bench = Bench::of(4);
    assert_eq!(bench.judge(&bench.admission(5, bench.ticket(1, 5), None)), Err(Objection::TicketUsed));
    assert_eq!(bench.judge(&bench.admission(5, bench.ticket(6, 6), None)), Err(Objection::Forged));
    assert_eq!(bench.judge(&bench.admission(5, Pass::Return, None)), Err(Objection::NeedsTicket));
    let late = bench.group.preview(&bench.admission(5, bench.ticket(5, 5), None), Timestamp(9001));
    assert_eq!(late.map(drop), Err(Objection::TicketExpired));
}

#[test]
fn a_seal_needs_a_full_level_a_quorum_two_checks_and_a_link_to_its_neighbour() {
    let early = Bench::of(3);
    assert_eq!(early.judge(&early.seal(early.manifest(1, 0), &ENOUGH)), Err(Objection::NotArchiving));
    let mut bench = Bench::of(4);
    let judge = |signers: &[_]| bench.judge(&bench.seal(bench.manifest(1, 0), signers));
    assert_eq!(judge(&ENOUGH[..2]), Err(Objection::TooFewSigners { has: 2, needs: 3 }));
    let one_check = [ENOUGH[0], ENOUGH[0], (1, Diligence::Held), ENOUGH[2]];
    assert_eq!(judge(&one_check), Err(Objection::TooFewChecks { has: 1, needs: 2 }));
    bench.log(bench.seal(bench.manifest(1, 0), &ENOUGH));
    assert!(matches!(bench.judge(&bench.seal(bench.manifest(2, 7), &ENOUGH)), Err(Objection::Misfit(_))));
    assert!(matches!(bench.judge(&bench.seal(bench.manifest(1, 7), &ENOUGH)), Err(Objection::Misfit(_))));
    assert_eq!(bench.judge(&bench.seal(bench.manifest(2, 1), &ENOUGH)), Ok(()));
}

#[test]
fn an_eviction_takes_a_quorum_and_delays_each_return_longer_but_never_to_a_vacant_seat() {
    let mut bench = Bench::of(5);
    assert_eq!(bench.judge(&bench.evict(1, &[0, 0, 0, 0])), Err(Objection::TooFewSigners { has: 1, needs: 4 }));
    bench.log(bench.evict(4, &[0, 1, 2, 3]));
    let grace = bench.group.policy().grace;
    assert!(bench.group.has_access(key(4).id()) && !bench.group.is_voter(key(4).id()));
    assert_eq!(bench.judge(&bench.admission(4, Pass::Return, None)), Err(Objection::Limited(grace)));
    bench.log(bench.say(3, Intent::Leave));
    bench.log(bench.admission(4, Pass::Return, None));
    bench.log(bench.admission(5, bench.ticket(5, 5), None));
    bench.log(bench.evict(4, &[0, 1, 2]));
    bench.log(bench.admission(6, bench.ticket(6, 6), None));
    assert_eq!(bench.judge(&bench.admission(4, Pass::Return, None)), Err(Objection::Limited(2 * grace)));
}

#[test]
fn a_vacant_seat_is_refilled_from_the_deepest_level_that_copies_it() {
    let mut bench = Bench::of(9);
    bench.log(bench.say(0, Intent::Retire));
    let place = |member| bench.group.current_shape().position(key(member).id()).map(|it| (it.level, it.seat));
    assert_eq!([place(0), place(8), place(4)], [None, Some((0, Seat(0))), Some((1, Seat(0)))]);
}

#[test]
fn a_double_vote_bans_the_key_and_an_unshared_address_but_a_new_disk_is_no_crime() {
    let mut bench = Bench::of(5);
    let address = |member| Some(IpAddr::from([10, 0, member, 1]));
    bench.log(bench.admission(5, bench.ticket(5, 5), address(2)));
    bench.log(bench.say(1, Intent::Rekey(vote_key(50).public())));
    assert_eq!(bench.judge(&bench.double_vote(1, [vote_key(1), vote_key(50)])), Err(Objection::Unproven));
    assert_eq!(bench.judge(&bench.double_vote(1, [vote_key(3), vote_key(3)])), Err(Objection::Unproven));
    for cheat in [1, 2] {
        bench.log(bench.double_vote(cheat, [vote_key(cheat), vote_key(cheat)]));
    }
    assert_eq!(bench.judge(&bench.admission(1, bench.ticket(7, 1), None)), Err(Objection::Blacklisted));
    assert_eq!(bench.judge(&bench.admission(7, bench.ticket(7, 7), address(1))), Err(Objection::Blacklisted));
    assert_eq!(bench.judge(&bench.admission(7, bench.ticket(7, 7), address(2))), Ok(()));
}

#[test]
fn the_duty_node_comes_from_the_longest_tenures_and_winning_resets_tenure() {
    let mut bench = Bench::of(6);
    assert_eq!(bench.group.candidates(), [key(1).id(), key(2).id()]);
    assert_eq!(bench.judge(&bench.elect(key(3).id(), &[0, 1, 2, 3, 4])), Err(Objection::Stale));
    assert_eq!(
        bench.judge(&bench.elect(key(1).id(), &[0, 1, 2, 3])),
        Err(Objection::TooFewSigners { has: 4, needs: 5 })
    );
    for winner in [1, 0] {
        bench.log(bench.elect(key(winner).id(), &[0, 1, 2, 3, 4]));
        assert_eq!(bench.group.duty(), key(winner).id());
    }
    assert_eq!(bench.group.candidates(), [key(2).id(), key(3).id()]);
}

#[test]
fn a_recovery_keeps_the_archive_and_a_few_cannot_force_one_on_the_rest() {
    let mut bench = Bench::of(7);
    let signers: Vec<_> = (0..5).map(|member| (member, Diligence::Checked)).collect();
    bench.log(bench.seal(bench.manifest(1, 0), &signers));
    let adopt = |survivors: &[u8], me| bench.group.clone().adopt(&bench.recovery(survivors), Trust::Own(key(me).id()));
    assert_eq!(
        [adopt(&[5, 6], 0), adopt(&[5, 6], 5), adopt(&[4, 5, 6], 0)],
        [Err(Objection::WeakRecovery), Ok(()), Ok(())]
    );
    bench.group.adopt(&bench.recovery(&[5, 6]), Trust::Inviter).unwrap();
    let group = &bench.group;
    assert_eq!((group.epoch().number, group.voters().count(), group.catalog().iter().count()), (1, 2, 1));
    assert!(group.has_access(key(0).id()) && group.is_voter(group.duty()));
}

#[test]
fn a_reshape_whose_seating_no_longer_meets_the_demand_on_domains_can_be_replaced() {
    let mut bench = Bench::of(4);
    bench.log(bench.seal(bench.manifest(1, 0), &ENOUGH));
    let layout = tfr::plan(&PlanRequest::new(Scheme::Rs, 4, None)).unwrap();
    bench.log(bench.resolve(bench.group.reshaping(layout).unwrap(), &[0]));
    assert!(bench.group.is_busy_reshaping());
    let policy = Policy { lose_domains: 1, ..bench.group.policy().clone() };
    bench.log(bench.resolve(Resolution::SetPolicy { revision: 0, policy }, &[0]));
    assert!(!bench.group.is_busy_reshaping());
}

#[test]
fn a_retracted_segment_is_listed_as_such_until_it_is_sealed_again() {
    let mut bench = Bench::of(4);
    let retracted = |bench: &Bench| bench.group.catalog().retracted().map(|it| it.no.0).collect::<Vec<_>>();
    (1..4).for_each(|height| bench.log(bench.seal(bench.manifest(height, height - 1), &ENOUGH)));
    bench.log(bench.resolve(Resolution::Retract(SegmentNo(1)), &[0, 1, 2]));
    assert_eq!(retracted(&bench), [1, 2]);
    bench.log(bench.seal(bench.manifest(2, 1), &ENOUGH));
    assert_eq!(retracted(&bench), [2]);
}

/// Every entry names the digest of the one before, so a changed encoding would make stored logs unreadable.
#[test]
fn the_stored_form_of_a_log_never_changes() {
    let mut bench = Bench::of(4);
    bench.log(bench.seal(bench.manifest(1, 0), &ENOUGH));
    bench.log(bench.resolve(Resolution::Retract(SegmentNo(0)), &[0, 1, 2]));
    bench.log(bench.elect(key(1).id(), &[0, 1, 2]));
    let policy = Policy { open: Some(OpenPolicy::default()), grace: Duration::from_secs(600), ..Policy::default() };
    bench.log(bench.resolve(Resolution::SetPolicy { revision: 0, policy }, &[0]));
    let layout = tfr::plan(&PlanRequest::new(Scheme::Rs, 4, None)).unwrap();
    bench.log(bench.resolve(bench.group.reshaping(layout).unwrap(), &[0]));
    bench.log(bench.say(2, Intent::Declare(Profile { domain: Some("home".into()), ..profile_at(1) })));
    bench.log(bench.evict(3, &[0, 1, 2]));
    bench.log(bench.double_vote(2, [vote_key(2), vote_key(2)]));
    bench.stored.extend(postcard::to_stdvec(&bench.recovery(&[0])).unwrap());
    bench.stored.extend(
        postcard::to_stdvec(&Receipt::new(&bench.group, |_| bench.group.current_shape().layout().code().data()))
            .unwrap(),
    );
    assert_eq!(
        Digest::tagged("golden", &bench.stored).to_string(),
        "fe41a1a88c01b5e66b73f117aec7766327f9d37e4a3feda6a7074911486db982"
    );
}
