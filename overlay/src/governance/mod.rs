//! What this member endorses and says to the log: evictions, bans, elections, reshapes and its own record.

mod handing_over;
mod measuring;
mod own_record;
mod pending;
mod removals;
mod reshaping;
mod tally;
mod upkeep;
mod voting;

pub(crate) use measuring::Measurer;
pub(crate) use own_record::OwnRecord;
pub(crate) use pending::{Leaving, Operations, Recovering, Reshaping};
pub(crate) use reshaping::Reshaper;
pub(crate) use upkeep::Governor;
pub(crate) use voting::Voter;
