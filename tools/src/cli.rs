//! The command line, and which code runs each command.

use std::path::PathBuf;

use anyhow::Context as _;
use bridge_bitcoin::Node;
use clap::{Parser, Subcommand};

use crate::client::Client;
use crate::commands;

const AFTER_HELP: &str = "\
Start with `gcblock demo`, or with `gcblock run` beside a node.

The flags of run, doctor, bootstrap and group create are settings: one that is not given comes from a variable
(GCBLOCK_MAX_DISK for --max-disk), or else from gcblock.toml in the data directory.

Exit status: 0 done, 1 failed, 2 wrong usage or settings.";

/// Lets a pruned Bitcoin node produce any block, by sharing the chain's history with a group.
#[derive(Parser)]
#[command(name = "gcblock", version, after_help = AFTER_HELP)]
pub(crate) struct Cli {
    /// The sidecar's data directory [default: ~/.gcblock]
    #[arg(long, global = true, value_name = "DIR", env = "GCBLOCK_DATADIR", hide_env_values = true)]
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
    /// Get blocks back from the group or from copies of its packs, into a file or into the node
    Restore(commands::restore::RestoreArgs),
    /// Check every local fragment; exits 1 if one is damaged
    Verify(commands::verify::VerifyArgs),
    /// Back this member's key up, or put it back
    #[command(subcommand)]
    Identity(commands::identity::IdentityCommand),
    /// Check gcblock.toml and the GCBLOCK_* variables, and show what they set
    Config(commands::config::ConfigArgs),
    /// Print a shell's completion script
    Completions(commands::manual::CompletionsArgs),
    /// Write the man pages
    Man(commands::manual::ManArgs),
    /// Keep files in the group, encrypted and erasure-coded
    #[command(subcommand)]
    File(commands::file::FileCommand),
    /// Find a wallet's history in pruned blocks
    Rescan(commands::rescan::RescanArgs),
    /// Check the set-up, and say how to mend it; takes the flags of run, and exits 1 on a problem
    Doctor(Box<commands::run::RunArgs>),
    /// Price a layout, or compare the schemes; needs no sidecar
    Plan(commands::plan::PlanArgs),
    /// Form groups of nearby hosts from a matrix of distances
    Cluster(commands::cluster::ClusterArgs),
    /// Measure distances: hops in the Bitcoin network, or round trips between sidecars
    Crawl(Box<commands::crawl::CrawlArgs>),
    /// Form groups of the sidecars that wait here; they then live without it
    Bootstrap(Box<commands::bootstrap::BootstrapArgs>),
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
            Command::Restore(args) => commands::restore::run(args, client, json).await,
            Command::File(command) => commands::file::run(command, &client().await?, json).await,
            Command::Verify(args) => commands::verify::run(args, &client().await?, json).await,
            Command::Identity(command) => commands::identity::run(command, &datadir()?, json),
            Command::Config(args) => commands::config::run(args, &datadir()?, json),
            Command::Completions(args) => commands::manual::completions(args),
            Command::Man(args) => commands::manual::man(args),
            Command::Rescan(args) => {
                let client = client().await?;
                commands::rescan::run(args, &Node::locate(client.node_options())?, &client, &datadir()?, json).await
            }
            Command::Doctor(args) => commands::doctor::run(*args, &datadir()?, json).await,
            Command::Plan(args) => commands::plan::run(args, json),
            Command::Cluster(args) => commands::cluster::run(args, json),
            Command::Crawl(args) => commands::crawl::run(*args, json).await,
            Command::Bootstrap(args) => commands::bootstrap::run(*args, json).await,
        }
    }
}
