//! Each way in which an operator's files name the node.

use std::fs;

use super::*;

/// Writes `files` into a default data directory, and gives the address and credentials that are found.
fn found(files: &[(&str, &[u8])], options: NodeOptions) -> Result<String, String> {
    let dir = tempfile::Builder::new().prefix("bitcoin é ").tempdir().unwrap();
    for (name, content) in files {
        fs::create_dir_all(dir.path().join(name).parent().unwrap()).unwrap();
        fs::write(dir.path().join(name), content).unwrap();
    }
    let location = locate(&options, dir.path()).map_err(|error| error.to_string())?;
    Ok(match location.credentials {
        Credentials::Cookie(path) => {
            format!("{} {}", location.url, path.strip_prefix(dir.path()).unwrap_or(&path).display())
        }
        Credentials::Password { user, password } => format!("{} {user}:{password}", location.url),
    })
}

fn with_conf(text: &str) -> Result<String, String> {
    found(&[("bitcoin.conf", text.as_bytes())], NodeOptions::default())
}

#[test]
fn settings_are_read_by_cores_rules() {
    for (conf, expected) in [
        ("", "http://127.0.0.1:8332/ .cookie"),
        ("testnet=1", "http://127.0.0.1:18332/ testnet3/.cookie"),
        ("chain=testnet4 # trial", "http://127.0.0.1:48332/ testnet4/.cookie"),
        ("regtest=1\nregtest=0", "http://127.0.0.1:8332/ .cookie"),
        ("regtest=1\nnoregtest=1", "http://127.0.0.1:8332/ .cookie"),
        ("rpcport=1\nrpcport=2\n[test]\nrpcport=3", "http://127.0.0.1:1/ .cookie"),
        ("signet=1\nrpcport=1", "http://127.0.0.1:38332/ signet/.cookie"),
        ("signet=1\nsignet.rpcport=5", "http://127.0.0.1:5/ signet/.cookie"),
        ("regtest=1\nrpccookiefile=a\n[regtest]\nrpccookiefile=b", "http://127.0.0.1:18443/ regtest/b"),
        ("rpccookiefile=/run/cookie", "http://127.0.0.1:8332/ /run/cookie"),
        ("rpcuser = al\nrpcpassword = a=b c", "http://127.0.0.1:8332/ al:a=b c"),
        ("rpcpassword=x\n[main]\nnorpcpassword=1", "http://127.0.0.1:8332/ .cookie"),
        ("rpcconnect=node.lan:99", "http://node.lan:99/ .cookie"),
        ("rpcconnect=[::1]:99\nrpcport=7", "http://[::1]:7/ .cookie"),
        ("rpcconnect=::1", "http://[::1]:8332/ .cookie"),
        ("datadir=/", "http://127.0.0.1:8332/ /.cookie"),
    ] {
        assert_eq!(with_conf(conf).as_deref(), Ok(expected), "{conf}");
    }
}

#[test]
fn the_line_that_decides_a_setting_is_known() {
    let dir = tempfile::tempdir().unwrap();
    let conf = "regtest=1\nprune=1\nrest=1\nnorest=1\ntxindex=1\n[regtest]\nprune=550\nprune=600\n[test]\ntxindex=0";
    fs::write(dir.path().join("bitcoin.conf"), conf).unwrap();
    let lines = locate(&NodeOptions::default(), dir.path()).unwrap().advised_lines;
    let lines: Vec<_> = lines.iter().map(|(key, line)| format!("{}: {key}={}", line.line, line.value)).collect();
    assert_eq!(lines, ["7: prune=550", "5: txindex=1", "4: rest=0"]);
}

#[test]
fn includes_are_followed_one_level_deep() {
    let files: [(&str, &[u8]); 3] = [
        ("bitcoin.conf", b"regtest=1\n[regtest]\nincludeconf=more/a.conf"),
        ("more/a.conf", b"includeconf=b.conf\n[regtest]\nrpcport=9"),
        ("b.conf", b"rpcpassword=ignored"),
    ];
    assert_eq!(found(&files, NodeOptions::default()).unwrap(), "http://127.0.0.1:9/ regtest/.cookie");
    assert!(with_conf("includeconf=gone.conf").unwrap_err().contains("gone.conf"));
}

#[test]
fn a_file_reads_the_same_however_an_editor_saved_it() {
    let text = "\u{feff}regtest=1 \r\n\t[regtest]\r\nrpcuser=zoë\r\nrpcpassword=pw\r\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        assert_eq!(
            found(&[("bitcoin.conf", bytes)], NodeOptions::default()).unwrap(),
            "http://127.0.0.1:18443/ zoë:pw"
        );
    }
}

#[test]
fn another_encoding_is_refused_in_a_setting_and_ignored_in_a_comment() {
    let with_bytes = |conf: &[u8]| found(&[("bitcoin.conf", conf)], NodeOptions::default());
    assert_eq!(with_bytes(b"# Zo\xeb\nrpcport=7 # \xe9").unwrap(), "http://127.0.0.1:7/ .cookie");
    assert!(with_bytes(b"# Zo\xeb\nrpcuser=zo\xeb").unwrap_err().contains("line 2"));
}

#[test]
fn the_only_network_ever_used_is_chosen() {
    let regtest: (&str, &[u8]) = ("regtest/.cookie", b"");
    assert_eq!(found(&[regtest], NodeOptions::default()).unwrap(), "http://127.0.0.1:18443/ regtest/.cookie");
    let both = [regtest, ("chainstate/LOCK", b"")];
    assert_eq!(found(&both, NodeOptions::default()).unwrap(), "http://127.0.0.1:8332/ .cookie");
}

#[test]
fn options_win_and_a_full_description_reads_no_file() {
    let url = |url: &str| NodeOptions { rpc_url: Some(url.into()), ..NodeOptions::default() };
    let broken: [(&str, &[u8]); 1] = [("bitcoin.conf", b"nonsense")];
    let file = tempfile::NamedTempFile::new().unwrap();
    let login = NodeOptions { user: Some("al".into()), password_file: Some(file.path().into()), ..url("host:80") };
    assert!(found(&broken, login.clone()).unwrap_err().contains("one line"));
    fs::write(&file, "\u{feff}p@w \r\n").unwrap();
    assert_eq!(found(&broken, login).unwrap(), "http://host/ al:p@w");
    assert_eq!(
        found(&broken, NodeOptions { cookie: Some("/c".into()), ..url("host") }).unwrap(),
        "http://host:8332/ /c"
    );
    let options = NodeOptions { network: Some("Testnet".into()), ..url("host:5") };
    assert_eq!(found(&[("bitcoin.conf", b"regtest=1")], options).unwrap(), "http://host:5/ testnet3/.cookie");
}

#[test]
fn mistakes_are_named_and_secrets_are_not() {
    for (conf, expected) in [
        ("\nrpcpassword hunter2", "line 2"),
        ("rpcpassword=hunter2#x", "#"),
        ("-rpcpassword=hunter2", "dash"),
        ("regtest=1\nsignet=1", "several networks"),
        ("rpcport=http", "rpcport"),
    ] {
        let error = with_conf(conf).unwrap_err();
        assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
    }
    let options = NodeOptions {
        rpc_url: Some("http://al:hunter2@host".into()),
        password: Some("hunter2".into()),
        ..NodeOptions::default()
    };
    let shown = format!("{options:?} {}", found(&[], options.clone()).unwrap_err());
    assert!(shown.contains("--bitcoin-password-file") && !shown.contains("hunter2"), "{shown}");
}
