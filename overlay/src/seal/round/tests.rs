//! Rounds among four voters that hold a fragment each, with default timings. The first is the supplier.

use grouping::{Diligence, GroupId, SecretKey};
use tfr::{Digest, FragmentNo};

use super::*;

const TIMING: Timing = Timing { heartbeat: Duration::from_secs(120) };

fn key(voter: usize) -> SecretKey {
    SecretKey::from_seed([voter as u8; 32])
}

fn fragment(voter: usize) -> FragmentSet {
    FragmentSet::from_iter([FragmentNo(voter as u16)])
}

struct Scene {
    round: Round,
    now: Duration,
    awaited: BTreeMap<MemberId, Serial>,
}

impl Scene {
    /// The offers are out.
    fn new() -> Self {
        let mut round = Round::new(Code::reed_solomon(2, 2).unwrap(), key(0).id(), TIMING);
        round.set_present(&[0, 1, 2, 3].map(|voter| (key(voter).id(), fragment(voter), false)), Duration::ZERO);
        let mut scene = Self { round, now: Duration::ZERO, awaited: BTreeMap::new() };
        assert_eq!(scene.after(0), []);
        scene
    }

    /// Voters 1 and 2 are at their first copies.
    fn copying() -> Self {
        let mut scene = Self::new();
        scene.done(0, true, Some(Diligence::Confirmed));
        (1..4).for_each(|voter| scene.done(voter, false, None));
        assert_eq!(scene.after(0), [(1, Task::Copy(fragment(1))), (2, Task::Copy(fragment(2)))]);
        scene
    }

    /// The copies took 100 s, and voter 3 is at its check.
    fn checking() -> Self {
        let mut scene = Self::copying();
        scene.now += Duration::from_secs(100);
        [1, 2].into_iter().for_each(|voter| scene.done(voter, true, None));
        assert_eq!(scene.after(0), [(3, Task::Check { serve: false }), (1, Task::Hold), (2, Task::Hold)]);
        [1, 2].into_iter().for_each(|voter| scene.done(voter, true, Some(Diligence::Held)));
        scene
    }

    /// Lets time pass, sends what is due, and returns the orders among that.
    fn after(&mut self, seconds: u64) -> Vec<(usize, Task)> {
        self.now += Duration::from_secs(seconds);
        let (orders, _) = self.round.plan(|_| true, 2, self.now);
        let number = |id| (0..4).position(|voter| key(voter).id() == id).unwrap();
        let tasks = orders.iter().map(|(id, order)| (number(*id), order.task)).collect();
        self.awaited.extend(self.round.requests(orders, self.now).into_iter().map(|(id, serial, _)| (id, serial)));
        tasks
    }

    fn answer(&mut self, voter: usize, answer: Result<DraftReport, PeerError>) {
        if let Some(serial) = self.awaited.remove(&key(voter).id()) {
            self.round.take(key(voter).id(), serial, answer, self.now);
        }
    }

    fn report(&mut self, voter: usize, state: TaskState, holds: bool, signed: Option<Diligence>) {
        let sign = |diligence| Attestation::new(GroupId(Digest::default()), Digest::default(), diligence, &key(voter));
        let held = if holds { fragment(voter) } else { FragmentSet::new() };
        let (attestation, inflows) = (signed.map(sign), Vec::new());
        let report =
            DraftReport { state, held, serves_all: false, in_node: false, attestation, inflows, chain_bytes: None };
        self.answer(voter, Ok(report));
    }

    fn done(&mut self, voter: usize, holds: bool, signed: Option<Diligence>) {
        self.report(voter, TaskState::Done, holds, signed);
    }

    /// Those `working` say for so long that they move, and all who have signed confirm that. Returns the first orders.
    fn keep_moving(&mut self, working: &[(usize, Task)], seconds: u64) -> Vec<(usize, Task)> {
        for _ in 0..seconds / 10 {
            for &(voter, task) in working {
                self.report(voter, TaskState::Working { task, progress: self.now.as_secs() + 1 }, false, None);
            }
            for voter in (0..4).filter(|voter| working.iter().all(|(busy, _)| busy != voter)) {
                let last = self.round.signer(key(voter).id()).unwrap().report.clone();
                last.into_iter().for_each(|(report, _)| self.answer(voter, Ok(report)));
            }
            let orders = self.after(10);
            if !orders.is_empty() {
                return orders;
            }
        }
        Vec::new()
    }
}

#[test]
fn copies_that_all_move_are_waited_for_until_the_longest_time_for_any_work() {
    let (mut scene, copies) = (Scene::copying(), [1, 2].map(|voter| (voter, Task::Copy(fragment(voter)))));
    assert_eq!(scene.keep_moving(&copies, TIMING.longest_work().as_secs()), []);
    assert_eq!(scene.keep_moving(&copies, 10), [(3, Task::Copy(fragment(3)))]);
}

#[test]
fn copies_that_stand_still_go_to_another_voter() {
    let mut scene = Scene::copying();
    assert_eq!(scene.after(TIMING.transfer().as_secs()), []);
    assert_eq!(scene.after(1), [(3, Task::Copy(fragment(3)))]);
    assert_eq!(scene.round.punctuality().get(&key(1).id()), Some(&true));
}

#[test]
fn a_copy_that_trickles_gets_as_long_again_as_the_others_took() {
    let (mut scene, trickle) = (Scene::copying(), [(1, Task::Copy(fragment(1)))]);
    scene.now += Duration::from_secs(100);
    scene.done(2, true, None);
    assert_eq!(scene.keep_moving(&trickle, 100 + TIMING.reply().as_secs()), []);
    assert_eq!(scene.keep_moving(&trickle, 10), [(3, Task::Copy(fragment(3)))]);
}

#[test]
fn a_lone_checker_that_only_says_it_moves_is_joined_by_another() {
    let (mut scene, check) = (Scene::checking(), Task::Check { serve: false });
    assert_eq!(scene.keep_moving(&[(3, check)], TIMING.work().as_secs() + 790), []);
    assert_eq!(scene.keep_moving(&[(3, check)], 10), [(1, check)]);
}

#[test]
fn one_lost_answer_changes_nothing_and_a_second_has_others_asked() {
    let mut scene = Scene::copying();
    scene.answer(1, Err(TransportError::TimedOut.into()));
    assert_eq!(scene.after(10), []);
    scene.answer(1, Err(TransportError::TimedOut.into()));
    assert_eq!(scene.after(10), [(3, Task::Copy(fragment(3)))]);
}

#[test]
fn a_signature_is_not_used_once_its_signer_may_have_dropped_the_draft() {
    let Scene { round, now, .. } = Scene::checking();
    assert_eq!([now, now + TIMING.work()].map(|now| round.attestations(now).count()), [3, 0]);
}

#[test]
fn an_older_member_is_asked_to_attest_however_often_that_times_out() {
    let mut scene = Scene::new();
    for error in [Refusal::Malformed.into()].into_iter().chain(vec![PeerError::from(TransportError::TimedOut); 5]) {
        scene.answer(1, Err(error));
        scene.now += TIMING.work();
        let [(id, serial, ask)] = &scene.round.requests(Vec::new(), scene.now)[..] else { panic!("one is due") };
        assert_eq!((*id, ask), (key(1).id(), &Ask::Attest { check: false }));
        scene.awaited.insert(*id, *serial);
    }
}
