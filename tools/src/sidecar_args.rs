//! The flags for what each operator decides alone: pruning, disk, bandwidth and indexes.

use bytesize::ByteSize;
use clap::Args;
use overlay::Settings;
use tfr::Height;

use crate::height_arg::height;
use crate::index_args::IndexArgs;

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Pruning and resources")]
pub(crate) struct SidecarArgs {
    /// Archive and serve, and never tell the node to prune
    #[arg(long)]
    no_prune: bool,

    /// Prune only what survives the loss of this many more members [default: the group's tolerance]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    min_margin: Option<u16>,

    /// Prune although the outputs that blocks spend are not archived
    #[arg(long)]
    waive_spent: bool,

    /// The same, but only for the one segment that holds this block; may be repeated
    #[arg(long, value_name = "HEIGHT", value_delimiter = ',', value_parser = height)]
    waive_spent_at: Vec<Height>,

    /// Prune the blocks below this height although they are not archived
    #[arg(long, value_name = "HEIGHT", value_parser = height)]
    waive_below: Option<Height>,

    /// While this sidecar is in no group that has an archive, keep the node's block files to about this size
    #[arg(long, value_name = "SIZE")]
    prune_to: Option<ByteSize>,

    /// Store at most this much in fragments [default: what the disk holds]
    #[arg(long, value_name = "SIZE")]
    max_disk: Option<ByteSize>,

    /// Fetch at most this much each second for repair [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = rate)]
    repair_rate: Option<u64>,

    /// Warn when pruning waits and the node's disk has less than this free
    #[arg(long, value_name = "SIZE", default_value = "5GiB")]
    low_disk: ByteSize,

    /// Then also pause a syncing node's download
    #[arg(long)]
    pause_download: bool,

    /// Do not take on the fragments of vacant seats
    #[arg(long)]
    no_adopt: bool,

    /// What this member may fail together with: an operator, a provider or a region
    #[arg(long, value_name = "NAME", value_parser = domain)]
    domain: Option<String>,

    /// This member's uplink, in bytes a second; it weights the placing of files
    #[arg(long, value_name = "SIZE", default_value = "2.5MB", value_parser = rate)]
    bandwidth: u64,

    /// Threads for coding [default: the machine's cores, at most 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: Option<u16>,

    #[command(flatten)]
    indexes: IndexArgs,

    /// Copy an index on the word of this many members [default: over a third of the voters, and at least 2]
    #[arg(long, value_name = "N", help_heading = "Indexes", value_parser = clap::value_parser!(u16).range(1..))]
    index_witnesses: Option<u16>,
}

fn rate(text: &str) -> Result<u64, String> {
    let bytes = text.trim().trim_end_matches("/s").parse::<ByteSize>()?.as_u64();
    if bytes < 1000 { Err("it is bytes a second, and at least 1kB".to_owned()) } else { Ok(bytes) }
}

fn domain(text: &str) -> Result<String, String> {
    let mut profile = grouping::Profile::default();
    // Members type these apart from each other, and "Hetzner" and "hetzner" must not count as two.
    profile.domain = Some(text.trim().to_lowercase());
    let is_sound = profile.is_well_formed();
    profile.domain.filter(|_| is_sound).ok_or_else(|| "a domain is 1 to 64 bytes of plain text".to_owned())
}

impl SidecarArgs {
    pub(crate) fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        settings.prune = !self.no_prune;
        settings.min_margin = self.min_margin;
        settings.waive_spent = self.waive_spent;
        settings.waive_spent_at.clone_from(&self.waive_spent_at);
        settings.waive_below = self.waive_below.unwrap_or_default();
        settings.prune_to = self.prune_to.map(|size| size.as_u64());
        settings.repair_rate = self.repair_rate;
        settings.max_disk = self.max_disk.map(|size| size.as_u64());
        settings.low_disk = self.low_disk.as_u64();
        settings.pause_download = self.pause_download;
        settings.indexes = self.indexes.kinds();
        settings.index_witnesses = self.index_witnesses;
        settings.profile.has_room = !self.no_adopt;
        settings.profile.domain.clone_from(&self.domain);
        settings.profile.bandwidth = self.bandwidth;
        settings.profile.capacity = settings.max_disk.unwrap_or(settings.profile.capacity);
        settings
    }

    pub(crate) fn threads(&self) -> usize {
        self.threads.map_or_else(|| std::thread::available_parallelism().map_or(1, usize::from).min(4), usize::from)
    }
}
