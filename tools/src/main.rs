//! The `gcblock` command.

mod cli;
mod commands;
#[allow(dead_code)] // Until `run` uses it.
mod gateway;
mod height_arg;
#[allow(dead_code)] // Until `run` uses it.
mod net_args;
#[allow(dead_code)] // Until `run` uses it.
mod node_args;

use std::process::ExitCode;

use clap::Parser as _;

#[tokio::main]
async fn main() -> ExitCode {
    match cli::Cli::parse().run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
