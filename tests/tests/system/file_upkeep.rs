//! Files stay whole while their holders rot, come, go and run out of room.

use std::fs::{self, File};
use std::os::unix::fs::FileExt as _;
use std::path::PathBuf;

use gcblock_tests::sidecar::eventually;
use gcblock_tests::site::Site;
use serde_json::Value;

use crate::files::{assert_gets, packs, plain_group, put, random_file, wait_for, wait_until_settled, wait_until_whole};
use crate::schemes::warns;

#[test]
#[ignore = "takes long"]
fn long_run_files_are_repaired_and_moved_and_return_to_an_owner_with_only_its_key() {
    let mut site = plain_group(4, &[]);
    let (path, owner) = (random_file(&site, "channel.backup", 4_100_000), site.members[1].id());
    let (private, open) = (put(&site.members[1], &path, &["--allow", &owner]), put(&site.members[1], &path, &[]));

    let rotten = site.running().find(|member| packs(member).len() >= 2).unwrap();
    for (pack, offset) in packs(rotten).iter().zip([20, 30_000]) {
        File::options().write(true).open(pack).unwrap().write_all_at(b"rotten", offset).unwrap();
    }
    // Nobody reads, and nobody runs `verify`.
    wait_for("the scrubber", || rotten.log().matches("Found damage on disk in stripe").count() >= 1);
    eventually(|| rotten.try_run(&["verify"]));
    [&private, &open].into_iter().for_each(|id| drop(wait_until_whole(&site.members[0], id, 1)));

    // With the only reader away, members that have no key look after the private file.
    site.add_pruned(&[]);
    wait_until_settled(&site);
    [&private, &open].into_iter().for_each(|id| drop(wait_until_whole(&site.members[0], id, 1)));
    site.members[1].kill();
    site.members[0].run(&["group", "set", "--grace", "4s"]);
    [&private, &open].into_iter().for_each(|id| drop(wait_until_whole(&site.members[0], id, 1)));
    site.members[0].run(&["group", "set", "--grace", "1h"]);
    assert_gets(&site.members[4], &open, &path);

    let (datadir, key) = (site.members[1].datadir().to_owned(), site.members[1].run(&["identity", "export"]));
    fs::remove_dir_all(&datadir).unwrap();
    fs::create_dir(&datadir).unwrap();
    fs::write(datadir.join("identity.key"), key).unwrap();
    site.members[1].restart();
    site.members[2].run(&["group", "leave"]);
    assert_eq!(packs(&site.members[2]), [] as [PathBuf; 0]);
    site.members[2].kill();
    site.members[1].join(&site.members[0]);
    assert_eq!(site.members[1].json(&["file", "list"])["files"][0]["name"], "channel.backup");
    assert_gets(&site.members[1], &private, &path);
}

#[test]
#[ignore = "takes long"]
fn long_run_members_that_force_their_leave_hand_over_their_files_first_although_one_has_rotted() {
    let mut site = plain_group(6, &[]);
    let path = random_file(&site, "snapshot", 30_000_000);
    let id = put(&site.members[0], &path, &[]);
    let rotten = site.members[3..].iter().find_map(|member| packs(member).pop()).unwrap();
    File::options().write(true).open(rotten).unwrap().write_all_at(b"rotten", 30_000).unwrap();
    site.members[3..].iter().for_each(|member| _ = member.run(&["group", "leave", "--force", "--detach"]));
    for member in &mut site.members[3..] {
        member.wait_until(|status| status["group"]["standing"] == "left");
        member.kill();
        assert_eq!(packs(member), [] as [PathBuf; 0]);
    }
    wait_until_whole(&site.members[0], &id, 1);
    assert_gets(&site.members[1], &id, &path);

    site.members[0].run(&["group", "reshape", "--seats", "3", "--tolerate", "2"]);
    site.members[0].wait_until(|status| warns(status, "survive fewer losses than the group"));
}

/// Four members that have no room left for files, with the path and the ID of one that they took before.
fn short_of_room_with_a_file() -> (Site, PathBuf, String) {
    let mut site = plain_group(4, &[]);
    let path = random_file(&site, "notes", 50_000);
    let id = put(&site.members[0], &path, &[]);
    site.members.iter_mut().for_each(|member| member.kill());
    for member in &mut site.members {
        member.flags.extend(["--max-disk", "10MB"].map(str::to_owned));
        member.restart();
    }
    (site, path, id)
}

#[test]
fn members_that_are_all_short_of_room_do_not_shed_a_file_between_them() {
    let (site, path, id) = short_of_room_with_a_file();
    wait_for("the parity to be shed", || site.running().any(|member| member.log().contains("to make room")));
    site.running().for_each(|member| _ = member.after_audits(1));
    assert_gets(&site.members[0], &id, &path);
}

#[test]
#[ignore = "takes long"]
fn long_run_an_expelled_member_is_not_cut_off_while_a_file_needs_it() {
    let (mut site, path, id) = short_of_room_with_a_file();
    eventually(|| {
        Some(site.members[0].json(&["file", "show", &id])).filter(|it| it["margin"] == 0).ok_or(String::new())
    });
    wait_until_settled(&site);
    let outcast = (1..4).find(|&member| !packs(&site.members[member]).is_empty()).unwrap();
    let outcast_id = site.members[outcast].id();
    site.members[0].run(&["group", "set", "--grace", "3s"]);
    site.members[0].run(&["group", "expel", &outcast_id]);
    site.members[0].run(&["group", "set", "--grace", "1h"]);
    site.members[outcast].wait_until(|status| status["health"] == "unavailable");
    let is_kept = |status: &Value| status["group"]["evicted"][0]["id"] == outcast_id;
    assert!(is_kept(&site.members[0].after_audits(3)), "it is let go although the file needs it");
    assert_gets(&site.members[0], &id, &path);

    // Its own requests are refused by now, so the others must rebuild what it has.
    site.add_pruned(&[]);
    site.add_pruned(&[]);
    site.add_pruned(&[]);
    site.members[0].wait_until(|status| !is_kept(status));
    site.members[outcast].kill();
    assert_gets(&site.members[0], &id, &path);
}
