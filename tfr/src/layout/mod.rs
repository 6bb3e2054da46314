//! A layout: the code, and which fragments each seat holds.

mod adoption;
mod costs;
mod local;
mod margin;
pub(crate) mod proof;
mod risk;
mod scheme;
mod search;
mod seating;
mod spectral;

use serde::{Deserialize, Serialize};

pub use self::costs::{ReadLatency, Repair};
pub use self::risk::LossOdds;
pub use self::scheme::{Scheme, UnknownScheme};
pub use self::seating::{Applicant, SeatingError};
use crate::{Code, FragmentSet, Position, SegmentId, Variant};

/// The most seats in a layout. Further members sit on deeper levels.
pub const MAX_SEATS: u16 = 256;
/// Bounds a layout's size in the log, and the time to check it.
pub(crate) const MAX_VARIANTS: usize = 64;

/// The code, and who holds what. Call [`check`](Self::check) on any that comes from outside.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    scheme: Scheme,
    code: Code,
    tolerance: u16,
    /// By variant, then by seat.
    tables: Vec<Vec<FragmentSet>>,
}

/// Why a layout cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LayoutError {
    #[error("a layout needs 1 to {MAX_VARIANTS} tables, all with the same number of seats, from 1 to {MAX_SEATS}")]
    Shape,
    #[error("a seat of the layout holds nothing, or a fragment that its code lacks")]
    Seat,
    #[error("the layout's code or table does not fit the scheme {0}")]
    Scheme(Scheme),
    #[error("the layout claims to survive the loss of any {0} seats, and that cannot be proven")]
    Unproven(u16),
}

impl Layout {
    pub(crate) fn new(scheme: Scheme, code: Code, tolerance: u16, tables: Vec<Vec<FragmentSet>>) -> Self {
        Self { scheme, code, tolerance, tables }
    }

    /// Checks the shape and proves the tolerance, in integers and in bounded time, so every member gets one answer.
    pub fn check(&self) -> Result<(), LayoutError> {
        if !self.is_well_formed() {
            return Err(LayoutError::Shape);
        }
        if self.tables.iter().flatten().any(|seat| seat.is_empty() || !seat.is_subset(self.code.all())) {
            return Err(LayoutError::Seat);
        }
        if !self.fits_scheme() {
            return Err(LayoutError::Scheme(self.scheme));
        }
        let effort = proof::Effort::to_check(self.tables.len());
        if !self.tables.iter().all(|table| proof::survives(&self.code, table, self.tolerance.into(), effort)) {
            return Err(LayoutError::Unproven(self.tolerance));
        }
        Ok(())
    }

    /// The part of [`check`](Self::check) that costs nothing, and that bounds the cost of looking at the layout.
    pub fn is_well_formed(&self) -> bool {
        let seats = self.tables.first().map_or(0, Vec::len);
        self.tables.len() <= MAX_VARIANTS
            && (1..=usize::from(MAX_SEATS)).contains(&seats)
            && self.tables.iter().all(|table| table.len() == seats)
    }

    fn fits_scheme(&self) -> bool {
        let own_row = |(seat, &held): (usize, &FragmentSet)| held == FragmentSet::of([seat]);
        match (self.scheme, self.code.local()) {
            (Scheme::Lrc, Some(local)) => self.tables == [local.table()],
            (Scheme::Lrc, None) | (_, Some(_)) => false,
            (Scheme::Rs, None) => self.tables.iter().all(|table| table.iter().enumerate().all(own_row)),
            (_, None) => true,
        }
    }

    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    pub fn code(&self) -> &Code {
        &self.code
    }

    pub fn seats(&self) -> u16 {
        self.table(Variant(0)).len() as u16
    }

    /// Any this many seats can be lost at once.
    pub fn tolerance(&self) -> u16 {
        self.tolerance
    }

    /// The part of the archive that the fullest seat stores, over all variants.
    pub fn share(&self) -> f64 {
        let held = |seat: usize| self.tables.iter().filter_map(|table| table.get(seat)).map(|set| set.len()).sum();
        let most: usize = (0..usize::from(self.seats())).map(held).max().unwrap_or(0);
        most as f64 / f64::from(self.variants()) / f64::from(self.code.data_fragments())
    }

    /// How many tables the segments are spread over.
    pub fn variants(&self) -> u8 {
        self.tables.len().clamp(1, MAX_VARIANTS) as u8
    }

    pub fn variant_of(&self, segment: SegmentId) -> Variant {
        let [a, b, c, d, ..] = segment.0.0;
        Variant((u32::from_le_bytes([a, b, c, d]) % u32::from(self.variants())) as u8)
    }

    /// What the member at `position` holds. Deeper levels repeat the seat; under `rs` they take the spare rows first.
    pub fn fragments(&self, position: Position, variant: Variant) -> FragmentSet {
        let (table, seat) = (self.table(variant), usize::from(position.seat.0));
        match table.get(seat) {
            Some(_) if self.scheme == Scheme::Rs => {
                let member = usize::from(position.level) * table.len() + seat;
                FragmentSet::of([member % usize::from(self.code.fragments())])
            }
            held => held.copied().unwrap_or_default(),
        }
    }

    /// Empty for a variant that does not exist.
    pub(crate) fn table(&self, variant: Variant) -> &[FragmentSet] {
        self.tables.get(usize::from(variant.0)).map_or(&[], Vec::as_slice)
    }
}
