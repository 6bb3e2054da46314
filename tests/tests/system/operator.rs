//! What an operator and a service manager rely on: settings, signals, exit codes, logs, the key and the page.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read as _, Write as _};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt as _;
use std::path::{Path, PathBuf};
use std::process::Command;

use bridge_bitcoin::stand_in::StandInChain;
use gcblock_tests::sidecar::{Sidecar, eventually, gcblock};
use gcblock_tests::site::Site;
use rustix::process::Signal;
use serde_json::{Value, json};

fn small_site() -> Site {
    Site::new(StandInChain::generate(5, 1))
}

/// The exit code, standard output and standard error.
fn outcome(command: &mut Command) -> (i32, String, String) {
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

fn in_dir(datadir: &Path, args: &[&str]) -> Command {
    let mut command = gcblock();
    command.arg("--datadir").arg(datadir).args(args);
    command
}

pub(crate) fn control_address(sidecar: &Sidecar) -> String {
    sidecar.status()["listeners"]["control"].as_str().unwrap().to_owned()
}

/// The status code and the whole reply.
fn ask(address: &str, request: &str, host: &str) -> (u16, String) {
    let (mut stream, mut reply) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(format!("{request} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    (reply[9..12].parse().unwrap(), reply)
}

pub(crate) fn files_under(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let list = |path: PathBuf| match path.is_dir() {
        true => files_under(&path),
        false => BTreeMap::from([(path.clone(), fs::read(path).unwrap())]),
    };
    fs::read_dir(folder).unwrap().flat_map(|entry| list(entry.unwrap().path())).collect()
}

#[test]
fn the_page_the_metrics_and_the_health_check_follow_the_group() {
    let mut site = Site::new(StandInChain::generate(60, 1));
    site.add(&[]);
    site.add(&["--domain", "<b>attic</b>"]);
    site.found(&["--seats", "2"]);
    site.wait_for_margin(1);
    let address = control_address(&site.members[0]);
    let get = |path: &str| ask(&address, &format!("GET {path}"), &address);

    let (code, page) = get("/");
    assert!(code == 200 && page.contains("History is safe: any 1 more member can go"), "{page}");
    assert!(page.contains("&lt;b&gt;attic&lt;/b&gt;") && page.contains("default-src 'none'"), "{page}");
    assert_eq!(["/healthz", "/page.css", "/page.js", "/v1/status"].map(|path| get(path).0), [200, 200, 200, 401]);
    assert!(get("/metrics").1.contains("\ngcblock_margin 1\n"));
    assert_eq!(ask(&address, "POST /", &address).0, 405);
    for path in ["/", "/metrics", "/healthz", "/v1/status"] {
        for host in ["example.org", "localhost.example.org", "127.0.0.1.example.org:8339", ""] {
            assert_eq!(ask(&address, &format!("GET {path}"), host).0, 403, "{path} as {host}");
        }
    }

    site.members[1].kill();
    eventually(|| Some(get("/healthz")).filter(|(_, text)| text.contains("at risk")).ok_or("still safe".to_owned()));
    assert_eq!(get("/healthz").0, 503);
    assert!(get("/metrics").1.contains("\ngcblock_margin 0\n") && get("/").1.contains("no margin: 50 blocks"));
}

#[test]
fn flags_win_over_variables_and_variables_over_the_file() {
    let mut site = small_site();
    let node = site.add(&[]).node.cookie_path().to_owned();
    let (url, datadir) = (site.members[0].node.url(), site.folder().join("mes données"));
    fs::create_dir(&datadir).unwrap();
    fs::copy(node, datadir.join("gâteau sec")).unwrap();
    let file = format!(
        "\u{feff}bitcoin-rpc = '{url}'\r\nbitcoin-cookie = 'gâteau sec'\r\ndomain = 'Zürich'\r\nno-prune = true\r\n\
         seats = 5\r\ntolerate = 3\r\nscheme = 'lrc'\r\ndepth = 7\r\n"
    );
    fs::write(datadir.join("gcblock.toml"), file.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    let sidecar = Sidecar::start(datadir.clone(), [""; 0]);

    let variables = [("GCBLOCK_TOLERATE", "2"), ("GCBLOCK_SCHEME", "bft")];
    let mut create = gcblock();
    create.env("GCBLOCK_DATADIR", &datadir).envs(variables).args(["group", "create", "--scheme", "rs"]);
    let (code, _, said) = outcome(&mut create);
    assert_eq!(code, 0, "{said}");
    let status = sidecar.wait_until(|status| status["pruning_waits"] == "--no-prune is set");
    let group = &status["group"];
    let found = json!([group["seats"], group["tolerates"], group["scheme"], group["members"][0]["domain"]]);
    assert_eq!(found, json!([5, 2, "rs", "zürich"]));

    let shown: Value =
        serde_json::from_str(&outcome(sidecar.command(&["config", "--json"]).envs(variables)).1).unwrap();
    assert_eq!(shown["tolerate"], json!({ "values": ["2"], "source": "GCBLOCK_TOLERATE" }));
    assert_eq!(shown["depth"], json!({ "values": ["7"], "source": "gcblock.toml" }));
}

#[test]
fn wrong_usage_and_settings_exit_2_and_a_failure_exits_1() {
    let folder = tempfile::tempdir().unwrap();
    let run = |args: &[&str]| outcome(&mut in_dir(folder.path(), args));
    for (args, code) in [(&["config"][..], 0), (&["status"], 1), (&["identity", "show"], 1), (&["statsu"], 2), (&[], 2)]
    {
        assert_eq!(run(args).0, code, "{args:?}");
    }
    fs::write(folder.path().join("gcblock.toml"), "no-prun = true").unwrap();
    for args in [&["config"][..], &["run", "--exit-with-stdin", "--listen", "/ip4/127.0.0.1/tcp/0"]] {
        let (code, output, said) = run(args);
        assert!(code == 2 && output.is_empty() && said.contains("gcblock.toml: \"no-prun\" is not"), "{said}");
    }
    assert_eq!(files_under(folder.path()).len(), 1);
}

#[test]
fn a_signal_stops_it_cleanly_and_json_logs_stay_json() {
    let mut site = small_site();
    let member = site.add(&["--log-format", "json"]);
    member.run(&["group", "create", "--seats", "4"]);
    let (code, _, refusal) = outcome(member.command(&["run"]).args(&member.flags));
    let refusal: Value = serde_json::from_str(&refusal).unwrap();
    assert_eq!((code, &refusal["level"]), (1, &json!("ERROR")));
    assert!(refusal["message"].as_str().unwrap().contains("another sidecar is running"));

    for signal in [Signal::TERM, Signal::INT] {
        member.restart();
        member.signal(signal);
        assert_eq!(member.wait().code(), Some(0));
        assert!(member.refusal(&["status"]).contains("no sidecar is running"));
    }
    let lines: Vec<Value> = member.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().all(|line| line["level"] == "INFO" && line["timestamp"].is_string()), "{lines:?}");
    assert_eq!(lines.iter().filter(|line| line["message"] == "Stopping, as asked.").count(), 2);
}

#[test]
fn a_password_shows_nowhere() {
    const PASSWORD: &str = "hunter2hunter2";
    let mut site = small_site();
    let url = site.add(&[]).node.url();
    let datadir = site.folder().join("with-password");
    fs::create_dir(&datadir).unwrap();
    fs::write(datadir.join("password"), format!("{PASSWORD}\r\n")).unwrap();
    let login = format!("bitcoin-rpc = '{url}'\nbitcoin-user = 'me'\nbitcoin-password-file = 'password'");
    fs::write(datadir.join("gcblock.toml"), login).unwrap();
    let mut sidecar = Sidecar::start(datadir.clone(), ["--log-level", "trace"]);
    let status = sidecar.wait_until(|status| status["warnings"][0].is_string());
    let address = control_address(&sidecar);
    let mut shown = vec![status.to_string(), sidecar.refusal(&["group", "create", "--seats", "4"]), sidecar.log()];
    shown.extend(["GET /", "GET /metrics", "GET /healthz"].map(|request| ask(&address, request, &address).1));
    sidecar.kill();

    let in_url = url.replace("//", &format!("//me:{PASSWORD}@"));
    fs::write(datadir.join("gcblock.toml"), format!("bitcoin-rpc = '{in_url}'")).unwrap();
    for args in [&["config"][..], &["run", "--help"], &["run", "--exit-with-stdin", "--listen", "/ip4/127.0.0.1/tcp/0"]]
    {
        let (_, output, said) = outcome(sidecar.command(args).env("GCBLOCK_CONTROL", "127.0.0.1:0"));
        shown.push(output + &said);
    }
    let encoded = data_encoding::BASE64.encode(format!("me:{PASSWORD}").as_bytes());
    for text in shown {
        assert!(!text.contains(PASSWORD) && !text.contains(&encoded), "{text}");
    }
}

#[test]
fn an_exported_key_moves_to_a_new_data_directory_and_overwrites_nothing() {
    let mut site = small_site();
    site.add(&[]);
    site.add(&[]).kill();
    let (first, second, fresh) = (&site.members[0], &site.members[1], site.folder().join("new disk"));
    let backup = site.folder().join("clé.txt");
    let name = backup.to_str().unwrap();
    first.run(&["identity", "export", "--out", name]);
    assert_eq!(fs::metadata(&backup).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(second.refusal(&["identity", "export", "--out", name]).contains("exists already"));
    let second_id = second.id();
    assert!(second.refusal(&["identity", "import", name]).contains("already has the identity"));
    assert_eq!(second.run(&["identity", "show"]), second_id);

    let key = first.run(&["identity", "export"]);
    let import = |text: String| {
        fs::write(&backup, text).unwrap();
        outcome(in_dir(&fresh, &["identity", "import", "-"]).stdin(fs::File::open(&backup).unwrap())).0
    };
    assert_eq!((import(key[..key.len() - 2].to_owned()), fresh.exists()), (1, false));
    assert_eq!(import(format!("\u{feff}{}\r\n  {}\r\n", &key[..40], key[40..].to_uppercase())), 0);
    assert_eq!(Sidecar::start(fresh.clone(), &second.flags).status()["id"], first.id());
}

#[test]
fn data_from_a_newer_version_is_refused_and_left_as_it_is() {
    let mut site = small_site();
    let member = site.add(&[]);
    member.run(&["group", "create", "--seats", "4"]);
    member.kill();
    let datadir = member.datadir().to_owned();
    fs::write(datadir.join("version"), "2\n").unwrap();
    fs::write(datadir.join("scratch/unknown"), "of some use to the newer version").unwrap();
    let before = files_under(&datadir);
    let flags: Vec<_> = member.flags.iter().map(String::as_str).collect();
    let key = datadir.join("identity.key");
    for args in [&[&["run"], &flags[..]].concat()[..], &["identity", "import", key.to_str().unwrap()]] {
        assert!(member.refusal(args).contains("written by a newer gcblock"), "{args:?}");
    }
    assert!(files_under(&datadir) == before);
}

#[test]
fn completions_and_man_pages_cover_the_commands() {
    let folder = tempfile::tempdir().unwrap();
    for shell in ["bash", "zsh", "fish"] {
        let (code, script, _) = outcome(gcblock().args(["completions", shell]));
        assert!(code == 0 && script.contains("no-prune") && script.contains("invite"), "{shell}");
    }
    assert_eq!(outcome(gcblock().arg("man").arg(folder.path())).0, 0);
    let page = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(page("gcblock.1").contains("Exit status") && page("gcblock-group-create.1").contains("seats"));
}
