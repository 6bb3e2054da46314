//! Groups that change their layout while they are read, and while members fail.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::{eventually, gcblock};
use gcblock_tests::site::{Member, Site};
use serde_json::Value;

use crate::schemes::{FEW_SEGMENTS, number, packs, pruned_group, warns};

/// Waits until every running member has the layout of this number, and one file for each segment.
#[track_caller]
pub(crate) fn wait_until_settled(site: &Site, layout: u64) {
    for member in site.running() {
        eventually(|| {
            let (status, files) = (member.try_status()?, packs(member.datadir()));
            let archive = &status["archive"];
            let is_settled = status["group"]["layout"] == layout
                && archive["segments_to_move"] == 0
                && archive["segments_to_repair"] == 0
                && archive["segments"] == files.len();
            if is_settled { Ok(()) } else { Err(format!("{status:#}\n{files:#?}")) }
        });
    }
}

fn wait_for_voters(site: &Site) {
    let voters =
        |status: &Value| Some(status["group"]["members"].as_array()?.iter().filter(|it| it["votes"] == true).count());
    site.members[1].wait_until(|status| voters(status) == Some(site.running().count()));
}

/// The part of the packed archive that its files take.
fn share_on_disk(member: &Member) -> f64 {
    let bytes: u64 = packs(member.datadir()).iter().map(|(_, len)| len).sum();
    bytes as f64 / number(&member.status()["archive"]["packed_bytes"]) as f64
}

/// Stops the readers when dropped, so that a failing test ends.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

/// Reads until told to stop. Returns how many reads it made, and the most files that the member had.
fn read_on(datadir: &Path, ranges: &[(String, Vec<u8>)], stop: &AtomicBool) -> (usize, usize) {
    let (mut reads, mut most_files) = (0, 0);
    for (range, blocks) in ranges.iter().cycle().take_while(|_| !stop.load(Ordering::SeqCst)) {
        let read = gcblock().arg("--datadir").arg(datadir).args(["restore", range, "--out", "-"]).output().unwrap();
        assert!(read.stdout == *blocks, "reading {range} failed: {}", String::from_utf8_lossy(&read.stderr));
        (reads, most_files) = (reads + 1, most_files.max(packs(datadir).len()));
    }
    (reads, most_files)
}

/// Starts a reshape, and kills the duty node and then another member while segments move. Spares members 1 and 4.
fn reshape_under_fire(site: &mut Site, seats: &str, layout: u64) {
    site.members[0].run(&["group", "reshape", "--seats", seats, "--detach"]);
    let left = |status: &Value| number(&status["archive"]["segments_to_move"]);
    let begun = site.members[1].wait_until(|it| it["group"]["layout"] == layout && left(it) < 20);
    let on_duty = site.members.iter().position(|member| begun["group"]["duty"] == member.id()).unwrap();
    for victim in [if [1, 4].contains(&on_duty) { 0 } else { on_duty }, 3] {
        let id = site.members[victim].id();
        site.members[victim].kill();
        let is_gone = |status: &Value| {
            let members = status["group"]["members"].as_array().unwrap();
            members.iter().any(|it| it["id"] == id && it["online"] == false) && status["group"]["duty"] != id
        };
        let status = site.members[1].wait_until(is_gone);
        eprintln!("to {seats} seats: member {victim} was down with {} segments to move", left(&status));
        site.members[victim].restart();
    }
    site.mine(50);
    site.wait_for_pruning(site.chain.height().0 - 11);
    wait_until_settled(site, layout);
}

#[test]
#[ignore = "needs minutes"]
fn long_run_a_group_goes_from_4_seats_to_10_and_back_to_5_while_it_is_read_and_members_are_killed() {
    let mut site = Site::new(StandInChain::generate_sized(510, 1, 8000));
    (0..4).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "4"]);
    site.wait_for_pruning(499);
    site.members[1].wait_until(|status| status["archive"]["segments"] == 20);
    let at_4 = share_on_disk(&site.members[1]);
    (0..6).for_each(|_| _ = site.add_pruned(&[]));
    wait_for_voters(&site);

    let range = |first: u32| (format!("{first}..{}", first + 9), site.blk_file(first..=first + 9));
    let ranges: Vec<_> = (0..49).map(|turn| range(turn * 170 % 490)).collect();
    let (stop, datadirs) = (AtomicBool::new(false), [1, 4].map(|reader| site.members[reader].datadir().to_owned()));
    std::thread::scope(|scope| {
        let readers = datadirs.each_ref().map(|datadir| scope.spawn(|| read_on(datadir, &ranges, &stop)));
        let stop = Stop(&stop);
        reshape_under_fire(&mut site, "10", 1);
        let at_10 = share_on_disk(&site.members[1]);
        site.wait_for_margin(3);
        site.members[7..].iter_mut().for_each(|member| member.kill());
        site.assert_restores(&site.members[2], 0..=549);
        site.members[7..].iter_mut().for_each(|member| member.restart());

        reshape_under_fire(&mut site, "5", 2);
        for member in site.members[5..].iter_mut().rev() {
            member.run(&["group", "leave", "--force"]);
            member.kill();
        }
        wait_until_settled(&site, 2);
        let at_5 = share_on_disk(&site.members[1]);
        site.members[0].kill();
        site.assert_restores(&site.members[2], 0..=599);

        drop(stop);
        let [(reads, most_files), (more_reads, _)] = readers.map(|reader| reader.join().unwrap());
        eprintln!("{} reads; on disk {at_4:.3}, {at_10:.3}, {at_5:.3}; at most {most_files} files", reads + more_reads);
        let planned = site.members[1].status()["group"]["share"].as_f64().unwrap();
        for (on_disk, share) in [(at_4, 0.5), (at_10, 9.0 / 42.0), (at_5, planned)] {
            assert!((share..share * 1.15).contains(&on_disk), "{on_disk} on disk for a share of {share}");
        }
        assert!(reads.min(more_reads) > 20 && most_files <= 24 + 8);
    });
}

#[test]
fn a_quorum_of_operators_settles_on_one_lea_layout_from_their_own_measurements() {
    let site = pruned_group(4, &["--authority", "quorum"]);
    site.assert_restores(&site.members[2], 0..=499);
    let reshape = ["group", "reshape", "--seats", "4", "--scheme", "lea"];
    for operator in [0, 1] {
        let asked = site.members[operator].json(&[&reshape[..], &["--detach"]].concat());
        assert_eq!(asked["cost"]["operators_needed"], 3);
        let Value::Array(rates) = &asked["measured"]["read_rates"] else { panic!("{asked}") };
        assert_eq!((0..4).max_by_key(|&seat| number(&rates[seat])), Some(2));
        assert!(number(&asked["measured"]["round_trips_us"][1][3]) > 0);
    }
    let waiting = site.members[3].wait_until(|status| status["group"]["proposals"][0]["backers"][1].is_string());
    assert_eq!(waiting["group"]["layout"], 0);

    site.members[3].run(&reshape);
    wait_until_settled(&site, 1);
    assert_eq!(site.members[2].status()["group"]["scheme"], "lea");
    site.assert_restores(&site.members[2], 0..=499);
}

#[test]
#[ignore = "needs a minute"]
fn long_run_a_reshape_that_has_lost_a_member_keeps_the_old_fragments_says_why_and_can_be_replaced() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    // What the duty node's operator asks for its own node must not hurry the others' disks.
    site.add(&["--min-margin", "1"]);
    (0..3).for_each(|_| _ = site.add(&[]));
    site.found(&[&["--seats", "4"][..], &FEW_SEGMENTS].concat());
    site.wait_for_pruning(499);
    site.members[3].kill();
    let (founder, to_three) = (&site.members[0], ["group", "reshape", "--seats", "3", "--scheme", "tfr"]);
    assert!(site.members[1].refusal(&to_three).contains("only the founder"));

    founder.wait_until(|status| status["group"]["members"][3]["online"] == false);
    assert!(founder.run(&["group", "reshape", "--scheme", "rs", "--dry-run"]).contains("may pause"));
    founder.run(&["group", "reshape", "--seats", "4", "--tolerate", "3", "--scheme", "rs", "--detach"]);
    let missed = format!("or are evicted: {:.8}.", site.members[3].id());
    site.members[1].wait_until(|it| it["archive"]["segments_to_move"] == 4 && warns(it, &missed));
    assert_eq!(packs(site.members[1].datadir()).len(), 8 + 4);
    founder.wait_until(|status| status["archive"]["segments_to_move"] == 4);
    assert!(founder.refusal(&to_three).contains("4 segments have yet to move"));

    founder.run(&["group", "set", "--grace", "5s"]);
    founder.wait_until(|status| status["group"]["vacant_seats"] == 1);
    founder.run(&to_three);
    wait_until_settled(&site, 2);
    site.members[0].kill();
    site.assert_restores(&site.members[1], 0..=499);
}

#[test]
#[ignore = "needs minutes"]
fn long_run_a_group_follows_its_size_by_itself() {
    let mut site = pruned_group(4, &["--scheme", "lea", "--auto-reshape", "--grace", "15s"]);
    (0..2).for_each(|_| _ = site.add_pruned(&[]));
    wait_until_settled(&site, 1);
    let newcomer = site.members[5].status();
    assert_eq!(newcomer["group"]["seats"], 6);
    assert_eq!(newcomer["counters"]["records_read"], 0, "its own checks must not draw copies towards it");

    for gone in [5, 0] {
        site.members[gone].kill();
        wait_for_voters(&site);
        // The layout survives one loss at a time: the others must first adopt the vacant seat's fragments.
        site.wait_for_margin(1);
    }
    wait_until_settled(&site, 2);
    let group = &site.members[1].status()["group"];
    assert!(group["seats"] == 4 && group["scheme"] == "lea" && group["vacant_seats"] == 0);
    site.members[2].kill();
    site.assert_restores(&site.members[1], 0..=499);
}

#[test]
#[ignore = "needs minutes"]
fn long_run_a_reshape_moves_what_is_within_reach_and_the_rest_when_an_evicted_holder_returns() {
    let mut site = pruned_group(7, &["--scheme", "rs", "--tolerate", "1", "--auto-reshape", "--grace", "15s"]);
    site.members[5..].iter_mut().for_each(|member| member.kill());
    // The nodes have pruned below 222, so nobody can produce the four lowest segments.
    for member in site.running() {
        member.wait_until(|status| {
            let archive = &status["archive"];
            archive["segments_to_move"] == 4 && archive["unavailable_segments"] == 4 && warns(status, "out of reach")
        });
    }
    let fetched = |status: Value| number(&status["counters"]["repair_fetched_bytes"]);
    assert_eq!(fetched(site.members[0].status()), fetched(site.members[0].after_audits(20)));

    site.members[6].restart();
    wait_until_settled(&site, 1);
    site.members[0].kill();
    site.assert_restores(&site.members[1], 0..=499);
}

#[test]
fn operators_approve_exactly_what_another_has_proposed_and_a_withdrawal_ends_the_wait() {
    let site = Site::group(4, &["--authority", "quorum", "--scheme", "bft", "--copies", "1", "--depth", "600"]);
    let proposal = |member: &Member| {
        member.wait_until(|status| status["group"]["proposals"][0].is_object())["group"]["proposals"][0].clone()
    };
    let approve = |what: &str| {
        for member in &site.members[1..3] {
            let proposal = proposal(member);
            assert_eq!(proposal["what"], what);
            member.run(&["group", "approve", proposal["id"].as_str().unwrap()]);
        }
    };
    wait_for_voters(&site);
    let (founder, other) = (&site.members[0].sidecar, &site.members[3]);
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| founder.refusal(&["group", "reshape", "--scheme", "rs"]));
        proposal(other);
        founder.run(&["group", "withdraw"]);
        assert!(waiting.join().unwrap().contains("withdrawn"));
    });
    site.running().for_each(|member| _ = member.wait_until(|status| status["group"]["proposals"][0].is_null()));
    assert!(other.refusal(&["group", "approve", "0123"]).contains("lists the proposals"));

    // The copies are kept from the present layout: with the default of 2, the share would be 200%.
    founder.run(&["group", "reshape", "--seats", "3", "--detach"]);
    approve("reshape to bft with 3 seats, surviving any 2, at a share of 100.0%");
    site.running().for_each(|member| _ = member.wait_until(|status| status["group"]["seats"] == 3));
    founder.run(&["group", "set", "--grace", "90min", "--auto-reshape"]);
    approve("set --grace=1h30m --auto-reshape=true");
    other.wait_until(|status| status["group"]["policy_revision"] == 1);
}

#[test]
fn a_draft_that_a_reshape_has_overtaken_is_deleted() {
    let mut site = pruned_group(4, &[]);
    // Only one node has these blocks, so too few can check them for a seal.
    site.members[0].node.set_chain(site.chain.extended(125));
    eventually(|| match packs(site.members[1].datadir()) {
        files if files.len() > 8 => Ok(()),
        files => Err(format!("no draft is among {files:#?}")),
    });
    site.members[0].run(&["group", "reshape", "--seats", "4", "--scheme", "rs", "--detach"]);
    site.members[1].wait_until(|status| status["group"]["layout"] == 1);
    site.mine(125);
    site.wait_for_pruning(624);
    wait_until_settled(&site, 1);
    site.assert_restores(&site.members[1], 0..=624);
}

#[test]
#[ignore = "needs a minute"]
fn long_run_lrc_seats_the_least_stable_members_in_different_local_groups() {
    let mut site = pruned_group(7, &["--authority", "quorum"]);
    // By seniority alone, these two would be neighbours.
    let unstable = [1, 3].map(|member| {
        site.members[member].kill();
        site.members[member].id()
    });
    let of_each = |status: Value, key: &str| {
        let members = status["group"]["members"].as_array().unwrap().clone();
        unstable.each_ref().map(|id| members.iter().find(|it| it["id"] == *id).unwrap()[key].as_f64().unwrap())
    };
    for operator in site.running() {
        eventually(|| match of_each(operator.status(), "stability") {
            [a, b] if a.max(b) < 0.3 => Ok(()),
            scores => Err(format!("{scores:?}")),
        });
    }
    for operator in site.running() {
        operator.run(&["group", "reshape", "--seats", "7", "--scheme", "lrc", "--locality", "2", "--detach"]);
    }
    let seats = of_each(site.members[0].wait_until(|status| status["group"]["layout"] == 1), "seat");
    assert!((seats[0] < 3.0) != (seats[1] < 3.0), "they sit in {seats:?}");
    [1, 3].into_iter().for_each(|member| site.members[member].restart());
    wait_until_settled(&site, 1);
    site.assert_restores(&site.members[3], 0..=499);
}
