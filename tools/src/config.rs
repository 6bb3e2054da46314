//! Where settings come from: flags, then `GCBLOCK_*` variables, then `gcblock.toml` in the data directory.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read as _};
use std::path::{Path, PathBuf};

use clap::builder::BoolishValueParser;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Command, CommandFactory as _, FromArgMatches as _};

use crate::cli::{self, Cli};

const FILE: &str = "gcblock.toml";
const MAX_FILE_LEN: u64 = 1 << 20;

/// The commands whose flags are settings. Other flags, such as `--force`, are meant for one use.
const CONFIGURED: [&[&str]; 4] = [&["run"], &["doctor"], &["bootstrap"], &["group", "create"]];

/// A flag's long name, and the values that the file gives it.
type Setting = (String, Vec<String>);

pub(crate) fn parse(args: Vec<OsString>) -> Result<Cli, clap::Error> {
    let command = Cli::command().mut_arg("datadir", with_variable);
    let mut command = change_configured(command, &mut Vec::new(), &with_variable);
    if let Ok(first_look) = command.clone().ignore_errors(true).try_get_matches_from(&args) {
        let chain = std::iter::successors(first_look.subcommand(), |(_, matches)| matches.subcommand());
        let names: Vec<_> = chain.map(|(name, _)| name).collect();
        let datadir = cli::datadir(first_look.get_one::<PathBuf>("datadir").cloned()).ok();
        if let Some(datadir) = datadir.filter(|_| CONFIGURED.contains(&&names[..])) {
            let wrong =
                |why| clap::Error::raw(ErrorKind::InvalidValue, format!("{}: {why}\n", datadir.join(FILE).display()));
            let settings = read(&datadir).and_then(|text| settings(&text, &command, &datadir)).map_err(wrong)?;
            command = change_configured(command, &mut Vec::new(), &|flag| match settings
                .iter()
                .find(|(name, _)| flag.get_long() == Some(name))
            {
                Some((_, values)) => flag.required(false).default_values(values),
                None => flag,
            });
        }
    }
    Cli::from_arg_matches(&command.try_get_matches_from(args)?)
}

fn with_variable(flag: Arg) -> Arg {
    let Some(name) = flag.get_long().map(|long| format!("GCBLOCK_{}", long.to_uppercase().replace('-', "_"))) else {
        return flag;
    };
    let flag = flag.env(name).hide_env(true);
    if is_switch(&flag) { flag.value_parser(BoolishValueParser::new()) } else { flag }
}

fn is_switch(flag: &Arg) -> bool {
    matches!(flag.get_action(), ArgAction::SetTrue)
}

fn change_configured(command: Command, path: &mut Vec<String>, change: &dyn Fn(Arg) -> Arg) -> Command {
    let command =
        if CONFIGURED.iter().any(|names| names.iter().eq(path.iter())) { command.mut_args(change) } else { command };
    command.mut_subcommands(|subcommand| {
        path.push(subcommand.get_name().to_owned());
        let subcommand = change_configured(subcommand, path, change);
        path.pop();
        subcommand
    })
}

/// The flags that the file may set.
pub(crate) fn settable(command: &Command) -> impl Iterator<Item = &Arg> {
    let find = move |names: &&[&str]| names.iter().try_fold(command, |command, name| command.find_subcommand(name));
    CONFIGURED.iter().filter_map(find).flat_map(Command::get_arguments).filter(|flag| flag.get_long().is_some())
}

fn read(datadir: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    match File::open(datadir.join(FILE)).and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes)) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            Ok(String::new())
        }
        Err(error) => Err(error.to_string()),
        Ok(len) if len as u64 > MAX_FILE_LEN => Err("it is longer than 1 MiB, which no settings need".to_owned()),
        Ok(_) => grouping::text::decode(&bytes).map_err(|error| error.to_string()),
    }
}

fn settings(text: &str, command: &Command, datadir: &Path) -> Result<Vec<Setting>, String> {
    // Old Macs end lines with a lone CR, and text from a web page is indented with no-break spaces.
    let lines: Vec<_> = text.split("\r\n").flat_map(|part| part.split(['\r', '\n'])).map(str::trim).collect();
    let text = lines.join("\n");
    // The parser's own message would quote the line, and a line may hold a password.
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
        format!("line {line}: {}; write each setting as name = \"value\"", error.message().trim())
    })?;
    let mut settings = Vec::<Setting>::new();
    for (key, value) in table {
        let name = key.trim_start_matches('-').to_lowercase().replace('_', "-");
        let Some(flag) = settable(command).find(|flag| flag.get_long() == Some(&name)) else {
            return Err(unknown(&key, &name, &value, command));
        };
        if settings.iter().any(|(known, _)| *known == name) {
            return Err(format!("{name} is set twice"));
        }
        let values = match value {
            toml::Value::Array(values) if matches!(flag.get_action(), ArgAction::Append) => values,
            value => vec![value],
        };
        let values =
            values.into_iter().map(|value| checked(flag, value, datadir).map_err(|why| format!("{name}: {why}")));
        settings.push((name.clone(), values.collect::<Result<_, _>>()?));
    }
    Ok(settings)
}

fn unknown(key: &str, name: &str, value: &toml::Value, command: &Command) -> String {
    let likeness = |long: &&str| (strsim::jaro_winkler(long, name) * 100.0) as u32;
    let nearest = settable(command).filter(|flag| !flag.is_hide_set()).filter_map(Arg::get_long).max_by_key(likeness);
    match nearest.filter(|long| likeness(long) >= 75) {
        _ if value.is_table() => format!("the file has no sections; remove the line [{}]", key.escape_debug()),
        _ if name == "datadir" => "datadir cannot be set here, since it says where this file is".to_owned(),
        Some(long) => format!("{key:?} is not a setting; did you mean \"{long}\"?"),
        None => format!("{key:?} is not a setting; the settings are the flags of `gcblock run --help`"),
    }
}

/// The value as the flag would be given it. A relative path starts at the data directory.
fn checked(flag: &Arg, value: toml::Value, datadir: &Path) -> Result<String, String> {
    let mut text = match value {
        toml::Value::String(text) => text.trim().to_owned(),
        toml::Value::Array(_) | toml::Value::Table(_) => return Err("it takes a single value".to_owned()),
        other => other.to_string(),
    };
    let is_path = flag.get_value_names().is_some_and(|names| names.iter().any(|name| name == "DIR" || name == "FILE"));
    if is_path {
        let at_home = text.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
        text = at_home.unwrap_or_else(|| datadir.join(&text)).to_string_lossy().into_owned();
    }
    let alone = Arg::new("value").long("value").value_parser(flag.get_value_parser().clone());
    let alone = alone.value_delimiter(flag.get_value_delimiter()).ignore_case(flag.is_ignore_case_set());
    match Command::new(FILE).arg(alone).try_get_matches_from([FILE, &format!("--value={text}")]) {
        Ok(_) => Ok(text),
        Err(_) if is_switch(flag) => Err("it is true or false".to_owned()),
        Err(error) => {
            Err(std::error::Error::source(&error).map_or("it cannot have that value".to_owned(), |why| why.to_string()))
        }
    }
}
