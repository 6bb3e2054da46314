//! `gcblock restore`.

mod destination;
mod from_packs;

use std::path::PathBuf;

use anyhow::Context as _;
use bridge_bitcoin::{Node, blk};
use clap::{ArgGroup, Args};
use tfr::{BlockHash, Digest, Heights};

use self::destination::{BlkFile, Destination};
use self::from_packs::PackArgs;
use super::into_node::{self, KeepArgs};
use crate::client::Client;
use crate::control::Call;
use crate::height_arg::height;
use crate::output;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Blocks {
    Heights(Heights),
    Hash(BlockHash),
}

#[derive(Args)]
#[command(group(ArgGroup::new("destination").required(true)))]
pub(crate) struct RestoreArgs {
    /// A height, a block hash, or a range A..B that includes both ends
    #[arg(value_name = "HEIGHT|HASH|A..B", value_parser = blocks)]
    blocks: Blocks,

    /// Write them to this file, as Core's -loadblock reads it; - is standard output
    #[arg(long, value_name = "FILE", group = "destination")]
    out: Option<PathBuf>,

    /// Put them back into the node
    #[arg(long, group = "destination")]
    into_node: bool,

    /// With --out: fail, and do not turn to the node or Bitcoin peers, where the group cannot give a block
    #[arg(long, conflicts_with = "into_node")]
    group_only: bool,

    #[command(flatten)]
    keep: KeepArgs,

    #[command(flatten)]
    packs: PackArgs,
}

fn block_hash(text: &str) -> Result<BlockHash, String> {
    let hash = hex::FromHex::from_hex(text.trim()).map_err(|_| "a block hash is 64 hex digits")?;
    Ok(BlockHash(Digest(hash)))
}

fn blocks(text: &str) -> Result<Blocks, String> {
    let text = text.trim();
    if text.len() > 32 && !text.contains("..") {
        return block_hash(text).map(Blocks::Hash);
    }
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    let heights = Heights::new(height(first)?, height(last.strip_prefix('=').unwrap_or(last))?);
    heights.map(Blocks::Heights).ok_or_else(|| "a range goes from the lower height to the higher".to_owned())
}

pub(crate) async fn run(
    args: RestoreArgs,
    connect: impl AsyncFnOnce() -> anyhow::Result<Client>,
    json: bool,
) -> anyhow::Result<()> {
    let destination = args.out.map(|path| Destination::new(path, json)).transpose()?;
    if let Some(destination) = destination.as_ref().filter(|_| args.packs.are_given()) {
        return from_packs::run(args.blocks, args.packs, destination, json).await;
    }
    let client = &connect().await?;
    let heights = match args.blocks {
        Blocks::Heights(heights) => heights,
        Blocks::Hash(hash) => Heights::single(client.call(&Call::HeightOf { hash }).await?),
    };
    let Some(destination) = destination else {
        return into_node::run(args.keep, &Node::locate(client.node_options())?, client, heights, json).await;
    };
    let chain = match client.setup.chain.clone() {
        Some(chain) => chain,
        None => {
            client.report().await?.status.node.chain.context("the node has not answered yet; see `gcblock status`")?
        }
    };
    let magic = blk::magic(&chain).with_context(|| format!("this version does not know the chain {chain:?}"))?;
    let mut not_from_group = 0;
    let fill = async |file: &mut BlkFile<'_>| {
        not_from_group = client.restore(heights, !args.group_only, |_, block| file.push(&block)).await?;
        Ok(())
    };
    let mut written = destination.write(magic, heights, fill).await?;
    written.not_from_group = not_from_group;
    // A restore is also how operators test the archive.
    if not_from_group > 0 && client.setup.chain.is_some() {
        eprintln!(
            "{} came from the node or Bitcoin peers, and not from the group.",
            output::counted(not_from_group, "block")
        );
    }
    if destination.is_standard_output() {
        return Ok(());
    }
    output::report(json, &written, || destination.describe(&written))
}

#[cfg(test)]
mod tests {
    use tfr::Height;

    use super::*;

    #[test]
    fn blocks_are_named_as_people_write_them() {
        let range = |first, last| Ok(Blocks::Heights(Heights::new(Height(first), Height(last)).unwrap()));
        assert_eq!(blocks("840_000"), range(840_000, 840_000));
        assert_eq!(blocks(" 0 .. 1_000\n"), range(0, 1000));
        assert_eq!(blocks(&"Ab".repeat(32)), Ok(Blocks::Hash(BlockHash(Digest([0xab; 32])))));
        assert!(blocks(&"0".repeat(63)).unwrap_err().contains("64 hex digits"));
        assert!(blocks("9..3").unwrap_err().contains("lower height"));
    }
}
