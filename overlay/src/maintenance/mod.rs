//! Looking after what is stored with nobody tending it: repair, scrub, audit and garbage collection.

mod agenda;
mod audit;
mod files;
mod garbage;
mod garbage_rules;
mod loops;
mod repair;
mod scrub;
mod stock;

pub(crate) use audit::Auditor;
pub(crate) use garbage::Collector;
pub(crate) use loops::Loops;
pub(crate) use repair::Repairer;
pub(crate) use scrub::Scrubber;
pub(crate) use stock::Stocktaker;
