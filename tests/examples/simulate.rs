//! Runs the simulator over many seeds, or replays one with its log.

use std::collections::BTreeMap;
use std::process::ExitCode;

use clap::Parser;
use gcblock_tests::sim::{Sabotage, simulate};

#[derive(Parser)]
struct Args {
    /// The first seed
    #[arg(default_value_t = 0)]
    first: u64,

    /// How many seeds to run
    #[arg(default_value_t = 1)]
    count: u64,

    /// The group's size [default: by the seed, from 4 to 44]
    #[arg(long)]
    members: Option<usize>,

    /// Break this safety rule on purpose: 1, 4, 5, 6, 8 or index
    #[arg(long, value_name = "RULE", value_parser = sabotage)]
    sabotage: Option<Sabotage>,

    /// Print each seed's trace digest, to show that a change alters no behaviour
    #[arg(long)]
    traces: bool,

    /// Log what happens, at this level
    #[arg(long)]
    log: Option<tracing::Level>,
}

fn sabotage(rule: &str) -> Result<Sabotage, &'static str> {
    match rule {
        "1" => Ok(Sabotage::ThinMargin),
        "4" => Ok(Sabotage::OldBeforeNew),
        "5" => Ok(Sabotage::UnsyncedVotes),
        "6" => Ok(Sabotage::UnprovenSlices),
        "8" => Ok(Sabotage::ForgottenDamage),
        "index" => Ok(Sabotage::OneWitness),
        _ => Err("it is 1, 4, 5, 6, 8 or index"),
    }
}

fn main() -> ExitCode {
    let args = Args::parse();
    if let Some(level) = args.log {
        use tracing_subscriber::prelude::*;
        let ours = tracing_subscriber::filter::Targets::new().with_target("gcblock", level);
        tracing_subscriber::registry()
            .with(tracing_subscriber::fmt::layer().without_time().with_ansi(false))
            .with(ours)
            .init();
    }
    let (mut totals, mut sizes, mut failed) = (BTreeMap::new(), BTreeMap::new(), 0);
    for seed in args.first..args.first + args.count {
        let run = simulate(seed, args.members, args.sabotage);
        if args.traces {
            println!("seed {seed}, {} members: {}", run.members, run.trace);
        }
        if let Some((promise, why)) = run.broken {
            println!("seed {seed}, {} members, broke {promise:?} {why}", run.members);
            failed += 1;
        }
        *sizes.entry(run.members).or_insert(0) += 1;
        run.counts.into_iter().for_each(|(what, count)| *totals.entry(what).or_insert(0) += count);
    }
    println!("{} seeds, {failed} failed. Runs by members: {sizes:?}", args.count);
    totals.iter().for_each(|(what, count)| println!("{count:>12} {what}"));
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
