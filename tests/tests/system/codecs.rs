//! Spent outputs that are packed against their blocks, in a live group, and an old archive's way to the new codecs.

use std::fs;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::core::exchange;
use gcblock_tests::site::{Member, Site};
use tfr::{Codec, Height, Record};

use crate::reshaping::wait_until_settled;
use crate::schemes::number;

const TOP: u32 = 19;

/// Only the founder's node has the blocks that are sealed. The last member has a gateway.
fn group(flags: &[&str]) -> Site {
    let mut site = Site::new(StandInChain::generate_sized(TOP + 8, 1, 10_000));
    site.add(&[]);
    for flags in [&[][..], &[], &["--rpc-listen", "0"]] {
        site.add_with(flags, |node| node.first_block = Height(TOP + 1));
    }
    site.found(&[&["--seats", "4", "--segment-blocks", "10"], flags].concat());
    site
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
    let rpc = gateway.status()["listeners"]["rpc"].as_str().unwrap().parse().unwrap();
    for height in [1, 10, TOP].map(Height) {
        let (block, spent) = (site.chain.block(height), site.chain.spent(height).unwrap());
        let packed = Record::pack_spent(&spent, Codec::AGAINST_BLOCK, &block);
        assert!(Record::needs_block(packed.packed(), Codec::AGAINST_BLOCK));
        let path = format!("/rest/spenttxouts/{}.bin", site.chain.hash(height));
        assert!(exchange(rpc, &path, "", None).unwrap() == (200, spent.to_vec()), "at {height}");
    }
    assert_eq!(gateway.json(&["verify", "--deep"])["restored_spent"], TOP + 1);
}

#[test]
fn pruned_members_check_repair_and_read_spent_outputs_that_need_their_blocks() {
    let mut site = group(&[]);
    site.wait_for_pruning(TOP);
    site.wait_for_margin(1);
    assert_eq!(packed_bytes(&site.members[3]), expected_bytes(&site, Codec::COMPACT, Codec::AGAINST_BLOCK));
    assert!(site.members[0].refusal(&["group", "reshape"]).contains("has that layout already"));

    // The founder packs them anew from its node, and the other copies.
    for member in [0, 3] {
        site.members[member].kill();
        fs::remove_dir_all(site.members[member].datadir().join("fragments")).unwrap();
        site.members[member].restart();
        wait_until_settled(&site, 0);
    }
    site.members[0].kill();
    assert_gives_everything(&site);
}

#[test]
fn a_reshape_with_no_other_change_moves_an_old_archive_to_the_new_codecs() {
    let mut site = group(&["--format-level", "2"]);
    site.wait_for_pruning(TOP);
    let before = packed_bytes(&site.members[3]);
    assert_eq!(before, expected_bytes(&site, Codec::FIELDS, Codec::ZSTD));
    assert!(site.members[0].refusal(&["group", "reshape"]).contains("has that layout already"));

    // No node has the records any more, so they are repacked from the fragments.
    site.replace_node_with(0, |node| node.first_block = Height(TOP + 1));
    site.members[0].run(&["group", "set", "--format-level", "3"]);
    assert_eq!(site.members[0].json(&["group", "reshape"])["cost"]["segments_to_repack"], 4);
    wait_until_settled(&site, 1);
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
