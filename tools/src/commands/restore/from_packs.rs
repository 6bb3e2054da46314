//! `gcblock restore --from-packs`.

use std::io::{self, Write as _};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context as _;
use bridge_bitcoin::salvage::{Salvage, SalvageOptions, Wanted};
use clap::Args;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;
use tfr::BlockHash;
use tokio::sync::mpsc;

use super::destination::{BlkFile, Destination};
use super::{Blocks, block_hash};
use crate::output;

const RIVALS_SHOWN: usize = 5;

#[derive(Args)]
pub(super) struct PackArgs {
    /// Read copies of members' data directories, or of their fragments folders; needs no sidecar, node or group
    #[arg(long, value_name = "DIR", num_args = 1.., conflicts_with = "into_node")]
    from_packs: Vec<PathBuf>,

    /// With --from-packs: the hash of the last block wanted, or of one above it [default: the branch with most work]
    #[arg(long, value_name = "HASH", value_parser = block_hash, requires = "from_packs", conflicts_with = "into_node")]
    tip: Option<BlockHash>,

    /// With --from-packs: main, test, testnet4, signet or regtest [default: what the folders show]
    #[arg(long, value_name = "NAME", requires = "from_packs", conflicts_with = "into_node")]
    chain: Option<String>,
}

impl PackArgs {
    pub(super) fn are_given(&self) -> bool {
        !self.from_packs.is_empty()
    }
}

pub(super) async fn run(blocks: Blocks, args: PackArgs, destination: &Destination, json: bool) -> anyhow::Result<()> {
    let wanted = match blocks {
        Blocks::Heights(heights) => Wanted::Heights(heights),
        Blocks::Hash(hash) => Wanted::Hash(hash),
    };
    let mut options = SalvageOptions::default();
    (options.paths, options.chain, options.tip) = (args.from_packs, args.chain, args.tip);
    let style = ProgressStyle::with_template("Looking through the packs: {human_pos} blocks")?;
    let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
    let salvage =
        Arc::new(tokio::task::spawn_blocking(move || Salvage::plan(wanted, &options, &|| bar.inc(1))).await??);

    if destination.is_stream() {
        // Blocks that stop short would look like a whole file.
        let bar = output::progress_bar("Checking", salvage.heights().count());
        each_block(&salvage, |_| {
            bar.inc(1);
            Ok(())
        })
        .await?;
    }
    let fill = async |file: &mut BlkFile<'_>| each_block(&salvage, |block| file.push(block)).await;
    let written = destination.write(salvage.magic(), salvage.heights(), fill).await?;

    let last_hash = salvage.last_hash().context("the last block has no hash")?;
    let text = [destination.describe(&written), describe_branch(&salvage, last_hash)].join("\n");
    if destination.is_standard_output() {
        return Ok(writeln!(io::stderr(), "{text}")?);
    }
    let mut report = serde_json::to_value(&written)?;
    report["chain"] = salvage.chain().into();
    report["last_hash"] = last_hash.to_string().into();
    report["heights_proven"] = salvage.are_heights_proven().into();
    report["rival_branches"] = salvage
        .rivals()
        .iter()
        .map(|rival| json!({ "height": rival.height, "hash": rival.hash.to_string() }))
        .collect();
    output::report(json, &report, || text)
}

/// The packs are read on a thread of their own, so that a signal is heard while a disk is slow.
async fn each_block(salvage: &Arc<Salvage>, mut take: impl FnMut(&[u8]) -> anyhow::Result<()>) -> anyhow::Result<()> {
    let (salvage, (sender, mut blocks)) = (salvage.clone(), mpsc::channel(2));
    let reader = tokio::task::spawn_blocking(move || salvage.blocks().all(|block| sender.blocking_send(block).is_ok()));
    while let Some(block) = blocks.recv().await {
        take(&block?)?;
    }
    Ok(reader.await.map(drop)?)
}

fn describe_branch(salvage: &Salvage, last_hash: BlockHash) -> String {
    let (chain, last) = (salvage.chain(), salvage.heights().last());
    let mut lines = vec![format!("The last is block {last} of the chain {chain}: {last_hash}")];
    for rival in salvage.rivals().iter().take(RIVALS_SHOWN) {
        lines.push(format!("A branch with less work was passed over. It ends with {rival}."));
    }
    if salvage.rivals().len() > RIVALS_SHOWN {
        lines.push(format!("So were {} more.", salvage.rivals().len() - RIVALS_SHOWN));
    }
    if !salvage.are_heights_proven() {
        let doubt = "The heights are unproven: these folders do not link the blocks to genesis, and a forged pack can \
                     put real blocks at other heights.";
        lines.push(doubt.to_owned());
    }
    lines.push(format!(
        "Compare the last hash with `getblockhash {last}` on a node that you trust: that vouches for every block written."
    ));
    lines.join("\n")
}
