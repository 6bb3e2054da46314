//! What every layer runs on: time, signals, workers, settings, and the telemetry that status shows.

mod settings;
mod signal;
mod telemetry;
mod timing;
mod topic;
mod work_error;
mod worker;

pub use settings::Settings;
pub(crate) use signal::{Listener, Signal};
pub use telemetry::{Activity, Counters, Event};
pub(crate) use telemetry::{BackgroundJob, Counter, Telemetry};
pub(crate) use timing::{Backoff, RECEIPT_LIFE, Timing, Watched};
pub use topic::{Topic, Warning};
pub(crate) use work_error::{Flaw, WorkError};
pub use worker::WorkerStatus;
pub(crate) use worker::{Roster, Workers, idle};
