//! Members' files, in groups of real sidecars.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read as _, Write as _};
use std::os::unix::ffi::OsStrExt as _;
use std::os::unix::fs::FileExt as _;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::Duration;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::{Sidecar, eventually};
use gcblock_tests::site::Site;
use grouping::{GroupId, LogHeight};
use overlay::net::{NetConfig, Network};
use overlay::wire::{self, GroupRequest, Refusal, Reply, Request, Want};
use overlay::{Lane, Transport as _};
use rand::{Rng as _, SeedableRng as _};
use serde_json::Value;
use tfr::{Digest, FragmentNo};

/// A group on a short chain, with a member for each list of flags.
fn group(members: &[&[&str]], create_flags: &[&str]) -> Site {
    let mut site = Site::new(StandInChain::generate(60, 1));
    members.iter().for_each(|flags| _ = site.add(flags));
    site.found(create_flags);
    wait_until_settled(&site);
    site
}

pub(crate) fn plain_group(members: usize, create_flags: &[&str]) -> Site {
    group(&vec![&[][..]; members], &[&["--seats", "4"], create_flags].concat())
}

/// Until every running member sees all the others online and voting.
pub(crate) fn wait_until_settled(site: &Site) {
    let is_ready = |member: &&Value| member["online"] == true && member["votes"] == true;
    for member in site.running() {
        let ready = |status: &Value| Some(status["group"]["members"].as_array()?.iter().filter(is_ready).count());
        member.wait_until(|status| ready(status) == Some(site.running().count()));
    }
}

pub(crate) fn random_file(site: &Site, name: impl AsRef<Path>, len: usize) -> PathBuf {
    let (path, mut dice) = (site.folder().join(name), rand::rngs::Xoshiro256PlusPlus::seed_from_u64(len as u64));
    let (mut file, mut block) = (File::create(&path).unwrap(), vec![0; 1 << 20]);
    dice.fill_bytes(&mut block);
    for start in (0..len).step_by(block.len()) {
        dice.fill_bytes(&mut block[..64]);
        file.write_all(&block[..block.len().min(len - start)]).unwrap();
    }
    path
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

#[track_caller]
pub(crate) fn put(member: &Sidecar, path: &Path, flags: &[&str]) -> String {
    member.run(&[&["file", "put", text(path)], flags].concat())
}

#[track_caller]
pub(crate) fn assert_gets(member: &Sidecar, id: &str, original: &Path) {
    let out = member.datadir().with_extension("got");
    member.run(&["file", "get", id, "--out", text(&out)]);
    let mut files = [&out, original].map(|path| File::open(path).unwrap());
    loop {
        let [got, put] = files.each_mut().map(|file| {
            let mut bytes = Vec::new();
            file.take(1 << 20).read_to_end(&mut bytes).unwrap();
            bytes
        });
        assert!(got == put, "the file came back changed");
        if got.is_empty() {
            return fs::remove_file(out).unwrap();
        }
    }
}

pub(crate) fn packs(member: &Sidecar) -> Vec<PathBuf> {
    fs::read_dir(member.datadir().join("files")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[track_caller]
pub(crate) fn wait_for(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(|| holds().then_some(()).ok_or_else(|| what.to_owned()));
}

#[track_caller]
fn wait_until_freed(site: &Site) {
    wait_for("every holder to free the space", || site.running().all(|member| packs(member).is_empty()));
}

/// Until every fragment is in its place, with this margin, and no other copy is left.
#[track_caller]
pub(crate) fn wait_until_whole(member: &Sidecar, id: &str, margin: u64) -> Value {
    eventually(|| {
        let file = member.json(&["file", "show", id]);
        let held: u64 = file["holders"].as_object().unwrap().values().filter_map(Value::as_u64).sum();
        let due = file["stripes"].as_u64().unwrap() * file["fragments"].as_u64().unwrap();
        if file["margin"] == margin && file["misplaced"] == 0 && held == due { Ok(file) } else { Err(file.to_string()) }
    })
}

/// Puts a file into 7 members in 3 domains, and gets it with two members down, and with the largest domain down.
/// Returns the most memory that a sidecar used.
fn survive_losses(len: usize) -> u64 {
    let flags = ["a", "b", "c", "a", "b", "c", "a"].map(|domain| ["--domain", domain]);
    let mut site = group(&flags.each_ref().map(|flags| &flags[..]), &["--seats", "7"]);
    let (path, mut peak) = (random_file(&site, "snapshot", len), 0);
    let mut note_memory = |site: &Site| {
        for member in site.running() {
            let status = fs::read_to_string(format!("/proc/{}/status", member.pid().unwrap())).unwrap();
            let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"));
            peak = peak.max(kib.unwrap().parse::<u64>().unwrap() * 1024);
        }
    };
    let id = put(&site.members[1], &path, &[]);
    assert_eq!(site.members[2].json(&["file", "show", &id])["margin"], 2);
    note_memory(&site);

    [1, 5].into_iter().for_each(|no| site.members[no].kill());
    assert_gets(&site.members[2], &id, &path);
    note_memory(&site);
    [1, 5].into_iter().for_each(|no| site.members[no].restart());
    wait_until_settled(&site);
    // Three of seven: the log cannot move, and a read does not need it.
    [0, 3, 6].into_iter().for_each(|no| site.members[no].kill());
    assert_gets(&site.members[4], &id[..8], &path);
    note_memory(&site);

    site.members[5].kill();
    let out = site.folder().join("out");
    assert!(site.members[4].refusal(&["file", "get", &id, "--out", text(&out)]).contains("too few holders"));
    assert!(!out.exists());
    peak
}

#[test]
#[cfg(target_os = "linux")]
fn a_file_survives_the_tolerated_members_and_a_whole_domain() {
    survive_losses(8_000_001);
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs minutes, and 4 GB of disk"]
fn long_run_a_gigabyte_survives_losses_in_under_200_mb() {
    let peak = survive_losses(1_000_000_000);
    println!("The largest sidecar peaked at {} MB.", peak / 1_000_000);
    assert!(peak < 200_000_000);
}

/// Stops a member, and in its name asks each running holder for a slice of each of its packs.
fn ask_holders_as(site: &mut Site, no: usize) -> Vec<Result<(), Refusal>> {
    site.members[no].kill();
    let identity = overlay::read_identity(site.members[no].datadir()).unwrap();
    let digest = |hex: &str| Digest(data_encoding::HEXLOWER.decode(hex.as_bytes()).unwrap().try_into().unwrap());
    let ask = async {
        let (network, _, driver) =
            Network::start(&identity, NetConfig::new(vec!["/ip4/127.0.0.1/tcp/0".into()])).await.unwrap();
        tokio::spawn(driver.run());
        let mut answers = Vec::new();
        for holder in site.running() {
            let status = holder.status();
            let id = network.introduce(status["addresses"][0].as_str().unwrap()).await.unwrap();
            for pack in packs(holder) {
                let wants = (0..3).map(|no| Want { fragment: FragmentNo(no), rows: 0..1 }).collect();
                let manifest = digest(&text(Path::new(pack.file_name().unwrap()))[..64]);
                let request = wire::encode(&Request::InGroup {
                    group: GroupId(digest(status["group"]["id"].as_str().unwrap())),
                    height: LogHeight(site.members[0].status()["group"]["log_height"].as_u64().unwrap()),
                    request: GroupRequest::Slices { manifest, wants, urgent: true },
                });
                let reply = network.request(id, Lane::Bulk, request, Duration::from_secs(60)).await.unwrap();
                answers.push(match wire::decode(&reply).unwrap() {
                    Reply::Slices { pieces, .. } if pieces.iter().any(Option::is_some) => Ok(()),
                    Reply::Refused(refusal) => Err(refusal),
                    other => panic!("{other:?}"),
                });
            }
        }
        answers
    };
    let answers = site.runtime.block_on(ask);
    site.members[no].restart();
    wait_until_settled(site);
    answers
}

#[test]
fn holders_enforce_the_rules_and_free_a_removed_file() {
    let mut site = plain_group(4, &[]);
    let (path, ids) = (site.folder().join("wallet descriptors"), [1, 3].map(|no| site.members[no].id()));
    fs::write(&path, "a secret ".repeat(999)).unwrap();
    let id = put(&site.members[0], &path, &["--deny", &ids[1][..8]]);
    let get = ["file", "get", &id, "--out", "-"];
    for pack in site.running().flat_map(|member| packs(member)) {
        let stored = String::from_utf8_lossy(&fs::read(pack).unwrap()).into_owned();
        assert!(!stored.contains("secret") && !stored.contains("wallet"));
    }
    assert_gets(&site.members[2], &id, &path);
    assert!(site.members[3].refusal(&get).contains("do not let this member"));
    assert_eq!(site.members[3].json(&["file", "show", &id])["name"], Value::Null);
    assert!(packs(&site.members[3]).is_empty());
    assert_eq!(ask_holders_as(&mut site, 3), vec![Err(Refusal::Denied); 3]);
    for command in [&["file", "rules", &id, "--reset"][..], &["file", "rm", &id]] {
        assert!(site.members[2].refusal(command).contains("only the file's owner"));
    }

    site.members[0].run(&["file", "rules", &id, "--allow", &ids[1]]);
    assert_gets(&site.members[3], &id, &path);
    wait_until_whole(&site.members[0], &id, 1);
    let answers = ask_holders_as(&mut site, 3);
    assert!(answers.len() >= 2 && answers.iter().all(Result::is_ok), "{answers:?}");
    // It has had the key, and is no longer on the list.
    assert!(site.members[2].refusal(&get).contains("do not let this member"));
    let answers = ask_holders_as(&mut site, 2);
    assert!(answers.len() >= 2 && answers.iter().all(|it| *it == Err(Refusal::Denied)), "{answers:?}");

    let away = (1..4).find(|&no| !packs(&site.members[no]).is_empty()).unwrap();
    site.members[away].kill();
    site.members[0].run(&["file", "rm", &id]);
    site.members[away].restart();
    wait_until_freed(&site);
    assert!(site.members[0].refusal(&get).contains("no such file"));
}

/// Whether `file put -` worked, and what it printed on standard output and on standard error.
fn put_stream(member: &Sidecar, bytes: &[u8], flags: &[&str]) -> (bool, String, String) {
    let mut command = member.command(&[&["file", "put", "-"], flags].concat());
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // One that refuses stops reading.
    child.stdin.take().unwrap().write_all(bytes).ok();
    let output = child.wait_with_output().unwrap();
    let [out, said] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap().trim().to_owned());
    (output.status.success(), out, said)
}

#[test]
fn a_stream_is_put_for_the_readers_that_it_names_and_got_by_its_name() {
    let site = group(&[&[], &["--name", "office"], &[]], &["--seats", "3", "--file-quota", "1MB"]);
    let [owner, other, third] = [0, 1, 2].map(|no| &site.members[no]);
    let get = |member: &Sidecar, name: &str| member.try_run(&["file", "get", name, "--out", "-"]);

    let (_, open, said) = put_stream(owner, b"for all", &["--name", "notes"]);
    assert!(open.len() == 64 && said.starts_with("Every member can read") && said.contains("--private"), "{said}");
    assert_eq!(get(other, "notes").unwrap(), b"for all");
    let secret = vec![7; 600_000];
    let (_, private, said) = put_stream(owner, &secret, &["--private"]);
    assert_eq!(said, "Only this member can read this file.");
    assert!(get(owner, "stdin").unwrap() == secret);
    assert!(get(other, &private).unwrap_err().contains("do not let this member"));
    assert!(get(other, "stdin").unwrap_err().contains("no file that this member may read is named"));
    let files = &owner.status()["files"];
    assert_eq!([&files["own_files"], &files["own_files_open_to_all"]], [2, 1]);

    // Another member's file stands in neither for one's own, nor for an ID that is gone.
    let (_, planted, _) = put_stream(third, b"planted", &["--name", "notes"]);
    other.run(&["file", "show", &planted]);
    assert_eq!(get(owner, "notes").unwrap(), b"for all");
    let several = get(other, "notes").unwrap_err();
    assert!(several.contains(&open[..12]) && several.contains(&planted[..12]), "{several}");
    let (_, planted, said) =
        put_stream(third, b"planted", &["--name", &private, "--allow", &owner.id(), "--allow", &other.id()]);
    assert!(said.contains(&format!("{:.8} office", other.id())), "{said}");
    owner.run(&["file", "show", &planted]);

    assert!(put_stream(owner, &secret, &[]).2.contains("longer than"));
    assert!(matches!(put_stream(owner, b"", &[]), (false, _, said) if said.contains("is empty")));
    owner.run(&["file", "rm", &private]);
    assert!(get(owner, &private).unwrap_err().contains("no such file"));
    assert_eq!(owner.json(&["file", "rules", &open, "--private"])["allow"], serde_json::json!([owner.id()]));
}

#[test]
fn one_of_the_readers_that_race_for_the_last_token_wins() {
    let mut site = plain_group(4, &[]);
    let path = random_file(&site, "once", 300_000);
    let id = put(&site.members[0], &path, &["--tokens", "2"]);
    assert!(ask_holders_as(&mut site, 1).iter().all(|it| *it == Err(Refusal::Denied)), "it has spent no token");
    // A read that fails can be tried again on the same token.
    if cfg!(target_os = "linux") {
        assert!(site.members[1].refusal(&["file", "get", &id, "--out", "/dev/full"]).contains("cannot write"));
        eventually(|| site.members[1].try_run(&["file", "get", &id, "--out", "/dev/null"]));
    } else {
        assert_gets(&site.members[1], &id, &path);
    }
    assert_eq!(site.members[1].json(&["file", "show", &id])["tokens"], 1);

    let away = (0..4).rev().find(|&no| !packs(&site.members[no]).is_empty()).unwrap();
    site.members[away].kill();
    let get = |no: usize| site.members[no].try_run(&["file", "get", &id, "--out", "-"]);
    let outcomes =
        std::thread::scope(|scope| [0, 1, 1].map(|no| scope.spawn(move || get(no))).map(|it| it.join().unwrap()));
    assert!(
        outcomes.iter().flatten().eq([&fs::read(&path).unwrap()]),
        "{:?}",
        outcomes.map(|it| it.map(|it| it.len()))
    );
    wait_until_freed(&site);
    site.members[away].restart();
    wait_until_freed(&site);
}

/// Starts a `put` that is slow, and returns once a holder has some of it.
fn start_put(site: &Site, path: &Path) -> Child {
    let mut command = site.members[3].command(&["file", "put", text(path)]);
    let child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    wait_for("a first fragment", || site.members[..3].iter().any(|member| !packs(member).is_empty()));
    child
}

#[test]
fn a_put_that_fails_says_why_and_leaves_nothing() {
    let flags: [&[&str]; 4] = [&["--domain", "a"], &["--domain", "a"], &["--domain", "a"], &["--test-uplink", "8MB"]];
    let mut site = group(&flags, &["--seats", "4", "--file-quota", "200MB"]);
    let (large, stranger) = (site.folder().join("large"), "ab".repeat(32));
    let resize = |len| File::options().create(true).append(true).open(&large).unwrap().set_len(len).unwrap();
    resize(200_000_001);
    let refusal = |flags: &[&str]| site.members[3].refusal(&[&["file", "put", text(&large)], flags].concat());
    assert!(refusal(&[]).contains("200000000 left of its quota"));
    resize(199_000_000);
    for (flags, reason) in [
        (["--allow", &stranger], "is not a member"),
        (["--deny", &stranger[..8]], "is not a member"),
        (["--deny", &site.members[3].id()], "cannot be denied"),
        (["--exclude-domain", "mars"], "no member is in the domain"),
        (["--exclude-domain", "A"], "needs more holders"),
    ] {
        assert!(refusal(&flags).contains(reason), "{flags:?}");
    }
    assert!(site.members[3].refusal(&["file", "put", text(site.folder())]).contains("not a regular file"));
    assert!(site.members[3].refusal(&["file", "rm", &stranger]).contains("no such file"));

    let assert_nothing_is_left = |site: &Site| {
        wait_for("the quota to be free", || site.members[3].json(&["file", "list"])["used_bytes"] == 0);
        wait_until_freed(site);
    };
    let changing = start_put(&site, &large);
    File::options().write(true).open(&large).unwrap().write_all_at(b"new", 5).unwrap();
    assert!(
        String::from_utf8_lossy(&changing.wait_with_output().unwrap().stderr).contains("changed while it was read")
    );
    assert_nothing_is_left(&site);

    let mut interrupted = start_put(&site, &large);
    interrupted.kill().and_then(|()| interrupted.wait()).unwrap();
    assert_nothing_is_left(&site);

    let mut crashing = start_put(&site, &large);
    site.members[3].restart();
    assert!(!crashing.wait().unwrap().success());
    assert_nothing_is_left(&site);

    site.members[0].run(&["group", "set", "--file-quota", "0"]);
    wait_for("files to be off", || site.members[0].json(&["file", "list"])["quota_bytes"] == 0);
    assert!(site.members[0].refusal(&["file", "put", text(&large)]).contains("turned off"));
}

#[test]
fn odd_files_work_and_give_way_to_the_chain() {
    let mut site = group(&[&[], &[], &[], &[], &["--domain", "far"]], &["--seats", "4"]);
    let odd = random_file(&site, OsStr::from_bytes(b"-\x1b[2J\n..\\ \xff\xc3\xa9"), 0);
    let id = site.members[0].command(&["file", "put", "--exclude-domain", "far"]).arg(&odd).output().unwrap().stdout;
    assert_gets(&site.members[4], str::from_utf8(&id).unwrap(), &odd);
    site.members[1].wait_until(|status| status["files"]["group_files"] == 1);
    assert!(site.members[1].run(&["file", "list"]).contains("-\\u{1b}[2J\\n..\\\\ \u{fffd}é"));
    assert!(packs(&site.members[4]).is_empty());

    let path = random_file(&site, "notes", 50_000);
    // Spread over both domains it would be two copies, and the one in this domain might be the owner's.
    let id = put(&site.members[0], &path, &["--exclude-domain", "far"]);
    let tight =
        (1..4).find(|&no| wait_until_whole(&site.members[0], &id, 1)["holders"][site.members[no].id()] == 1).unwrap();
    site.members[tight].wait_until(|status| {
        status["archive"]["spent_top_height"] == 49 && status["archive"]["segments_to_repair"] == 0
    });
    let chain_packs = |site: &Site| -> BTreeSet<_> {
        let entries = fs::read_dir(site.members[tight].datadir().join("fragments")).unwrap();
        entries.map(|entry| entry.unwrap().path().with_extension("")).collect()
    };
    let before = chain_packs(&site);
    site.members[tight].flags.extend(["--max-disk", "10MB"].map(str::to_owned));
    site.members[tight].restart();
    wait_for("files to be shed", || packs(&site.members[tight]).is_empty());
    wait_until_whole(&site.members[0], &id, 1);
    assert!(chain_packs(&site).is_superset(&before) && packs(&site.members[tight]).is_empty());
    assert_gets(&site.members[tight], &id, &path);
}
