//! Compression and segment encoding on real blocks, beside zstd alone, and what the choice of slice size costs.

mod common;

use std::error::Error;
use std::hint::black_box;

use gcblock_tfr::*;

const LAYOUTS: [(Scheme, u16); 6] =
    [(Scheme::Tfr, 7), (Scheme::Tfr, 22), (Scheme::Tfr, 64), (Scheme::Rs, 22), (Scheme::Bft, 22), (Scheme::Lrc, 22)];

fn main() -> Result<(), Box<dyn Error>> {
    let Some(blocks) = common::mainnet_blocks()? else { return Ok(()) };
    compression(&blocks);
    spent_outputs(&common::mainnet_spent()?);
    encoding(&blocks)
}

fn zstd_alone(blocks: &[Vec<u8>]) {
    blocks.iter().for_each(|block| _ = black_box(zstd::bulk::compress(block, 3)));
}

fn compression(blocks: &[Vec<u8>]) {
    let raw: usize = blocks.iter().map(Vec::len).sum();
    let title = format!("Codecs on {} blocks, {:.1} MB", blocks.len(), raw as f64 / 1e6);
    common::table(&title, "Codec | Bytes left | Hash and pack, MB/s | Beside zstd -3 alone | Unpack, MB/s");
    for (name, codec) in [("1, zstd", Codec::ZSTD), ("2, fields", Codec::FIELDS), ("4, compact", Codec::COMPACT)] {
        let pack = || blocks.iter().map(|block| Record::pack(block, codec)).collect::<Vec<_>>();
        let records = pack();
        let unpack = || records.iter().for_each(|record| _ = black_box(Record::unpack(record.packed(), codec)));
        let times = common::race([&mut || _ = black_box(pack()), &mut || zstd_alone(blocks), &mut || unpack()]);
        let [packing, peer, unpacking] = times.map(|seconds| raw as f64 / seconds / 1e6);
        let left = 100.0 * records.iter().map(|record| record.packed().len()).sum::<usize>() as f64 / raw as f64;
        println!("| {name} | {left:.1}% | {packing:.0} | {:.2}× | {unpacking:.0} |", packing / peer);
    }
}

fn spent_outputs(pairs: &[common::Spending]) {
    let columns = "Block | Spent outputs, over the block | Codecs | Both, over the block | Both, over both | Packing both, \
                   beside zstd -3 | Unpacking the spent outputs, MB/s";
    common::table("Blocks with their spent outputs", columns);
    for pair in pairs {
        spent_rows(&pair.height, &[pair]);
    }
    // Block 367891 is spam, which would flatter the sum.
    let usual: Vec<_> = pairs.iter().filter(|pair| pair.height != "367891").collect();
    if !usual.is_empty() {
        spent_rows("All but spam", &usual);
    }
}

fn spent_rows(name: &str, pairs: &[&common::Spending]) {
    let (blocks, spent): (Vec<_>, Vec<_>) = pairs.iter().map(|it| (it.block.clone(), it.spent.clone())).unzip();
    let [blocks_len, spent_len] = [&blocks, &spent].map(|records| records.iter().map(Vec::len).sum::<usize>() as f64);
    for (for_blocks, for_spent) in [(Codec::FIELDS, Codec::ZSTD), (Codec::COMPACT, Codec::AGAINST_BLOCK)] {
        let pack_one = |it: &&common::Spending| {
            [Record::pack(&it.block, for_blocks), Record::pack_spent(&it.spent, for_spent, &it.block)]
        };
        let pack = || pairs.iter().map(pack_one).collect::<Vec<_>>();
        let records = pack();
        let unpack = || {
            for ([_, spent], block) in records.iter().zip(&blocks) {
                black_box(Record::unpack_with_block(spent.packed(), for_spent, block)).ok();
            }
        };
        let [ours, peer, unpacking] = common::race([
            &mut || _ = black_box(pack()),
            &mut || [&blocks, &spent].into_iter().for_each(|records| zstd_alone(records)),
            &mut || unpack(),
        ]);
        let left = 100.0 * records.iter().flatten().map(|record| record.packed().len()).sum::<usize>() as f64;
        println!(
            "| {name} | {:.1}% | {} and {} | {:.1}% | {:.1}% | {:.2}× | {:.0} |",
            100.0 * spent_len / blocks_len,
            for_blocks.0,
            for_spent.0,
            left / blocks_len,
            left / (blocks_len + spent_len),
            peer / ours,
            spent_len / unpacking / 1e6
        );
    }
}

fn encoding(blocks: &[Vec<u8>]) -> Result<(), Box<dyn Error>> {
    let columns = "Layout | k | Slice | Blocks to manifest, beside zstd -3 | Disk | Read | Read, decoding";
    common::table("A segment of 64 MiB, and one block of 1.5 MB from it", columns);
    let segment = common::segment(blocks.iter().cycle())?;
    for (scheme, seats) in LAYOUTS {
        let layout = plan(&PlanRequest::new(scheme, seats, None))?;
        let encode = |body| Encoded::new(body, LayoutId(0), layout.code(), 1);
        let [ours, peer] =
            common::race([&mut || _ = black_box(common::segment(blocks.iter()).map(encode)), &mut || {
                zstd_alone(blocks)
            }]);

        let encoded = encode(segment.clone());
        let (manifest, k) = (encoded.manifest(), u64::from(layout.code().data_fragments()));
        let disk = (k * (manifest.fragment_len() + 32 * u64::from(manifest.rows))) as f64 / manifest.data_len() as f64;
        let block_len = 1_500_000 * manifest.data_len() / manifest.raw_bytes;
        let [direct, decoding] = [1, k].map(|unit| mean_traffic(&encoded, k, block_len, unit));
        let (slice, speed) = (manifest.slice_size, peer / ours);
        println!(
            "| {scheme}, {seats} seats | {k} | {slice} | {speed:.2}× | {disk:.3}× | {direct:.2}× | {decoding:.2}× |"
        );
    }
    Ok(())
}

/// The mean bytes of slices and proofs for `len` bytes of data, over places in the segment, as a multiple of `len`.
/// Slices are fetched in runs of `unit`: singly in a healthy read, and by the row for decoding.
fn mean_traffic(encoded: &Encoded, k: u64, len: u64, unit: u64) -> f64 {
    let slice = u64::from(encoded.manifest().slice_size);
    let traffic = |start: u64| {
        let (first, end) = (start / slice / unit * unit, (start + len).div_ceil(slice * unit) * unit);
        let proof = |fragment: u64| {
            let [from, to] = [first, end].map(|index| index.saturating_sub(fragment).div_ceil(k) as u32);
            32 * merkle::prove(encoded.leaves(FragmentNo(fragment as u16)), from..to).len() as u64
        };
        (end - first) * slice + (0..k).map(proof).sum::<u64>()
    };
    let places = 100;
    let room = encoded.manifest().data_len() - len;
    (0..places).map(|place| traffic(room * place / places)).sum::<u64>() as f64 / (places * len) as f64
}
