//! The rules that format level 2 adds, each beside what level 1 goes on doing.

use super::*;
use crate::files::{Deed, FilePlan, FileStatement, UploadId};

fn id(member: u8) -> MemberId {
    key(member).id()
}

fn address(subnet: u8) -> Option<IpAddr> {
    Some(IpAddr::from([10, 0, subnet, 7]))
}

impl Bench {
    fn seat_of(&self, member: u8) -> Option<(u16, u16)> {
        self.group.current_shape().position(id(member)).map(|position| (position.level, position.seat.0))
    }

    fn admit(&mut self, member: u8, inviter: u8) {
        self.log(self.admission(member, self.ticket_from(inviter, member, member), address(member)));
        self.log(self.say(member, Intent::Ready));
    }

    fn set_policy(&mut self, change: impl FnOnce(&mut Policy)) {
        let mut policy = self.group.policy().clone();
        change(&mut policy);
        self.log(self.resolve(Resolution::SetPolicy { revision: self.group.policy_revision(), policy }, &[0]));
    }

    fn declare(&self, member: u8, profile: Profile) -> Motion {
        self.say(member, Intent::Declare(profile))
    }
}

/// What `case` gives in a group of `members` at level 1, and at level 2.
fn at_each_level<T>(members: u8, case: impl Fn(&mut Bench) -> T) -> [T; 2] {
    [1, 2].map(|level| case(&mut Bench::at(level, level, members)))
}

#[test]
fn an_attestation_lapses_with_its_term_and_cannot_undo_a_retraction() {
    let late = at_each_level(4, |bench| {
        let seal = bench.seal(bench.manifest(1, 0), &ENOUGH);
        bench.log(bench.elect(id(1), &[0, 1, 2]));
        bench.judge(&seal)
    });
    let replayed = at_each_level(4, |bench| {
        let seal = bench.seal(bench.manifest(1, 0), &ENOUGH);
        bench.log(seal.clone());
        bench.log(bench.resolve(Resolution::Retract(SegmentNo(0)), &[0, 1, 2]));
        assert_eq!(bench.judge(&bench.seal(bench.manifest(1, 0), &ENOUGH)), Ok(()));
        bench.judge(&seal)
    });
    assert_eq!([late, replayed], [const { [Ok(()), Err(Objection::Forged)] }; 2]);
}

#[test]
fn a_spare_fills_any_vacancy_and_can_cover_another_seat() {
    let after_eviction = at_each_level(5, |bench| {
        bench.log(bench.evict(2, &[0, 1, 3, 4]));
        bench.seat_of(4)
    });
    assert_eq!(after_eviction, [Some((1, 0)), Some((0, 2))]);
    let covering = at_each_level(5, |bench| bench.judge(&bench.say(4, Intent::Cover(id(2)))));
    assert_eq!(covering, [Err(Objection::NeedsLevel(2)), Ok(())]);

    let mut bench = Bench::at(2, 2, 5);
    for (member, covered) in [(1, 2), (4, 0), (4, 9)] {
        assert_eq!(bench.judge(&bench.say(member, Intent::Cover(id(covered)))), Err(Objection::Stale));
    }
    bench.log(bench.say(4, Intent::Cover(id(2))));
    assert_eq!((bench.seat_of(4), bench.group.seated_at()), (Some((1, 2)), bench.group.height()));
}

#[test]
fn an_expelled_member_keeps_its_access_for_a_grace_period_and_never_returns() {
    let expel = Resolution::Expel(id(3));
    assert_eq!(
        at_each_level(4, |it| it.judge(&it.resolve(expel.clone(), &[0]))),
        [Err(Objection::NeedsLevel(2)), Ok(())]
    );
    let mut bench = Bench::at(2, 2, 4);
    assert_eq!(
        bench.judge(&bench.resolve(expel.clone(), &[1, 2, 3])),
        Err(Objection::TooFewSigners { has: 0, needs: 1 })
    );
    bench.log(bench.seal(bench.manifest(1, 0), &ENOUGH));
    bench.log(bench.resolve(expel, &[0]));
    let reads_until = bench.now.plus(bench.group.policy().grace);
    assert_eq!(bench.group.expulsion(id(3)), Some(Expulsion { first_unread: SegmentNo(1), reads_until }));
    assert!(bench.group.has_access(id(3)) && !bench.group.is_voter(id(3)) && bench.seat_of(3).is_none());

    let cut_off = |bench: &Bench, backers| bench.resolve(Resolution::CutOff(id(3)), backers);
    assert_eq!(bench.judge(&cut_off(&bench, &[0, 1, 2])), Err(Objection::Stale));
    bench.now = reads_until;
    assert_eq!(bench.judge(&bench.admission(3, Pass::Return, None)), Err(Objection::Expelled));
    assert_eq!(bench.judge(&cut_off(&bench, &[0])), Err(Objection::TooFewSigners { has: 1, needs: 3 }));
    bench.log(cut_off(&bench, &[0, 1, 2]));
    assert!(!bench.group.has_access(id(3)));
    assert_eq!(bench.judge(&bench.admission(3, bench.ticket(9, 3), None)), Err(Objection::Expelled));
}

#[test]
fn a_member_that_a_recovery_left_out_needs_a_ticket() {
    let returns = at_each_level(4, |bench| {
        bench.set_policy(|policy| policy.open = Some(OpenPolicy::default()));
        bench.group.adopt(&bench.recovery(&[0, 1]), Trust::Inviter).unwrap();
        assert_eq!(bench.judge(&bench.admission(3, bench.ticket(9, 3), address(3))), Ok(()));
        [Pass::Return, Pass::Open].map(|pass| bench.judge(&bench.admission(3, pass, address(3))))
    });
    assert_eq!(returns, [[Ok(()), Ok(())], [Err(Objection::LeftOut), Err(Objection::LeftOut)]]);
}

#[test]
fn in_an_open_group_tickets_and_returns_obey_the_limits_on_strangers() {
    let open = |bench: &mut Bench| bench.set_policy(|policy| policy.open = Some(OpenPolicy::default()));
    let from_a_taken_subnet = at_each_level(4, |bench| {
        open(bench);
        bench.judge(&bench.admission(5, bench.ticket_from(1, 5, 5), address(1)))
    });
    assert_eq!(from_a_taken_subnet, [Ok(()), Err(Objection::SubnetTaken)]);

    let mut bench = Bench::at(2, 2, 2);
    open(&mut bench);
    for member in [2, 3] {
        bench.log(bench.admission(member, bench.ticket(member, member), address(member)));
        bench.log(bench.say(member, Intent::Ready));
    }
    bench.log(bench.evict(3, &[0, 1, 2]));
    // It is known by the address that it had.
    bench.log(bench.admission(3, Pass::Return, None));
    assert_eq!(bench.group.member(id(3)).unwrap().ip, address(3));
    let wait = OpenPolicy::default().admit_every;
    assert_eq!(bench.judge(&bench.admission(5, bench.ticket(5, 5), address(5))), Err(Objection::TooSoon(wait)));
    bench.now = bench.now.plus(wait);
    bench.log(bench.elect(id(1), &[0, 1, 2]));
    assert_eq!(bench.judge(&bench.admission(5, bench.ticket(5, 5), address(5))), Err(Objection::NeedsDuty));
}

#[test]
fn tickets_can_be_reserved_to_the_founder_or_to_a_quorum() {
    let reserve = Resolution::SetInvites { revision: 0, invites: Invites::Authority };
    assert_eq!(Bench::of(4).judge(&Bench::of(4).resolve(reserve.clone(), &[0])), Err(Objection::NeedsLevel(2)));
    let mut bench = Bench::at(2, 2, 4);
    bench.log(bench.resolve(reserve.clone(), &[0]));
    assert_eq!(bench.judge(&bench.resolve(reserve, &[0])), Err(Objection::Stale));
    let admits = |bench: &Bench, inviter| bench.judge(&bench.admission(5, bench.ticket_from(inviter, 5, 5), None));
    assert_eq!([admits(&bench, 0), admits(&bench, 1)], [Ok(()), Err(Objection::UnapprovedTicket)]);

    bench.set_policy(|policy| policy.authority = Authority::Quorum);
    assert_eq!(admits(&bench, 0), Err(Objection::UnapprovedTicket));
    let approval = Resolution::Invite { inviter: id(1), key: key(205).public(), expires: Timestamp(9000) };
    assert_eq!(
        bench.judge(&bench.resolve(approval.clone(), &[0, 1])),
        Err(Objection::TooFewSigners { has: 2, needs: 3 })
    );
    bench.log(bench.resolve(approval, &[0, 1, 2]));
    assert_eq!(admits(&bench, 1), Ok(()));
    // The same secret, in a ticket with another date.
    bench.now = Timestamp(1001);
    assert_eq!(admits(&bench, 1), Err(Objection::UnapprovedTicket));
}

#[test]
fn a_line_of_invitations_is_reported_once_it_holds_a_third_of_the_votes_or_too_many_seats() {
    let lines = |bench: &Bench| {
        Line::powerful_in(&bench.group).iter().map(|it| (it.inviter, it.votes, it.seats)).collect::<Vec<_>>()
    };
    let mut bench = Bench::at(2, 2, 6);
    bench.admit(6, 1);
    assert_eq!(lines(&bench), []);
    bench.admit(7, 6);
    assert_eq!(lines(&bench), [(id(1), 3, 1)]);
    // Leaving, and coming back on a guest's ticket, hides nothing.
    bench.log(bench.say(1, Intent::Leave));
    bench.log(bench.admission(1, bench.ticket_from(7, 20, 1), None));
    bench.log(bench.say(1, Intent::Ready));
    assert_eq!(lines(&bench).iter().map(|line| line.1).collect::<Vec<_>>(), [3]);

    let mut bench = Bench::at(2, 2, 2);
    let survives_one_loss = tfr::plan(&PlanRequest::new(Scheme::Rs, 4, None)).unwrap();
    bench.log(bench.resolve(bench.group.reshaping(survives_one_loss).unwrap(), &[0]));
    bench.admit(2, 1);
    (3..7).for_each(|member| bench.admit(member, 0));
    assert_eq!(lines(&bench), [(id(1), 2, 2)]);
}

#[test]
fn statements_are_rationed_but_leaving_is_not_and_a_profile_restarts_no_wait() {
    let refused_at = at_each_level(4, |bench| {
        let seated_at = bench.group.seated_at();
        let refused_at = (0..40).find(|turn| {
            let motion = bench.declare(1, Profile { has_room: turn % 2 == 1, ..profile_at(bench.known_level) });
            bench.judge(&motion).map(|()| bench.log(motion)).is_err()
        });
        assert_eq!((bench.group.seated_at(), bench.group.placed_at()), (seated_at, bench.group.height()));
        assert_eq!(bench.judge(&bench.say(1, Intent::Retire)), Ok(()));
        bench.now = bench.now.plus(Duration::from_secs(3600));
        assert_eq!(bench.judge(&bench.declare(1, Profile { capacity: 1, ..Profile::default() })), Ok(()));
        refused_at
    });
    assert_eq!(refused_at, [None, Some(32)]);
}

#[test]
fn deeds_on_files_are_rationed() {
    let mut group = Bench::at(2, 2, 4).group;
    let plan = FilePlan { len: 1, code: tfr::Code::reed_solomon(2, 1).unwrap(), per_domain: 3, excluded: [].into() };
    let refused_at = (0..9000).find(|&done| {
        let deed = match done % 2 {
            0 => Deed::Begin { nonce: [0; 32], plan: plan.clone() },
            _ => Deed::Abandon(UploadId::new(id(1), [0; 32])),
        };
        // A certified entry's signatures are not checked again.
        let signed = Signed {
            body: FileStatement { group: group.id(), done, deed },
            signer: id(1),
            signature: postcard::from_bytes(&[0; 64]).unwrap(),
        };
        let motions = vec![Motion::File(Box::new(signed))];
        let entry = Entry { height: group.height().next(), parent: group.head(), time: group.time(), motions };
        group.apply(&entry).is_err()
    });
    assert_eq!(refused_at, Some(8192));
}

#[test]
fn a_raise_waits_for_every_member_and_for_absentees_unless_the_authority_goes_ahead() {
    let mut bench = Bench::of(6);
    let (unasked, ordered) = (Motion::RaiseFormat(2), |bench: &Bench| bench.resolve(Resolution::Raise(2), &[0]));
    [0, 1, 3, 4, 5].into_iter().for_each(|member| bench.log(bench.declare(member, profile_at(2))));
    for motion in [&unasked, &ordered(&bench)] {
        assert_eq!(bench.judge(motion), Err(Objection::NotUpgraded { member: id(2), level: 2 }));
    }
    bench.log(bench.evict(2, &[0, 1, 3, 4, 5]));
    assert_eq!(Holdups::of(&bench.group, 2), Holdups { present: vec![], absent: vec![id(2)], is_held: false });
    assert_eq!(bench.judge(&unasked), Err(Objection::Stale));
    bench.log(ordered(&bench));
    assert_eq!((bench.group.format_level(), bench.seat_of(5)), (2, Some((0, 2))));
    assert_eq!(bench.judge(&bench.admission(2, Pass::Return, None)), Err(Objection::FormatLevel(2)));
    assert_eq!(bench.judge(&Motion::RaiseFormat(FORMAT_LEVEL + 1)), Err(Objection::FormatLevel(FORMAT_LEVEL + 1)));
}

#[test]
fn a_group_that_was_founded_below_its_founders_level_stays_there_until_the_authority_says() {
    let bench = Bench::at(1, 2, 4);
    assert_eq!(bench.judge(&Motion::RaiseFormat(2)), Err(Objection::Stale));
    assert_eq!(bench.judge(&bench.resolve(Resolution::Raise(2), &[0])), Ok(()));
    let mut bench = Bench::of(4);
    (0..4).for_each(|member| bench.log(bench.declare(member, profile_at(2))));
    assert_eq!(bench.judge(&Motion::RaiseFormat(2)), Ok(()));
}

#[test]
fn the_stored_form_of_what_level_two_adds_never_changes() {
    let mut bench = Bench::at(1, 2, 5);
    bench.log(bench.resolve(Resolution::Raise(2), &[0]));
    bench.log(bench.seal(bench.manifest(1, 0), &[ENOUGH[0], ENOUGH[1], ENOUGH[2], (3, Diligence::Held)]));
    bench.log(bench.say(4, Intent::Cover(id(2))));
    bench.log(bench.resolve(Resolution::SetInvites { revision: 0, invites: Invites::Authority }, &[0]));
    let approval = Resolution::Invite { inviter: id(1), key: key(205).public(), expires: Timestamp(9000) };
    bench.log(bench.resolve(approval, &[0]));
    bench.log(bench.resolve(Resolution::Expel(id(3)), &[0]));
    bench.now = bench.now.plus(bench.group.policy().grace);
    bench.log(bench.resolve(Resolution::CutOff(id(3)), &[0, 1, 2]));
    bench.stored.extend(postcard::to_stdvec(&Resolution::EndGrace { member: id(1), admitted: LogHeight(1) }).unwrap());
    assert_eq!(
        Digest::tagged("golden", &bench.stored).to_string(),
        "8db20c924d98df35b2df79e20cfba4e08f6b51a192d902e292e777d04be973dc"
    );
}

#[test]
fn a_seal_that_moves_a_retracted_segment_is_not_proposed_a_second_time() {
    let mut bench = Bench::at(2, 2, 4);
    bench.log(bench.seal(bench.manifest(1, 0), &ENOUGH));
    bench.log(bench.resolve(Resolution::Retract(SegmentNo(0)), &[0, 1, 2]));
    let layout = tfr::plan(&PlanRequest::new(Scheme::Rs, 4, None)).unwrap();
    bench.log(bench.resolve(bench.group.reshaping(layout).unwrap(), &[0]));
    let (seal, now) = (bench.seal(bench.manifest(1, 0), &ENOUGH), Now::default());
    let mut replica = Replica::new(bench.group.clone().into(), id(0), vote_key(0), Vec::new(), now);
    replica.handle_motion(seal.clone(), now).unwrap();
    replica.handle_entries(vec![bench.certify(seal, 0..4)], now).unwrap();
    assert_eq!(replica.outlook().catalog().retracted().count(), 1);
}
