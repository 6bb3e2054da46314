//! The page, the metrics and the health check, on a status with every kind of trouble.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use axum::http::StatusCode;
use overlay::status::Health;
use serde_json::json;

use super::{health, metrics, page};
use crate::control::Report;

const MARKUP: &str = "<img src=x onerror=alert(1)>\"";

fn troubled() -> Report {
    serde_json::from_str(include_str!("troubled.json")).unwrap()
}

fn page_of(report: &Report) -> String {
    page::render(report, SystemTime::UNIX_EPOCH + Duration::from_secs(7260))
}

#[test]
fn the_page_shows_margins_seats_and_events() {
    let page = page_of(&troubled());
    for shown in [
        "full margin: 400000 blocks",
        "less margin: 299990 blocks",
        "no margin: 100000 blocks",
        "out of reach: 10 blocks",
        "not yet sealed: 200000 blocks",
        r#"x="40.000%" width="0.800%" height="100%" fill="url(#unavailable)""#,
        r#"<td class="seat">2</td><td class="who quiet" colspan="6">vacant</td>"#,
        "online, failing audits</td>",
        ">23.4 ms</td>",
        r#"bbbbbbbb</code> <bdi class="name">Office</bdi> <span class="remark">(not cccccccc)</span>"#,
        "offline<small>eviction in 2days 22h, but not while stalled</small>",
        r#""seen">1h 59m ago</td><td class="detail" data-label="version">0.2.0</td>"#,
        r#""invited by"><code title="aaaaaaaa">aaaaaaaa</code> <bdi class="name">attic</bdi></td>"#,
        r#"not whole yet, with 800000 of 1000000 blocks, in 5.0 GB<progress value="0.800">"#,
        r#"rescanning, 25% done<progress value="0.250">"#,
        "this member has 2 files, in 3.0 MB of its 16.0 GB; every member can read 1 of them",
        "5 records of blocks and spent outputs restored since the start, with 4 B from members; 6 reads failed",
        "2 archival Bitcoin nodes to fetch old blocks from; 7 blocks fetched",
        "<dt>2h ago</dt>",
        "at 4.0 Mbit/s; about 90.0 GB left, or 2days 2h; the slowest uplink is member bbbbbbbb's, at 0.80 Mbit/s",
        "repairing: 30 of 120 segments, about 1h 30m left",
    ] {
        assert!(page.contains(shown), "{shown} is not in {page}");
    }
}

#[test]
fn the_strip_tells_what_nobody_holds_from_what_is_not_yet_sealed() {
    let mut report = troubled();
    let gap = |first: u32, last: u32, on_offer: bool| {
        let gap = json!({ "first_height": first, "last_height": last, "in_node": false, "on_offer": on_offer });
        serde_json::from_value(gap).unwrap()
    };
    report.status.archive.gaps = vec![gap(800_000, 800_009, false), gap(800_010, 800_099, true)];
    let page = page_of(&report);
    assert!(page.contains("missing: 10 blocks, 800000 to 800009; not archived, and no member online has them all<"));
    assert!(page.contains("not yet sealed, and in another member's node: 90 blocks, 800010 to 800099"));
    assert!(page.contains("not yet sealed: 199900 blocks"));

    report.status.archive = Default::default();
    (report.status.archive.pruned_before_sealing, report.status.node.has_archival_peers) =
        (Some(gap(0, 789_999, false)), true);
    let page = page_of(&report);
    assert!(page.contains("missing: 790000 blocks") && page.contains("; Bitcoin peers can give them"));
    assert!(page.contains("not yet sealed: 210000 blocks"));
}

/// With `SCREENSHOTS=DIR`, it saves the page of the README's picture.
#[test]
fn the_page_holds_a_chain_of_mainnets_size() {
    const NOTICE: &str = "<main><p class=\"quiet\">An illustration, not a measurement: a made-up group, with the sizes \
                          that the benchmarks project for mainnet.</p>";
    let page = page_of(&serde_json::from_str(include_str!("illustration.json")).unwrap());
    assert!(
        page.contains("Stored here, 22.1% of 800.0\u{a0}GB") && page.contains("not yet sealed: 200 blocks"),
        "{page}"
    );
    assert!(page.contains(r#"x="0.000%" width="99.200%""#), "the unsealed blocks show");
    if let Some(folder) = std::env::var_os("SCREENSHOTS") {
        let still = page.replace(r#"<script src="?page.js" defer></script>"#, "").replace("<main>", NOTICE);
        let styled = still.replace("</head>", &format!("<style>{}</style></head>", include_str!("page.css")));
        std::fs::write(std::path::Path::new(&folder).join("illustration.html"), styled).unwrap();
    }
}

#[test]
fn a_right_to_left_name_is_closed_off_from_the_id_that_follows_it() {
    let mut report = troubled();
    let members = &mut report.status.group.as_mut().unwrap().members;
    (members[0].name, members[0].online) = (Some("בקתה".into()), false);
    assert!(page_of(&report).contains("aaaaaaaa בקתה\u{200e}, cccccccc office (not bbbbbbbb)"));
}

#[test]
fn text_from_peers_and_the_node_stays_text() {
    let mut report = troubled();
    let status = &mut report.status;
    let group = status.group.as_mut().unwrap();
    (group.members[1].domain, group.members[2].id) = (Some(MARKUP.into()), MARKUP.into());
    (status.warnings[0], status.events[0].text) = (format!("`{MARKUP}`{MARKUP}"), MARKUP.into());
    (status.node.chain, status.pruning_waits) = (Some(MARKUP.into()), Some(MARKUP.into()));
    let member = &mut status.group.as_mut().unwrap().members[1];
    (member.name, member.version, report.gateway.rescans[0].wallet) =
        (Some(MARKUP.into()), Some(MARKUP.into()), "<img".into());
    let page = page_of(&report);
    assert!(!page.contains("<img"), "{page}");
    assert_eq!(page.matches("&lt;img src=x onerror=alert(1)&gt;&quot;").count(), 9);
    assert!(metrics::render(&report).contains(r#"{member="<img src=x onerror=alert(1)>\""} 0"#));
}

#[test]
fn metrics_tell_unknown_from_zero_and_from_out_of_reach() {
    let mut report = troubled();
    let text = metrics::render(&report);
    for line in ["gcblock_margin -1", "gcblock_work_left{work=\"repairing\"} 90", "gcblock_raw_bytes 700000000000"] {
        assert!(text.lines().any(|it| it == line), "{line} is not in {text}");
    }
    assert!(text.contains("\"} 0.0234\n") && text.contains("# TYPE gcblock_reads_failed_total counter\n"));
    (report.status.archive, report.status.health) = (Default::default(), Health::Empty);
    let text = metrics::render(&report);
    assert!(!text.contains("gcblock_margin") && !text.contains("gcblock_archive_top_height"), "{text}");
}

#[test]
fn the_manual_lists_every_metric_and_the_alerts_name_no_other() {
    fn names(text: &str) -> BTreeSet<&str> {
        text.split(|c: char| !c.is_ascii_lowercase() && c != '_').filter(|word| word.starts_with("gcblock_")).collect()
    }
    let served = metrics::render(&troubled());
    assert_eq!(names(include_str!("../../../../docs/monitoring.md")), names(&served));
    let alerted = names(include_str!("../../../../packaging/alerts.yml"));
    assert!(alerted.contains("gcblock_margin") && alerted.is_subset(&names(&served)), "{alerted:?}");
}

#[test]
fn the_health_check_fails_for_danger_and_for_a_standstill() {
    let (ok, failing) = (StatusCode::OK, StatusCode::SERVICE_UNAVAILABLE);
    for (state, stalled, node_online, code) in [
        (Health::Empty, false, true, ok),
        (Health::Safe, false, true, ok),
        (Health::Reduced, false, true, ok),
        (Health::AtRisk, false, true, failing),
        (Health::Unavailable, false, true, failing),
        (Health::Safe, true, true, failing),
        (Health::Safe, false, false, failing),
    ] {
        let mut status = troubled().status;
        (status.health, status.node.online, status.group.as_mut().unwrap().stalled) = (state, node_online, stalled);
        assert_eq!(health(&status).0, code, "{state:?} {stalled} {node_online}");
    }
}
