//! Reading `gcblock.toml`, however an editor has saved it.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read as _};
use std::path::Path;

use clap::{Arg, ArgAction};
use toml::Value;

use super::{BadSetting, FILE, Flags, Setting, Settings, checked};

const MAX_LEN: u64 = 1 << 20;

pub(super) fn read(datadir: &Path, flags: &Flags) -> Result<Settings, BadSetting> {
    let path = datadir.join(FILE);
    let settings = bytes_of(&path).and_then(|bytes| parse(&bytes, datadir, flags));
    settings.map_err(|why| BadSetting { place: path.display().to_string(), why })
}

fn bytes_of(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_LEN + 1).read_to_end(&mut bytes)) {
        // Going on without the file could prune a node whose operator has said not to.
        Err(_) if path.is_symlink() && !path.exists() => Err("it is a link to a file that is missing".to_owned()),
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(bytes),
        Err(error) => Err(error.to_string()),
        Ok(len) if len as u64 > MAX_LEN => Err("it is longer than 1 MiB, which no settings need".to_owned()),
        Ok(_) => Ok(bytes),
    }
}

pub(super) fn parse(bytes: &[u8], datadir: &Path, flags: &Flags) -> Result<Settings, String> {
    let mut settings = Settings::new();
    for (key, value) in table(bytes)? {
        let name = key.trim_start_matches('-').to_lowercase().replace('_', "-");
        let flag = flags.get(&name).ok_or_else(|| unknown(&key, &name, &value, flags))?;
        let values = match value {
            Value::Array(values) if matches!(flag.get_action(), ArgAction::Append) => values,
            value => vec![value],
        };
        let values = values.into_iter().map(|value| checked(flag, &text_of(flag, value, datadir)?));
        let values = values.collect::<Result<_, _>>().map_err(|why| format!("{name}: {why}"))?;
        if settings.insert(name.clone(), Setting { values, source: FILE.to_owned() }).is_some() {
            return Err(format!("{name} is set twice"));
        }
    }
    Ok(settings)
}

fn table(bytes: &[u8]) -> Result<toml::Table, String> {
    let text = grouping::text::decode(bytes).map_err(|error| error.to_string())?;
    // Text from a web page is indented with no-break spaces, and DOS ends a file with Ctrl-Z.
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}' | '\u{1a}');
    let text = text.lines().map(|line| line.trim_matches(is_padding)).collect::<Vec<_>>().join("\n");
    // The parser's own message would quote the line, and a line may hold a password.
    text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let index = before.matches('\n').count();
        let line = text.lines().nth(index).unwrap_or_default();
        let why = match () {
            () if line.contains(['“', '”', '‘', '’']) => "it has curly quotes; write straight ones".to_owned(),
            () if line.contains('\u{a0}') => "it has a no-break space; write a plain one".to_owned(),
            () if error.message().contains("duplicate") => "that is set twice".to_owned(),
            () => format!("{}; write each setting as name = \"value\"", error.message().trim()),
        };
        format!("line {}: {why}", index + 1)
    })
}

fn unknown(key: &str, name: &str, value: &Value, flags: &Flags) -> String {
    // Part of a name, such as "prune" or "cookie", is as good a hint as a name misspelt.
    let likeness = |long: &&str| match (strsim::jaro_winkler(long, name) * 100.0) as u32 {
        alike if long.ends_with(&format!("-{name}")) => alike.max(95),
        alike => alike,
    };
    match flags.shown_names().max_by_key(likeness).filter(|long| likeness(long) >= 78) {
        _ if value.is_table() => format!("the file has no sections; remove the line [{}]", key.escape_debug()),
        _ if name == "datadir" => "datadir cannot be set here, since it says where this file is".to_owned(),
        _ if name.contains("pass") => {
            "no password goes here; put it in a file of its own, and set bitcoin-password-file".to_owned()
        }
        Some(long) => format!("{key:?} is not a setting; did you mean \"{long}\"?"),
        None => format!("{key:?} is not a setting; `gcblock config --example` lists them"),
    }
}

/// A relative path starts at the data directory.
fn text_of(flag: &Arg, value: Value, datadir: &Path) -> Result<OsString, String> {
    let text = match value {
        Value::String(text) => text.trim().to_owned(),
        Value::Array(_) | Value::Table(_) => return Err("it takes a single value".to_owned()),
        other => other.to_string(),
    };
    let is_path = flag.get_value_names().is_some_and(|names| names.iter().any(|name| name == "DIR" || name == "FILE"));
    Ok(match text.strip_prefix("~/").zip(std::env::home_dir()) {
        _ if text.is_empty() => return Err("it is empty; remove the line to have the default".to_owned()),
        Some((rest, home)) if is_path => home.join(rest).into(),
        _ if is_path => datadir.join(text).into(),
        _ => text.into(),
    })
}
