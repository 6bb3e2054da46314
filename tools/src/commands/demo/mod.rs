//! `gcblock demo`: the whole job on one machine, with real sidecar processes beside stand-in nodes.

mod member;
mod summary;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context as _, bail, ensure};
use bridge_bitcoin::stand_in::StandInChain;
use bytesize::ByteSize;
use clap::Args;
use grouping::Policy;
use tfr::{Height, Heights, Layout};

use self::member::Member;
use self::summary::{MemberSummary, Summary};
use super::layout_args::LayoutArgs;
use crate::control::Call;
use crate::{output, signals};

const GENERATED_BLOCKS: u32 = 1000;
const GENERATED_BLOCK_BYTES: usize = 100_000;
const MAX_SEATS: u16 = 64;
/// Core keeps this many of its newest blocks, whatever it is told.
const KEPT_BY_CORE: u32 = 288;
/// The demo gives up when nothing has been sealed or pruned for this long.
const PATIENCE: Duration = Duration::from_secs(300);

#[derive(Args)]
#[command(mut_arg("seats", |seats| seats.required(false).default_value("7")))]
pub(crate) struct DemoArgs {
    /// Archive the chain from height 0 in this blk file, or in Core's blocks folder [default: a generated chain]
    #[arg(long, value_name = "PATH", conflicts_with_all = ["bodies", "size"])]
    chain: Option<PathBuf>,

    /// Archive the transactions of the raw blocks in this folder, under fresh headers, repeated up to --size
    #[arg(long, value_name = "DIR")]
    bodies: Option<PathBuf>,

    /// How large a chain to make [default: 100MB]
    #[arg(long, value_name = "SIZE")]
    size: Option<ByteSize>,

    /// Keep the members' data directories and logs
    #[arg(long)]
    keep: bool,

    #[command(flatten)]
    layout: LayoutArgs,
}

pub(crate) async fn run(args: DemoArgs, json: bool) -> anyhow::Result<()> {
    let layout = tfr::plan(&args.layout.request()?)?;
    ensure!(layout.seats() <= MAX_SEATS, "the demo starts a process for each seat, so it takes at most {MAX_SEATS}");
    let chain = args.load_chain()?;
    let folder = tempfile::Builder::new().prefix("gcblock-demo-").disable_cleanup(args.keep).tempdir();
    let folder = folder.context("cannot make a temporary folder; set TMPDIR")?;
    let outcome = signals::interruptible(show(folder.path(), layout, &chain)).await;
    if args.keep {
        eprintln!("The members' files are in {}.", folder.path().display());
    }
    let summary = outcome?;
    output::report(json, &summary, || summary.text())?;
    ensure!(summary.restored == summary.blocks, "{} blocks came back changed", summary.blocks - summary.restored);
    Ok(())
}

impl DemoArgs {
    fn load_chain(&self) -> anyhow::Result<StandInChain> {
        let size = self.size.map_or(u64::from(GENERATED_BLOCKS) * GENERATED_BLOCK_BYTES as u64, |size| size.as_u64());
        Ok(match (&self.chain, &self.bodies) {
            (Some(file), _) => StandInChain::from_blk(file)?,
            (None, Some(folder)) => StandInChain::from_bodies(folder, size)?,
            (None, None) => {
                ensure!(size <= 1_000_000_000, "a generated chain is held in memory, so over 1GB needs --bodies");
                let block_bytes = (size / u64::from(GENERATED_BLOCKS)).max(1000) as usize;
                StandInChain::generate_sized(GENERATED_BLOCKS, 1, block_bytes)
            }
        })
    }
}

async fn show(folder: &Path, layout: Layout, input: &StandInChain) -> anyhow::Result<Summary> {
    let (seats, killed, scheme) = (layout.seats(), layout.tolerance(), layout.scheme().to_string());
    let share = layout.share();
    let heights = Heights::new(Height(0), input.height()).context("the chain is empty")?;
    let mut policy = Policy::default();
    policy.heartbeat = Duration::from_millis(100) * u32::from(seats.max(4));
    policy.segment_blocks = (heights.count() as u32).div_ceil(10).clamp(1, policy.segment_blocks);
    // Blocks on top close the last segment, and bury it deep enough to be pruned.
    let chain = input.extended(policy.segment_blocks + KEPT_BY_CORE);

    eprintln!("Starting {seats} sidecars, each beside a stand-in for Bitcoin Core.");
    let start = |seat| Member::start(folder.join(format!("member-{seat}")), &chain);
    let mut members = futures::future::try_join_all((1..=seats).map(start)).await?;
    let founder = &members[0].client;
    founder.call::<String>(&Call::Create { layout, policy, format_level: None }).await?;
    for member in &members[1..] {
        let ticket = founder.call(&Call::Invite { valid_for: PATIENCE }).await?;
        member.client.call::<String>(&Call::Join { ticket }).await?;
    }

    eprintln!("Archiving {} blocks under {scheme}, and pruning every node.", heights.count());
    let began = Instant::now();
    wait_for_pruning(&mut members, heights).await?;
    let archive_seconds = began.elapsed().as_secs_f64();
    let archive = members[0].client.report().await?.status.archive;
    let measure = |member: &Member, killed| -> anyhow::Result<_> {
        let (stored_bytes, peak_memory_bytes) = (member.stored_bytes()?, member.peak_memory_bytes());
        Ok(MemberSummary { stored_bytes, prune_height: member.node.first_block().0, peak_memory_bytes, killed })
    };

    match killed {
        1 => eprintln!("Killing the duty node, and restoring every block."),
        _ => eprintln!("Killing {killed} members, the duty node among them, and restoring every block."),
    }
    let mut measured: Vec<_> =
        members.drain(..usize::from(killed)).map(|it| measure(&it, true)).collect::<Result<_, _>>()?;
    let (began, bar) = (Instant::now(), output::progress_bar("Restoring", heights.count()));
    let (mut restored, mut restored_bytes) = (0, 0);
    let compare = |height, block: bytes::Bytes| {
        restored += u64::from(block == input.block(height));
        restored_bytes += block.len() as u64;
        bar.inc(1);
        Ok(())
    };
    members[0].client.restore(heights, false, compare).await?;
    let restore_seconds = began.elapsed().as_secs_f64();
    for member in &members {
        measured.push(measure(member, false)?);
    }
    Ok(Summary {
        scheme,
        seats,
        killed,
        blocks: heights.count(),
        restored,
        restored_bytes,
        raw_bytes: archive.raw_bytes,
        packed_bytes: archive.packed_bytes,
        share,
        stored_bytes: measured.iter().map(|member| member.stored_bytes).max().unwrap_or(0),
        archive_seconds,
        restore_seconds,
        members: measured,
    })
}

async fn wait_for_pruning(members: &mut [Member], heights: Heights) -> anyhow::Result<()> {
    let (bar, mut moved_at) = (output::progress_bar("Archiving", heights.count()), Instant::now());
    loop {
        members.iter_mut().try_for_each(Member::check)?;
        let slowest = members.iter().min_by_key(|member| member.node.first_block()).context("there is no member")?;
        let pruned = u64::from(slowest.node.first_block().0);
        if pruned >= heights.count() {
            return Ok(());
        }
        if pruned > bar.position() {
            bar.set_position(pruned);
            moved_at = Instant::now();
        } else if moved_at.elapsed() > PATIENCE {
            let status = slowest.client.report().await?.status;
            bail!(
                "the group is stuck: {}. {}",
                status.pruning_waits.unwrap_or(status.summary).trim_end_matches('.'),
                status.warnings.join(" ")
            );
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
