//! `gcblock verify`.

use clap::Args;
use overlay::Verification;

use crate::client::Client;
use crate::control::Call;
use crate::output::{self, counted};

#[derive(Args)]
pub(crate) struct VerifyArgs {
    /// Also restore every block and its spent outputs from the group, and check them
    #[arg(long)]
    deep: bool,
}

pub(crate) async fn run(VerifyArgs { deep }: VerifyArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let call = Call::Verify { deep };
    let found: Verification = tokio::select! {
        biased;
        found = client.call(&call) => found?,
        Err(error) = client.watch(&["verifying", "test restoring"], |_| Ok(None::<()>)) => return Err(error),
    };
    output::report(json, &found, || text(&found))?;
    anyhow::ensure!(!found.damaged_log, "state.redb is damaged; the sidecar sets it aside, and fetches the log again");
    let damaged = found.damaged.len() as u64 + found.damaged_file_fragments;
    anyhow::ensure!(
        damaged == 0,
        "this disk has damage in {}; the sidecar repairs that from the group",
        counted(damaged, "segment")
    );
    let damaged = found.damaged_index_runs;
    anyhow::ensure!(damaged == 0, "{damaged} runs of the indexes were damaged; the sidecar makes them again");
    Ok(())
}

fn text(found: &Verification) -> String {
    let verdict = if found.damaged.is_empty() { "all are sound" } else { "these are damaged" };
    let mut lines = vec![format!(
        "Read {} of {}: {verdict}.",
        counted(found.fragments, "fragment"),
        counted(found.segments, "segment")
    )];
    for damage in &found.damaged {
        let headers = if damage.headers { ", and the headers" } else { "" };
        let (first, last) = (damage.first_height, damage.last_height);
        lines.push(format!("  {} of {first}..{last}: {}{headers}", damage.kind, counted(damage.fragments, "fragment")));
    }
    if found.file_fragments > 0 {
        let (all, damaged) = (found.file_fragments, found.damaged_file_fragments);
        lines.push(format!("Read {all} fragments of members' files: {damaged} damaged."));
    }
    if found.index_runs > 0 {
        lines.push(format!("Read {} runs of the indexes: {} damaged.", found.index_runs, found.damaged_index_runs));
    }
    if found.missing_fragments > 0 {
        lines.push(format!("{} fragments of this member's share have yet to be fetched.", found.missing_fragments));
    }
    if let (Some(blocks), Some(spent)) = (found.restored_blocks, found.restored_spent) {
        lines.push(format!("Restored and checked {blocks} blocks, and the spent outputs of {spent}."));
    }
    lines.join("\n")
}
