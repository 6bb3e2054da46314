//! `gcblock bootstrap`: groups the sidecars that wait at it.

use std::time::Duration;

use anyhow::anyhow;
use clap::Args;
use grouping::{Authority, OpenPolicy, Policy, SecretKey};
use overlay::Transport as _;
use overlay::finding::{Bootstrap, BootstrapOptions, Formed};
use overlay::net::Network;
use serde_json::json;

use super::group::PolicyArgs;
use super::layout_args::LayoutArgs;
use crate::net_args::NetArgs;
use crate::{output, signals};

/// Under the usual limit of 1,024 open files. Past it, those who wait reconnect each time that they report.
const CONNECTIONS: usize = 768;

#[derive(Args)]
#[command(mut_arg("seats", |seats| seats.required(false).default_value("10")))]
#[command(mut_arg("open", |open| open.help("Let the groups admit latecomers without a ticket [default: true]")))]
#[command(mut_arg("authority", |who| who.help("Whose word reshapes a group or changes its settings [default: quorum]")))]
pub(crate) struct BootstrapArgs {
    /// The most members that a group starts with [default: twice the seats]
    #[arg(long, value_name = "N")]
    max_size: Option<usize>,

    /// Form no group until this many sidecars wait [default: the seats]
    #[arg(long, value_name = "N")]
    wait_for: Option<usize>,

    /// Once enough wait, leave this long for more to come
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = humantime::parse_duration)]
    gather: Duration,

    /// Exit once the first groups have formed
    #[arg(long)]
    once: bool,

    /// A sidecar in a directory that the new groups are to be listed in; may be repeated
    #[arg(long, value_name = "MULTIADDR", value_delimiter = ',')]
    via: Vec<String>,

    #[command(flatten)]
    layout: LayoutArgs,

    #[command(flatten)]
    policy: PolicyArgs,

    #[command(flatten)]
    net: NetArgs,
}

impl BootstrapArgs {
    fn options(&self) -> anyhow::Result<BootstrapOptions> {
        let layout = tfr::plan(&self.layout.request()?)?;
        let mut usual = Policy::default();
        // The founder is a stranger to its mates, so its word counts for no more than theirs.
        (usual.open, usual.authority) = (Some(OpenPolicy::default()), Authority::Quorum);
        usual.max_members = usual.max_members.max(layout.seats());
        let mut options = BootstrapOptions::new(layout, self.policy.applied_to(usual)?);
        options.max_size = self.max_size.unwrap_or(options.max_size);
        (options.wait_for, options.gather) = (self.wait_for.unwrap_or(0), self.gather);
        options.check()?;
        Ok(options)
    }
}

pub(crate) async fn run(args: BootstrapArgs, json: bool) -> anyhow::Result<()> {
    let (options, mut config) = (args.options()?, args.net.config());
    config.outsider_connections = CONNECTIONS;
    let mut stop = std::pin::pin!(signals::stop_requested()?);
    let (network, _, driver) = Network::start(&SecretKey::from_seed(rand::random()), config).await?;
    let mut driver = tokio::spawn(driver.run());
    let address = network.addresses().into_iter().next().unwrap_or_default();
    let mut bootstrap = Bootstrap::start(network, options, &args.via).await?;
    eprintln!("Sidecars can wait here with: gcblock group join --bootstrap {address}");

    let (mut groups, mut waiting) = (Vec::<Formed>::new(), 0);
    while !(args.once && !groups.is_empty() && bootstrap.is_settled()) {
        let formed = tokio::select! {
            formed = bootstrap.step() => formed,
            () = &mut stop => break,
            outcome = &mut driver => return Err(anyhow!("the network stopped: {outcome:?}")),
        };
        for Formed { members, chain, round_trip, .. } in &formed {
            eprintln!("{} sidecars on {chain:?} form a group, {round_trip:.1?} apart.", members.len());
        }
        groups.extend(formed);
        if std::mem::replace(&mut waiting, bootstrap.waiting()) < waiting {
            eprintln!("Waiting: {waiting}");
        }
    }
    let describe = |group: &Formed| {
        let members: Vec<String> = group.members.iter().map(ToString::to_string).collect();
        json!({ "chain": group.chain, "members": members, "round_trip_ms": group.round_trip.as_secs_f64() * 1e3 })
    };
    let waiting = bootstrap.waiting();
    let report = json!({ "groups": groups.iter().map(describe).collect::<Vec<_>>(), "waiting": waiting });
    output::report(json, &report, || format!("Groups formed: {}. Sidecars left waiting: {waiting}.", groups.len()))
}
