//! Members behind NAT, in network namespaces that reach nothing but each other.

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::eventually;
use gcblock_tests::site::Site;

use crate::namespace::{NET, Namespace, is_inside, shell};

/// A machine behind a router that translates addresses and drops whatever was not asked for.
struct Home {
    machine: Namespace,
    _router: Namespace,
}

impl Home {
    /// The router's outer address ends in `number`.
    fn new(number: u8) -> Self {
        let (machine, router) = (Namespace::create(), Namespace::create());
        let (machine_pid, router_pid) = (machine.pid(), router.pid());
        shell(
            &[],
            &format!(
                "ip link add name line{number} type veth peer name wan netns {router_pid}; ip link set line{number} master net up"
            ),
        );
        let rules = "table ip home {
            chain out { type nat hook postrouting priority 100; oifname wan masquerade; }
            chain own { type filter hook input priority 0; iifname wan ct state new drop; }
            chain through { type filter hook forward priority 0; iifname wan ct state new drop; }
        }";
        shell(
            &router.launcher(),
            &format!(
                "ip link add name lan type veth peer name eth netns {machine_pid}
            ip address add {NET}.{number}/24 dev wan; ip link set wan up
            ip address add 192.168.{number}.1/24 dev lan; ip link set lan up
            echo 1 > /proc/sys/net/ipv4/ip_forward; nft '{rules}'"
            ),
        );
        shell(
            &machine.launcher(),
            &format!(
                "ip link set lo up; ip address add 192.168.{number}.2/24 dev eth; ip link set eth up
            ip route add default via 192.168.{number}.1"
            ),
        );
        Self { machine, _router: router }
    }

    fn is_connected_to(&self, number: u8) -> bool {
        !shell(&self.machine.launcher(), &format!("ss -Htn state established dst {NET}.{number}")).is_empty()
    }
}

/// Two members that can be dialled, then one in each of two homes. Any three, and no fewer, hold the chain.
fn pruned_group(home_flags: &[&str]) -> (Site, [Home; 2]) {
    let (mut site, homes) = (Site::new(StandInChain::generate(510, 1)), [11, 12].map(Home::new));
    for _ in 0..2 {
        site.add(&["--listen", &format!("{NET}.1:0")]);
    }
    homes.iter().for_each(|home| home.machine.add_member(&mut site, "", home_flags));
    site.found(&["--seats", "4", "--scheme", "rs"]);
    site.wait_for_pruning(499);
    let reached = |member: usize, how: &str| {
        site.members[member].wait_until(|status| status["reached"].as_str().is_some_and(|it| it.starts_with(how)))
    };
    reached(0, "directly");
    for member in [2, 3] {
        assert!(reached(member, "through 2 relaying members")["archive"]["stored_bytes"].as_u64() > Some(0));
    }
    (site, homes)
}

#[test]
#[ignore = "needs network namespaces, iproute2 and nftables"]
fn namespaces_members_behind_nat_store_and_serve_through_a_relay() {
    if is_inside("namespaces_members_behind_nat_store_and_serve_through_a_relay") {
        let (mut site, homes) = pruned_group(&["--no-hole-punching"]);
        site.members[0].kill();
        site.running().for_each(|member| site.assert_restores(member, 0..=499));
        assert!(!homes[0].is_connected_to(12));
        // So it was the other home that served.
        site.members[3].kill();
        site.members[2].restart();
        site.members[2].refusal(&["restore", "0..499", "--out", "-"]);
    }
}

#[test]
#[ignore = "needs network namespaces, iproute2 and nftables"]
fn namespaces_two_homes_punch_a_hole_and_need_no_relay() {
    if is_inside("namespaces_two_homes_punch_a_hole_and_need_no_relay") {
        let (mut site, homes) = pruned_group(&[]);
        eventually(|| if homes[0].is_connected_to(12) { Ok(()) } else { Err("they are still relayed".into()) });
        site.members[..2].iter_mut().for_each(|member| member.kill());
        // The relays are noticed to be gone, and the other home is still there.
        let online = |status: &serde_json::Value| {
            status["group"]["members"].as_array().unwrap().iter().filter(|it| it["online"] == true).count()
        };
        site.members[2].wait_until(|status| online(status) == 2);
        std::thread::sleep(std::time::Duration::from_secs(5));
        assert_eq!(online(&site.members[2].status()), 2);
    }
}
