//! The page, the metrics and the health check, on a status with every kind of trouble.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use axum::http::StatusCode;
use overlay::status::Health;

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
        "not archived: 200000 blocks",
        r#"x="40.000%" width="0.800%" height="100%" fill="url(#unavailable)""#,
        r#"<td>0</td><td>2</td><td>–</td><td class="quiet">vacant</td>"#,
        "online, failing audits</td><td>23.4 ms</td>",
        "<dt>2h ago</dt>",
        "at 4.0 Mbit/s; about 90.0 GB left, or 2days 2h; the slowest uplink is member bbbbbbbb's, at 0.80 Mbit/s",
        "repairing: 30 of 120 segments, about 1h 30m left",
    ] {
        assert!(page.contains(shown), "{shown} is not in {page}");
    }
}

#[test]
fn text_from_peers_and_the_node_stays_text() {
    let mut report = troubled();
    let status = &mut report.status;
    let group = status.group.as_mut().unwrap();
    (group.members[1].domain, group.members[2].id) = (Some(MARKUP.into()), MARKUP.into());
    (status.warnings[0], status.events[0].text) = (format!("`{MARKUP}`{MARKUP}"), MARKUP.into());
    (status.node.chain, status.pruning_waits) = (Some(MARKUP.into()), Some(MARKUP.into()));
    let page = page_of(&report);
    assert!(!page.contains("<img"), "{page}");
    assert_eq!(page.matches("&lt;img src=x onerror=alert(1)&gt;&quot;").count(), 7);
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
