//! The sidecar's log, on standard error.

use std::io::{self, IsTerminal as _, Write as _};
use std::sync::atomic::{AtomicBool, Ordering};

use clap::{Args, ValueEnum};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// From then on, a program reads standard error, and every line must be JSON.
static IS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Log")]
pub(crate) struct LogArgs {
    /// error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: Level,

    /// Lines for people, or one JSON object a line
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: Format,
}

impl LogArgs {
    pub(crate) fn start(&self) {
        // Libraries report every dropped connection, which is no news among home machines.
        let libraries = if self.log_level == Level::TRACE { Level::DEBUG } else { Level::ERROR };
        let filter = Targets::new().with_default(libraries).with_target("gcblock", self.log_level);
        let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
        let lines = match self.log_format {
            Format::Text => {
                let wants_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
                lines.with_ansi(wants_colour && io::stderr().is_terminal()).boxed()
            }
            Format::Json => {
                IS_JSON.store(true, Ordering::Relaxed);
                std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
                lines.json().flatten_event(true).boxed()
            }
        };
        tracing_subscriber::registry().with(lines).with(filter).init();
    }
}

/// Tells the error that ends the process.
pub(crate) fn last_words(error: &str) {
    if IS_JSON.load(Ordering::Relaxed) {
        tracing::error!("{error}");
    } else {
        writeln!(io::stderr(), "error: {error}").ok();
    }
}
