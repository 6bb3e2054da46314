//! `gcblock restore`.

use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal as _, Write};
use std::os::unix::fs::PermissionsExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use bridge_bitcoin::{Node, blk};
use clap::{ArgGroup, Args};
use serde_json::json;
use tfr::{BlockHash, Digest, Heights};

use super::into_node::{self, KeepArgs};
use crate::client::Client;
use crate::control::Call;
use crate::height_arg::height;
use crate::{output, signals};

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

    #[command(flatten)]
    keep: KeepArgs,
}

fn blocks(text: &str) -> Result<Blocks, String> {
    let text = text.trim();
    if let Ok(hash) = hex::FromHex::from_hex(text) {
        return Ok(Blocks::Hash(BlockHash(Digest(hash))));
    }
    if text.len() > 32 && !text.contains("..") {
        return Err("a block hash is 64 hex digits".to_owned());
    }
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    let heights = Heights::new(height(first)?, height(last.strip_prefix('=').unwrap_or(last))?);
    heights.map(Blocks::Heights).ok_or_else(|| "a range goes from the lower height to the higher".to_owned())
}

pub(crate) async fn run(args: RestoreArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let heights = match args.blocks {
        Blocks::Heights(heights) => heights,
        Blocks::Hash(hash) => Heights::single(client.call(&Call::HeightOf { hash }).await?),
    };
    let Some(path) = args.out else {
        return into_node::run(args.keep, &Node::locate(client.node_options())?, client, heights, json).await;
    };
    if path == Path::new("-") {
        ensure!(!json, "--json and --out - both want standard output; drop one");
        ensure!(!io::stdout().is_terminal(), "blocks are not text; name a file with --out, or redirect the output");
        return write_blocks(client, heights, io::stdout(), &path).await.map(drop);
    }
    let bytes = signals::interruptible(write_file(client, heights, &path)).await?;
    let (first, last, blocks) = (heights.first(), heights.last(), heights.count());
    let written = json!({ "first_height": first, "last_height": last, "blocks": blocks, "bytes": bytes });
    let what = if blocks == 1 { format!("block {first}") } else { format!("{blocks} blocks") };
    output::report(json, &written, || format!("Wrote {what}, {}, to {}.", output::size(bytes), path.display()))
}

/// The file appears whole or not at all.
async fn write_file(client: &Client, heights: Heights, path: &Path) -> anyhow::Result<u64> {
    let cannot_write = || format!("cannot write {}", path.display());
    if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
        // A pipe or a device must be written to, not replaced.
        let file = File::options().write(true).open(path).with_context(cannot_write)?;
        return write_blocks(client, heights, file, path).await;
    }
    let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path)).with_context(cannot_write)?;
    let mut draft = tempfile::Builder::new();
    let draft = draft.prefix(".gcblock-").permissions(fs::Permissions::from_mode(0o666));
    let draft = draft.tempfile_in(target.parent().unwrap_or(&target)).map_err(|error| io::Error::from(error.kind()));
    let draft = draft.with_context(cannot_write)?;
    let bytes = write_blocks(client, heights, draft.as_file(), path).await?;
    draft.as_file().sync_all().with_context(cannot_write)?;
    draft.persist(&target).with_context(cannot_write)?;
    Ok(bytes)
}

async fn write_blocks(client: &Client, heights: Heights, out: impl Write, path: &Path) -> anyhow::Result<u64> {
    let chain = client.setup.chain.as_deref().ok_or(overlay::CommandError::NoGroup)?;
    let magic = blk::magic(chain).with_context(|| format!("this version does not know the chain {chain:?}"))?;
    let cannot_write = || format!("cannot write {}", path.display());
    let (mut out, mut bytes) = (BufWriter::with_capacity(1 << 18, out), 0);
    let bar = output::progress_bar("Restoring", heights.count());
    let write = |_, block: bytes::Bytes| {
        let head = blk::frame_header(magic, block.len());
        bytes += (head.len() + block.len()) as u64;
        bar.inc(1);
        out.write_all(&head).and_then(|()| out.write_all(&block)).with_context(cannot_write)
    };
    client.restore(heights, write).await?;
    out.flush().with_context(cannot_write)?;
    Ok(bytes)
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
