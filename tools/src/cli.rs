//! The command line, and which code runs each command.

use std::path::PathBuf;

use anyhow::Context as _;
use bridge_bitcoin::Node;
use clap::{Parser, Subcommand};

use crate::client::Client;
use crate::commands;

/// Lets a pruned Bitcoin node produce any block, by sharing the chain's history with a group.
#[derive(Parser)]
#[command(name = "gcblock", version)]
pub(crate) struct Cli {
    /// The sidecar's data directory [default: ~/.gcblock]
    #[arg(long, global = true, value_name = "DIR")]
    datadir: Option<PathBuf>,

    /// Print one JSON value on standard output
    #[arg(long, global = true)]
    json: bool,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Do the whole job on this machine, on stand-in nodes: archive, prune, lose members, restore
    Demo(Box<commands::demo::DemoArgs>),
    /// Run the sidecar beside a Bitcoin node
    Run(Box<commands::run::RunArgs>),
    /// Found, join, change or leave a group
    #[command(subcommand)]
    Group(Box<commands::group::GroupCommand>),
    /// Say whether history is safe, and what the sidecar is doing
    Status,
    /// Get blocks back from the group, into a file or into the node
    Restore(commands::restore::RestoreArgs),
    /// Check every local fragment; exits 1 if one is damaged
    Verify(commands::verify::VerifyArgs),
    /// Find a wallet's history in pruned blocks
    Rescan(commands::rescan::RescanArgs),
    /// Price a layout, or compare the schemes; needs no sidecar
    Plan(commands::plan::PlanArgs),
    /// Form groups of nearby hosts from a matrix of distances
    Cluster(commands::cluster::ClusterArgs),
    /// Measure distances: hops in the Bitcoin network, or round trips between sidecars
    Crawl(commands::crawl::CrawlArgs),
}

/// The data directory that the operator named, or the usual one.
pub(crate) fn datadir(named: Option<PathBuf>) -> anyhow::Result<PathBuf> {
    named.or_else(|| Some(std::env::home_dir()?.join(".gcblock"))).context("there is no home directory; give --datadir")
}

impl Cli {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let json = self.json;
        let datadir = || datadir(self.datadir.clone());
        let client = async || Client::connect(&datadir()?).await;
        match self.command {
            Command::Demo(args) => commands::demo::run(*args, json).await,
            Command::Run(args) => commands::run::run(*args, &datadir()?).await,
            Command::Group(command) => commands::group::run(*command, &datadir()?, json).await,
            Command::Status => commands::status::run(&client().await?, json).await,
            Command::Restore(args) => commands::restore::run(args, &client().await?, json).await,
            Command::Verify(args) => commands::verify::run(args, &client().await?, json).await,
            Command::Rescan(args) => {
                let client = client().await?;
                commands::rescan::run(args, &Node::locate(client.node_options())?, &client, &datadir()?, json).await
            }
            Command::Plan(args) => commands::plan::run(args, json),
            Command::Cluster(args) => commands::cluster::run(args, json),
            Command::Crawl(args) => commands::crawl::run(args, json).await,
        }
    }
}
