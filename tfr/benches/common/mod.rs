//! What the benchmarks share: timing, tables and the way to their data.
#![allow(dead_code, reason = "each benchmark uses a part")]

mod spending;

use std::error::Error;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, io};

use gcblock_tfr::{BlockHash, Body, BodyBuilder, Codec, Extent, Height, Heights, Record, RecordKind};

pub(crate) use self::spending::Spending;

const SEGMENT_BYTES: u64 = 64 << 20;

/// Each job's shortest time in seconds. The jobs take turns, so that a busy machine slows them alike.
pub(crate) fn race<const N: usize>(mut jobs: [&mut dyn FnMut(); N]) -> [f64; N] {
    let mut shortest = [f64::INFINITY; N];
    let start = Instant::now();
    for round in 0.. {
        if round >= 7 && start.elapsed() > Duration::from_millis(400) {
            break;
        }
        for (job, shortest) in jobs.iter_mut().zip(&mut shortest) {
            *shortest = shortest.min(timed(job).1);
        }
    }
    shortest
}

/// The job's result, and its time in seconds.
pub(crate) fn timed<T>(job: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (std::hint::black_box(job()), start.elapsed().as_secs_f64())
}

/// Starts a Markdown table. `columns` are parted by `|`.
pub(crate) fn table(title: &str, columns: &str) {
    println!("\n### {title}\n\n| {columns} |\n|{}", "---|".repeat(columns.split('|').count()));
}

/// A file or folder under `GCBLOCK_BENCH_DATA`. Says so if it is not there.
pub(crate) fn data(name: &str) -> Option<PathBuf> {
    let beside_the_workspace = concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data");
    let path = PathBuf::from(std::env::var_os("GCBLOCK_BENCH_DATA").unwrap_or(beside_the_workspace.into())).join(name);
    if !path.exists() {
        println!("\nNOT RUN: the part that needs {name}. Set GCBLOCK_BENCH_DATA to the folder that has it.");
    }
    path.exists().then_some(path)
}

/// The real blocks, in the order of their names.
pub(crate) fn mainnet_blocks() -> io::Result<Option<Vec<Vec<u8>>>> {
    let Some(folder) = data("mainnet-blocks") else { return Ok(None) };
    let mut paths = fs::read_dir(folder)?.map(|file| Ok(file?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    paths.iter().map(fs::read).collect::<io::Result<_>>().map(Some)
}

/// The real blocks whose spent outputs are known.
pub(crate) fn mainnet_spent() -> Result<Vec<Spending>, Box<dyn Error>> {
    data("mainnet-spent").map_or(Ok(Vec::new()), |folder| spending::read(&folder))
}

/// Packs blocks, from height 1, until they run out or the segment is full.
pub(crate) fn segment<'a>(blocks: impl Iterator<Item = &'a Vec<u8>>) -> Result<Body, Box<dyn Error>> {
    let codec = Codec::preferred(RecordKind::Block);
    let mut builder = BodyBuilder::new(codec);
    for block in blocks {
        if builder.raw_bytes() >= SEGMENT_BYTES {
            break;
        }
        builder.push(Record::pack(block, codec))?;
    }
    let heights = Heights::new(Height(1), Height(builder.records())).ok_or("there are no blocks")?;
    let hash = BlockHash::default();
    Ok(builder.finish(Extent { kind: RecordKind::Block, heights, parent_hash: hash, last_hash: hash })?)
}
