//! `gcblock doctor`: checks the set-up, with or without a running sidecar, and says how to mend it.

mod disk;
mod finding;
mod indexes;
mod node;
mod peers;
mod reachability;
mod snapshot;
mod starting;
mod tor;
mod whitelist;

use std::path::Path;

use anyhow::ensure;
use bridge_bitcoin::Node;
use overlay::status::Status;
use serde_json::json;

use self::finding::{Check, Finding, Verdict};
use self::node::{NODE, Needs};
use super::run::RunArgs;
use crate::client::Client;
use crate::control::{ControlCard, Report};
use crate::output;

const SIDECAR: Check = Check("sidecar");

pub(crate) async fn run(args: RunArgs, datadir: &Path, json: bool) -> anyhow::Result<()> {
    let findings = examine(&args, datadir).await;
    let problems = findings.iter().filter(|finding| finding.verdict == Verdict::Problem).count();
    let text = || findings.iter().map(|finding| format!("{finding}\n")).collect();
    output::report(json, &json!({ "problems": problems, "checks": findings }), text)?;
    ensure!(problems == 0, "{problems} of {} checks found a problem", findings.len());
    Ok(())
}

async fn examine(args: &RunArgs, datadir: &Path) -> Vec<Finding> {
    let sidecar = running_sidecar(datadir).await;
    let running = sidecar.as_ref().ok().and_then(Option::as_ref);
    let status = running.map(|(_, report)| &report.status);
    let settings = args.sidecar.settings();

    // A sidecar that a service manager started has flags that this command was not given.
    let its_node = running.filter(|_| args.node.is_empty()).map(|(client, _)| client.node_options().clone());
    let node = Node::locate_with(&its_node.unwrap_or_else(|| args.node.options()), args.peers.options());
    let is_in_group = status.is_some_and(|status| status.group.is_some());
    let p2p = args.gateway.p2p_listen.map(|_| args.gateway.bitcoin_p2p.as_deref());
    let is_serving = running.is_some_and(|(_, report)| report.listeners.rpc.or(report.listeners.p2p).is_some());
    let gateway = is_serving || p2p.is_some() || args.gateway.rpc_listen.is_some();
    let serving_rpc = running.map(|(_, report)| report).filter(|report| report.listeners.rpc.is_some());
    let served_indexes = serving_rpc.map_or(&[][..], |report| &report.status.indexes);
    let mut findings = match &node {
        Ok(node) => {
            node::check(node, &Needs { prune: settings.prune, gateway, is_in_group, served_indexes, p2p }).await
        }
        Err(error) => vec![NODE.problem(error)],
    };
    let mut routes = overlay::net::Routes::default();
    match (running, &node) {
        (Some((_, report)), _) => findings.extend(peers::check(&report.bitcoin_peers)),
        (None, Ok(node)) => {
            let (chosen, of_tor) = tor::before_starting(&args.tor, node, datadir).await;
            routes = chosen;
            node.confine_peers(routes.clone());
            findings.extend(of_tor.into_iter().chain(peers::before_starting(node).await));
        }
        (None, Err(_)) => {}
    }
    findings.extend(node.ok().and_then(|node| node.free_disk_bytes()).map(|free| disk::of_node(free, &settings)));
    findings.extend(disk::of_sidecar(datadir, status, &settings));
    match &sidecar {
        Ok(Some((_, Report { status, .. }))) => {
            findings.extend(health(status));
            findings.push(reachability::of_running(status));
        }
        Ok(None) => {
            findings.push(SIDECAR.ok("none is running on this data directory"));
            findings.extend(reachability::before_starting(args, routes).await);
        }
        Err(error) => findings.push(SIDECAR.problem(output::explain(error))),
    }
    findings
}

async fn running_sidecar(datadir: &Path) -> anyhow::Result<Option<(Client, Report)>> {
    if !datadir.is_dir() || ControlCard::read(datadir)?.is_none() {
        return Ok(None);
    }
    let client = Client::connect(datadir).await?;
    let report = client.report().await?;
    Ok(Some((client, report)))
}

fn health(status: &Status) -> Vec<Finding> {
    use overlay::status::Health;
    let state = match status.health {
        _ if status.group.is_none() && status.node.has_archival_peers => SIDECAR.ok(&status.summary),
        _ if status.group.is_none() => SIDECAR
            .advice("it is running, and in no group")
            .fix("run `gcblock group create --seats N` or `gcblock group join TICKET`"),
        Health::Empty | Health::Safe => SIDECAR.ok(&status.summary),
        Health::Reduced => SIDECAR.advice(&status.summary),
        _ => SIDECAR.problem(&status.summary).fix("bring back the members that `gcblock group members` shows offline"),
    };
    [state].into_iter().chain(status.warnings.iter().map(|warning| SIDECAR.advice(warning))).collect()
}
