//! Settings as people write them, and the example file.

use super::*;

const DATADIR: &str = "/srv/my données";
const CLEAN: &str = "no-prune = true\n# Zürich\nbitcoin-datadir = \"nœud one\"\nwaive-below = 840_000\n\
                     listen = [\"/ip4/127.0.0.1/tcp/1\", \"/ip6/::1/tcp/2\"]\n";

fn from_file(bytes: impl AsRef<[u8]>) -> Result<Settings, String> {
    file::parse(bytes.as_ref(), Path::new(DATADIR), &Flags::all())
}

fn from_variable(name: &str, value: &str) -> Result<Settings, String> {
    variables::read([(name.into(), value.into())].into_iter(), &Flags::all()).map_err(|error| error.to_string())
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let clean = from_file(CLEAN).unwrap();
    assert_eq!(clean["no-prune"].values, ["true"]);
    assert_eq!(clean["bitcoin-datadir"].values, ["/srv/my données/nœud one"]);
    assert_eq!(clean["waive-below"].values, ["840000"]);
    assert_eq!(clean["listen"].values, ["/ip4/127.0.0.1/tcp/1", "/ip6/::1/tcp/2"]);
    for text in [
        format!("\u{feff}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', " \t\n\u{a0}\u{a0}") + "\u{1a}",
        CLEAN.replace("no-prune = true", "--NO_PRUNE=\"Yes\"").replace("\"nœud one\"", "' nœud one '"),
    ] {
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for bytes in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), text.clone().into()] {
            assert_eq!(from_file(bytes).as_ref(), Ok(&clean), "{text:?}");
        }
    }
}

#[test]
fn a_wrong_file_is_refused_with_its_cause() {
    for (text, cause) in [
        ("no-prun = true", "did you mean \"no-prune\"?"),
        ("prune = false", "did you mean \"no-prune\"?"),
        ("cookie = 'x'", "did you mean \"bitcoin-cookie\"?"),
        ("zzz = 1", "\"zzz\" is not a setting; `gcblock config"),
        ("[run]\nno-prune = true", "remove the line [run]"),
        ("datadir = '/x'", "where this file is"),
        ("no-prune = true\nno_prune = false", "no-prune is set twice"),
        ("no-prune = true\nno-prune = false", "line 2: that is set twice"),
        ("\nmax-disk = 100GB", "line 2: "),
        ("domain = “attic”", "line 1: it has curly quotes"),
        ("no-prune = 'maybe'", "no-prune: it is true or false"),
        ("min-margin = 0", "min-margin: 0 is not in 1.."),
        ("log-format = 'xml'", "log-format: it is one of text, json"),
        ("domain = ['a', 'b']", "domain: it takes a single value"),
        ("bitcoin-cookie = ''", "bitcoin-cookie: it is empty"),
        ("control = '0.0.0.0:8339'", "control: it must be on loopback"),
    ] {
        let why = from_file(text).unwrap_err();
        assert!(why.contains(cause), "{text:?} gave {why:?}");
    }
    assert!(from_file(b"domain = 'Z\xfcrich'").unwrap_err().contains("save it as UTF-8"));
}

#[test]
fn a_password_in_the_wrong_place_is_not_repeated() {
    for text in [
        "rpcpassword=hunter2x",
        "rpcpassword = 'hunter2x'",
        "bitcoin-password = \"hunter2x",
        "bitcoin-rpc = http://me:hunter2x@localhost",
        "max-disk = 'hunter2x'",
        "waive-below = 'hunter2x'",
        "rpc-listen = 'http://me:hunter2x@localhost:8330'",
    ] {
        let why = from_file(text).unwrap_err();
        assert!(!why.contains("hunter2x"), "{text:?} gave {why:?}");
    }
}

#[test]
fn variables_are_trimmed_and_checked() {
    assert_eq!(from_variable("GCBLOCK_NO_PRUNE", " 1\r").unwrap()["no-prune"].values, ["true"]);
    assert_eq!(from_variable("GCBLOCK_OPEN", "no").unwrap()["open"].values, ["false"]);
    for (name, value) in [("DOMAIN", ""), ("EXE", "x"), ("DATADIR", "x"), ("BITCOIN_PASSWORD", "x"), ("PORT", "1")] {
        assert_eq!(from_variable(&format!("GCBLOCK_{name}"), value), Ok(Settings::new()), "{name}");
    }
    assert!(from_variable("GCBLOCK_THREADS", "many").unwrap_err().starts_with("GCBLOCK_THREADS: "));
    assert!(from_variable("GCBLOCK_NOPRUNE", "1").unwrap_err().ends_with("did you mean GCBLOCK_NO_PRUNE?"));
}

#[test]
fn a_flag_wins_over_a_setting_and_a_setting_over_the_default() {
    let settings = from_file("threads = 2\nlow-disk = '1kB'\nno-prune = true\nlisten = 'a,b'\nseats = 5").unwrap();
    let command = with_settings(Cli::command(), &["run"], &settings);
    let matches = command.try_get_matches_from(["gcblock", "run", "--threads", "3"]).unwrap();
    let run = matches.subcommand_matches("run").unwrap();
    assert_eq!((run.get_one("threads"), run.get_one("low_disk")), (Some(&3_u16), Some(&bytesize::ByteSize(1000))));
    assert_eq!(run.get_many::<String>("listen").unwrap().collect::<Vec<_>>(), ["a", "b"]);
    assert!(run.get_flag("no_prune"));
    let command = with_settings(Cli::command(), &["group", "create"], &settings);
    command.try_get_matches_from(["gcblock", "group", "create"]).expect("the file gives the seats");
}

#[test]
fn the_example_sets_nothing_and_shows_every_flag_of_run_with_its_default() {
    assert_eq!(from_file(EXAMPLE), Ok(Settings::new()));
    let switched_on = EXAMPLE.lines().filter_map(|line| line.strip_prefix('#')).filter(|line| !line.starts_with(' '));
    let example = from_file(switched_on.collect::<Vec<_>>().join("\n")).unwrap();
    let command = Cli::command();
    for flag in command.find_subcommand("run").unwrap().get_arguments().filter(|flag| !flag.is_hide_set()) {
        let name = flag.get_long().unwrap();
        let shown = &example.get(name).unwrap_or_else(|| panic!("add {name} to packaging/gcblock.example.toml")).values;
        match flag.get_default_values() {
            _ if matches!(flag.get_action(), ArgAction::SetTrue) => assert_eq!(shown, &["false"], "{name}"),
            [] => {}
            default => assert!(shown.iter().map(|it| &**it).eq(default.iter().map(|it| &**it)), "{name}"),
        }
    }
}
