//! `gcblock restore --into-node`: puts archived blocks back into the node, for a while.

use std::time::Duration;

use bridge_bitcoin::{Node, wallet};
use bytesize::ByteSize;
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use overlay::{Archive, Chain as _, PruneMode};
use serde_json::json;
use tfr::{Height, Heights};

#[derive(Args)]
pub(crate) struct KeepArgs {
    /// With --into-node: how long the blocks stay in the node before they are pruned again
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = humantime::parse_duration)]
    keep_for: Duration,
}

pub(crate) async fn run(
    KeepArgs { keep_for }: KeepArgs,
    node: &Node,
    archive: &dyn Archive,
    heights: Heights,
    json: bool,
) -> anyhow::Result<()> {
    let style = ProgressStyle::with_template("Putting back {pos} of {len} blocks {wide_bar} {eta} left")?;
    let bar = ProgressBar::new(heights.count()).with_style(style);
    let advance = |done: Height| bar.set_position(u64::from(done.0 - heights.first().0) + 1);
    let put_back = wallet::put_back(node, archive, heights, keep_for, advance).await;
    bar.finish_and_clear();
    let put_back = put_back?;
    let is_automatic = node.info().await?.prune_mode == PruneMode::Automatic;
    if json {
        let (first, last) = (heights.first(), heights.last());
        let seconds = if is_automatic { 0 } else { keep_for.as_secs() };
        println!(
            "{}",
            json!({ "first_height": first, "last_height": last, "put_back": put_back, "keep_seconds": seconds })
        );
    } else {
        let time = if is_automatic {
            "but it prunes by itself, and may drop them at any time".to_owned()
        } else {
            format!("and they will not be pruned for {}", humantime::format_duration(keep_for))
        };
        println!(
            "The node holds blocks {heights}, {time}. It lacked {} of them ({}).",
            put_back.blocks,
            ByteSize(put_back.bytes)
        );
    }
    Ok(())
}
