//! Sealing: a supplier drafts a segment, voters keep their fragments and sign, and the duty node logs the seal.

mod attest;
mod background;
mod draft;
mod duty;
mod explaining;
mod from_node;
mod hand;
mod jobs;
mod moves;
mod ordering;
mod pace;
mod past;
mod recode;
mod round;
mod setbacks;
mod signing;
mod split;
mod spread;
mod tasks;

pub(crate) use attest::Attester;
pub(crate) use draft::Supplier;
pub(crate) use duty::Sealer;
