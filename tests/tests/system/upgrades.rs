//! Data directories that earlier versions wrote still open, and give their blocks back. Later ones are refused.

use std::fs;
use std::path::Path;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::core::free_addresses;
use gcblock_tests::sidecar::Sidecar;
use gcblock_tests::site::Site;
use grouping::{Certified, FORMAT_LEVEL, Genesis, Motion};
use overlay::Change;
use rustix::process::Signal;
use serde_json::{Value, json};
use tfr::Digest;

use crate::damaged_store::{commit, rows};
use crate::files::put;
use crate::operator::files_under;

/// In a fixture, beside the data directory: what it must still show.
const EXPECTED: &str = "expected.json";
const DATADIR: &str = "datadir";
const FILE: &str = "notes.txt";

fn copy_folder(from: &Path, to: &Path) {
    for (path, bytes) in files_under(from) {
        let copy = to.join(path.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::write(copy, bytes).unwrap();
    }
}

fn observed(sidecar: &Sidecar, blocks: &[u8]) -> Value {
    let status = sidecar.status();
    let (group, archive) = (&status["group"], &status["archive"]);
    let mut observed = json!({
        "id": status["id"],
        "group": group["id"],
        "members": group["members"].as_array().unwrap().iter().map(|member| &member["id"]).collect::<Vec<_>>(),
        "grace": sidecar.json(&["group", "set"])["grace"],
        "raw_bytes": archive["raw_bytes"],
        "blocks": Digest::tagged("fixture", blocks).to_string(),
    });
    if status["files"]["own_files"] == 1 {
        observed["file"] = sidecar.run(&["file", "get", FILE, "--out", "-"]).into();
    }
    observed
}

/// With neither its node nor the other member, so that every byte comes from the fixture.
fn assert_opens(fixture: &Path) {
    let (folder, [no_node]) = (tempfile::tempdir().unwrap(), free_addresses());
    let (datadir, cookie) = (folder.path().join(DATADIR), folder.path().join("cookie").display().to_string());
    copy_folder(&fixture.join(DATADIR), &datadir);
    let sidecar = Sidecar::start(datadir, ["--bitcoin-rpc", &format!("http://{no_node}"), "--bitcoin-cookie", &cookie]);
    let expected: Value = serde_json::from_slice(&fs::read(fixture.join(EXPECTED)).unwrap()).unwrap();
    assert_eq!(observed(&sidecar, &sidecar.try_run(&["restore", "0..19", "--out", "-"]).unwrap()), expected);
    let found = sidecar.json(&["verify", "--deep"]);
    assert_eq!([&found["restored_blocks"], &found["restored_spent"], &found["missing_fragments"]], [20, 20, 0]);
}

#[test]
fn every_kept_data_directory_opens_and_restores() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/upgrades");
    assert!(["format-1", "format-3"].iter().all(|name| fixtures.join(name).is_dir()));
    fs::read_dir(fixtures).unwrap().for_each(|fixture| assert_opens(&fixture.unwrap().path()));
}

/// With `NEW_FIXTURE=DIR`, the directory is kept there.
#[test]
fn a_data_directory_written_today_would_do_as_a_fixture() {
    let mut site = Site::new(StandInChain::generate_sized(30, 1, 1000));
    (0..2).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "2", "--segment-blocks", "10"]);
    site.members[0].run(&["group", "set", "--grace", "5days"]);
    site.wait_for_pruning(19);
    site.wait_for_margin(1);
    fs::write(site.folder().join(FILE), "Kept for good.").unwrap();
    put(&site.members[0], &site.folder().join(FILE), &["--private"]);
    let expected = observed(&site.members[0], &site.blk_file(0..=19));
    assert_eq!(expected["file"], "Kept for good.");
    site.members[0].signal(Signal::TERM);
    site.members[0].wait();
    site.members[1].kill();

    let fixture = std::env::var_os("NEW_FIXTURE").map_or_else(|| site.folder().join("fixture"), Into::into);
    fs::create_dir(&fixture).expect("a fixture is never written again");
    copy_folder(site.members[0].datadir(), &fixture.join(DATADIR));
    fs::write(fixture.join(EXPECTED), format!("{expected:#}\n")).unwrap();
    assert_opens(&fixture);
}

#[test]
fn a_downgrade_says_to_upgrade_and_changes_nothing() {
    let mut site = Site::new(StandInChain::generate(5, 1));
    (0..2).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "2"]);
    let member = &mut site.members[0];
    member.kill();
    let datadir = member.datadir().to_owned();
    let sound = fs::read(datadir.join("state.redb")).unwrap();
    let (genesis_key, genesis) = rows(&datadir, b"rgenesis").remove(0);
    let (entry_key, entry) = rows(&datadir, b"e").pop().unwrap();

    let genesis = Genesis { format_level: FORMAT_LEVEL + 1, ..postcard::from_bytes(&genesis[1..]).unwrap() };
    let mut raise: Certified = postcard::from_bytes(&entry[1..]).unwrap();
    raise.entry.motions = vec![Motion::RaiseFormat(FORMAT_LEVEL + 1)];
    let one_motion_of_kind_99 = (raise.entry.height, raise.entry.parent, raise.entry.time, 1_u8, 99_u8);
    for (key, value) in [
        (genesis_key, postcard::to_extend(&genesis, vec![1]).unwrap()),
        (entry_key.clone(), postcard::to_extend(&raise, vec![1]).unwrap()),
        (entry_key.clone(), postcard::to_extend(&one_motion_of_kind_99, vec![1]).unwrap()),
        (entry_key, [&[2], &entry[1..]].concat()),
        (b"n\0\0\0\0\0\0\0\0".to_vec(), vec![1, 99]),
        (b"rwishes".to_vec(), vec![2]),
    ] {
        fs::write(datadir.join("state.redb"), &sound).unwrap();
        commit(&datadir, Change::Put(key, value));
        let (before, logged) = (files_under(&datadir), member.log().len());
        member.spawn();
        assert_eq!(member.wait().code(), Some(1));
        let said = member.log().split_off(logged);
        assert!(said.contains("upgrade gcblock") && !said.contains("away") && !said.contains("aside"), "{said}");
        assert!(files_under(&datadir) == before, "the data directory has changed");
    }
}
