//! Crashes at random moments, a real partition, and a really full disk.

use std::io::{BufRead as _, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::Sidecar;
use gcblock_tests::site::Site;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt as _, SeedableRng as _};

/// Blocks keep coming and packs keep vanishing, so that the kills meet sealing, repair and pruning.
fn survive_kills(kills: u32) {
    let mut dice = Xoshiro256PlusPlus::seed_from_u64(9);
    let mut site = Site::group(4, &["--segment-blocks", "10"]);
    let (mut heights_seen, mut pruned_seen) = (std::collections::BTreeSet::new(), std::collections::BTreeSet::new());
    for kill in 0..kills {
        site.mine(5);
        std::thread::sleep(Duration::from_millis(dice.random_range(0..600)));
        let victim = dice.random_range(0..4);
        if let Ok(status) = site.members[victim].try_status() {
            heights_seen.insert(status["archive"]["top_height"].as_u64());
            pruned_seen.insert(status["node"]["prune_height"].as_u64());
        }
        site.members[victim].kill();
        // Only one member ever loses files, which keeps the losses within the tolerance.
        if victim == 3 && kill % 2 == 0 {
            let packs = site.members[3].datadir().join("fragments").read_dir().unwrap();
            packs
                .filter(|_| dice.random_bool(0.3))
                .for_each(|pack| std::fs::remove_file(pack.unwrap().path()).unwrap());
        }
        site.members[victim].spawn();
    }
    println!("The kills met {} tops of the archive and {} prune heights.", heights_seen.len(), pruned_seen.len());
    let top = (site.chain.height().0 - 5) / 10 * 10 - 1;
    site.wait_for_pruning(top);
    site.wait_for_margin(1);
    for member in &site.members {
        assert_eq!(member.json(&["verify"])["missing_fragments"], 0);
        assert_eq!(member.status()["group"]["blacklist"].as_array().unwrap().len(), 0);
    }
    site.members[0].kill();
    site.assert_restores(&site.members[3], 0..=top);
}

#[test]
#[ignore = "takes long"]
fn long_run_kills_at_random_moments_lose_nothing() {
    survive_kills(30);
}

#[test]
#[ignore = "takes minutes"]
fn long_run_two_hundred_kills_lose_nothing() {
    survive_kills(200);
}

#[test]
#[ignore = "takes long"]
fn long_run_a_member_without_room_holds_pruning_up_until_it_has_some() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    (0..3).for_each(|_| _ = site.add(&[]));
    site.add(&["--max-disk", "1kB"]);
    site.found(&["--seats", "4"]);
    site.members[3].wait_until(|status| status["warnings"].to_string().contains("raise --max-disk"));
    site.members[0].wait_until(|status| {
        status["archive"]["top_height"] == 499
            && status["pruning_waits"].as_str().is_some_and(|it| it.contains("margin"))
    });
    assert!(site.members.iter().all(|member| member.node.first_block().0 == 0));
    site.members[3].flags.retain(|flag| !["--max-disk", "1kB"].contains(&flag.as_str()));
    site.members[3].restart();
    site.wait_for_pruning(499);
}

#[test]
#[ignore = "needs the right to make namespaces"]
fn namespaces_a_really_full_disk_heals() {
    let mut site = Site::new(StandInChain::generate(510, 1));
    (0..4).for_each(|_| _ = site.add(&[]));
    // The small disk lives in this process's own mount namespace, and goes with it.
    let mount = "mount -t tmpfs -o size=64m none \"$0\" && echo ready && exec cat";
    let mut holder = Command::new("unshare");
    holder.args(["--mount", "sh", "-c", mount]).arg(site.folder()).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut holder = holder.spawn().unwrap();
    assert_eq!(BufReader::new(holder.stdout.take().unwrap()).lines().next().unwrap().unwrap(), "ready");
    let disk = PathBuf::from(format!("/proc/{}/root{}", holder.id(), site.folder().display()));
    site.members[3].kill();
    site.members[3].sidecar = Sidecar::start(disk.join("sidecar"), site.members[3].flags.clone());
    site.found(&["--seats", "4"]);
    site.wait_for_pruning(499);

    let filler = disk.join("filler");
    assert_eq!(std::fs::write(&filler, vec![1; 64 << 20]).unwrap_err().kind(), std::io::ErrorKind::StorageFull);
    site.mine(400);
    site.members[3].wait_until(|status| status["warnings"].to_string().contains("free some disk"));
    site.members[0].wait_until(|status| status["archive"]["top_height"] == 899);
    assert!(site.members.iter().all(|member| member.node.first_block().0 <= 500));
    site.assert_restores(&site.members[3], 0..=499);

    std::fs::remove_file(filler).unwrap();
    site.wait_for_pruning(899);
    site.members[0].kill();
    site.assert_restores(&site.members[3], 0..=899);
    drop(site);
    holder.wait().unwrap();
}

#[test]
#[ignore = "needs root, to make namespaces and run nft"]
fn namespaces_a_partition_heals() {
    const INSIDE: &str = "PARTITION_TEST_INSIDE";
    let shell =
        |script: &str| assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
    if std::env::var_os(INSIDE).is_none() {
        let mut again = Command::new("unshare");
        again.arg("--net").arg(std::env::current_exe().unwrap()).env(INSIDE, "1");
        let output = again.args(["--ignored", "--exact", "ordeals::namespaces_a_partition_heals"]).output().unwrap();
        let said = String::from_utf8_lossy(&output.stdout);
        return assert!(said.contains("1 passed"), "{said}{}", String::from_utf8_lossy(&output.stderr));
    }
    shell("ip link set lo up");
    let mut site = Site::new(StandInChain::generate(510, 1));
    // The firewall tells the sides apart by the group that their processes run under.
    for (index, side) in [1, 1, 2, 2, 2, 2, 2].into_iter().enumerate() {
        let member = site.add(&["--listen", &format!("/ip4/127.{side}.0.{}/tcp/8338", index + 1)]);
        member.unix_group = Some(side);
        member.restart();
    }
    site.found(&["--seats", "7"]);
    site.wait_for_pruning(499);

    shell(
        "nft 'add table ip cut; add chain ip cut out { type filter hook output priority 0; }'
         nft add rule ip cut out meta skgid 1 ip daddr 127.2.0.0/16 drop
         nft add rule ip cut out meta skgid 2 ip daddr 127.1.0.0/16 drop",
    );
    site.members[1].wait_until(|status| status["group"]["stalled"] == true);
    site.mine(100);
    // The larger side elects a duty node and seals on. The smaller one prunes nothing more.
    site.members[2].wait_until(|status| status["archive"]["top_height"] == 599);
    site.assert_restores(&site.members[2], 0..=599);
    let cut_off = site.members[1].status();
    assert_eq!([&cut_off["archive"]["top_height"], &cut_off["node"]["prune_height"]], [499, 222]);

    shell("nft delete table ip cut");
    site.wait_for_pruning(599);
    site.wait_for_margin(2);
    site.members[2..4].iter_mut().for_each(|member| member.kill());
    site.assert_restores(&site.members[0], 0..=599);
}
