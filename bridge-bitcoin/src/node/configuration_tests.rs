//! Every setting that moves the node's ports, and the advice on where to change a setting.

use std::fs;

use super::{Node, NodeOptions};

const CONF: &str = "bitcoin.conf";
const SETTINGS: &str = "settings.json";
const UMBREL: &str = "umbrel-bitcoin.conf";

/// Asks `tell` about a node with these files. Paths in the answer are from its data directory.
fn ask(files: &[(&str, &str)], rpc_url: Option<&str>, tell: impl Fn(&Node) -> String) -> String {
    let dir = tempfile::tempdir().unwrap();
    for (name, content) in files {
        fs::create_dir_all(dir.path().join(name).parent().unwrap()).unwrap();
        fs::write(dir.path().join(name), content).unwrap();
    }
    let options =
        NodeOptions { datadir: Some(dir.path().into()), rpc_url: rpc_url.map(Into::into), ..NodeOptions::default() };
    let answer = Node::locate(&options).map_or_else(|error| error.to_string(), |node| tell(&node));
    answer.replace(&format!("{}/", dir.path().display()), "")
}

fn rpc(node: &Node) -> String {
    node.url().trim_start_matches("http://").trim_end_matches('/').to_owned()
}

fn p2p(node: &Node) -> String {
    node.p2p_address(node.0.location.network.name)
}

fn both(files: &[(&str, &str)]) -> String {
    ask(files, None, |node| format!("{} {}", rpc(node), p2p(node)))
}

#[test]
fn the_rpc_address_follows_rpcbind_in_each_of_its_forms() {
    for (conf, expected) in [
        ("rpcbind=127.0.0.1:7\nrpcport=5", "127.0.0.1:7"),
        ("rpcbind=127.0.0.2\nrpcport=5", "127.0.0.2:5"),
        ("rpcbind=0.0.0.0:7", "127.0.0.1:7"),
        ("rpcbind=:7", "127.0.0.1:7"),
        ("rpcbind=0", "127.0.0.1:8332"),
        ("rpcbind=::", "[::1]:8332"),
        ("rpcbind=[::]:7", "[::1]:7"),
        ("rpcbind=[fd00::7]", "[fd00::7]:8332"),
        ("rpcbind=fd00::1:7", "[fd00::1:7]:8332"),
        ("rpcbind=bitcoind:7", "bitcoind:7"),
        ("rpcbind=fe80::1%eth0\nrpcbind=10.0.0.5:6", "10.0.0.5:6"),
        ("rpcbind=10.0.0.5:6\nrpcbind=[::1]:7\nrpcbind=127.0.0.1:8", "127.0.0.1:8"),
        ("rpcbind=127.0.0.1:7\n[main]\nrpcbind=127.0.0.1:8", "127.0.0.1:8"),
        ("rpcbind=127.0.0.1:7\n[main]\nnorpcbind=1", "127.0.0.1:8332"),
        ("rpcbind=127.0.0.1:7\n[main]\nnorpcbind=1\nrpcbind=10.0.0.5", "127.0.0.1:7"),
        ("rpcbind=127.0.0.1:7\nnorpcallowip=1\nrpcport=5", "127.0.0.1:5"),
        ("signet=1\nrpcbind=127.0.0.1:7\nsignet.rpcbind=10.0.0.5", "10.0.0.5:38332"),
        ("[ main ]\nrpcbind=127.0.0.1:7", "127.0.0.1:8332"),
        ("rpcbind=127.0.0.1:7\nrpcbind=10.0.0.5:6\nrpcconnect=10.0.0.5\nrpcport=5", "10.0.0.5:6"),
        ("rpcbind=127.0.0.1:7\nrpcconnect=localhost", "localhost:7"),
        ("rpcbind=0.0.0.0:7\nrpcconnect=node.lan:9", "node.lan:9"),
    ] {
        assert_eq!(ask(&[(CONF, &format!("rpcallowip=10.0.0.0/8\n{conf}"))], None, rpc), expected, "{conf}");
    }
    let container = [(CONF, "rpcallowip=10.0.0.0/8\nrpcbind=127.0.0.1:6\nrpcbind=10.0.0.5:7")];
    assert_eq!(ask(&container, Some("bitcoind"), rpc), "bitcoind:7");
    assert_eq!(ask(&container, Some("bitcoind:9"), rpc), "bitcoind:9");
}

#[test]
fn the_p2p_address_follows_bind_whitebind_and_port() {
    for (conf, expected) in [
        ("port=5", "127.0.0.1:5"),
        ("port=5\nbind=10.0.0.5", "10.0.0.5:5"),
        ("port=5\nbind=0.0.0.0:7", "127.0.0.1:7"),
        ("bind=[::]:7", "[::1]:7"),
        ("bind=::1", "[::1]:8333"),
        ("bind=127.1", "127.0.0.1:8333"),
        ("bind=[fe80::1%eth0]:7", "fe80::1%eth0:7"),
        ("bind=127.0.0.1=onion", "127.0.0.1:8334"),
        ("port=5\nbind=127.0.0.1=onion", "127.0.0.1:6"),
        ("bind=[::1]:7=onion", "[::1]:7"),
        ("bind=127.0.0.1:7=onion\nbind=127.0.0.1", "127.0.0.1:8333"),
        ("port=5\nwhitebind=127.0.0.1:7", "127.0.0.1:7"),
        ("whitebind=noban,relay@[::1]:7\nbind=127.0.0.1:8=onion", "[::1]:7"),
        ("whitebind=127.0.0.1:7\nbind=10.0.0.5:8\nbind=127.0.0.1:9", "127.0.0.1:9"),
        ("bind=10.0.0.5:8\nnobind=1\nport=5", "127.0.0.1:5"),
        ("regtest=1\nport=5\nbind=127.0.0.1:8\nwhitebind=127.0.0.1:7", "127.0.0.1:7"),
        ("rpcallowip=10.0.0.5\nrpcbind=10.0.0.5\nbind=127.0.0.1:7", "127.0.0.1:7"),
        ("rpcconnect=node.lan\nbind=127.0.0.1:7\nwhitebind=0.0.0.0:8", "node.lan:8"),
        ("rpcconnect=10.0.0.6\nbind=10.0.0.5:7\nbind=10.0.0.6:8", "10.0.0.6:8"),
    ] {
        assert_eq!(ask(&[(CONF, conf)], None, p2p), expected, "{conf}");
    }
}

#[test]
fn settings_json_overrides_the_other_files() {
    let conf = (CONF, "rpcport=1\n[main]\nport=2\nbind=127.0.0.2");
    for (settings, expected) in [
        (r#"{"_warning_": "made by Core", "rpcport": 5, "port": "6"}"#, "127.0.0.1:5 127.0.0.2:6"),
        (r#"{"bind": false, "rpcport": null}"#, "127.0.0.1:8332 127.0.0.1:2"),
        (r#"{"bind": ["127.0.0.3:7"], "rpcbind": "[::1]:8", "rpcallowip": ["::1"]}"#, "[::1]:8 127.0.0.3:7"),
        (r#"{"nobind": true, "main.rpcport": 5, "regtest": true, "bind": []}"#, "127.0.0.1:1 127.0.0.2:2"),
    ] {
        assert_eq!(both(&[conf, (SETTINGS, settings)]), expected, "{settings}");
    }
    let moved = r#"{"rpcport": 5}"#;
    assert_eq!(both(&[(CONF, "regtest=1"), ("regtest/settings.json", moved)]), "127.0.0.1:5 127.0.0.1:18444");
    assert_eq!(both(&[(CONF, "settings=own.json"), ("own.json", moved)]), "127.0.0.1:5 127.0.0.1:8333");
    assert_eq!(both(&[(CONF, "nosettings=1"), (SETTINGS, moved)]), "127.0.0.1:8332 127.0.0.1:8333");
}

#[test]
fn a_network_known_only_by_its_folder_has_its_includes_read() {
    let files = [(CONF, "[signet]\nincludeconf=s.conf"), ("s.conf", "signet.port=7"), ("signet/.cookie", "")];
    assert_eq!(both(&files), "127.0.0.1:38332 127.0.0.1:7");
}

#[test]
fn what_core_refuses_is_named_by_file_and_line() {
    for (file, text, expected) in [
        (CONF, "\nwhitebind=127.0.0.1", "bitcoin.conf, line 2: whitebind must be IP:PORT"),
        (CONF, "bind=localhost", "bitcoin.conf, line 1: bind must be"),
        (CONF, "bind=127.0.0.1=tor", "bitcoin.conf, line 1: bind must be"),
        (CONF, "rpcbind=\"127.0.0.1\"", "no quotes"),
        (CONF, "rpcbind=127.0.0.1:65536", "rpcbind must be"),
        (CONF, "norpccookiefile=1", "--bitcoin-password-file"),
        (SETTINGS, "{\n\"a\": 1,\n\"port\": 0}", "settings.json, line 3: port must be a number"),
        (SETTINGS, "{\"port\": 1,\n\"port\": 2}", "settings.json, line 2: Core refuses a key that is given twice"),
        (SETTINGS, "\"hunter2\"", "settings.json, line 1: Core needs one JSON object"),
        (SETTINGS, "{}\n{}", "settings.json, line 2: Core needs one JSON object"),
        (SETTINGS, "", "settings.json, line 1: Core needs one JSON object"),
    ] {
        let error = both(&[(file, text)]);
        assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
    }
    let refused = |conf| ask(&[(CONF, conf)], None, |node| format!("{:?}", node.refused_settings()));
    assert!(refused("regtest=1\nport=5").contains("in bitcoin.conf, move line 2 under [regtest]"));
    assert!(refused("bind=::1\nlisten=0").contains("change line 2 to listen=1"));
    assert_eq!(refused("regtest=1\nport=5\nregtest.port=6\nlisten=0"), "[]");
}

#[test]
fn advice_names_the_file_that_takes_effect_and_stays() {
    let umbrel = (CONF, "# Load more\nincludeconf=umbrel-bitcoin.conf");
    let cases: [(&[(&str, &str)], &str); 13] = [
        (&[], "add prune=1 at the top of bitcoin.conf"),
        (&[(CONF, "prune=600\nmain.prune=700")], "in bitcoin.conf, change line 2 to main.prune=1"),
        (&[(CONF, "prune=600\nnoprune=1")], "add main.prune=1 at the top of bitcoin.conf"),
        (&[(CONF, "prune=1")], "bitcoin.conf, line 1, has prune=1 already"),
        (&[(CONF, "includeconf=own.conf"), ("own.conf", "prune=600")], "in own.conf, change line 1"),
        (&[(CONF, "includeconf=a.conf"), ("a.conf", "# DO NOT EDIT\nprune=600")], "below line 1 of bitcoin.conf"),
        (&[(CONF, "prune=1"), (SETTINGS, "{\n\"prune\": \"900\"}")], "in settings.json, which overrides"),
        (&[umbrel, (UMBREL, "prune=600")], "add prune=1 right below line 2 of bitcoin.conf"),
        (&[umbrel, (UMBREL, "")], "add prune=1 right below line 2 of bitcoin.conf"),
        (&[umbrel, (UMBREL, "[main]\nprune=600")], "add main.prune=1 right below line 2 of bitcoin.conf"),
        (&[umbrel, (UMBREL, "[main]\nnoprune=1")], "add \"prune\": \"1\" to the object in settings.json"),
        (&[(CONF, "# Changes will be overwritten\nprune=600")], "to the object in settings.json"),
        (&[(CONF, "# Do not edit\nnosettings=1")], "put -prune=1 on bitcoind's command line"),
    ];
    for (files, expected) in cases {
        let advice = ask(files, None, |node| node.how_to_set("prune", "1"));
        assert!(advice.contains(expected) && !advice.contains(UMBREL), "{files:?}: {advice}");
    }
}

#[test]
fn advice_to_listen_does_not_expose_a_node_that_was_closed() {
    let advice = |conf| ask(&[(CONF, conf)], None, |node| node.how_to_set("listen", "1"));
    for conf in ["proxy=127.0.0.1:9050", "connect=10.0.0.5", "noconnect=1", "maxconnections=0", "nolisten=1"] {
        assert!(advice(conf).contains("bind=127.0.0.1 under [main]"), "{conf}");
    }
    for conf in ["", "proxy=0", "proxy=127.0.0.1:9050\nbind=127.0.0.1"] {
        assert!(!advice(conf).contains("bind="), "{conf}");
    }
}

#[test]
fn a_settings_file_that_cannot_be_opened_is_passed_over_and_told_of() {
    let dir = tempfile::tempdir().unwrap();
    // Unlike a file's mode, a loop of links stops root too.
    std::os::unix::fs::symlink(SETTINGS, dir.path().join(SETTINGS)).unwrap();
    let node = Node::locate(&NodeOptions { datadir: Some(dir.path().into()), ..NodeOptions::default() }).unwrap();
    assert!(node.how_to_set("rest", "1").contains("settings.json overrides that and cannot be read"));
}
