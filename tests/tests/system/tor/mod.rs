//! Sidecars beside nodes that hide behind Tor.

mod network;
mod private;

use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::core::{Core, free_addresses};
use gcblock_tests::core_group::sidecar_beside;
use gcblock_tests::relay::Socks;
use gcblock_tests::sidecar::Sidecar;
use gcblock_tests::site::{Member, Site};
use serde_json::Value;

/// No service has it. Only a stand-in for Tor is asked.
const ONION: &str = "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaad";

/// A free port on a loopback address of its own, where no other test's listener can take it.
fn own_address() -> SocketAddr {
    let [a, b, c] = rand::random::<[u8; 3]>().map(|byte| byte.clamp(1, 254));
    TcpListener::bind((Ipv4Addr::new(127, a, b, c), 0)).unwrap().local_addr().unwrap()
}

fn addresses(status: &Value) -> Vec<String> {
    serde_json::from_value(status["addresses"].clone()).unwrap()
}

fn tor_warnings(status: &Value) -> String {
    let warnings = status["warnings_by_topic"].as_array().unwrap().iter();
    warnings.filter(|it| it["topic"] == "tor").map(|it| it["text"].as_str().unwrap()).collect()
}

fn wait_for_warning(sidecar: &Sidecar, words: &str) -> String {
    tor_warnings(&sidecar.wait_until(|status| tor_warnings(status).contains(words)))
}

fn restart_with_conf(member: &mut Member, conf: &str) {
    std::fs::write(member.node.cookie_path().with_file_name("bitcoin.conf"), conf).unwrap();
    member.restart();
}

#[test]
fn a_new_data_directory_hides_as_its_node_does_and_stays_hidden_until_it_is_told() {
    let (mut site, proxy) = (Site::new(StandInChain::generate(10, 1)), own_address());
    let member = site.add(&[]);
    assert_eq!((addresses(&member.status()).len(), tor_warnings(&member.status())), (1, String::new()));

    for conf in [&format!("proxy={proxy}\nonlynet=onion"), ""] {
        restart_with_conf(member, conf);
        wait_for_warning(member, &format!("Waiting for Tor: the proxy at {proxy} does not answer"));
        assert_eq!(addresses(&member.status()), [""; 0]);
    }
    std::fs::write(member.datadir().join("routes.json"), "{}").unwrap();
    member.restart();
    wait_for_warning(member, "knows no proxy that it can use");
    assert_eq!(addresses(&member.status()), [""; 0]);

    let both = member.refusal(&["run", "--no-tor", "--onlynet", "onion", "--bitcoin-rpc", &member.node.url()]);
    assert!(both.contains("--no-tor does not go with"), "{both}");
    member.flags.push("--no-tor".into());
    restart_with_conf(member, &format!("proxy={proxy}"));
    assert_eq!((addresses(&member.status()).len(), tor_warnings(&member.status())), (1, String::new()));
}

#[test]
fn an_older_data_directory_goes_on_as_before_and_is_told_what_the_log_holds() {
    let mut site = Site::new(StandInChain::generate(10, 1));
    (0..2).for_each(|_| _ = site.add(&[]));
    site.found(&["--seats", "4"]);
    let proxy = own_address();
    for (member, is_in_the_log) in site.members.iter_mut().zip([false, true]) {
        let before = addresses(&member.status());
        std::fs::remove_file(member.datadir().join("routes.json")).unwrap();
        restart_with_conf(member, &format!("proxy={proxy}"));
        let warning = wait_for_warning(member, &format!("Start it with --proxy {proxy}"));
        assert_eq!(warning.contains("log already holds 127."), is_in_the_log, "{warning}");
        assert_eq!(addresses(&member.status()), before);
        // To become a bridge is not to hide.
        member.flags.extend(["--tor-control".into(), proxy.to_string()]);
        member.restart();
        wait_for_warning(member, "Waiting for Tor's control port");
        assert_eq!(addresses(&member.status()), before);
    }
}

#[test]
fn a_service_of_tors_own_is_joined_through_a_proxy_and_its_callers_have_no_address() {
    let (mut site, port, nowhere) = (Site::new(StandInChain::generate(10, 1)), own_address(), own_address());
    let (socks, onion) = (Socks::start(port), format!("{}.ONION.:8338", ONION.to_uppercase()));
    let (port, nowhere, proxy) = (port.to_string(), nowhere.to_string(), socks.server.address.to_string());
    site.add(&["--proxy", &nowhere, "--listen", &port, "--external-address", &format!("{onion},192.0.2.1:8338")]);
    site.add(&["--proxy", &proxy, "--onlynet", "onion"]);
    site.add(&[]);
    let [host, hidden, clear] = &mut site.members[..] else { unreachable!() };
    assert_eq!(addresses(&host.status()), [format!("/onion3/{ONION}:8338")]);

    host.run(&["group", "create", "--seats", "4"]);
    assert!(clear.refusal(&["group", "join", &host.run(&["group", "invite"])]).contains("needs Tor"));
    clear.run(&["group", "create", "--seats", "4"]);
    assert!(hidden.refusal(&["group", "join", &clear.run(&["group", "invite"])]).contains("no onion address"));
    hidden.join(host);
    let dials = socks.dials();
    assert!(!dials.is_empty() && dials.iter().all(|dial| dial.host == format!("{ONION}.onion") && dial.port == 8338));

    // An older directory's warning would name the address, if the log had taken the caller for 127.0.0.1.
    std::fs::remove_file(hidden.datadir().join("routes.json")).unwrap();
    hidden.flags.retain(|flag| !["--proxy", &proxy, "--onlynet", "onion"].contains(&flag.as_str()));
    restart_with_conf(hidden, "onlynet=i2p");
    assert!(!wait_for_warning(hidden, "The node hides").contains("log already holds"));
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_a_proxy_on_its_command_line_is_waited_for_and_followed() {
    let (folder, mut core, [port, proxy]) = (tempfile::tempdir().unwrap(), Core::start(&[]), free_addresses());
    core.stop();
    let sidecar = sidecar_beside(&core, &folder.path().join("sidecar"), &["--listen", &port.to_string()]);
    wait_for_warning(&sidecar, "until its node has answered");
    let is_hung_up_on = || {
        let mut call = TcpStream::connect(port).unwrap();
        call.set_read_timeout(Some(std::time::Duration::from_secs(2))).unwrap();
        std::io::Read::read(&mut call, &mut [0]).is_ok_and(|len| len == 0)
    };
    assert!(is_hung_up_on());

    core.restart(&[]);
    sidecar.wait_until(|status| tor_warnings(status).is_empty());
    assert!(!is_hung_up_on());

    core.restart(&[&format!("-proxy={proxy}"), "-onlynet=onion"]);
    gcblock_tests::sidecar::eventually(|| {
        let status = sidecar.try_status()?;
        if tor_warnings(&status).contains(&proxy.to_string()) { Ok(()) } else { Err(status.to_string()) }
    });
    assert!(addresses(&sidecar.status()).is_empty() && TcpStream::connect(port).is_err());
}
