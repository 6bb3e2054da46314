//! What this member endorses and says to the log: evictions, bans, elections, reshapes and its own record.

mod covering;
mod expelling;
mod governor;
mod handing_over;
mod measuring;
mod orders;
mod own_record;
mod pending;
mod removals;
mod reshaping;
mod tally;
mod voting;

pub(crate) use expelling::need_for;
pub(crate) use governor::Governor;
pub(crate) use measuring::Measurer;
pub(crate) use orders::Ordered;
pub(crate) use own_record::OwnRecord;
pub(crate) use pending::{Leaving, Operations, Recovering, Reshaping};
pub(crate) use reshaping::Reshaper;
pub(crate) use voting::Voter;
