//! Sealing: a supplier drafts a segment, voters keep their fragments and sign, and the duty node logs the seal.

mod attest;
mod draft;
mod duty;
mod from_node;
mod jobs;
mod moves;
mod round;
mod setbacks;
mod split;

pub(crate) use attest::Attester;
pub(crate) use draft::Supplier;
pub(crate) use duty::Sealer;
