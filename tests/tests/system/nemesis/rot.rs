//! Damage to one member's files, and how to tell from outside that it has been mended.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use gcblock_tests::sidecar::Sidecar;
use rand::RngExt as _;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IteratorRandom as _;

/// A missing file is noticed well within this.
const NOTICE_TIME: Duration = Duration::from_secs(10);

pub(super) struct Rot {
    pub(super) member: usize,
    /// The packs that are still there, as they were left.
    packs: Vec<(PathBuf, Vec<u8>)>,
    at: Instant,
}

impl Rot {
    /// Deletes, shortens or changes some files of each kind.
    pub(super) fn spread(member: usize, sidecar: &Sidecar, dice: &mut Xoshiro256PlusPlus) -> Self {
        let mut packs = Vec::new();
        for folder in ["fragments", "headers", "index"] {
            let files = sidecar.datadir().join(folder).read_dir().into_iter().flatten().flatten();
            for path in files.map(|file| file.path()).sample(dice, 6) {
                // The sidecar is running, and may have removed it.
                let Some(mut bytes) = fs::read(&path).ok().filter(|bytes| !bytes.is_empty()) else { continue };
                let at = dice.random_range(0..bytes.len());
                match dice.random_range(0..3) {
                    0 => {
                        fs::remove_file(&path).ok();
                        continue;
                    }
                    1 => bytes.truncate(at),
                    _ => bytes[at] ^= 0x55,
                }
                fs::write(&path, &bytes).unwrap();
                packs.extend((folder == "fragments").then_some((path, bytes)));
            }
        }
        Self { member, packs, at: Instant::now() }
    }

    pub(super) fn check_mended(&self, sidecar: &Sidecar) -> Result<(), String> {
        let is_as_left = |(path, bytes): &&(PathBuf, Vec<u8>)| fs::read(path).is_ok_and(|now| now == *bytes);
        if let Some((path, _)) = self.packs.iter().find(is_as_left) {
            return Err(format!("{} is still damaged", path.display()));
        }
        let archive = sidecar.try_status()?["archive"].take();
        let is_mended = self.at.elapsed() > NOTICE_TIME && archive["segments_to_repair"] == 0;
        if is_mended { Ok(()) } else { Err(archive.to_string()) }
    }
}
