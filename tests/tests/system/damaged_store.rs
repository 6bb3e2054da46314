//! A member whose `state.redb` is damaged, or whose disk is full.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::{Sidecar, eventually};
use gcblock_tests::site::Site;
use grouping::{Certified, Intent, Motion};
use overlay::{Change, DataDir, Disk};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::operator::files_under;

const PAGE: usize = 4096;

/// A copy of the table. A child of another test may inherit the lock on it for a moment, which must not stop a sidecar.
fn open_copy(datadir: &Path) -> (DataDir, TempDir) {
    let copy = TempDir::new().unwrap();
    fs::copy(datadir.join("state.redb"), copy.path().join("state.redb")).unwrap();
    (DataDir::open(copy.path()).unwrap().0, copy)
}

/// The keys and values under `prefix`. None if the copy was torn, as that of a running sidecar can be.
pub(crate) fn rows(datadir: &Path, prefix: &[u8]) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut rows = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        rows.extend(key.starts_with(prefix).then(|| (key.to_vec(), value.to_vec())));
        ControlFlow::Continue(())
    };
    open_copy(datadir).0.scan(prefix, &mut visit).ok();
    rows
}

pub(crate) fn commit(datadir: &Path, change: Change) {
    let (disk, copy) = open_copy(datadir);
    disk.commit(vec![change]).unwrap();
    fs::copy(copy.path().join("state.redb"), datadir.join("state.redb")).unwrap();
}

/// Whether the log has a new voting key, and then a member's word that it is ready to vote.
fn votes_under_a_new_key(datadir: &Path) -> bool {
    let decode = |(_, value): (_, Vec<u8>)| postcard::from_bytes::<Certified>(&value[1..]).unwrap().entry.motions;
    let motions = rows(datadir, b"e").into_iter().flat_map(decode);
    let mut said = motions.filter_map(|motion| if let Motion::Say(it) = motion { Some(it.body.intent) } else { None });
    said.any(|intent| matches!(intent, Intent::Rekey(_))) && said.any(|intent| matches!(intent, Intent::Ready))
}

/// Two members, who have archived 0 to 49.
fn pair() -> Site {
    let mut site = Site::new(StandInChain::generate_sized(60, 1, 1000));
    (0..2).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "2"]);
    site.wait_for_pruning(49);
    site.wait_for_margin(1);
    site
}

/// Zeroes each page that holds the voting key's record, since only one of them is the live one.
fn zero_pages(datadir: &Path) {
    let path = datadir.join("state.redb");
    let mut bytes = fs::read(&path).unwrap();
    let has_key = |page: &&mut [u8]| page.windows(9).any(|window| window == b"rvote key");
    bytes.chunks_mut(PAGE).filter(has_key).for_each(|page| page.fill(0));
    // In place, as a disk would.
    std::os::unix::fs::FileExt::write_all_at(&fs::File::options().write(true).open(path).unwrap(), &bytes, 0).unwrap();
}

#[track_caller]
fn wait_until_rejoined(member: &Sidecar, kept_as: &str) {
    let status = member.wait_until(|status| {
        status["events"].to_string().contains(kept_as) && status["archive"]["top_height"].as_u64() >= Some(49)
    });
    assert_eq!(status["counters"]["repair_fetched_bytes"], 0);
    member.wait_until(|status| !status["warnings"].to_string().contains("state.redb"));
}

/// Of a stopped member. A draft is renamed some time after its seal, so the names lack their extensions.
fn packs_in(datadir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    files_under(&datadir.join("fragments")).into_iter().map(|(path, bytes)| (path.with_extension(""), bytes)).collect()
}

/// The second member is stopped, damaged and started.
fn assert_is_set_aside(damage: impl FnOnce(&Path)) {
    let mut site = pair();
    let datadir = site.members[1].datadir().to_owned();
    site.members[1].signal(Signal::TERM);
    site.members[1].wait();
    let (old_key, packs) = (rows(&datadir, b"rvote key"), packs_in(&datadir));
    damage(&datadir);
    let damaged = fs::read(datadir.join("state.redb")).unwrap();

    site.members[1].restart();
    wait_until_rejoined(&site.members[1], "state.redb.damaged-1");
    assert!(fs::read(datadir.join("state.redb.damaged-1")).unwrap() == damaged);
    assert!(!site.members[1].log().contains("panicked"));
    site.members[0].kill();
    site.assert_restores(&site.members[1], 0..=49);
    site.members[1].kill();
    assert!(packs_in(&datadir) == packs, "the packs have changed");
    assert_ne!(rows(&datadir, b"rvote key")[0], old_key[0]);
}

#[test]
fn a_table_with_a_zeroed_page_is_set_aside() {
    assert_is_set_aside(zero_pages);
}

#[test]
fn rot_that_was_known_only_to_a_lost_table_is_found_again_at_once() {
    let mut site = Site::new(StandInChain::generate_sized(60, 1, 1000));
    (0..2).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "2", "--audit-every", "24h"]);
    site.wait_for_pruning(49);
    site.wait_for_margin(1);
    let member = &mut site.members[1];
    member.kill();
    for pack in fs::read_dir(member.datadir().join("fragments")).unwrap() {
        let path = pack.unwrap().path();
        let mut bytes = fs::read(&path).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(path, bytes).unwrap();
    }
    fs::write(member.datadir().join("state.redb"), b"").unwrap();
    member.restart();
    member.wait_until(|status| status["events"].to_string().contains("Found damage on disk"));
}

#[test]
fn an_emptied_table_is_set_aside() {
    assert_is_set_aside(|datadir| fs::write(datadir.join("state.redb"), b"").unwrap());
}

#[test]
fn a_log_that_lacks_an_entry_is_set_aside() {
    assert_is_set_aside(|datadir| commit(datadir, Change::Clear(rows(datadir, b"e").remove(0).0)));
}

#[test]
fn a_log_with_an_entry_cut_short_is_set_aside() {
    assert_is_set_aside(|datadir| {
        let (key, value) = rows(datadir, b"e").remove(0);
        commit(datadir, Change::Put(key, value[..value.len() / 2].to_vec()));
    });
}

#[test]
fn a_log_without_its_voting_key_is_set_aside() {
    assert_is_set_aside(|datadir| commit(datadir, Change::Clear(b"rvote key".to_vec())));
}

#[test]
fn damage_under_a_running_member_is_set_aside_and_it_votes_again() {
    let mut site = Site::new(StandInChain::generate_sized(60, 1, 1000));
    (0..4).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "4"]);
    site.wait_for_pruning(49);
    let votes = |member: &serde_json::Value| member["votes"] == true;
    site.members[0].wait_until(|status| status["group"]["members"].as_array().unwrap().iter().all(votes));
    let member = &site.members[3];
    let fetched = member.status()["counters"]["repair_fetched_bytes"].take();
    // A commit may write the page anew from memory, and so mend it.
    eventually(|| {
        if member.datadir().join("state.redb.damaged-1").exists() {
            return Ok(());
        }
        zero_pages(member.datadir());
        match member.try_run(&["verify"]) {
            Err(said) if said.contains("state.redb") => Ok(()),
            other => Err(format!("{other:?}")),
        }
    });
    let status = member.wait_until(|status| {
        status["events"].to_string().contains("state.redb.damaged-1") && status["archive"]["top_height"] == 49
    });
    assert_eq!(status["counters"]["repair_fetched_bytes"], fetched);

    eventually(|| votes_under_a_new_key(member.datadir()).then_some(()).ok_or_else(|| "it has no vote".to_owned()));
    // Now nothing is sealed without its vote.
    site.members[2].kill();
    site.mine(50);
    site.members[3].wait_until(|status| status["archive"]["top_height"] == 99);
}

#[test]
fn a_member_that_nobody_reminds_says_that_it_has_lost_its_log() {
    let mut site = pair();
    site.members.iter_mut().for_each(|member| member.kill());
    let member = &mut site.members[1];
    fs::write(member.datadir().join("state.redb"), b"").unwrap();
    for words in ["state.redb.damaged-1", "lost its group's log"] {
        let logged = member.log().len();
        member.restart();
        let status = member.status();
        assert!(status["warnings"].to_string().contains(words) && status["health"] == "unavailable", "{status:#}");
        assert!(!member.log()[logged..].contains("group create"));
        assert!(member.refusal(&["group", "create", "--seats", "2"]).contains("whose log it has lost"));
    }
}

#[test]
#[ignore = "needs the right to make namespaces"]
fn namespaces_a_member_starts_and_serves_on_a_full_disk() {
    let mut site = Site::new(StandInChain::generate_sized(60, 1, 1000));
    (0..4).for_each(|_| _ = site.add(&[]));
    // The small disk lives in this process's own mount namespace, and goes with it.
    let mount = "mount -t tmpfs -o size=48m none \"$0\" && echo ready && exec cat";
    let mut holder = Command::new("unshare");
    holder.args(["--mount", "--map-root-user", "sh", "-c", mount]).arg(site.folder());
    let mut holder = holder.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    assert_eq!(BufReader::new(holder.stdout.take().unwrap()).lines().next().unwrap().unwrap(), "ready");
    let disk = PathBuf::from(format!("/proc/{}/root{}", holder.id(), site.folder().display()));
    site.members[3].kill();
    site.members[3].sidecar = Sidecar::start(disk.join("sidecar"), site.members[3].flags.clone());
    site.found(&["--seats", "4"]);
    site.wait_for_pruning(49);
    site.wait_for_margin(1);

    let filler = disk.join("filler");
    for stop in [Signal::TERM, Signal::KILL, Signal::TERM] {
        site.members[3].signal(stop);
        site.members[3].wait();
        assert_eq!(fs::write(&filler, vec![1; 48 << 20]).unwrap_err().kind(), std::io::ErrorKind::StorageFull);
        site.members[3].restart();
        site.assert_restores(&site.members[3], 0..=49);
    }
    // With another member gone, a read needs this one's fragments.
    site.members[2].kill();
    site.assert_restores(&site.members[0], 0..=49);
    site.members[2].restart();
    site.mine(50);
    site.members[3].wait_until(|status| status["warnings"].to_string().contains("free some disk"));
    site.assert_restores(&site.members[3], 0..=49);

    fs::remove_file(filler).unwrap();
    site.wait_for_pruning(99);
    assert!(!disk.join("sidecar/state.redb.damaged-1").exists());
    drop(site);
    holder.wait().unwrap();
}
