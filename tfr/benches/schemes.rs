//! The planner's speed.

mod common;

use std::error::Error;

use gcblock_tfr::*;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

fn seats_of(layout: &Layout) -> Vec<FragmentSet> {
    (0..layout.seats()).map(|seat| layout.fragments(Position { level: 0, seat: Seat(seat) }, Variant(0))).collect()
}

fn main() -> Outcome {
    common::table("The slowest call, in ms, from 3 to 64 seats", "Scheme | Plan | Check | Margin | Adoptions");
    for &scheme in Scheme::ALL {
        let mut slowest = [0.0_f64; 4];
        for seats in 3..=64 {
            let (layout, planning) = common::timed(|| plan(&PlanRequest::new(scheme, seats, None)));
            let layout = layout?;
            let (checked, checking) = common::timed(|| layout.check());
            checked?;
            let table = seats_of(&layout);
            let margin = |holders: &[FragmentSet]| {
                (0..3).map(|_| common::timed(|| layout.margin(Variant(0), holders)).1).fold(f64::INFINITY, f64::min)
            };
            let margin = margin(&table).max(margin(&table[1..])).max(margin(&table.repeat(4)[1..]));
            let adopting = common::timed(|| layout.adoptions(Variant(0), &table[1..], &vec![true; table.len()])).1;
            slowest
                .iter_mut()
                .zip([planning, checking, margin, adopting])
                .for_each(|(most, time)| *most = most.max(time));
        }
        println!("| {scheme} | {} |", slowest.map(|seconds| format!("{:.1}", seconds * 1e3)).join(" | "));
    }
    Ok(())
}
