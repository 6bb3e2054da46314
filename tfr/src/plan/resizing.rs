//! Carrying a group's choices over to another size or scheme. They are read off its layout, which is all that it keeps.

use super::PlanRequest;
use super::direct::{default_locality, default_spare_rows, widest_locality};
use super::lea::DEFAULT_PER_SEAT;
use super::request::default_tolerance;
use crate::{Layout, MAX_FRAGMENTS, Scheme, Variant};

impl PlanRequest {
    /// The request for `scheme` and `seats` that keeps, as far as they fit, the options in which `layout` departs from
    /// the defaults. A chosen tolerance keeps its proportion to the seats. Under `lea`, a layout does not show its weight.
    pub fn like(layout: &Layout, scheme: Scheme, seats: u16) -> Self {
        let mut request = Self::new(scheme, seats, chosen_tolerance(layout, scheme, seats));
        if scheme != layout.scheme() || !(2..=MAX_FRAGMENTS).contains(&seats) {
            return request;
        }
        let (old_seats, code) = (layout.seats(), layout.code());
        let fullest = layout.table(Variant(0)).iter().map(|held| held.len() as u16).max().unwrap_or(1);
        match scheme {
            Scheme::Rs => {
                let spare = code.fragments().saturating_sub(old_seats);
                request.spare_rows = (spare != default_spare_rows(old_seats)).then(|| spare.min(MAX_FRAGMENTS - seats));
            }
            Scheme::Bft => request.copies = Some(fullest.min(seats)),
            Scheme::Lrc => {
                let chosen = code.local().map(|local| local.r).filter(|&r| r != default_locality(old_seats));
                request.locality = chosen.map(|r| r.min(widest_locality(seats)));
            }
            Scheme::Lea => request.per_seat = (fullest > DEFAULT_PER_SEAT).then(|| fullest.min(seats)),
            Scheme::Tfr => {}
        }
        request
    }
}

/// `None` if the layout has the default for its size.
fn chosen_tolerance(layout: &Layout, scheme: Scheme, seats: u16) -> Option<u16> {
    let (old_seats, code) = (layout.seats(), layout.code());
    // The planner may have proven more than was asked, but the code shows what was.
    let asked = match layout.scheme() {
        Scheme::Tfr | Scheme::Rs => layout.tolerance(),
        Scheme::Bft => old_seats.saturating_sub(code.data_fragments()) / 2,
        Scheme::Lrc => old_seats.saturating_sub(code.local()?.k),
        Scheme::Lea => old_seats.saturating_sub(code.data_fragments()),
    };
    // `bft` counts faulty seats, and survives twice as many.
    let kept = match (layout.scheme(), scheme) {
        (from, Scheme::Bft) if from != Scheme::Bft => asked.div_ceil(2),
        _ => asked,
    };
    let most = seats.saturating_sub(1) / if scheme == Scheme::Bft { 2 } else { 1 };
    let scaled = (f64::from(kept) * f64::from(seats) / f64::from(old_seats)).round() as u16;
    (asked != default_tolerance(old_seats)).then(|| scaled.max(1).min(most))
}
