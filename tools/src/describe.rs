//! A status in words, the same on the terminal and on the page.

use std::time::{Duration, SystemTime};

use bridge_bitcoin::wallet::{JobState, JobStatus};
use bridge_bitcoin::{GatewayStatus, PeerStatus};
use overlay::status::{
    Activity, Backlog, Counters, FilesStatus, GroupStatus, IndexStatus, MemberStatus, NodeStatus, Stretch, Topic,
};

use crate::control::Report;
use crate::output::{counted, rough_duration, size};

/// A label, and what there is to say under it.
pub(crate) type Fact = (&'static str, String);

pub(crate) fn facts(report: &Report) -> Vec<Fact> {
    let Report { status, listeners, bitcoin_peers, .. } = report;
    let mut facts = overview(report);
    facts.extend(status.indexes.iter().map(|it| ("Index", index(it))));
    facts.extend(report.gateway.rescans.iter().map(|it| ("Wallet", wallet_job(it))));
    facts.extend(status.files.iter().flat_map(files).map(|text| ("Files", text)));
    facts.extend(peers(bitcoin_peers).map(|text| ("Peers", text)));
    facts.extend(reads(&status.counters).map(|text| ("Reads", text)));
    facts.extend(gateway(report).into_iter().map(|text| ("Gateway", text)));
    facts.extend(listeners.page.map(|address| ("Page", format!("http://{address}/, read-only"))));
    facts
}

/// The facts for which the page has no panel.
pub(crate) fn overview(Report { status, version, .. }: &Report) -> Vec<Fact> {
    let archive = &status.archive;
    let mut facts: Vec<Fact> = status.pruning_waits.iter().map(|why| ("Pruning", format!("waits: {why}"))).collect();
    if !archive.stretches.is_empty() {
        let (raw, stored) = (size(archive.raw_bytes), size(archive.stored_bytes));
        facts.push(("Archive", format!("blocks {}, {raw}; this member stores {stored}", runs(&archive.stretches))));
    }
    if archive.blocks_without_spent > 0 {
        let lacking = counted(archive.blocks_without_spent, "archived block");
        facts.push(("Lacks", format!("the spent outputs, and so the fees, of {lacking}")));
    }
    facts.extend(status.backlog.iter().map(|it| ("Sealing", backlog(it))));
    facts.push(("Node", node(&status.node)));
    facts.extend(status.group.iter().flat_map(group));
    facts.push(("Sidecar", format!("{:.8}, version {version}, reached {}", status.id, status.reached)));
    facts
}

pub(crate) fn gateway(Report { listeners, .. }: &Report) -> Vec<String> {
    let rpc = listeners.rpc.map(|address| format!("RPC and REST at {address}"));
    rpc.into_iter().chain(listeners.p2p.map(|address| format!("P2P at {address}"))).collect()
}

/// What the gateway's clients, and commands such as `restore`, have drawn from the group. `None` before the first.
pub(crate) fn reads(Counters { records_read, reads_failed, read_fetched_bytes, .. }: &Counters) -> Option<String> {
    let (read, fetched) = (counted(*records_read, "record"), size(*read_fetched_bytes));
    let failed = if *reads_failed > 0 { format!("; {} failed", counted(*reads_failed, "read")) } else { String::new() };
    (records_read + reads_failed > 0).then(|| {
        format!("{read} of blocks and spent outputs restored since the start, with {fetched} from members{failed}")
    })
}

/// Nothing while the group has no files.
pub(crate) fn files(files: &FilesStatus) -> Vec<String> {
    if files.group_files == 0 {
        return Vec::new();
    }
    let (own, used, quota) = (counted(files.own_files, "file"), size(files.used_bytes), size(files.quota_bytes));
    let open = match files.own_files_open_to_all {
        0 => String::new(),
        open => format!("; every member can read {open} of them"),
    };
    let (all, bytes, stored) = (counted(files.group_files, "file"), size(files.group_bytes), size(files.stored_bytes));
    vec![
        format!("this member has {own}, in {used} of its {quota}{open}"),
        format!("the group keeps {all}, {bytes}; this member stores {stored}"),
    ]
}

/// The archived heights, with the stretches that touch joined.
fn runs(stretches: &[Stretch]) -> String {
    let runs = stretches.chunk_by(|lower, upper| lower.last_height + 1 == upper.first_height);
    let describe = |run: &[Stretch]| Some(format!("{} to {}", run.first()?.first_height, run.last()?.last_height));
    runs.filter_map(describe).collect::<Vec<_>>().join(" and ")
}

/// In the unit that uplinks are sold by.
pub(crate) fn megabits(bytes_per_second: u64) -> String {
    let megabits = bytes_per_second as f64 / 125_000.0;
    format!("{megabits:.*} Mbit/s", if megabits < 1.0 { 2 } else { 1 })
}

fn backlog(backlog: &Backlog) -> String {
    let mut text = format!("at {}; about {} left", megabits(backlog.bytes_per_second), size(backlog.bytes_left));
    if let Some(seconds) = backlog.seconds_left {
        text += &format!(", or {}", rough_duration(Duration::from_secs(seconds)));
    }
    if let Some(link) = &backlog.slowest_link {
        text += &format!("; the slowest uplink is member {:.8}'s, at {}", link.member, megabits(link.bytes_per_second));
    }
    text
}

/// `None` while the node has needed none.
pub(crate) fn peers(peers: &PeerStatus) -> Option<String> {
    let state = match &peers.obstacle {
        Some(why) => format!("none to fetch old blocks from: {why}"),
        None if peers.usable == 0 => return None,
        None => {
            let proxy = if peers.proxied { ", through the node's proxy" } else { "" };
            format!("{} to fetch old blocks from{proxy}", counted(peers.usable, "archival Bitcoin node"))
        }
    };
    let fetched = format!("; {} fetched, {}", counted(peers.blocks, "block"), size(peers.received_bytes));
    Some(if peers.blocks > 0 { state + &fetched } else { state })
}

pub(crate) fn wallet_job(job: &JobStatus) -> String {
    let work = if job.is_load {
        "loading".to_owned()
    } else {
        format!("rescanning, {:.0}% done", (100.0 * job.progress).floor())
    };
    let state = match job.state {
        JobState::Waiting => "; it waits its turn",
        JobState::Paused => "; paused",
        JobState::Failed => "; it has failed, and is tried again",
        _ => "",
    };
    format!("{:?}: {work}{state}", job.wallet)
}

pub(crate) fn gateway_warnings(gateway: &GatewayStatus) -> Vec<(Topic, String)> {
    let held_up = |job: &JobStatus| {
        let (wallet, reason) = (&job.wallet, job.reason.as_ref()?.escape_debug().to_string().replace("\\'", "'"));
        let way_out = "`abortrescan`, or `gcblock rescan --cancel --wallet NAME`, gives it up";
        Some((Topic::Rescan, format!("The wallet {wallet:?} does not have its history yet: {reason}. {way_out}.")))
    };
    let not_archival =
        gateway.not_archival.iter().map(|why| (Topic::Archival, format!("--as-archival is not in force: {why}.")));
    gateway.rescans.iter().filter_map(held_up).chain(not_archival).collect()
}

pub(crate) fn index(index: &IndexStatus) -> String {
    let IndexStatus { name, blocks, chain_blocks, trusted_blocks, .. } = index;
    let state = match index.best_height.filter(|_| index.whole) {
        Some(height) => format!("whole, up to block {height}"),
        None if *chain_blocks == 0 => return format!("{name}: waits for the node"),
        None => format!("not whole yet, with {blocks} of {chain_blocks} blocks"),
    };
    let trusted = (*trusted_blocks > 0).then(|| format!("; {} on trust", counted(*trusted_blocks, "block")));
    format!("{name}: {state}, in {}{}", size(index.stored_bytes), trusted.unwrap_or_default())
}

pub(crate) fn activity(activity: &Activity) -> String {
    let Activity { name, unit, done, total, seconds_left, .. } = activity;
    let left = seconds_left.map(|seconds| format!(", about {} left", rough_duration(Duration::from_secs(seconds))));
    format!("{name}: {done} of {total} {unit}{}", left.unwrap_or_default())
}

pub(crate) fn member_state(member: &MemberStatus, group: &GroupStatus, own_id: &str) -> String {
    let is_present = member.standing == "present";
    let is_expelled = group.expelled.iter().any(|expelled| expelled.id == member.id);
    let states = [
        (member.online, "online"),
        (!member.online, "offline"),
        (!is_present, if is_expelled { "expelled" } else { &member.standing }),
        (is_present && !member.votes, "filling its share"),
        (member.doubted, "failing audits"),
        (member.id == group.duty, "duty node"),
        (member.id == own_id, "this one"),
    ];
    states.into_iter().filter_map(|(holds, state)| holds.then_some(state)).collect::<Vec<_>>().join(", ")
}

pub(crate) fn member_with_id<'a>(group: &'a GroupStatus, id: &str) -> Option<&'a MemberStatus> {
    group.members.iter().chain(&group.evicted).find(|member| member.id == id)
}

/// What must follow a name that could be taken for another member's. No name can hold brackets.
pub(crate) fn name_remark(member: &MemberStatus) -> Option<String> {
    member.name_resembles.as_ref().map(|other| format!("(not {other:.8})"))
}

pub(crate) fn name(member: &MemberStatus) -> Option<String> {
    let mut name = member.name.clone()?;
    // Without a left-to-right mark, a Hebrew or Arabic name would draw the digits after it to its other side.
    if name.starts_with(|c| ('\u{590}'..='\u{6ff}').contains(&c)) {
        name.push('\u{200e}');
    }
    Some(name_remark(member).map(|remark| format!("{name} {remark}")).unwrap_or(name))
}

/// The start of an ID, and the name that goes with it.
pub(crate) fn who(group: &GroupStatus, id: &str) -> String {
    member_with_id(group, id).and_then(name).map_or_else(|| format!("{id:.8}"), |name| format!("{id:.8} {name}"))
}

/// To the minute, so that a page which shows it stays still.
pub(crate) fn ago(time_ms: u64, now: SystemTime) -> String {
    let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    match now.saturating_sub(Duration::from_millis(time_ms)).as_secs() / 60 {
        0 => "just now".to_owned(),
        minutes => format!("{} ago", rough_duration(Duration::from_secs(minutes * 60))),
    }
}

pub(crate) fn last_seen(member: &MemberStatus, now: SystemTime) -> Option<String> {
    if member.online { Some("now".to_owned()) } else { member.last_seen_ms.map(|ms| ago(ms, now)) }
}

pub(crate) fn eviction(member: &MemberStatus, group: &GroupStatus) -> Option<String> {
    let when = match member.eviction_in_seconds? {
        0 => "due".to_owned(),
        seconds => format!("in {}", rough_duration(Duration::from_secs(seconds))),
    };
    Some(match (group.stalled, member.online) {
        (true, _) => format!("{when}, but not while stalled"),
        (false, true) => format!("{when}, unless it catches up"),
        (false, false) => when,
    })
}

pub(crate) fn round_trip(member: &MemberStatus) -> Option<String> {
    member.round_trip_ms.filter(|_| member.online).map(|ms| format!("{ms:.1} ms"))
}

fn node(node: &NodeStatus) -> String {
    let (Some(chain), Some(height)) = (&node.chain, node.height) else { return "has not answered yet".to_owned() };
    let pruned = node.prune_height.filter(|&height| height > 0);
    let pruned = match node.backfill_height.zip(node.snapshot_height) {
        Some((reached, snapshot)) => format!("downloading the blocks below its snapshot, {reached} of {snapshot}"),
        None => pruned.map_or("nothing pruned".to_owned(), |height| format!("pruned below {height}")),
    };
    let state = match node {
        NodeStatus { online: false, .. } => "; it does not answer now",
        NodeStatus { syncing: true, .. } => "; still syncing",
        _ => "",
    };
    format!("{chain}, height {height}, {pruned}{state}")
}

fn group(group: &GroupStatus) -> Vec<Fact> {
    let online = group.members.iter().filter(|member| member.online).count();
    let members = counted(group.members.len() as u64, "member");
    let GroupStatus { scheme, seats, tolerates, log_tolerates, .. } = group;
    let mut facts = vec![
        ("Group", format!("{:.8}, {online} of {members} online, duty node {:.8}", group.id, group.duty)),
        (
            "Layout",
            format!("{scheme}, {seats} seats; the data survives losing any {tolerates}, the log any {log_tolerates}"),
        ),
    ];
    let offline: Vec<_> = group.members.iter().filter(|it| !it.online).map(|it| who(group, &it.id)).collect();
    facts.extend((!offline.is_empty()).then(|| ("Offline", offline.join(", "))));
    for proposal in &group.proposals {
        let (id, what, backers, needs) = (&proposal.id, &proposal.what, proposal.backers.len(), proposal.needs);
        facts.push(("Proposed", format!("{what} ({backers} of {needs} operators): gcblock group approve {id}")));
    }
    facts
}
