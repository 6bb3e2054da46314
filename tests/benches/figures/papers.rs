//! The papers' figures beside ours. They follow from layouts alone, so no machine's speed bears on them.

use std::error::Error;

use tfr::*;

use crate::report;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

pub(crate) fn run() {
    for paper in [gcblock_table_5, bft_store, lrb, lea] {
        paper().expect("the paper's parameters can be planned");
    }
}

fn seats_of(layout: &Layout) -> Vec<FragmentSet> {
    (0..layout.seats()).map(|seat| layout.fragments(Position { level: 0, seat: Seat(seat) }, Variant(0))).collect()
}

/// All seats' bytes, as a multiple of the data's.
fn stored(layout: &Layout) -> f64 {
    seats_of(layout).iter().map(|held| held.len()).sum::<usize>() as f64 / f64::from(layout.code().data_fragments())
}

fn gcblock_table_5() -> Outcome {
    let columns = "n, k, r, d, ρ, m | Saving, paper | Saving, ours | Survives, one level | Survives, m levels \
                   | The planner's saving at that tolerance";
    report::table("GCBlock, Table 5", columns);
    let rows = [
        ([22, 20, 2, 3, 3, 2], 85.0),
        ([32, 30, 2, 3, 3, 2], 90.0),
        ([32, 30, 2, 3, 3, 3], 90.0),
        ([45, 40, 5, 4, 4, 2], 90.0),
        ([45, 40, 5, 3, 3, 2], 92.5),
    ];
    for ([n, k, r, d, rho, m], paper) in rows {
        let mut request = PlanRequest::new(Scheme::Tfr, n, None);
        [request.data_fragments, request.parity, request.per_seat, request.copies] = [k, r, d, rho].map(Some);
        let layout = plan(&request)?;
        let tolerance = layout.tolerance();
        let margin = layout.margin(Variant(0), &seats_of(&layout).repeat(m.into())).ok_or("no margin")?;
        let free = plan(&PlanRequest::new(Scheme::Tfr, n, Some(tolerance)))?;
        let [ours, free] = [layout, free].map(|layout| 100.0 * (1.0 - layout.share()));
        println!("| {n}, {k}, {r}, {d}, {rho}, {m} | {paper:.1}% | {ours:.1}% | {tolerance} | {margin} | {free:.1}% |");
    }
    Ok(())
}

fn bft_store() -> Outcome {
    report::table(
        "BFT-Store: MB stored for a block of 1 MB, before compression",
        "n, r, c | Paper | Ours | With padding and Merkle leaves",
    );
    let mut builder = BodyBuilder::new(Codec::NONE);
    (0..64).try_for_each(|_| builder.push(Record::pack(&vec![0; 1_000_000], Codec::NONE)))?;
    let (hash, heights) = (BlockHash(Digest::default()), Heights::new(Height(0), Height(63)).ok_or("no heights")?);
    let body = builder.finish(Extent { kind: RecordKind::Block, heights, parent_hash: hash, last_hash: hash })?;
    for (factor, copies, paper) in [(4, 3, 5.45), (3, 2, 5.71)] {
        let mut request = PlanRequest::new(Scheme::Bft, 40, None);
        (request.fault_factor, request.copies) = (Some(factor), Some(copies));
        let layout = plan(&request)?;
        let encoded = Encoded::new(body.clone(), LayoutId(0), layout.code(), 1);
        let fragment = encoded.manifest().fragment_len() as usize + size_of_val(encoded.leaves(FragmentNo(0)));
        let on_disk = seats_of(&layout).iter().map(|held| held.len() * fragment).sum::<usize>() as f64 / 64e6;
        println!("| 40, {factor}, {copies} | {paper} | {:.2} | {on_disk:.2} |", stored(&layout));
    }
    Ok(())
}

fn lrb() -> Outcome {
    let layout = plan(&PlanRequest::new(Scheme::Lrc, 9, Some(3)))?;
    let asked = layout.repair().ok_or("no repair")?.members;
    report::table(&format!("LRB at n = 9, k = 6, r = 2: a repair asks {asked} members"), "Seats lost | Cases | Decode");
    let table = seats_of(&layout);
    let decodes = |lost: &u32| {
        let left = (0..9).filter(|seat| lost >> seat & 1 == 0).flat_map(|seat| table[seat].iter());
        layout.code().decodable(left.collect())
    };
    for losses in 3..=6 {
        let cases = || (0..1_u32 << 9).filter(|lost| lost.count_ones() == losses);
        println!("| {losses} | {} | {} |", cases().count(), cases().filter(decodes).count());
    }
    Ok(())
}

/// Twelve groups of 40 hosts: every twelfth host of the matrix, from each start.
fn planetlab_groups(csv: &str) -> Outcome<Vec<Vec<Vec<u32>>>> {
    let row = |line: &str| line.split(',').map(|ms| Ok((ms.trim().parse::<f64>()? * 1e3) as u32)).collect();
    let matrix: Vec<Vec<u32>> = csv.lines().map(row).collect::<Outcome<_>>()?;
    let hosts = |start: usize| (start..).step_by(12).take(40);
    Ok((0..12).map(|start| hosts(start).map(|a| hosts(start).map(|b| matrix[a][b]).collect()).collect()).collect())
}

fn lea() -> Outcome {
    let Some(path) = report::data("latency/planetlab-490-median.csv") else { return Ok(()) };
    let groups = planetlab_groups(&std::fs::read_to_string(path)?)?;
    let columns = "Limit per seat | Stored, lea | Stored, bft | Fullest seat, lea | Worst cost over LP bound: rounded, improved \
                   | Mean fragment, ms: lea, bft | Gain | Furthest fragment, ms: lea, bft | Gain";
    report::table("LEA beside bft with c = 2 and the same k, on 12 groups of 40 PlanetLab hosts", columns);
    let bft = plan(&PlanRequest::new(Scheme::Bft, 40, Some(6)))?;
    for limit in [2, 3, 40] {
        let (mut sums, mut worst) = ([0.0; 6], [0.0_f64; 2]);
        for trips in &groups {
            let mut request = PlanRequest::new(Scheme::Lea, 40, Some(12));
            (request.per_seat, request.round_trips_us) = (Some(limit), trips.clone());
            let lea = within_storage(&mut request, stored(&bft))?;
            let costs = lea_costs(&request)?;
            worst = [worst[0].max(costs.rounded / costs.bound), worst[1].max(costs.improved / costs.bound)];
            let (ours, theirs) = lea.read_latency(trips, &[]).zip(bft.read_latency(trips, &[])).ok_or("no latency")?;
            let figures = [stored(&lea), lea.share(), ours.mean_ms, theirs.mean_ms, ours.slowest_ms, theirs.slowest_ms];
            sums.iter_mut().zip(figures).for_each(|(sum, figure)| *sum += figure / groups.len() as f64);
        }
        let [bytes, share, mean, bft_mean, slowest, bft_slowest] = sums;
        let pair = |ours: f64, theirs: f64| format!("{ours:.0}, {theirs:.0} | {:.1}%", 100.0 * (1.0 - ours / theirs));
        let (mean, slowest, [rounded, improved]) = (pair(mean, bft_mean), pair(slowest, bft_slowest), worst);
        print!("| {limit} | {bytes:.2}× | {:.2}× | {:.0}% ", stored(&bft), 100.0 * share);
        println!("| {rounded:.2}×, {improved:.2}× | {mean} | {slowest} |");
    }
    Ok(())
}

/// Sets the lightest storage weight, found by bisection, at which the layout stores no more than `most`.
fn within_storage(request: &mut PlanRequest, most: f64) -> Outcome<Layout> {
    let (mut low, mut high) = (50, 99);
    while low < high {
        let middle = u16::midpoint(low, high);
        request.storage_weight = Some(middle);
        if stored(&plan(request)?) <= most { high = middle } else { low = middle + 1 }
    }
    request.storage_weight = Some(high);
    Ok(plan(request)?)
}
