//! The doctor's checks of ports, and of whether other members get through.

use grouping::SecretKey;
use overlay::Transport as _;
use overlay::net::{Network, Routes};
use overlay::status::{Status, Topic};
use tokio::net::TcpListener;

use super::finding::{Check, Finding};
use crate::commands::run::RunArgs;

const REACH: Check = Check("reachability");
const OPEN_THE_PORT: &str =
    "forward the port of --listen to this machine and name it with --external-address, or give --port-mapping";

/// Opens, and closes again, each port that `run` would. It calls nobody.
pub(super) async fn before_starting(args: &RunArgs, routes: Routes) -> Vec<Finding> {
    let mut config = args.net.config();
    let hides_address = routes.hides_address();
    (config.port_mapping, config.routes) = (false, routes);
    let mut findings = vec![match Network::start(&SecretKey::from_seed(rand::random()), config).await {
        Ok(_) if hides_address => REACH.ok("it opens no port to other sidecars, except through Tor"),
        Ok((network, _inbox, _driver)) => {
            let addresses = network.addresses().join(", ");
            REACH.ok(format!("it can listen, at {addresses}; only a member elsewhere can tell whether that is reached"))
        }
        Err(error) => REACH.problem(error),
    }];
    let gateway = &args.gateway;
    let ports =
        [("--control", args.control), ("--rpc-listen", gateway.rpc_listen), ("--p2p-listen", gateway.p2p_listen)];
    // They stay open together, so that two flags cannot name one port.
    let (check, mut open) = (Check("ports"), Vec::new());
    for (flag, address) in ports.into_iter().filter_map(|(flag, address)| Some((flag, address?))) {
        findings.push(match TcpListener::bind(address).await.map(|listener| open.push(listener)) {
            Err(error) => check
                .problem(format!("cannot listen on {address}: {error}"))
                .fix(format!("choose another address with {flag}")),
            Ok(()) if address.ip().to_canonical().is_loopback() => check.ok(format!("{address} is free for {flag}")),
            Ok(()) => check
                .advice(format!("{flag} {address} opens the node to other machines, without encryption"))
                .fix(format!("unless a firewall guards it, give {flag} {}", address.port())),
        });
    }
    findings
}

pub(super) fn of_running(status: &Status) -> Finding {
    let others = status.group.iter().flat_map(|group| &group.members).filter(|member| member.id != status.id);
    let (online, all) = others.fold((0, 0), |(online, all), member| (online + u32::from(member.online), all + 1));
    let reached = format!("how others get through: {}", status.reached);
    match (online, all) {
        (_, 0) => REACH.ok(reached),
        (0, _) if status.warnings_by_topic.iter().any(|warning| warning.topic == Topic::Tor) => {
            REACH.problem(format!("none of the {all} other members answers; see the advice on Tor"))
        }
        (0, _) => REACH
            .problem(format!("none of the {all} other members answers; {reached}"))
            .fix(format!("check this machine's connection and firewall, and {OPEN_THE_PORT}")),
        _ if status.behind_nat => REACH.advice(reached).fix(OPEN_THE_PORT),
        _ => REACH.ok(format!("{online} of {all} other members answer; {reached}")),
    }
}
