//! `gcblock status`.

use std::time::Duration;

use overlay::status::{Activity, GroupStatus, NodeStatus};

use crate::client::Client;
use crate::control::Report;
use crate::output::{self, rough_duration, size};

pub(crate) async fn run(client: &Client, json: bool) -> anyhow::Result<()> {
    let report = client.report().await?;
    output::report(json, &report, || text(&report))
}

fn text(Report { status, listeners, .. }: &Report) -> String {
    let archive = &status.archive;
    let mut rows: Vec<(&str, String)> = status.activities.iter().map(|it| ("Running", activity(it))).collect();
    rows.extend(status.pruning_waits.iter().map(|why| ("Pruning", format!("waits: {why}"))));
    rows.extend(status.warnings.iter().map(|warning| ("Warning", warning.clone())));
    if let (Some(first), Some(top)) = (archive.first_height, archive.top_height) {
        let (raw, stored) = (size(archive.raw_bytes), size(archive.stored_bytes));
        rows.push(("Archive", format!("blocks {first} to {top}, {raw}; this member stores {stored}")));
    }
    rows.push(("Node", node(&status.node)));
    rows.extend(status.group.iter().flat_map(group));
    rows.push(("Sidecar", format!("{:.8}, reached {}", status.id, status.reached)));
    rows.extend(listeners.rpc.map(|address| ("Gateway", format!("RPC and REST at {address}"))));
    rows.extend(listeners.p2p.map(|address| ("Gateway", format!("P2P at {address}"))));
    rows.push(("Page", format!("http://{}/", listeners.control)));
    format!("{}\n\n{}", status.summary, output::table(rows.into_iter().map(|(name, text)| [name.to_owned(), text])))
}

fn activity(activity: &Activity) -> String {
    let Activity { name, unit, done, total, seconds_left, .. } = activity;
    let left = seconds_left.map(|seconds| format!(", about {} left", rough_duration(Duration::from_secs(seconds))));
    format!("{name}: {done} of {total} {unit}{}", left.unwrap_or_default())
}

fn node(node: &NodeStatus) -> String {
    let (Some(chain), Some(height)) = (&node.chain, node.height) else { return "has not answered yet".to_owned() };
    let pruned = node.prune_height.filter(|&height| height > 0);
    let pruned = pruned.map_or("nothing pruned".to_owned(), |height| format!("pruned below {height}"));
    let state = match node {
        NodeStatus { online: false, .. } => "; it does not answer now",
        NodeStatus { syncing: true, .. } => "; still syncing",
        _ => "",
    };
    format!("{chain}, height {height}, {pruned}{state}")
}

fn group(group: &GroupStatus) -> Vec<(&'static str, String)> {
    let (online, members) = (group.members.iter().filter(|member| member.online).count(), group.members.len());
    let GroupStatus { scheme, seats, tolerates, log_tolerates, .. } = group;
    let mut rows = vec![
        ("Group", format!("{:.8}, {online} of {members} members online, duty node {:.8}", group.id, group.duty)),
        (
            "Layout",
            format!("{scheme}, {seats} seats; the data survives losing any {tolerates}, the log any {log_tolerates}"),
        ),
    ];
    let offline: Vec<_> = group.members.iter().filter(|it| !it.online).map(|it| format!("{:.8}", it.id)).collect();
    rows.extend((!offline.is_empty()).then(|| ("Offline", offline.join(", "))));
    for proposal in &group.proposals {
        rows.push((
            "Proposed",
            format!("{} ({} of {} operators)", proposal.what, proposal.backers.len(), proposal.needs),
        ));
    }
    rows
}
