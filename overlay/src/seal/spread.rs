//! Who fetches what of a draft, and from whom, as pure functions. The supplier's uplink carries each byte once.
//!
//! First, voters copy from the supplier enough fragments to decode, no two the same. Then second copies, and the
//! checkers' data, come from those voters. A fragment that nobody has copied comes from a checker's memory.

use grouping::{Diligence, MemberId};
use tfr::{Code, FragmentSet};

use crate::wire::{Order, Task};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Activity {
    Idle,
    Busy(Task),
    /// It is not counted on for now.
    Late,
}

/// What the duty node knows of one voter.
#[derive(Clone, Copy, Debug)]
pub(super) struct Voter {
    pub(super) id: MemberId,
    pub(super) activity: Activity,
    /// What others can fetch from it. The supplier counts as having nothing, since it is to be spared.
    pub(super) serves: FragmentSet,
    /// What it has yet to store.
    pub(super) lacks: FragmentSet,
    pub(super) signed: Option<Diligence>,
    pub(super) in_node: bool,
    /// An older member fetches from the supplier alone.
    pub(super) is_old: bool,
    /// It has been late with a recent draft.
    pub(super) was_late: bool,
    pub(super) checks_asked: u8,
}

/// A second order makes up for one that was lost. A voter that still has not checked cannot.
const MAX_CHECKS_ASKED: u8 = 2;

pub(super) struct Spread<'a> {
    pub(super) code: &'a Code,
    pub(super) voters: &'a [Voter],
    /// How many voters are to have checked in the end, or to be at it.
    pub(super) checks: usize,
}

fn union(sets: impl Iterator<Item = FragmentSet>) -> FragmentSet {
    sets.fold(FragmentSet::new(), FragmentSet::union)
}

impl Voter {
    fn is_busy_with(&self, is_meant: impl Fn(Task) -> bool) -> bool {
        matches!(self.activity, Activity::Busy(task) if is_meant(task))
    }

    fn will_serve(&self) -> FragmentSet {
        if let Activity::Busy(Task::Copy(coming)) = self.activity { self.serves.union(coming) } else { self.serves }
    }
}

impl Spread<'_> {
    /// The orders to give now.
    pub(super) fn orders(&self) -> Vec<(MemberId, Order)> {
        // Until the voters have said what their own nodes give them, nothing is known to be needed.
        if self.is_any_busy_with(|task| task == Task::Judge) {
            return Vec::new();
        }
        let first_copies = self.first_copies();
        if !first_copies.is_empty() || self.is_copying() {
            return first_copies;
        }
        let tasks = self.checks_and_holds().into_iter();
        tasks.map(|(voter, task)| (voter, Order { task, helpers: self.helpers_for(voter) })).collect()
    }

    /// Whether the supplier's uplink is at work on this draft.
    pub(super) fn is_copying(&self) -> bool {
        self.is_any_busy_with(|task| matches!(task, Task::Copy(_)))
    }

    fn is_any_busy_with(&self, is_meant: impl Fn(Task) -> bool + Copy) -> bool {
        self.voters.iter().any(|voter| voter.is_busy_with(is_meant))
    }

    fn idle(&self) -> impl Iterator<Item = &Voter> {
        self.voters.iter().filter(|voter| voter.activity == Activity::Idle)
    }

    fn first_copies(&self) -> Vec<(MemberId, Order)> {
        let mut takers: Vec<_> = self.idle().filter(|it| !it.is_old).map(|it| (it, FragmentSet::new())).collect();
        let mut out = union(self.voters.iter().map(Voter::will_serve));
        let mut sent = union(self.voters.iter().filter(|voter| !voter.in_node).map(Voter::will_serve)).len();
        // Decoding comes first, if can be without those who were late. Then any copy that keeps within once the data.
        for (uses_late, must_add) in [(false, true), (true, true), (false, false)] {
            for fragment in self.code.all().difference(out).iter() {
                let is_enough =
                    if must_add { self.code.decodable(out) } else { sent >= self.code.data_fragments().into() };
                if is_enough {
                    break;
                }
                let able =
                    takers.iter_mut().filter(|(it, _)| it.lacks.contains(fragment) && (uses_late || !it.was_late));
                let Some((_, copies)) = able.min_by_key(|(_, copies)| copies.len()) else { continue };
                if !must_add || self.code.recipe(FragmentSet::from_iter([fragment]), out).is_none() {
                    copies.insert(fragment);
                    out.insert(fragment);
                    sent += 1;
                }
            }
        }
        takers.retain(|(_, copies)| !copies.is_empty());
        takers
            .into_iter()
            .map(|(it, copies)| (it.id, Order { task: Task::Copy(copies), helpers: Vec::new() }))
            .collect()
    }

    fn checks_and_holds(&self) -> Vec<(MemberId, Task)> {
        let out = union(self.voters.iter().map(|voter| voter.serves));
        let checkers = self.checkers(out);
        let is_to_hold = |voter: &&Voter| voter.signed.is_none() && !checkers.contains(&voter.id);
        let (can_copy, must_decode): (Vec<&Voter>, Vec<_>) =
            self.idle().filter(is_to_hold).partition(|voter| voter.lacks.is_subset(out));

        // Decoding takes as much traffic as a check, so it is cheaper to wait for a checker and copy from that.
        let serve = !must_decode.is_empty() || !self.code.decodable(out);
        let will_be_served = !checkers.is_empty() || self.is_any_busy_with(|it| it == Task::Check { serve: true });
        let holders = can_copy.into_iter().chain(must_decode.into_iter().filter(|_| !will_be_served));
        let checks = checkers.iter().map(|&checker| (checker, Task::Check { serve }));
        checks.chain(holders.map(|voter| (voter.id, Task::Hold))).collect()
    }

    /// Checking is dear, so only as many are asked to as the log needs.
    fn checkers(&self, out: FragmentSet) -> Vec<MemberId> {
        let is_check = |task| matches!(task, Task::Check { .. });
        let has_checked = |voter: &Voter| voter.signed >= Some(Diligence::Checked);
        let counted = self.voters.iter().filter(|voter| has_checked(voter) || voter.is_busy_with(is_check)).count();
        let mut wanted = self.checks.saturating_sub(counted);
        let mut able: Vec<_> =
            self.idle().filter(|it| !has_checked(it) && it.checks_asked < MAX_CHECKS_ASKED).collect();
        able.sort_by_key(|it| (it.checks_asked, it.was_late, !it.in_node, it.is_old, it.lacks.is_subset(out)));
        // Each checker would need the supplier for the rest, so one goes ahead and then serves the others.
        if !self.code.decodable(out) && able.iter().take(wanted).any(|it| !it.in_node && !it.is_old) {
            wanted = wanted.min((!self.is_any_busy_with(is_check)).into());
        }
        able.into_iter().take(wanted).map(|voter| voter.id).collect()
    }

    fn helpers_for(&self, fetcher: MemberId) -> Vec<(MemberId, FragmentSet)> {
        let helpers = self.voters.iter().filter(|voter| voter.id != fetcher && !voter.serves.is_empty());
        helpers.map(|voter| (voter.id, voter.serves)).collect()
    }
}

#[cfg(test)]
mod tests {
    use grouping::{Quorum, SecretKey};
    use tfr::{Layout, PlanRequest, Position, Scheme, Seat, Variant};

    use super::*;

    fn layout(scheme: Scheme, seats: u16) -> Option<Layout> {
        tfr::plan(&PlanRequest::new(scheme, seats, None)).ok()
    }

    /// The first is the supplier, and the others' nodes are pruned.
    fn voters(layout: &Layout) -> Vec<Voter> {
        let voter = |seat: u16| {
            let assigned = layout.fragments(Position { level: 0, seat: Seat(seat) }, Variant(0));
            Voter {
                id: SecretKey::from_seed([seat as u8; 32]).id(),
                activity: Activity::Idle,
                serves: FragmentSet::new(),
                lacks: if seat == 0 { FragmentSet::new() } else { assigned },
                signed: (seat == 0).then_some(Diligence::Confirmed),
                in_node: seat == 0,
                is_old: false,
                was_late: false,
                checks_asked: 0,
            }
        };
        (0..layout.seats()).map(voter).collect()
    }

    fn orders(layout: &Layout, voters: &[Voter]) -> Vec<(MemberId, Order)> {
        Spread { code: layout.code(), voters, checks: Quorum::of(layout.seats().into()).checks() }.orders()
    }

    /// Carries out every order, and returns how many fragments had to come from the supplier.
    fn play(layout: &Layout, voters: &mut [Voter]) -> usize {
        let (code, mut sent) = (layout.code(), 0);
        while let orders @ [_, ..] = &orders(layout, voters)[..] {
            for (id, Order { task, helpers }) in orders {
                let voter = voters.iter_mut().find(|voter| voter.id == *id).unwrap();
                let at_hand = union(helpers.iter().map(|(_, held)| *held)).union(voter.serves);
                let (wanted, stored, signed) = match *task {
                    Task::Copy(copies) => (copies, copies, None),
                    Task::Hold => (voter.lacks, voter.lacks, Some(Diligence::Held)),
                    Task::Check { serve } => {
                        (code.data(), if serve { code.all() } else { voter.lacks }, Some(Diligence::Checked))
                    }
                    Task::Judge => unreachable!(),
                };
                sent += if code.recipe(wanted, at_hand).is_some() { 0 } else { wanted.difference(at_hand).len() };
                (voter.serves, voter.lacks) = (voter.serves.union(stored), voter.lacks.difference(stored));
                voter.signed = signed;
            }
        }
        sent
    }

    #[test]
    fn the_supplier_sends_the_data_about_once_under_every_scheme_even_with_a_third_away() {
        for (scheme, seats) in Scheme::ALL.iter().flat_map(|&it| [4, 7, 10, 22].map(|seats| (it, seats))) {
            let Some(layout) = layout(scheme, seats) else { continue };
            let (k, quorum) = (usize::from(layout.code().data_fragments()), Quorum::of(seats.into()));
            for online in [seats.into(), quorum.agreement()] {
                let voters = &mut voters(&layout)[..online];
                let sent = play(&layout, voters);
                let most = if online == usize::from(seats) { k } else { k * 3 / 2 };
                assert!((k..=most).contains(&sent), "{scheme:?}, {online} of {seats}: {sent} for {k}");
                assert!(voters.iter().all(|voter| voter.signed.is_some() && voter.lacks.is_empty()));
                let checked = voters.iter().filter(|voter| voter.signed >= Some(Diligence::Checked));
                assert_eq!(checked.count(), quorum.checks());
            }
        }
    }

    #[test]
    fn nothing_is_ordered_while_a_voter_still_asks_its_node_unless_that_voter_is_late() {
        let layout = layout(Scheme::Tfr, 7).unwrap();
        let mut voters = voters(&layout);
        voters[3].activity = Activity::Busy(Task::Judge);
        assert!(orders(&layout, &voters).is_empty());
        voters[3].activity = Activity::Late;
        assert_eq!(orders(&layout, &voters).len(), 5);
    }

    #[test]
    fn what_other_nodes_have_given_does_not_come_from_the_supplier() {
        for scheme in [Scheme::Tfr, Scheme::Rs] {
            let layout = layout(scheme, 7).unwrap();
            let mut voters = voters(&layout);
            for voter in &mut voters[1..6] {
                (voter.serves, voter.lacks) = (voter.lacks, FragmentSet::new());
                (voter.in_node, voter.signed) = (true, Some(Diligence::Confirmed));
            }
            assert_eq!(play(&layout, &mut voters), 1);
        }
    }

    #[test]
    fn the_first_copies_of_a_late_voter_go_to_others_and_one_that_was_late_is_spared() {
        let layout = layout(Scheme::Rs, 7).unwrap();
        let mut voters = voters(&layout);
        voters[1].was_late = true;
        let first = orders(&layout, &voters);
        assert!(first.iter().map(|(id, _)| *id).eq(voters[2..].iter().map(|voter| voter.id)));
        voters[2..].iter_mut().zip(first).for_each(|(voter, (_, order))| voter.activity = Activity::Busy(order.task));
        assert!(orders(&layout, &voters).is_empty());
        voters[2].activity = Activity::Late;
        assert!(
            matches!(orders(&layout, &voters)[..], [(id, Order { task: Task::Copy(_), .. })] if id == voters[1].id)
        );
    }
}
