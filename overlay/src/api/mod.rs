//! What a member of a group answers: its operator's commands, its peers' requests, and its status.

mod answer;
mod leaving;
mod proposals;
mod removing;
mod reshaping;
mod rights;
mod sponsoring;
pub mod status;
mod verifying;

pub(crate) use answer::Responder;
pub(crate) use leaving::Departure;
pub(crate) use reshaping::Proposer;
pub use reshaping::ReshapeCost;
pub(crate) use sponsoring::Sponsor;
pub(crate) use verifying::Verifier;
pub use verifying::{Damage, Verification};
