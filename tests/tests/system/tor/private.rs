//! A mixed group on a private Tor network, with the Tor-only members on machines that count every other packet.

use std::net::Ipv4Addr;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::eventually;
use gcblock_tests::site::{Member, Site};

use super::network::{PASSWORD, TorNetwork};
use super::{addresses, wait_for_warning};
use crate::namespace::{NET, NODES, Namespace, is_inside, shell};

/// Its only ways out lead to Tor and to its node, although its routes promise more.
struct Cell {
    machine: Namespace,
    ip: Ipv4Addr,
}

impl Cell {
    fn new(number: u8, socks_port: u16) -> Self {
        let (machine, ip) = (Namespace::create(), format!("{NET}.{number}"));
        let line = format!("line{number}");
        let pid = machine.pid();
        shell(
            &[],
            &format!("ip link add name {line} type veth peer name eth netns {pid}; ip link set {line} master net up"),
        );
        // Commands reach the sidecar over loopback, and a resolver may be there too.
        let rules = format!(
            "table inet cell {{ chain out {{ type filter hook output priority 0;
                oif lo tcp dport != 53 accept
                ip daddr {NODES} accept
                ip daddr {NET}.1 tcp dport {socks_port}-{} accept
                ct direction reply accept
                meta l4proto {{ tcp, udp }} counter drop
            }}; }}",
            socks_port + 1
        );
        let links = format!("ip link set lo up; ip address add {ip}/24 dev eth; ip link set eth up");
        shell(&machine.launcher(), &format!("{links}; ip route add default via {NET}.1; nft '{rules}'"));
        Self { machine, ip: ip.parse().unwrap() }
    }

    fn stray_packets(&self) -> u64 {
        let rules = shell(&self.machine.launcher(), "nft list table inet cell");
        rules.split_once("counter packets ").unwrap().1.split(' ').next().unwrap().parse().unwrap()
    }
}

/// Whether the member has heard of `ip` in an entry of the log, and whether it has as text: in a card, or by identify.
fn knows(member: &Member, ip: Ipv4Addr) -> [bool; 2] {
    let table = std::fs::read(member.datadir().join("state.redb")).unwrap();
    let all = [table, member.log().into_bytes(), member.status().to_string().into_bytes()].concat();
    // The first is how postcard writes `Some(IpAddr::V4(ip))`.
    let forms = [[&[1, 0], &ip.octets()[..]].concat(), format!("/ip4/{ip}/").into_bytes()];
    forms.map(|form| all.windows(form.len()).any(|window| window == form))
}

fn wait_for_onion(member: &Member) -> String {
    let onion =
        || addresses(&member.status()).into_iter().find(|it| it.starts_with("/onion3/") && it.ends_with(":8338"));
    eventually(|| onion().ok_or_else(|| member.log()))
}

#[test]
#[ignore = "needs tor, network namespaces, iproute2 and nftables"]
fn real_tor_a_mixed_group_seals_prunes_and_restores_and_no_address_leaks() {
    if !is_inside("real_tor_a_mixed_group_seals_prunes_and_restores_and_no_address_leaks") {
        return;
    }
    let mut site = Site::new(StandInChain::generate(510, 1));
    let network = TorNetwork::start(site.folder().join("tor"));
    let (bridges_tor, mut hiders_tor) = (network.client(9050), network.client(9060));
    let cells = [21, 22].map(|number| Cell::new(number, 9060));
    let password_file = site.folder().join("password");
    std::fs::write(&password_file, format!("\u{feff}{PASSWORD}\r\n")).unwrap();

    let [bridge, clear, by_flags, by_conf] = [0, 1, 2, 3];
    let (listen, named) = (format!("{NET}.1:0"), "/dns/member.invalid/tcp/8338");
    site.add(&["--listen", &listen, "--log-level", "debug", "--tor-control", &format!("{NET}.1:9051")]);
    site.add(&["--listen", &listen, "--log-level", "debug", "--external-address", named]);
    let (control, password_file) = (format!("{NET}.1:9061"), password_file.to_str().unwrap());
    let flags =
        ["--onlynet", "onion", "--tor-control", &control, "--tor-password-file", password_file, "--port-mapping"];
    cells[0].machine.add_member(&mut site, "", &flags);
    cells[1].machine.add_member(&mut site, &format!("onlynet=onion\nproxy={NET}.1:9060\ntorcontrol={control}"), &[]);
    [&bridges_tor, &hiders_tor].iter().for_each(|tor| tor.wait_until_ready());
    let onions = [bridge, by_flags, by_conf].map(|member| wait_for_onion(&site.members[member]));

    let policy = ["--heartbeat", "2s", "--depth", "6", "--segment-blocks", "100"];
    site.members[bridge].run(&[&["group", "create", "--seats", "4", "--scheme", "rs"][..], &policy].concat());
    // Tor takes a while to publish a new service.
    let join = |member: usize, inviter: usize| {
        let ticket = site.members[inviter].run(&["group", "invite"]);
        eventually(|| site.members[member].try_run(&["group", "join", &ticket]));
    };
    join(by_flags, bridge);
    join(by_conf, by_flags);
    let refusal = site.members[clear].refusal(&["group", "join", &site.members[by_flags].run(&["group", "invite"])]);
    assert!(refusal.contains("needs Tor"), "{refusal}");
    join(clear, bridge);
    site.wait_for_pruning(499);
    assert_eq!(addresses(&site.members[by_conf].status()), onions[2..]);

    // Any three hold the chain, so the member without Tor and the one with only Tor need each other.
    site.members[by_conf].kill();
    site.running().for_each(|member| site.assert_restores(member, 0..=499));

    hiders_tor.kill();
    wait_for_warning(&site.members[by_flags], "Waiting for Tor");
    site.members[by_conf].restart();
    wait_for_warning(&site.members[by_conf], "Waiting for Tor");
    hiders_tor.start();
    assert_eq!(wait_for_onion(&site.members[by_conf]), onions[2]);
    site.members[by_conf].wait_until(|status| {
        status["group"]["members"].as_array().unwrap().iter().all(|member| member["online"] == true)
    });

    for member in [bridge, clear].map(|member| &site.members[member]) {
        assert_eq!(knows(member, format!("{NET}.1").parse().unwrap()), [true; 2]);
        assert!(member.log().lines().any(|line| line.contains("identified") && line.contains(&onions[1])));
        assert_eq!([cells[0].ip, cells[1].ip, Ipv4Addr::LOCALHOST].map(|ip| knows(member, ip)), [[false; 2]; 3]);
    }
    assert_eq!(cells.each_ref().map(Cell::stray_packets), [0, 0]);
    shell(&cells[0].machine.launcher(), "timeout 1 bash -c 'echo > /dev/tcp/203.0.113.1/80' || true");
    assert!(cells[0].stray_packets() > 0, "the counter counts");
    site.members[bridge].kill();
    wait_for_warning(&site.members[clear], "needs Tor to reach");
    wait_for_warning(&site.members[by_flags], "dials only onion addresses");
}
