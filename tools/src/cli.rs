//! The command line, and which code runs each command.

use clap::{Parser, Subcommand};

use crate::commands;

/// Lets a pruned Bitcoin node produce any block, by sharing the chain's history with a group.
#[derive(Parser)]
#[command(name = "gcblock", version)]
pub(crate) struct Cli {
    /// Print one JSON value on standard output
    #[arg(long, global = true)]
    json: bool,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Price a layout, or compare the schemes; needs no sidecar
    Plan(commands::plan::PlanArgs),
    /// Form groups of nearby hosts from a matrix of distances
    Cluster(commands::cluster::ClusterArgs),
    /// Measure distances: hops in the Bitcoin network, or round trips between sidecars
    Crawl(commands::crawl::CrawlArgs),
}

impl Cli {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let json = self.json;
        match self.command {
            Command::Plan(args) => commands::plan::run(args, json),
            Command::Cluster(args) => commands::cluster::run(args, json),
            Command::Crawl(args) => commands::crawl::run(args, json).await,
        }
    }
}
