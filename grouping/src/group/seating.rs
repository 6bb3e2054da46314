//! Putting members into seats, in every layout that the group has had.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tfr::{Applicant, Layout, LayoutId};

use super::fold::{ensure, malformed};
use super::{Group, Objection};
use crate::{Feature, MemberId, Resolution, Shape, Standing};

impl Group {
    /// The members that are owed a seat, the earliest admitted first.
    pub fn seniority(&self) -> Vec<MemberId> {
        let mut owed: Vec<_> = self.members().filter(|(_, member)| member.standing == Standing::Present).collect();
        owed.sort_by_key(|(id, member)| (member.admitted, *id));
        owed.into_iter().map(|(id, _)| id).collect()
    }

    /// A member that returns gets its own seat back if it can: it still holds those fragments.
    pub(super) fn seat(&mut self, id: MemberId) {
        let Some(member) = self.member(id) else { return };
        let (has_room, preferred) = (member.profile.has_room, member.former_seat);
        self.change_seating(|shape| shape.seat(id, has_room, preferred));
        self.arrange_before_archiving();
    }

    pub(super) fn unseat(&mut self, id: MemberId) {
        let position = self.current_shape().position(id);
        if let (Some(position), Some(member)) = (position, self.members.get_mut(&id)) {
            member.former_seat = Some(position.seat);
        }
        self.change_seating(|shape| shape.unseat(id));
        self.fill_vacancies();
    }

    pub(super) fn fill_vacancies(&mut self) {
        if self.rules().has(Feature::MovingSpares) && self.shapes().any(Shape::has_spare_for_vacancy) {
            self.change_seating(Shape::fill_vacancies);
        }
    }

    pub(super) fn cover(&mut self, spare: MemberId, covered: MemberId) -> Result<(), Objection> {
        self.demand(Feature::MovingSpares)?;
        ensure(self.current_shape().seat_to_cover(spare, covered).is_some(), Objection::Stale)?;
        self.change_seating(|shape| shape.cover(spare, covered));
        Ok(())
    }

    /// Room matters only to adoptions. Without a vacancy nobody's duties change, so no wait starts anew.
    pub(super) fn set_room(&mut self, id: MemberId, has_room: bool) {
        let seated_at = self.seated_at;
        self.change_seating(|shape| shape.set_room(id, has_room));
        let is_in_use = |shape: &&Shape| {
            shape.id() == self.current_shape().id() || self.in_former_layouts().any(|it| it.coding.layout == shape.id())
        };
        if self.shapes().filter(is_in_use).all(|shape| shape.vacancies().next().is_none()) {
            self.seated_at = seated_at;
        }
    }

    fn change_seating(&mut self, change: impl Fn(&mut Shape)) {
        self.shapes.iter_mut().for_each(|shape| change(Arc::make_mut(shape)));
        self.seated_at = self.height.next();
    }

    /// While nobody holds anything, moving members costs nothing.
    pub(super) fn arrange_before_archiving(&mut self) {
        let (members, layout) = (self.seniority(), self.current_shape().layout());
        if self.archiving || self.policy.lose_domains == 0 || members.len() < layout.seats().into() {
            return;
        }
        // A demand that cannot be met leaves the seats as they are, and the prune gate then says so.
        if let Ok(arranged) = self.arranged(layout) {
            let rooms: Vec<_> = arranged.into_iter().map(|id| (id, self.members[&id].profile.has_room)).collect();
            let shape = Arc::make_mut(self.shapes.last_mut().expect("the genesis has a layout"));
            shape.clear();
            rooms.into_iter().for_each(|(id, has_room)| shape.seat(id, has_room, None));
            self.seated_at = self.height.next();
        }
    }

    /// Members that declare no domain might all fail together. An eviction outweighs any `instability`.
    fn applicants(&self, members: &[MemberId], instability: impl Fn(MemberId) -> u32) -> Vec<Applicant> {
        let domains: BTreeSet<_> = members.iter().map(|id| &self.members[id].profile.domain).collect();
        let applicant = |id: &MemberId| {
            let member = &self.members[id];
            let domain = domains.iter().take_while(|&&it| *it != member.profile.domain).count() as u32;
            Applicant::new(domain, member.evictions.saturating_mul(101).saturating_add(instability(*id).min(100)))
        };
        members.iter().map(applicant).collect()
    }

    /// The members in the order of their positions under `layout`, with domains and unsteady members spread out.
    /// `instability` goes from 0 to 100.
    pub fn seating(&self, layout: &Layout, instability: impl Fn(MemberId) -> u32) -> Result<Vec<MemberId>, Objection> {
        let members = self.seniority();
        if members.len() < layout.seats().into() {
            return Ok(members);
        }
        let positions = layout.seating(&self.applicants(&members, instability), self.policy.lose_domains);
        let positions = positions.map_err(|error| Objection::Domains(error.to_string()))?;
        Ok(positions.into_iter().zip(members).collect::<BTreeMap<_, _>>().into_values().collect())
    }

    /// The seating that follows from the log alone.
    fn arranged(&self, layout: &Layout) -> Result<Vec<MemberId>, Objection> {
        self.seating(layout, |_| 0)
    }

    /// Why today's members cannot be seated as the policy on failure domains demands.
    pub fn check_domains(&self) -> Result<(), Objection> {
        self.arranged(self.current_shape().layout()).map(drop)
    }

    /// Whether the seats are full, and the way that members sit in them fails the demand on failure domains.
    fn is_ill_seated(&self) -> bool {
        let (shape, lost) = (self.current_shape(), self.policy.lose_domains);
        let (positions, members): (Vec<_>, Vec<_>) = shape.seated().unzip();
        lost > 0
            && shape.vacancies().next().is_none()
            && shape.layout().domain_margin(&self.applicants(&members, |_| 0), &positions) < Some(lost)
    }

    /// Whether only the way that members sit keeps the present layout from meeting the demand on failure domains.
    pub fn needs_reseating(&self) -> bool {
        self.is_ill_seated() && self.check_domains().is_ok()
    }

    /// The resolution that moves the group to `layout`. Members with the same log make the same one.
    pub fn reshaping(&self, layout: Layout) -> Result<Resolution, Objection> {
        ensure(layout.is_well_formed(), malformed(tfr::LayoutError::Shape))?;
        let seated = self.arranged(&layout)?;
        self.reshaping_with(layout, seated)
    }

    /// The resolution that moves the group to `layout` with this seating, if that meets the policy.
    pub fn reshaping_with(&self, layout: Layout, seated: Vec<MemberId>) -> Result<Resolution, Objection> {
        let mut reshaped = self.clone();
        reshaped.reshape(&layout, &seated)?;
        let why = "that seating does not survive the loss of as many domains as the group demands";
        ensure(!reshaped.is_ill_seated(), Objection::Domains(why.to_owned()))?;
        Ok(Resolution::Reshape { replaces: self.current_shape().id(), layout, seated })
    }

    /// Whether a reshape is under way that should end before another begins. One that has lost members, or
    /// whose seating fails the demand on failure domains, may never end.
    pub fn is_busy_reshaping(&self) -> bool {
        self.unmoved().next().is_some() && self.current_shape().vacancies().next().is_none() && !self.is_ill_seated()
    }

    pub(super) fn check_seats(&self, layout: &Layout) -> Result<(), Objection> {
        ensure(layout.seats() <= self.policy.max_members, malformed("it has more seats than --max-members allows"))
    }

    pub(super) fn reshape(&mut self, layout: &Layout, seated: &[MemberId]) -> Result<(), Objection> {
        layout.check().map_err(malformed)?;
        self.check_seats(layout)?;
        let (seats, mut others) = (layout.seats(), self.seniority());
        let members = others.len();
        ensure(!self.archiving || members >= seats.into(), Objection::TooFewMembers { seats, members })?;
        others.retain(|member| !seated.contains(member));
        ensure(seated.len() >= members.min(seats.into()) && seated.len() + others.len() == members, Objection::Stale)?;

        let mut shape = Shape::new(LayoutId(self.shapes.len() as u32), layout.clone());
        for id in seated.iter().chain(&others) {
            shape.seat(*id, self.members[id].profile.has_room, None);
        }
        self.shapes.push(Arc::new(shape));
        Ok(())
    }
}
