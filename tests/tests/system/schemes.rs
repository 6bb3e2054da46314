//! Every scheme in a live group, what each has of its own, and failure domains.

use std::fs;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::eventually;
use gcblock_tests::site::{Member, Site};
use serde_json::Value;
use tfr::Height;

/// Four segments of blocks and four of spent outputs, where their number does not matter.
pub(crate) const FEW_SEGMENTS: [&str; 2] = ["--segment-blocks", "125"];

/// A group that has sealed 0..499 and pruned below 222.
pub(crate) fn pruned_group(seats: usize, flags: &[&str]) -> Site {
    let site = Site::group(seats, &[flags, &FEW_SEGMENTS].concat());
    site.wait_for_pruning(499);
    site
}

pub(crate) fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no number"))
}

pub(crate) fn warns(status: &Value, words: &str) -> bool {
    status["warnings"].as_array().unwrap().iter().any(|warning| warning.as_str().unwrap().contains(words))
}

fn pruning_waits_for(status: &Value, words: &str) -> bool {
    status["pruning_waits"].as_str().is_some_and(|why| why.contains(words))
}

/// The names and lengths of its fragment files. It lists them again if one is renamed or deleted meanwhile.
pub(crate) fn packs(datadir: &std::path::Path) -> Vec<(String, u64)> {
    let described = |file: fs::DirEntry| Ok((file.file_name().into_string().unwrap(), file.metadata()?.len()));
    let list = || fs::read_dir(datadir.join("fragments")).unwrap().map(|file| described(file?)).collect();
    let mut packs: Vec<_> = eventually(|| std::io::Result::map_err(list(), |error| error.to_string()));
    packs.sort();
    packs
}

/// Waits until it has this many packs under their final names. A draft is renamed some time after its seal.
#[track_caller]
pub(crate) fn wait_for_sealed_packs(member: &Member, count: usize) {
    eventually(|| match packs(member.datadir()) {
        files if files.iter().filter(|(name, _)| name.ends_with(".pack")).count() == count => Ok(()),
        files => Err(format!("{files:#?}")),
    });
}

fn counter(member: &Member, name: &str) -> u64 {
    number(&member.status()["counters"][name])
}

fn seals_prunes_survives_and_repairs(scheme: &str, seats: usize) {
    let mut site = pruned_group(seats, &["--scheme", scheme]);
    let group = &site.members[0].status()["group"];
    let tolerates = number(&group["tolerates"]) as usize;
    assert!(group["scheme"] == scheme && tolerates >= (seats - 1) / 3);

    site.members[..tolerates].iter_mut().for_each(|member| member.kill());
    site.assert_restores(&site.members[seats - 1], 0..=499);

    for member in &mut site.members[..tolerates] {
        fs::remove_dir_all(member.datadir().join("fragments")).unwrap();
        member.restart();
    }
    site.wait_for_pruning(499);
    site.wait_for_margin(tolerates as u64);
    for member in &site.members[..tolerates] {
        member.run(&["verify"]);
        assert!(counter(member, "repair_fetched_bytes") > 0);
    }

    // Now the repaired fragments have to do.
    site.members[seats - tolerates..].iter_mut().for_each(|member| member.kill());
    site.assert_restores(&site.members[0], 0..=499);
}

#[test]
#[ignore = "needs minutes"]
fn long_run_each_scheme_seals_prunes_survives_its_tolerance_and_repairs() {
    for (scheme, seats) in [("tfr", 7), ("rs", 7), ("bft", 7), ("lrc", 9), ("lea", 7)] {
        seals_prunes_survives_and_repairs(scheme, seats);
    }
}

#[test]
fn an_rs_newcomer_takes_a_spare_row_and_nobody_else_changes_a_file() {
    let mut site = pruned_group(4, &["--scheme", "rs"]);
    // Drafts are renamed once they are sealed.
    let files = |site: &Site| -> Vec<_> {
        let stems =
            |member: &Member| packs(member.datadir()).into_iter().map(|(name, _)| name.replace("draft", "pack"));
        site.members[..4].iter().flat_map(stems).collect()
    };
    let before = files(&site);
    site.add_pruned(&[]);
    // A copy of a seat would leave the margin at 1.
    site.wait_for_margin(2);
    assert_eq!(files(&site), before);
    site.members[..2].iter_mut().for_each(|member| member.kill());
    site.assert_restores(&site.members[4], 0..=499);
}

#[test]
fn a_bft_reader_gets_blocks_from_a_member_that_has_read_them() {
    // Three fragments are needed, and the two members left have one each.
    let mut site = pruned_group(5, &["--scheme", "bft", "--copies", "1"]);
    site.assert_restores(&site.members[0], 0..=374);
    site.members[2..].iter_mut().for_each(|member| member.kill());
    let reader = &site.members[1];
    reader.wait_until(|status| status["health"] == "unavailable");

    // It knows of the reads for which it was asked, as the holder of a data fragment.
    let restores = |&first: &u32| {
        let restored = reader.try_run(&["restore", &format!("{first}..{}", first + 124), "--out", "-"]);
        restored.inspect(|blocks| assert!(*blocks == site.blk_file(first..=first + 124))).is_ok()
    };
    let from_the_cache = [0, 125, 250].into_iter().filter(restores).count() as u64;
    assert!(from_the_cache > 0 && !restores(&375));
    assert_eq!(counter(reader, "cached_reads"), 125 * from_the_cache);
}

#[test]
#[ignore = "takes long"]
fn long_run_lrc_neighbours_split_the_encoding_and_exchange_the_results() {
    // Only voters split the work, so nothing is deep enough to be sealed until all of them vote.
    let flags = ["--scheme", "lrc", "--split-encoding", "--depth", "600"];
    let mut site = Site::group(6, &[&flags[..], &FEW_SEGMENTS].concat());
    crate::files::wait_until_settled(&site);
    site.members[0].run(&["group", "set", "--depth", "6"]);
    site.wait_for_pruning(499);
    // The founder drafts whole segments, and has no part to compute.
    for member in &site.members[1..] {
        assert!(counter(member, "exchanged_bytes") > 0);
        member.run(&["verify"]);
    }
    site.members[0].kill();
    site.assert_restores(&site.members[5], 0..=499);
}

fn two_domains(flags: &[&str]) -> Site {
    let mut site = Site::new(StandInChain::generate(510, 1));
    for domain in ["home", "home", "cloud", "cloud"] {
        site.add(&["--domain", domain]);
    }
    site.found(&[&["--seats", "4"], flags, &FEW_SEGMENTS].concat());
    site.wait_for_pruning(499);
    site
}

#[test]
fn members_are_seated_to_survive_a_domain_that_is_larger_than_the_tolerance() {
    let mut site = two_domains(&["--lose-domains", "1"]);
    assert_eq!(site.members[0].status()["group"]["tolerates"], 1);
    site.members[..2].iter_mut().for_each(|member| member.kill());
    site.assert_restores(&site.members[2], 0..=499);
}

#[test]
#[ignore = "needs a minute"]
fn long_run_a_demand_on_domains_holds_up_pruning_until_the_members_are_seated_anew() {
    let mut site = two_domains(&[]);
    let founder = &site.members[0];
    founder.run(&["group", "set", "--lose-domains", "2"]);
    founder.wait_until(|status| warns(status, "leaves nobody, since there are only 2"));
    assert!(founder.refusal(&["group", "reshape", "--seats", "3"]).contains("add members in other domains"));

    founder.run(&["group", "set", "--lose-domains", "1"]);
    for member in &site.members {
        member.wait_until(|status| warns(status, "seats them anew"));
    }
    site.mine(125);
    for member in &site.members {
        member.wait_until(|status| status["archive"]["top_height"] == 624 && pruning_waits_for(status, "domains"));
        assert_eq!(member.node.first_block(), Height(222));
    }

    site.members[0].run(&["group", "reshape", "--seats", "4"]);
    site.wait_for_pruning(624);
    crate::reshaping::wait_until_settled(&site, 1);
    assert!(site.members[0].refusal(&["group", "reshape", "--seats", "4"]).contains("has that layout already"));
    site.members[2..].iter_mut().for_each(|member| member.kill());
    site.assert_restores(&site.members[0], 0..=624);
}

#[test]
fn blocks_that_were_once_put_back_need_the_whole_margin_in_a_node_that_has_synced_anew() {
    let mut site = pruned_group(3, &[]);
    site.members[0].run(&["restore", "0..222", "--into-node", "--keep-for", "1ms"]);
    site.members[0].flags.extend(["--min-margin".into(), "2".into()]);
    site.replace_node(0);
    let member = &site.members[0];
    member.wait_until(|status| pruning_waits_for(status, "receipts give the blocks of 0..124 a margin below the 2"));
    assert_eq!(member.node.first_block(), Height(0));
}
