//! The chain changes branch inside the archive.

use std::fs;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::eventually;
use gcblock_tests::site::Site;
use tfr::Height;

use crate::schemes::{FEW_SEGMENTS, packs, pruned_group};

fn reorganise(site: &mut Site, from: u32, blocks: u32) {
    site.chain = site.chain.forked(Height(from), blocks, 2);
    site.members.iter().for_each(|member| member.node.set_chain(site.chain.clone()));
}

#[track_caller]
fn wait_until_restored(site: &Site, member: usize, top: u32) {
    let expected = site.blk_file(0..=top);
    eventually(|| {
        let restored = site.members[member].try_run(&["restore", &format!("0..{top}"), "--out", "-"])?;
        assert!(restored == expected, "a block of the old branch was served");
        Ok(())
    });
}

#[test]
#[ignore = "takes long"]
fn long_run_a_reorganisation_into_the_archive_is_sealed_again() {
    let mut site = Site::group(4, &["--segment-blocks", "250"]);
    site.wait_for_pruning(499);
    // The nodes have pruned the start of the first segment, which only the archive can now supply.
    reorganise(&mut site, 240, 290);
    wait_until_restored(&site, 1, 499);
    site.members[1].wait_until(|status| status["node"]["prune_height"].as_u64() > Some(222));
}

#[test]
fn a_reorganisation_below_a_gap_in_the_archive_is_sealed_again() {
    let old_branch = StandInChain::generate(110, 1);
    let new_branch = old_branch.forked(Height(80), 180, 2);
    let mut site = Site::new(new_branch.clone());
    (0..3).for_each(|_| _ = site.add_with(&["--no-prune"], |node| node.first_block = Height(200)));
    site.found(&["--seats", "3"]);
    site.members[0].wait_until(|status| status["archive"]["spent_top_height"] == 249);

    site.chain = old_branch;
    (0..3).for_each(|member| site.replace_node(member));
    site.members[0].wait_until(|status| status["archive"]["stretches"][0]["last_height"] == 99);
    // The top segment agrees with these nodes, and the one below the gap does not.
    site.chain = new_branch;
    site.members.iter().for_each(|member| member.node.set_chain(site.chain.clone()));
    wait_until_restored(&site, 1, 249);
}

#[test]
fn a_retracted_segment_stands_in_for_its_successor_when_that_cannot_be_decoded() {
    let mut site = pruned_group(4, &[]);
    let before: Vec<_> = site.members.iter().map(|member| packs(member.datadir())).collect();
    reorganise(&mut site, 480, 31);
    wait_until_restored(&site, 1, 499);
    for member in &mut site.members {
        member.node.set_available(false);
        member.kill();
    }
    for (member, before) in site.members.iter_mut().zip(before) {
        // A pack may have been a draft then, so only the names' digests are compared.
        let is_new = |(name, _): &(String, u64)| before.iter().all(|(old, _)| old[..64] != name[..64]);
        for (name, _) in packs(member.datadir()).into_iter().filter(is_new) {
            fs::remove_file(member.datadir().join("fragments").join(name)).unwrap();
        }
        member.restart();
    }
    crate::files::wait_until_settled(&site);
    site.assert_restores(&site.members[1], 370..=479);
    assert!(site.members[1].refusal(&["restore", "480", "--out", "-"]).contains("too few members"));
}

#[test]
#[ignore = "needs a minute"]
fn long_run_no_reshape_or_leave_waits_for_a_retracted_segment_that_nobody_can_decode() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    (0..7).for_each(|_| _ = site.add(&["--no-prune", "--no-adopt"]));
    site.found(&[&["--seats", "7", "--scheme", "rs", "--tolerate", "1"][..], &FEW_SEGMENTS].concat());
    for member in &site.members {
        member.wait_until(|it| it["archive"]["spent_top_height"] == 499 && it["archive"]["segments_to_repair"] == 0);
    }
    site.members[5..].iter_mut().for_each(|member| member.kill());
    reorganise(&mut site, 480, 31);
    site.evict_until_vacant(2);

    site.members[0].run(&["group", "reshape", "--seats", "4"]);
    wait_until_restored(&site, 1, 499);
    site.members[4].wait_until(|it| it["archive"]["spent_top_height"] == 499 && it["archive"]["segments_to_move"] == 0);
    site.members[4].run(&["group", "leave", "--detach"]);
    site.members[4].wait_until(|status| status["group"]["standing"] == "left");
}

#[test]
fn a_reorganisation_to_a_tip_inside_the_archive_restores_no_stale_block() {
    let mut site = Site::new(StandInChain::generate(210, 1));
    (0..3).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "3"]);
    site.wait_for_pruning(199);
    reorganise(&mut site, 160, 31);
    assert_eq!(site.chain.height(), Height(190));
    // Until the new branch is long enough to be sealed, nobody has its blocks to give.
    site.members[1].refusal(&["restore", "150..190", "--out", "-"]);
    site.members[1].wait_until(|status| status["archive"]["top_height"] == 149);
    site.assert_restores(&site.members[1], 140..=159);
    site.mine(20);
    wait_until_restored(&site, 1, 199);
}
