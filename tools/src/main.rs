//! The `gcblock` command.

mod allocator;
mod cli;
mod client;
mod commands;
mod config;
mod control;
mod describe;
mod gateway;
mod height_arg;
mod index_args;
mod last_ports;
mod logging;
mod member_args;
mod net_args;
mod node_args;
mod output;
mod page_args;
mod peer_args;
mod routing;
mod sidecar_args;
mod signals;
mod tor_args;

use std::io;
use std::process::ExitCode;
use std::time::Duration;

/// Each of these threads works on a block or a reply at a time, so their number bounds memory too.
const BLOCKING_THREADS: usize = 12;
/// As clap has it.
const WRONG_USAGE: u8 = 2;

fn main() -> ExitCode {
    allocator::share_one_arena();
    let cli = config::parse(&std::env::args_os().collect::<Vec<_>>()).unwrap_or_else(|error| error.exit());
    let runtime =
        tokio::runtime::Builder::new_multi_thread().max_blocking_threads(BLOCKING_THREADS).enable_all().build();
    let outcome = runtime.map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(cli.run());
        // Stopping in the middle of a write is as safe as a crash, so long work is not waited for.
        runtime.shutdown_timeout(Duration::from_secs(1));
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let reader_left =
                error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe);
            if !reader_left {
                logging::last_words(&output::explain(&error));
            }
            if error.is::<config::BadSetting>() { ExitCode::from(WRONG_USAGE) } else { ExitCode::FAILURE }
        }
    }
}
