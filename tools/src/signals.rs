//! Stopping tidily when asked to.

use std::io;

use tokio::signal::unix::{SignalKind, signal};

/// Ends at SIGINT or SIGTERM. From this call on, neither kills the process.
pub(crate) fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Drops `work` at a signal, so that its temporary files and child processes go with it.
pub(crate) async fn interruptible<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let stop = stop_requested()?;
    tokio::select! {
        outcome = work => outcome,
        () = stop => anyhow::bail!("interrupted"),
    }
}
