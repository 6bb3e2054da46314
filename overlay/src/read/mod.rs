//! Getting slices, headers and records out of the group, and giving them to it. None of it waits for agreement.

mod absence;
mod blocks;
mod cache;
mod flow;
mod gather;
mod headers;
mod holders;
mod leftovers;
mod long;
mod meter;
mod priority;
mod records;
mod serve;
mod slices;
mod spans;
mod unpack;
mod whole;

pub(crate) use gather::Pace;
pub(crate) use holders::Source;
pub(crate) use meter::Meter;
pub(crate) use priority::ReadPriority;
pub(crate) use records::Reader;
pub use records::Restored;
pub(crate) use serve::{SliceServer, check_wants};
pub(crate) use slices::Fetcher;
