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
mod workbench;

pub(crate) use duty::seal;
pub(crate) use from_node::can_supply;
pub(crate) use workbench::Workbench;
