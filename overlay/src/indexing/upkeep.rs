//! Giving up runs: those that are damaged, and those that a larger one has replaced.

use std::sync::Arc;
use std::time::Duration;

use tfr::Heights;
use tfr::index::IndexKind;

use crate::context::Context;
use crate::index::{IndexError, Run};

const STOCK_INTERVAL: Duration = Duration::from_secs(10);
/// One run is read back this often, which gets through mainnet's txid index in a week.
const SCRUB_INTERVAL: Duration = Duration::from_secs(3600);

/// The uptimes at which the files are next looked at.
pub(super) struct Upkeep {
    stock_due: Duration,
    scrub_due: Duration,
}

impl Upkeep {
    pub(super) fn new(context: &Context) -> Self {
        Self { stock_due: context.uptime(), scrub_due: context.uptime() + SCRUB_INTERVAL }
    }

    /// A folder that cannot be read fails look-ups and writes too, and those say so.
    pub(super) async fn do_what_is_due(&mut self, context: &Context) {
        let uptime = context.uptime();
        if uptime >= self.stock_due {
            self.stock_due = uptime + STOCK_INTERVAL;
            take_stock(context).await.unwrap_or_else(|error| tracing::debug!(%error, "the runs were not counted"));
        }
        if uptime >= self.scrub_due {
            self.scrub_due = uptime + SCRUB_INTERVAL;
            // By the clock, so that a sidecar that restarts each night gets to every run too.
            let turn = (context.now().wall.0 / SCRUB_INTERVAL.as_millis() as u64) as usize;
            let run =
                context.index.coverage().and_then(|it| Some(it.stored()[turn.checked_rem(it.stored().len())?].clone()));
            if let Some(run) = run
                && let Err(error) = check_run(context, &run).await
            {
                tracing::debug!(%error, "a run was not read back");
            }
        }
    }
}

pub(super) fn tell_of_damage(context: &Context, kind: IndexKind, heights: Option<Heights>, fault: &str) {
    let (name, blocks) = (kind.name(), heights.map(|it| format!(", for blocks {it},")).unwrap_or_default());
    context.telemetry.tell_bad_news(format!("A run of the {name}{blocks} is damaged: {fault}. It will be made again."));
}

/// Gives `run` up if `error` shows it to be damaged. Returns whether this call did so.
pub(super) async fn give_up_if_damaged(context: &Context, run: &Arc<Run>, error: &IndexError) -> bool {
    let (IndexError::Damaged(fault), damaged) = (error, run.clone()) else { return false };
    // A run that was replaced while it was read has lost its file, and is no news.
    let was_in_use = context.with_index(move |index| index.forget(&damaged)).await;
    if was_in_use {
        tell_of_damage(context, run.head().kind, Some(run.head().heights), fault);
    }
    was_in_use
}

/// Reads a run back. Returns whether it was damaged, and so is given up.
pub(super) async fn check_run(context: &Context, run: &Arc<Run>) -> Result<bool, IndexError> {
    let checked = run.clone();
    match context.offload(move || checked.check()).await {
        Ok(()) => Ok(false),
        Err(error @ IndexError::Damaged(_)) => Ok(give_up_if_damaged(context, run, &error).await),
        Err(error) => Err(error),
    }
}

/// How many runs there were, and how many of them were damaged.
pub(crate) async fn check_all_runs(context: &Context) -> Result<(u64, u64), IndexError> {
    let (coverage, mut damaged) = (context.index.coverage(), 0);
    let runs = coverage.as_ref().map_or(&[][..], |coverage| coverage.stored());
    for run in runs {
        damaged += u64::from(check_run(context, run).await?);
    }
    Ok((runs.len() as u64, damaged))
}

/// Gives up the runs whose files are gone or cut short.
async fn take_stock(context: &Context) -> Result<(), IndexError> {
    let runs = context.index.coverage().map(|coverage| coverage.stored().to_vec()).unwrap_or_default();
    for run in context.with_index(move |index| index.folder.missing(runs)).await? {
        give_up_if_damaged(context, &run, &IndexError::Damaged("its file is gone, or has another length".to_owned()))
            .await;
    }
    Ok(())
}

pub(super) async fn drop_superseded(context: &Context) {
    context.index.update(|coverage| coverage.trim_recent(&context.index.kinds));
    let superseded = context.index.coverage().map(|coverage| coverage.superseded()).unwrap_or_default();
    if !superseded.is_empty() {
        context.with_index(move |index| superseded.iter().for_each(|run| _ = index.forget(run))).await;
    }
}
