//! A status in Prometheus's text format.

use overlay::status::{Backlog, Gap, GroupStatus, Health, IndexStatus, MemberStatus, Status};

use crate::control::Report;

pub(super) const KIND: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Default)]
struct Exposition(String);

impl Exposition {
    /// A name that ends in `_total` is a counter. A family without samples is left out.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, f64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        for (index, (labels, value)) in samples.into_iter().enumerate() {
            if index == 0 {
                self.0 += &format!("# HELP gcblock_{name} {help}.\n# TYPE gcblock_{name} {kind}\n");
            }
            self.0 += &format!("gcblock_{name}{labels} {value}\n");
        }
    }

    /// What is not known has no sample, so that it is not taken for zero.
    fn known(&mut self, name: &str, help: &str, value: Option<impl Into<u64>>) {
        self.family(name, help, value.map(|value| (String::new(), value.into() as f64)));
    }

    fn value(&mut self, name: &str, help: &str, value: impl Into<u64>) {
        self.known(name, help, Some(value));
    }
}

fn label(name: &str, value: &str) -> String {
    format!("{{{name}=\"{}\"}}", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

pub(super) fn render(Report { status, version, bitcoin_peers, .. }: &Report) -> String {
    let mut out = Exposition::default();
    out.family("build_info", "The running version", [(label("version", version), 1.0)]);
    out.value("warnings", "Warnings that status shows", status.warnings.len() as u64);
    let left = status.activities.iter().map(|it| (label("work", &it.name), it.total.saturating_sub(it.done) as f64));
    out.family("work_left", "Blocks, segments or records left in each running job", left);
    archive(&mut out, status);
    status.backlog.iter().for_each(|it| backlog(&mut out, it));
    node(&mut out, status);
    indexes(&mut out, &status.indexes);
    out.value("in_group", "1 once the sidecar has founded or joined a group", status.group.is_some());
    status.group.iter().for_each(|it| group(&mut out, it));
    counters(&mut out, status);
    out.value("bitcoin_peers", "Archival Bitcoin nodes that can be expected to give old blocks", bitcoin_peers.usable);
    out.value("bitcoin_peer_blocks_total", "Blocks fetched from them", bitcoin_peers.blocks);
    out.value("bitcoin_peer_bytes_total", "Bytes received from them", bitcoin_peers.received_bytes);
    out.0
}

fn archive(out: &mut Exposition, Status { archive, health, .. }: &Status) {
    let margin = archive.margin.map(f64::from).or((*health == Health::Unavailable).then_some(-1.0));
    let help = "How many more members can go, whichever they are; -1 while blocks are out of reach";
    out.family("margin", help, margin.map(|margin| (String::new(), margin)));
    out.known("archive_first_height", "The lowest archived block", archive.first_height);
    out.known("archive_top_height", "The highest archived block", archive.top_height);
    let blocks = |in_node| archive.gaps.iter().filter(|gap| gap.in_node == in_node).map(Gap::blocks).sum::<u64>();
    out.value("blocks_missing", "Blocks that are neither archived nor in the node", blocks(false));
    out.value("blocks_only_in_node", "Blocks below the archive's top that only the node has", blocks(true));
    out.value("archive_has_hole", "1 if blocks above the archive's first are missing", archive.has_hole());
    out.value("segments", "Sealed segments", archive.segments);
    out.value("segments_unavailable", "Segments that the members online cannot restore", archive.unavailable_segments);
    out.value("segments_to_repair", "Segments of which this member lacks fragments", archive.segments_to_repair);
    out.value("segments_to_move", "Segments still in an earlier layout", archive.segments_to_move);
    out.value("raw_bytes", "Archived blocks and spent outputs, before compression", archive.raw_bytes);
    out.value("stored_bytes", "This member's fragment files", archive.stored_bytes);
    out.value("saved_bytes", "What the sidecar has let the node prune, less the fragment files", archive.saved_bytes);
}

fn backlog(out: &mut Exposition, backlog: &Backlog) {
    out.value("backlog_bytes", "An estimate of the packed bytes that wait to be sealed", backlog.bytes_left);
    out.value("backlog_bytes_per_second", "How fast they are being sealed", backlog.bytes_per_second);
    out.known("backlog_seconds", "An estimate of the time until they are sealed", backlog.seconds_left);
    let slowest = backlog.slowest_link.iter().map(|it| (label("member", &it.member), it.bytes_per_second as f64));
    out.family("slowest_uplink_bytes_per_second", "The slowest member at sending its part of recent drafts", slowest);
}

fn node(out: &mut Exposition, Status { node, .. }: &Status) {
    out.value("node_up", "1 if the node answers", node.online);
    out.value("node_syncing", "1 during the node's initial download", node.syncing);
    out.known("node_height", "The node's tip", node.height);
    out.known("node_prune_height", "The lowest block that the node holds", node.prune_height);
    out.known("node_disk_bytes", "The node's block and undo files", node.disk_bytes);
}

fn indexes(out: &mut Exposition, indexes: &[IndexStatus]) {
    let each =
        |value: fn(&IndexStatus) -> u64| indexes.iter().map(move |it| (label("index", &it.name), value(it) as f64));
    out.family("index_whole", "1 if the index has every block up to the node's tip", each(|it| it.whole.into()));
    out.family("index_blocks", "The blocks that it has", each(|it| it.blocks));
    out.family("index_bytes", "Its files", each(|it| it.stored_bytes));
}

fn group(out: &mut Exposition, group: &GroupStatus) {
    out.value("seats", "Seats in the layout", group.seats);
    out.value("seats_vacant", "Seats without a member", group.vacant_seats);
    out.value("tolerance", "The margin that the layout gives with every seat online", group.tolerates);
    out.value("group_stalled", "1 if too few voters are online to agree on anything", group.stalled);
    out.value("log_height", "Entries in the group's log", group.log_height);
    out.value("members_banned", "Members on the blacklist", group.blacklist.len() as u64);
    let each = |value: fn(&MemberStatus) -> Option<f64>| {
        group.members.iter().filter_map(move |member| Some((label("member", &member.id), value(member)?)))
    };
    out.family("member_online", "1 if the member is online", each(|it| Some(it.online.into())));
    out.family("member_failing_audits", "1 if it fails this member's audits", each(|it| Some(it.doubted.into())));
    let round_trips = each(|it| it.round_trip_ms.filter(|_| it.online).map(|ms| (ms * 1e3).round() / 1e6));
    out.family("member_round_trip_seconds", "The round trip to the member", round_trips);
}

fn counters(out: &mut Exposition, Status { counters, .. }: &Status) {
    out.value("sent_bytes_total", "Messages to other sidecars", counters.sent_bytes);
    out.value("received_bytes_total", "Messages from other sidecars", counters.received_bytes);
    out.value("repair_fetched_bytes_total", "Slices fetched to be stored", counters.repair_fetched_bytes);
    out.value("read_fetched_bytes_total", "Slices fetched for readers", counters.read_fetched_bytes);
    out.value("records_read_total", "Blocks and spent outputs restored", counters.records_read);
    out.value("reads_failed_total", "Reads that failed", counters.reads_failed);
    out.value("audits_passed_total", "Audits by this member that were passed", counters.audits_passed);
    out.value("audits_failed_total", "Audits by this member that were failed", counters.audits_failed);
}
