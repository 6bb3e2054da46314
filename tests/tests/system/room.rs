//! A member that cannot fill its share does not hold up the group for good.

use gcblock_tests::site::{Member, Site};
use rustix::process::Signal;
use tfr::Height;

use crate::reshaping::wait_until_settled;
use crate::schemes::{number, pruned_group, warns};

/// Restarts it with room for `factor` times what it stores now.
fn limit_disk(member: &mut Member, factor: f64) {
    let stored = number(&member.status()["archive"]["stored_bytes"]);
    member.flags.extend(["--max-disk".into(), format!("{:.0}", stored as f64 * factor)]);
    member.restart();
}

#[test]
#[ignore = "needs a minute"]
fn long_run_members_decline_an_adoption_that_would_fill_their_disks_and_go_on_sealing() {
    let mut site = pruned_group(5, &["--scheme", "rs"]);
    site.members[..4].iter_mut().for_each(|member| limit_disk(member, 1.7));
    site.members[4].kill();
    site.members[0].wait_until(|status| status["group"]["stalled"] == false);
    site.members[0].run(&["group", "set", "--grace", "10s"]);
    site.members[0].wait_until(|status| status["group"]["vacant_seats"] == 1);
    site.members[0].run(&["group", "set", "--grace", "1h"]);
    site.mine(125);
    for member in site.running() {
        member.wait_until(|it| it["archive"]["spent_top_height"] == 624 && it["archive"]["segments_to_repair"] == 0);
    }
    site.assert_restores(&site.members[1], 0..=624);
}

#[test]
#[ignore = "needs a minute"]
fn long_run_a_member_whose_disk_is_full_of_old_fragments_gets_through_a_reshape() {
    let mut site = pruned_group(4, &["--grace", "10s"]);
    limit_disk(&mut site.members[3], 1.0);
    // What an operator asks before its node prunes is no reason to keep two layouts.
    site.members[2].flags.extend(["--min-margin".into(), "3".into()]);
    site.members[2].restart();
    site.members[0].run(&["group", "reshape", "--seats", "4", "--scheme", "rs", "--detach"]);
    site.members[0].wait_until(|status| status["group"]["layout"] == 1 && status["archive"]["segments_to_move"] == 0);
    site.members[3].wait_until(|status| status["group"]["standing"] == "present");
    wait_until_settled(&site, 1);
    site.members[0].kill();
    site.assert_restores(&site.members[3], 0..=499);
}

#[test]
fn a_newcomer_whose_node_is_stuck_in_its_sync_fetches_its_share() {
    let mut site = pruned_group(4, &["--grace", "12s"]);
    site.add_with(&[], |node| node.tip = Some(Height(10))).node.set_syncing(true);
    site.members[4].wait_until(|status| status["node"]["syncing"] == true);
    site.members[4].join(&site.members[0]);
    let status = site.members[4].wait_until(|status| status["group"]["members"][4]["votes"] == true);
    assert!(number(&status["counters"]["repair_fetched_bytes"]) > 0);
}

#[test]
#[ignore = "needs a minute"]
fn long_run_a_member_whose_disk_drops_out_is_evicted_and_not_banned() {
    let site = Site::group(4, &["--grace", "8s", "--segment-blocks", "10"]);
    site.wait_for_pruning(499);
    let (member, id) = (&site.members[3], site.members[3].id());
    let [fragments, away] = ["fragments", "away"].map(|folder| member.datadir().join(folder));
    // The folder is a link to another disk, which is no longer mounted.
    member.signal(Signal::STOP);
    std::fs::rename(&fragments, &away).unwrap();
    std::os::unix::fs::symlink("unmounted", &fragments).unwrap();
    member.signal(Signal::CONT);
    let is_out = |status: &serde_json::Value| status["events"].to_string().contains(&format!("Member {id:.8} was"));
    site.members[0].wait_until(is_out);
    assert_eq!(site.members[0].after_audits(10)["group"]["blacklist"], serde_json::json!([]));
    member.wait_until(|status| warns(status, "cannot be read"));

    std::fs::rename(&away, member.datadir().join("unmounted")).unwrap();
    member.wait_until(|status| status["group"]["standing"] == "present" && !warns(status, "cannot be read"));
    site.wait_for_pruning(499);
    assert_eq!(member.status()["group"]["blacklist"], serde_json::json!([]));
}
