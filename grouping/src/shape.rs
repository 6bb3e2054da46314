//! A layout with members in its seats: the level table, and who must hold what.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use tfr::{FragmentSet, Layout, LayoutId, Position, Seat, Variant};

use crate::MemberId;

/// One of a group's layouts, and where each member sits in it.
#[derive(Clone, Debug)]
pub struct Shape {
    id: LayoutId,
    layout: Arc<Layout>,
    seated: BTreeMap<Position, Occupant>,
    /// Each member's fragments by variant. Working out adoptions is slow, and most tables are never asked.
    assigned: OnceLock<BTreeMap<MemberId, Vec<FragmentSet>>>,
}

#[derive(Clone, Copy, Debug)]
struct Occupant {
    member: MemberId,
    has_room: bool,
}

impl Shape {
    pub(crate) fn new(id: LayoutId, layout: Layout) -> Self {
        Self { id, layout: Arc::new(layout), seated: BTreeMap::new(), assigned: OnceLock::new() }
    }

    pub fn id(&self) -> LayoutId {
        self.id
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The level table, from level 0 down.
    pub fn seated(&self) -> impl Iterator<Item = (Position, MemberId)> {
        self.seated.iter().map(|(&position, occupant)| (position, occupant.member))
    }

    pub fn position(&self, member: MemberId) -> Option<Position> {
        self.seated().find_map(|(position, seated)| (seated == member).then_some(position))
    }

    /// The empty seats of level 0.
    pub fn vacancies(&self) -> impl Iterator<Item = Seat> {
        (0..self.layout.seats()).map(Seat).filter(|&seat| !self.seated.contains_key(&Position { level: 0, seat }))
    }

    /// What `member` must hold: its seat's fragments, and those that it adopts for vacant seats.
    pub fn assigned(&self, member: MemberId, variant: Variant) -> FragmentSet {
        let by_variant = self.assigned.get_or_init(|| self.assign()).get(&member);
        by_variant.and_then(|sets| sets.get(usize::from(variant.0))).copied().unwrap_or_default()
    }

    /// The margin once every member holds what it must.
    pub fn full_margin(&self, variant: Variant) -> Option<u16> {
        let holders: Vec<_> = self.seated().map(|(_, member)| self.assigned(member, variant)).collect();
        self.layout.margin(variant, &holders)
    }

    /// As it would be if `member` lost its seat, and spares filled what they could.
    pub fn without(&self, member: MemberId) -> Self {
        let mut shape = self.clone();
        shape.unseat(member);
        shape.fill_vacancies();
        shape
    }

    fn assign(&self) -> BTreeMap<MemberId, Vec<FragmentSet>> {
        let has_room: Vec<bool> = self.seated.values().map(|occupant| occupant.has_room).collect();
        let mut assigned = BTreeMap::<_, Vec<_>>::new();
        for variant in (0..self.layout.variants()).map(Variant) {
            let mut sets: Vec<_> =
                self.seated.keys().map(|&position| self.layout.fragments(position, variant)).collect();
            if self.vacancies().next().is_some() {
                let adopted = self.layout.adoptions(variant, &sets, &has_room);
                sets.iter_mut().zip(adopted).for_each(|(own, more)| *own = own.union(more));
            }
            for (occupant, set) in self.seated.values().zip(sets) {
                assigned.entry(occupant.member).or_default().push(set);
            }
        }
        assigned
    }

    /// Seats `member` on the highest level with room: in `preferred` if that is free there.
    pub(crate) fn seat(&mut self, member: MemberId, has_room: bool, preferred: Option<Seat>) {
        let seats = self.layout.seats();
        let preferred = preferred.filter(|seat| seat.0 < seats);
        let position = (0..=u16::MAX)
            .flat_map(|level| {
                preferred.into_iter().chain((0..seats).map(Seat)).map(move |seat| Position { level, seat })
            })
            .find(|position| !self.seated.contains_key(position))
            .expect("a group has far fewer members than positions");
        self.seated.insert(position, Occupant { member, has_room });
        self.assigned.take();
    }

    /// Frees the member's place, and refills it from the deepest level that holds a copy of it.
    pub(crate) fn unseat(&mut self, member: MemberId) {
        let Some(vacated) = self.position(member) else { return };
        self.seated.remove(&vacated);
        let fragments = |position| self.layout.fragments(position, Variant(0));
        let deepest = self.seated.keys().rev().copied().find(|&position| {
            position.level > vacated.level && position.seat == vacated.seat && fragments(position) == fragments(vacated)
        });
        if let Some(occupant) = deepest.and_then(|position| self.seated.remove(&position)) {
            self.seated.insert(vacated, occupant);
        }
        self.assigned.take();
    }

    pub(crate) fn has_spare_for_vacancy(&self) -> bool {
        self.vacancies().next().is_some() && self.seated.keys().any(|position| position.level > 0)
    }

    /// Moves spares into the vacant seats: for each, one that repeats it, else one with room, else the deepest.
    pub(crate) fn fill_vacancies(&mut self) {
        for seat in self.vacancies().collect::<Vec<_>>() {
            let spares = self.seated.iter().filter(|(position, _)| position.level > 0);
            let best = spares.max_by_key(|(position, spare)| (position.seat == seat, spare.has_room, **position));
            let Some((&from, _)) = best else { return };
            self.relocate(from, Position { level: 0, seat });
        }
    }

    /// The seat of `covered`, if `spare` is a spare in another.
    pub(crate) fn seat_to_cover(&self, spare: MemberId, covered: MemberId) -> Option<Seat> {
        let (from, seat) = (self.position(spare)?, self.position(covered)?.seat);
        (from.level > 0 && from.seat != seat).then_some(seat)
    }

    /// Moves `spare` to the highest free level of the seat of `covered`.
    pub(crate) fn cover(&mut self, spare: MemberId, covered: MemberId) {
        let (Some(from), Some(seat)) = (self.position(spare), self.seat_to_cover(spare, covered)) else { return };
        let free = (1..=u16::MAX).map(|level| Position { level, seat }).find(|it| !self.seated.contains_key(it));
        self.relocate(from, free.expect("a group has far fewer members than levels"));
    }

    fn relocate(&mut self, from: Position, to: Position) {
        if let Some(occupant) = self.seated.remove(&from) {
            self.seated.insert(to, occupant);
        }
        self.assigned.take();
    }

    pub(crate) fn clear(&mut self) {
        self.seated.clear();
        self.assigned.take();
    }

    pub(crate) fn set_room(&mut self, member: MemberId, has_room: bool) {
        for occupant in self.seated.values_mut().filter(|occupant| occupant.member == member) {
            occupant.has_room = has_room;
        }
        self.assigned.take();
    }
}
