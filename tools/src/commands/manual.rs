//! `gcblock completions` and `gcblock man`, both made from the command line's own definition.

use std::io::{self, Write as _};
use std::path::PathBuf;

use anyhow::Context as _;
use clap::{Args, CommandFactory as _};
use clap_complete::Shell;

use crate::cli::Cli;

#[derive(Args)]
pub(crate) struct CompletionsArgs {
    /// The shell that the script is for
    #[arg(ignore_case = true)]
    shell: Shell,
}

#[derive(Args)]
pub(crate) struct ManArgs {
    /// The folder for gcblock.1 and a page for each command, such as ~/.local/share/man/man1
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

pub(crate) fn completions(CompletionsArgs { shell }: CompletionsArgs) -> anyhow::Result<()> {
    // The generator panics if a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "gcblock", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub(crate) fn man(ManArgs { folder }: ManArgs) -> anyhow::Result<()> {
    let written = std::fs::create_dir_all(&folder).and_then(|()| clap_mangen::generate_to(Cli::command(), &folder));
    written.with_context(|| format!("cannot write the pages to {}", folder.display()))
}
