//! Ten minutes of every fault at once, within the tolerance, beside real pruned Cores that have no peers.
//!
//! Seven seats tolerate two losses. One is spent on a member whose files are damaged, until it has mended them by itself.
//! The other is spent on a member that is down. Reshapes, leaves and joins go on meanwhile.

mod reader;
mod rot;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use gcblock_tests::core::Core;
use gcblock_tests::core_group::{PRUNED, sidecar_beside, wait_for_archive, wait_for_pruning};
use gcblock_tests::miner::{Miner, copy_chain};
use gcblock_tests::sidecar::{Sidecar, eventually};
use parking_lot::Mutex;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom as _, IteratorRandom as _};
use rand::{RngExt as _, SeedableRng as _};
use rustix::process::Signal;
use serde_json::json;
use tempfile::TempDir;

use self::reader::{Door, Doors, read_until_over};
use self::rot::Rot;

const DURATION: Duration = Duration::from_mins(10);
/// The seats, and a spare to take over from one that leaves.
const MEMBERS: usize = 8;
const FOUNDER: usize = 0;
const FLAGS: [&str; 4] = ["--rpc-listen", "0", "--txindex", "--no-bitcoin-peers"];
/// The scrub takes a thousand audit intervals.
const POLICY: [&str; 8] = ["--heartbeat", "1s", "--depth", "6", "--segment-blocks", "50", "--audit-every", "100ms"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Deed {
    Kill,
    Freeze,
    StopNode,
    DamageLog,
    DamageFiles,
    Reshape,
    Leave,
    Join,
}

struct Member {
    sidecar: Sidecar,
    node: Core,
}

struct Nemesis<'a> {
    members: Vec<Member>,
    archival: &'a Core,
    miner: Miner<'a>,
    doors: &'a Mutex<Doors>,
    dice: Xoshiro256PlusPlus,
    down: Option<(usize, Deed)>,
    rot: Option<Rot>,
    leaving: Option<usize>,
    done: BTreeMap<Deed, u64>,
    folder: TempDir,
}

impl<'a> Nemesis<'a> {
    fn found(archival: &'a Core, doors: &'a Mutex<Doors>, seed: u64) -> Self {
        let folder = TempDir::new().unwrap();
        let start = |number: usize| {
            let node = Core::start(&[&PRUNED[..], &["-rest"]].concat());
            Member { sidecar: sidecar_beside(&node, &folder.path().join(number.to_string()), &FLAGS), node }
        };
        let (members, miner) = ((0..MEMBERS).map(start).collect(), Miner::new(archival));
        let (dice, (down, rot, leaving, done)) = (Xoshiro256PlusPlus::seed_from_u64(seed), Default::default());
        let mut this = Self { members, archival, miner, doors, dice, down, rot, leaving, done, folder };
        this.mine(400);
        let founder = &this.members[FOUNDER].sidecar;
        founder.run(&[&["group", "create", "--seats", "7", "--tolerate", "2"][..], &POLICY].concat());
        this.members[1..].iter().for_each(|member| member.sidecar.join(founder));
        for member in 0..MEMBERS {
            wait_for_pruning(&this.members[member].sidecar, 100);
            this.open_door(member);
        }
        this
    }

    fn mine(&mut self, blocks: u32) {
        for _ in 0..blocks {
            let transactions = self.miner.traffic(3);
            self.miner.block(&transactions);
        }
        let running =
            self.members.iter().enumerate().filter(|(member, _)| self.down != Some((*member, Deed::StopNode)));
        running.for_each(|(_, member)| copy_chain(self.archival, &member.node));
        self.doors.lock().height = self.archival.height();
    }

    /// Once it has its log, and its node has the whole chain.
    fn open_door(&self, member: usize) {
        let Member { sidecar, node } = &self.members[member];
        copy_chain(self.archival, node);
        let top = u64::from(self.archival.height()).saturating_sub(250);
        let status = sidecar.wait_until(|status| status["archive"]["top_height"].as_u64() >= Some(top));
        let address = status["listeners"]["rpc"].as_str().unwrap().parse().unwrap();
        let door = Door { address, login: node.cookie(), serial: self.done.values().sum() };
        self.doors.lock().open.insert(member, door);
    }

    fn note(&mut self, deed: Deed, member: usize) {
        println!("At height {}: {deed:?}, member {member}", self.archival.height());
        *self.done.entry(deed).or_default() += 1;
    }

    fn is_down(&self, member: usize) -> bool {
        self.down.is_some_and(|(down, _)| down == member)
    }

    fn take_down(&mut self) {
        let deed = *[Deed::Kill, Deed::Freeze, Deed::StopNode, Deed::DamageLog].choose(&mut self.dice).unwrap();
        // One that leaves would forget that with its log.
        let member = (0..MEMBERS).filter(|&it| deed != Deed::DamageLog || Some(it) != self.leaving);
        let member = member.choose(&mut self.dice).unwrap();
        self.doors.lock().open.remove(&member);
        self.note(deed, member);
        let Member { sidecar, node } = &mut self.members[member];
        match deed {
            Deed::Freeze => sidecar.signal(Signal::STOP),
            Deed::StopNode => node.stop(),
            _ => sidecar.kill(),
        }
        if deed == Deed::DamageLog {
            let table = std::fs::File::options().write(true).open(sidecar.datadir().join("state.redb")).unwrap();
            table.set_len(self.dice.random_range(0..8192)).unwrap();
        }
        self.down = Some((member, deed));
    }

    fn bring_back(&mut self) {
        let Some((member, deed)) = self.down.take() else { return };
        let Member { sidecar, node } = &mut self.members[member];
        match deed {
            Deed::Freeze => sidecar.signal(Signal::CONT),
            Deed::StopNode => node.restart(&[&PRUNED[..], &["-rest"]].concat()),
            _ => sidecar.restart(),
        }
        self.open_door(member);
    }

    fn tend_rot(&mut self) {
        match &self.rot {
            Some(rot) if self.is_down(rot.member) || rot.check_mended(&self.members[rot.member].sidecar).is_err() => {}
            _ => {
                let member = self.dice.random_range(0..MEMBERS);
                self.note(Deed::DamageFiles, member);
                self.rot = Some(Rot::spread(member, &self.members[member].sidecar, &mut self.dice));
            }
        }
    }

    /// The group refuses one while another is under way.
    fn reshape(&mut self) {
        let scheme = ["rs", "tfr"][self.done.get(&Deed::Reshape).map_or(0, |count| count % 2) as usize];
        let order = ["group", "reshape", "--scheme", scheme, "--tolerate", "2", "--detach"];
        if !self.is_down(FOUNDER) && self.members[FOUNDER].sidecar.try_run(&order).is_ok() {
            self.note(Deed::Reshape, FOUNDER);
        }
    }

    fn begin_leaving(&mut self) {
        let member = (1..MEMBERS).filter(|&member| !self.is_down(member)).collect::<Vec<_>>();
        let member = *member.choose(&mut self.dice).unwrap();
        if self.members[member].sidecar.try_run(&["group", "leave", "--force", "--detach"]).is_ok() {
            self.doors.lock().open.remove(&member);
            self.note(Deed::Leave, member);
            self.leaving = Some(member);
        }
    }

    /// Once the leaver has handed everything over, a stranger joins beside its pruned node.
    fn replace_leaver(&mut self) {
        let Some(member) = self.leaving.filter(|&member| !self.is_down(member) && !self.is_down(FOUNDER)) else {
            return;
        };
        self.doors.lock().open.remove(&member);
        if self.members[member].sidecar.status()["group"]["standing"] != "left" {
            return;
        }
        self.note(Deed::Join, member);
        let datadir = self.folder.path().join(format!("newcomer-{}", self.done[&Deed::Join]));
        self.members[member].sidecar = sidecar_beside(&self.members[member].node, &datadir, &FLAGS);
        self.members[member].sidecar.join(&self.members[FOUNDER].sidecar);
        self.rot.take_if(|rot| rot.member == member);
        self.leaving = None;
        self.open_door(member);
    }

    fn step(&mut self) {
        let blocks = self.dice.random_range(1..6);
        self.mine(blocks);
        match self.dice.random_range(0..40) {
            0..12 if self.down.is_none() => self.take_down(),
            0..10 => self.bring_back(),
            10..20 => self.tend_rot(),
            20 => self.reshape(),
            21 if self.leaving.is_none() => self.begin_leaving(),
            _ => {}
        }
        self.replace_leaver();
        std::thread::sleep(Duration::from_millis(self.dice.random_range(200..1500)));
    }

    /// With the faults over, the group must come back to its whole tolerance by itself.
    fn settle(&mut self) {
        self.bring_back();
        eventually(|| {
            self.replace_leaver();
            self.leaving.map_or(Ok(()), |member| Err(self.members[member].sidecar.status().to_string()))
        });
        if let Some(rot) = &self.rot {
            eventually(|| rot.check_mended(&self.members[rot.member].sidecar));
        }
        let height = self.archival.height();
        for Member { sidecar, .. } in &self.members {
            wait_for_archive(sidecar, height - 60);
            wait_for_pruning(sidecar, height - 400);
            sidecar.wait_until(|status| status["health"] == "safe" && status["indexes"][0]["whole"] == true);
            assert_eq!(sidecar.status()["group"]["blacklist"], json!([]));
        }
    }
}

/// Ends the reader also if the nemesis fails.
struct Over<'a>(&'a Mutex<Doors>);

impl Drop for Over<'_> {
    fn drop(&mut self) {
        self.0.lock().is_over = true;
    }
}

/// `NEMESIS_SEED` chooses other faults.
#[test]
#[ignore = "needs BITCOIND_EXE, and takes a quarter of an hour"]
fn real_core_ten_minutes_of_faults_lose_nothing_and_mislead_nobody() {
    let seed = std::env::var("NEMESIS_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (archival, doors) = (Core::start(&["-txindex"]), Mutex::default());
    let mut nemesis = Nemesis::found(&archival, &doors, seed);
    let tally = std::thread::scope(|scope| {
        let (reader, over) = (scope.spawn(|| read_until_over(&doors, &archival, seed)), Over(&doors));
        let began = Instant::now();
        while began.elapsed() < DURATION && !reader.is_finished() {
            nemesis.step();
        }
        if !reader.is_finished() {
            nemesis.settle();
        }
        drop(over);
        reader.join().unwrap()
    });
    println!("{:?}\n{tally:?}, in a chain of {} blocks", nemesis.done, archival.height());
    assert!(nemesis.done.len() == 8 && tally.blocks > 100 && tally.transactions > 100);

    nemesis.members[..2].iter_mut().for_each(|member| member.sidecar.kill());
    let door = doors.lock().open[&2].clone();
    let ask = |method, params| gcblock_tests::core::call(door.address, "/", &door.login, method, params);
    for height in 1..=archival.height() {
        let hash = archival.call("getblockhash", json!([height])).unwrap();
        assert_eq!(ask("getblock", json!([hash, 3])), archival.call("getblock", json!([hash, 3])), "block {height}");
    }
}
