//! `gcblock rescan`: finds a wallet's history in pruned blocks.

use std::num::NonZeroU32;
use std::path::Path;
use std::time::{Duration, Instant};

use bridge_bitcoin::Node;
use bridge_bitcoin::wallet::{self, Method, Progress, RescanOptions, Rescanned};
use bytesize::ByteSize;
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use tfr::Height;

use crate::client::Client;
use crate::control::Call;
use crate::height_arg::height;
use crate::output;

const LINE_EVERY: Duration = Duration::from_secs(30);

#[derive(Args)]
pub(crate) struct RescanArgs {
    /// The wallet, as `bitcoin-cli listwalletdir` names it
    #[arg(long, value_name = "NAME")]
    wallet: String,

    /// The first block that can concern the wallet [default: the start of the chain]
    #[arg(long, value_name = "HEIGHT", value_parser = height)]
    from: Option<Height>,

    /// How many blocks are put back into the node at a time
    #[arg(long, value_name = "N", default_value = "100")]
    window: NonZeroU32,

    /// Put back no further window while the node's block files have grown by more than this
    #[arg(long, value_name = "SIZE", default_value = "10GiB")]
    max_disk: ByteSize,

    /// How long to wait for pruning to make room, before stopping
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = humantime::parse_duration)]
    disk_wait: Duration,

    /// Give up the work that the gateway has taken on for this wallet, and start none
    #[arg(long, conflicts_with_all = ["from", "window", "max_disk", "disk_wait"])]
    cancel: bool,
}

pub(crate) async fn run(
    args: RescanArgs,
    node: &Node,
    client: &Client,
    datadir: &Path,
    json: bool,
) -> anyhow::Result<()> {
    if args.cancel {
        let had_work: bool = client.call(&Call::CancelRescan { wallet: args.wallet.clone() }).await?;
        anyhow::ensure!(
            had_work,
            "the gateway has no work for the wallet {:?}; `gcblock status` lists it",
            args.wallet
        );
        let text = || format!("The work for the wallet {:?} is given up. It may lack transactions.", args.wallet);
        return output::report(json, &serde_json::json!({ "cancelled": true }), text);
    }
    let options = RescanOptions {
        wallet: args.wallet,
        from: args.from,
        window: args.window,
        max_disk_bytes: args.max_disk.as_u64(),
        disk_patience: args.disk_wait,
        state_dir: datadir.to_owned(),
    };
    let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template("{spinner} {msg} {wide_bar} {eta} left")?);
    bar.enable_steady_tick(Duration::from_millis(200));
    let rescanned = wallet::rescan(node, client, &options, &mut display(bar.clone())).await;
    bar.finish_and_clear();
    let rescanned = rescanned?;
    if json {
        println!("{}", serde_json::to_string(&rescanned)?);
    } else {
        println!("{}", summary(&options.wallet, &rescanned));
    }
    Ok(())
}

/// Moves the bar. Where there is no terminal for one, it writes a line now and then.
fn display(bar: ProgressBar) -> impl FnMut(Progress) + Send {
    let (mut first, mut last_line) = (None, None::<Instant>);
    move |progress| {
        let message = match progress {
            Progress::FillingGap { from } => format!("Loading the wallet: blocks from {from} up are back"),
            Progress::WaitingForDisk => "Waiting for the node to prune".to_owned(),
            Progress::Scanning { method, next, tip } => {
                let first: u32 = *first.get_or_insert(next.0);
                bar.set_length(tip.0.saturating_sub(first).into());
                bar.set_position(next.0.saturating_sub(first).into());
                let what = if method == Method::Filters { "Searching filters" } else { "Reading blocks" };
                format!("{what}: at {next} of {tip}")
            }
        };
        if bar.is_hidden() && last_line.is_none_or(|when| when.elapsed() >= LINE_EVERY) {
            eprintln!("{message}");
            last_line = Some(Instant::now());
        }
        bar.set_message(message);
    }
}

fn summary(wallet: &str, rescanned: &Rescanned) -> String {
    let Rescanned { method, resumed_at, put_back, transactions, .. } = rescanned;
    let how = match method {
        Method::Filters => "that its filters matched",
        Method::Windows => "a window at a time",
        Method::Load => "to load the wallet",
    };
    let resumed = resumed_at.map(|height| format!(" It went on from height {height}.")).unwrap_or_default();
    format!(
        "The wallet {wallet:?} is up to date, with {}.{resumed}\n\
         The node was lent {} blocks ({}) {how}, and will prune them again.",
        output::counted(*transactions, "transaction"),
        put_back.blocks,
        ByteSize(put_back.bytes)
    )
}
