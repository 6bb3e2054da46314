//! `gcblock crawl --overlay`: has the sidecars in the directory measure their round trips.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::ensure;
use grouping::SecretKey;
use overlay::finding::{Survey, SurveyLimits};
use overlay::net::{NetConfig, Network};
use serde_json::json;

use super::{CrawlArgs, spinner};
use crate::commands::cluster::write_whole;

pub(super) async fn run(args: &CrawlArgs, json: bool) -> anyhow::Result<()> {
    let limits = args.limits();
    for peer in args.peers.iter().filter(|_| !args.only.is_empty()) {
        let is_inside = ip_of(peer).is_some_and(|ip| limits.reach.contains(ip));
        ensure!(is_inside, "{peer:?} is not an IP address and port within --only; widen the range, or start elsewhere");
    }
    // Nobody needs to dial the crawler.
    let mut config = NetConfig::new(vec!["127.0.0.1:0".into()]);
    config.outsider_connections = 4 * limits.concurrency.get().min(1 << 16);
    let (network, _, driver) = Network::start(&SecretKey::from_seed(rand::random()), config).await?;
    tokio::spawn(driver.run());

    let polite = SurveyLimits {
        concurrency: limits.concurrency.get(),
        pace: Duration::from_secs(1) / limits.rate.get(),
        sidecars: limits.nodes,
        allows: &|address| limits.reach.allows_gossip(address),
    };
    let mut survey = Survey::start(&network, &args.peers, polite).await?;
    let progress = spinner("{spinner} {pos} {msg}, {elapsed}")?.with_message("asked");
    let work = async {
        // Half the time is kept for measuring.
        let explored = tokio::time::timeout(limits.time / 2, survey.explore(|| progress.inc(1))).await;
        progress.set_position(0);
        progress.set_message("measured");
        survey.measure(|| progress.inc(1)).await;
        explored.map_or("max_time", |is_complete| if is_complete { "complete" } else { "max_nodes" })
    };
    let ending = tokio::select! {
        ending = tokio::time::timeout(limits.time, work) => ending.unwrap_or("max_time"),
        _ = tokio::signal::ctrl_c() => "interrupted",
    };
    progress.finish_and_clear();

    let matrix = survey.matrix()?;
    let (known, answered, measured) = (survey.known(), survey.answered(), matrix.hosts());
    ensure!(
        measured > 1,
        "too few sidecars measured each other ({known} known, {answered} answered, {measured} measured); private \
         addresses need --only or --allow-private"
    );
    write_whole(&args.out, matrix.csv())?;
    let (landmarks, out) = (matrix.landmarks().len(), args.out.display().to_string());
    if json {
        let report = json!({
            "known": known, "answered": answered, "measured": measured, "landmarks": landmarks, "ending": ending, "matrix": out,
        });
        println!("{report}");
    } else {
        println!("Sidecars: {known}, of which {answered} answered and {measured} measured {landmarks} of them.");
        if ending != "complete" {
            println!("The crawl was cut short ({}).", ending.replace("max_", "--max-"));
        }
        println!("Their round trips, in milliseconds, are in {out}.");
    }
    Ok(())
}

/// The host of `IP:PORT`, or of a multiaddr.
fn ip_of(address: &str) -> Option<IpAddr> {
    let socket = address.trim().parse::<SocketAddr>();
    socket.map(|socket| socket.ip()).ok().or_else(|| address.split('/').nth(2)?.parse().ok())
}
