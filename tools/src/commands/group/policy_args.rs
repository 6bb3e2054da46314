//! The flags for what a whole group shares.

use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, ValueEnum};
use grouping::{Authority, Invites, Policy};
use humantime::parse_duration;

#[derive(Clone, Copy, ValueEnum)]
enum Decider {
    Founder,
    Quorum,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Inviters {
    Anyone,
    Authority,
}

impl From<Inviters> for Invites {
    fn from(inviters: Inviters) -> Self {
        match inviters {
            Inviters::Anyone => Self::Anyone,
            Inviters::Authority => Self::Authority,
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Group settings")]
pub(crate) struct PolicyArgs {
    /// How many blocks must follow a block before it is sealed [default: 144]
    #[arg(long, value_name = "BLOCKS")]
    depth: Option<u32>,

    /// A segment closes at this many blocks [default: 1000]
    #[arg(long, value_name = "BLOCKS")]
    segment_blocks: Option<u32>,

    /// Or at this size [default: 64MiB]
    #[arg(long, value_name = "SIZE")]
    segment_size: Option<ByteSize>,

    /// How often members hear from each other [default: 2m]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    heartbeat: Option<Duration>,

    /// How long a member may be offline before it is evicted [default: 72h]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    grace: Option<Duration>,

    /// How long a duty node serves [default: 24h]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    term: Option<Duration>,

    /// How often each member audits another [default: 10m]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    audit_every: Option<Duration>,

    /// How long a free-rider stays banned [default: 30days]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    ban_term: Option<Duration>,

    /// Whose word reshapes the group, changes its settings or expels [default: founder, while a member; then quorum]
    #[arg(long, value_name = "WHO", ignore_case = true)]
    authority: Option<Decider>,

    /// Reshape when the number of members has stayed far from the seats for a grace period
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    auto_reshape: Option<bool>,

    /// Prune only what survives the loss of this many whole failure domains [default: 0]
    #[arg(long, value_name = "N")]
    lose_domains: Option<u16>,

    /// lrc: local groups split each encoding, which trades computing for traffic
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    split_encoding: Option<bool>,

    /// The most members, on all levels together [default: 128]
    #[arg(long, value_name = "N")]
    max_members: Option<u16>,

    /// Admit strangers who are near, without a ticket
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    open: Option<bool>,

    /// With --open: the longest round trip from the duty node to a newcomer [default: 150ms]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    max_round_trip: Option<Duration>,

    /// With --open: how many members may share an IPv4 /24 or an IPv6 /48 [default: 1]
    #[arg(long, value_name = "N")]
    per_subnet: Option<u16>,

    /// With --open: the shortest time between two admissions [default: 10m]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    admit_every: Option<Duration>,

    /// What each member may keep in the group as files; 0 turns files off [default: 16GiB]
    #[arg(long, value_name = "SIZE")]
    file_quota: Option<ByteSize>,
}

impl PolicyArgs {
    /// Says so if [`applied_to`](Self::applied_to) has changed the heartbeat unasked.
    pub(super) fn tell_of_heartbeat(&self, before: &Policy, after: &Policy) {
        if self.heartbeat.is_none() && after.heartbeat != before.heartbeat {
            let [old, new] = [before, after].map(|policy| humantime::format_duration(policy.heartbeat));
            eprintln!(
                "The heartbeat goes from {old} to {new}, since --grace and --term must span three. It stays so until \
                 you set --heartbeat."
            );
        }
    }

    /// `policy`, with what the flags change.
    pub(crate) fn applied_to(&self, mut policy: Policy) -> anyhow::Result<Policy> {
        fn set<T>(setting: &mut T, flag: Option<T>) {
            flag.into_iter().for_each(|value| *setting = value);
        }
        // Someone who shortens the waits for a trial should not have to work out a heartbeat to fit them.
        let too_short = [self.grace, self.term].into_iter().flatten().min().filter(|&it| it < 3 * policy.heartbeat);
        let fitting = too_short.map(|wait| (wait / 5).max(Duration::from_millis(50)));
        set(&mut policy.heartbeat, self.heartbeat.or(fitting));
        set(&mut policy.depth, self.depth);
        set(&mut policy.segment_blocks, self.segment_blocks);
        set(&mut policy.segment_bytes, self.segment_size.map(|size| size.as_u64()));
        set(&mut policy.grace, self.grace);
        set(&mut policy.term, self.term);
        set(&mut policy.audit_every, self.audit_every);
        set(&mut policy.ban_term, self.ban_term);
        let authority =
            |decider| if matches!(decider, Decider::Founder) { Authority::Founder } else { Authority::Quorum };
        set(&mut policy.authority, self.authority.map(authority));
        set(&mut policy.auto_reshape, self.auto_reshape);
        set(&mut policy.lose_domains, self.lose_domains);
        set(&mut policy.split_encoding, self.split_encoding);
        set(&mut policy.max_members, self.max_members);
        set(&mut policy.file_quota, self.file_quota.map(|size| size.as_u64()));
        let terms = policy.open.unwrap_or_default();
        set(&mut policy.open, self.open.map(|is_open| is_open.then_some(terms)));
        if let Some(open) = &mut policy.open {
            set(&mut open.max_round_trip, self.max_round_trip);
            set(&mut open.per_subnet, self.per_subnet);
            set(&mut open.admit_every, self.admit_every);
        } else if self.max_round_trip.or(self.admit_every).is_some() || self.per_subnet.is_some() {
            anyhow::bail!("--max-round-trip, --per-subnet and --admit-every need --open");
        }
        policy.check()?;
        Ok(policy)
    }
}
