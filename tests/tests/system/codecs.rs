//! Spent outputs that are packed against their blocks, in a live group, and an old archive's way to the new codecs.

use std::fs;
use std::path::PathBuf;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::core::exchange;
use gcblock_tests::sidecar::eventually;
use gcblock_tests::site::{Member, Site};
use tfr::{Codec, Height, Manifest, Record, RecordKind};

use crate::reshaping::wait_until_settled;
use crate::schemes::{number, packs};

const TOP: u32 = 19;

/// Two of blocks, and two of spent outputs.
const SEGMENTS: usize = 4;

/// Only the founder's node has the blocks that are sealed. The last member has a gateway.
fn group(flags: &[&str]) -> Site {
    let mut site = Site::new(StandInChain::generate_sized(TOP + 8, 1, 10_000));
    site.add(&[]);
    for flags in [&[][..], &[], &["--rpc-listen", "0"]] {
        site.add_with(flags, |node| node.first_block = Height(TOP + 1));
    }
    // An audit that met a pack just as a test removes it would void that member's receipts.
    site.found(&[&["--seats", "4", "--segment-blocks", "10", "--audit-every", "1h"], flags].concat());
    wait_until_at_rest(&site, 0);
    site
}

/// Waits until every member shows every segment with its margin, knows all as voters, and has no file left to rename.
#[track_caller]
fn wait_until_at_rest(site: &Site, layout: u64) {
    for member in site.running() {
        member.wait_until(|status| status["archive"]["segments"] == SEGMENTS);
    }
    wait_until_settled(site, layout);
    for member in site.running() {
        member.wait_until(|status| {
            let members = status["group"]["members"].as_array().unwrap();
            status["archive"]["margin"] == 1
                && members.iter().all(|it| it["votes"] == true && it["online"] == true)
                && packs(member.datadir()).iter().all(|(name, _)| name.ends_with(".pack"))
        });
    }
}

/// No node has the records any more, so they are repacked from the fragments.
fn reshape_at_level_3(site: &mut Site) {
    site.replace_node_with(0, |node| node.first_block = Height(TOP + 1));
    // A member that has yet to hear who holds the blocks would leave their spent outputs in frames.
    wait_until_at_rest(site, 0);
    site.members[0].run(&["group", "set", "--format-level", "3"]);
    site.running().for_each(|member| _ = member.wait_until(|status| status["group"]["format_level"] == 3));
    assert_eq!(site.members[0].json(&["group", "reshape"])["cost"]["segments_to_repack"], SEGMENTS);
    wait_until_at_rest(site, 1);
}

pub(crate) fn manifest_in(pack: &[u8]) -> Manifest {
    postcard::take_from_bytes(&pack[12..]).unwrap().0
}

/// The path and the bytes of the pack that begins at `first`, at a member that is at rest.
fn pack_of(member: &Member, kind: RecordKind, first: u32) -> (PathBuf, Vec<u8>) {
    let paths = packs(member.datadir()).into_iter().map(|(name, _)| member.datadir().join("fragments").join(name));
    let is_meant = |(_, bytes): &(_, Vec<u8>)| {
        let extent = manifest_in(bytes).extent;
        (extent.kind, extent.heights.first()) == (kind, Height(first))
    };
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).find(is_meant).unwrap()
}

#[track_caller]
fn assert_gives_spent(site: &Site, height: Height) {
    let (block, spent) = (site.chain.block(height), site.chain.spent(height).unwrap());
    let packed = Record::pack_spent(&spent, Codec::AGAINST_BLOCK, &block);
    assert!(Record::needs_block(packed.packed(), Codec::AGAINST_BLOCK));
    let status = site.members[3].wait_until(|status| status["listeners"]["rpc"].is_string());
    let rpc = status["listeners"]["rpc"].as_str().unwrap().parse().unwrap();
    let (code, body) = exchange(rpc, &format!("/rest/spenttxouts/{}.bin", site.chain.hash(height)), "", None).unwrap();
    assert!(code == 200 && body == spent, "at {height}: {code} {}", String::from_utf8_lossy(&body));
}

fn packed_bytes(member: &Member) -> u64 {
    number(&member.status()["archive"]["packed_bytes"])
}

/// What the archive takes if each record is packed with these.
fn expected_bytes(site: &Site, for_blocks: Codec, for_spent: Codec) -> u64 {
    let len = |height| {
        let (block, spent) = (site.chain.block(height), site.chain.spent(height).unwrap());
        Record::pack(&block, for_blocks).packed().len() + Record::pack_spent(&spent, for_spent, &block).packed().len()
    };
    (0..=TOP).map(Height).map(len).sum::<usize>() as u64
}

#[track_caller]
fn assert_gives_everything(site: &Site) {
    let gateway = &site.members[3];
    site.assert_restores(gateway, 0..=TOP);
    for height in [1, 10, TOP] {
        assert_gives_spent(site, Height(height));
    }
    assert_eq!(gateway.json(&["verify", "--deep"])["restored_spent"], TOP + 1);
}

#[test]
fn pruned_members_check_repair_and_read_spent_outputs_that_need_their_blocks() {
    let mut site = group(&[]);
    assert_eq!(packed_bytes(&site.members[3]), expected_bytes(&site, Codec::COMPACT, Codec::AGAINST_BLOCK));
    assert!(site.members[0].refusal(&["group", "reshape"]).contains("has that layout already"));

    // The founder packs them anew from its node, and the other copies.
    for member in [0, 3] {
        site.members[member].kill();
        fs::remove_dir_all(site.members[member].datadir().join("fragments")).unwrap();
        site.members[member].restart();
        wait_until_at_rest(&site, 0);
    }
    site.members[0].kill();
    assert_gives_everything(&site);
}

#[test]
fn a_reshape_with_no_other_change_moves_an_old_archive_to_the_new_codecs() {
    let mut site = group(&["--format-level", "2"]);
    let before = packed_bytes(&site.members[3]);
    assert_eq!(before, expected_bytes(&site, Codec::FIELDS, Codec::ZSTD));
    assert!(site.members[0].refusal(&["group", "reshape"]).contains("has that layout already"));

    reshape_at_level_3(&mut site);
    let after = packed_bytes(&site.members[3]);
    assert_eq!(after, expected_bytes(&site, Codec::COMPACT, Codec::AGAINST_BLOCK));
    assert!(after < before);
    assert!(site.members[0].refusal(&["group", "reshape"]).contains("has that layout already"));
    site.members[1].kill();
    assert_gives_everything(&site);

    let folders = site.members[2..].iter().chain(&site.members[..1]).map(|it| it.datadir().to_str().unwrap());
    let restore: Vec<_> = ["restore", "0..19", "--out", "-", "--from-packs"].into_iter().chain(folders).collect();
    let salvaged = gcblock_tests::sidecar::gcblock().args(restore).output().unwrap();
    assert!(salvaged.stdout == site.blk_file(0..=TOP), "{}", String::from_utf8_lossy(&salvaged.stderr));
}

/// Removes the blocks from 0 to 9 at every member. All are stopped first, so that none repairs from the others.
fn stop_and_lose_the_first_blocks(site: &mut Site) {
    site.members.iter_mut().for_each(|member| member.kill());
    site.members.iter().for_each(|member| fs::remove_file(pack_of(member, RecordKind::Block, 0).0).unwrap());
}

#[test]
fn spent_outputs_are_out_of_reach_in_the_status_when_their_blocks_are() {
    let mut site = group(&[]);
    site.replace_node_with(0, |node| node.first_block = Height(TOP + 1));
    stop_and_lose_the_first_blocks(&mut site);
    site.members.iter_mut().for_each(|member| member.restart());
    // The last blocks have their margin only once every receipt is in.
    let status = site.members[3].wait_until(|status| status["archive"]["stretches"][1]["margin"] == 1);
    assert_eq!(status["archive"]["unavailable_segments"], 2, "{status:#}");
}

#[test]
fn old_fragments_of_spent_outputs_are_kept_and_read_while_the_blocks_that_the_new_ones_need_are_missing() {
    let mut site = group(&["--format-level", "2"]);
    let old_packs = |first| site.running().map(|it| pack_of(it, RecordKind::Spent, first)).collect::<Vec<_>>();
    let (needed, spare) = (old_packs(0), old_packs(10));
    reshape_at_level_3(&mut site);

    // As if the blocks had been lost before any member got to deleting the old fragments.
    stop_and_lose_the_first_blocks(&mut site);
    needed.iter().chain(&spare).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    site.members.iter_mut().for_each(|member| member.restart());
    for (path, _) in &spare {
        eventually(|| if path.exists() { Err(format!("{} is still there", path.display())) } else { Ok(()) });
    }
    assert!(needed.iter().all(|(path, _)| path.exists()), "the only readable spent outputs were deleted");
    site.members[3].wait_until(|status| status["archive"]["unavailable_segments"] == 1);
    assert_gives_spent(&site, Height(1));
}
