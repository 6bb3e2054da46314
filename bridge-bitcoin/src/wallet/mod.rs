//! Helps Core's wallets, which read blocks from the node's own disk and so cannot use the gateway's.

mod checkpoint;
mod jobs;
mod last_sync;
mod load;
mod put_back;
mod rescan;
mod rpc;
mod scan;
mod worker;

pub(crate) use jobs::{Failure, Intent, Jobs, Outcome, Start, Task};
pub use jobs::{JobOptions, JobState, JobStatus};
pub(crate) use load::{LoadCall, has_lost_blocks, is_too_old};
pub use put_back::{PutBack, PutBackError, put_back};
pub use rescan::{Method, Progress, RescanError, RescanOptions, Rescanned, rescan};
