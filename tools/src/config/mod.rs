//! Where settings come from: flags, then `GCBLOCK_*` variables, then `gcblock.toml` in the data directory.

mod file;
#[cfg(test)]
mod tests;
mod variables;

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use clap::builder::BoolishValueParser;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Command, CommandFactory as _, FromArgMatches as _};

use crate::cli::{self, Cli};

pub(crate) const FILE: &str = "gcblock.toml";
pub(crate) const EXAMPLE: &str = include_str!("../../../packaging/gcblock.example.toml");

/// The commands whose flags are settings. Other flags, such as `--force`, are meant for one use.
const CONFIGURED: [&[&str]; 4] = [&["run"], &["doctor"], &["bootstrap"], &["group", "create"]];

/// What stands in for a flag that is not given.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Setting {
    pub(crate) values: Vec<OsString>,
    /// The name of the file or of the variable.
    pub(crate) source: String,
}

/// By their flags' long names.
pub(crate) type Settings = BTreeMap<String, Setting>;

/// Why the settings cannot be used. It never repeats a value, which could be a password in the wrong place.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {why}")]
pub(crate) struct BadSetting {
    place: String,
    why: String,
}

pub(crate) fn parse(args: &[OsString]) -> Result<Cli, clap::Error> {
    let mut command = Cli::command();
    if let Ok(first_look) = command.clone().ignore_errors(true).try_get_matches_from(args) {
        let chain = std::iter::successors(first_look.subcommand(), |(_, matches)| matches.subcommand());
        let names: Vec<_> = chain.map(|(name, _)| name).collect();
        let datadir = cli::datadir(first_look.get_one::<PathBuf>("datadir").cloned()).ok();
        if let Some(datadir) = datadir.filter(|_| CONFIGURED.contains(&&names[..])) {
            let wrong = |error| clap::Error::raw(ErrorKind::InvalidValue, format!("{error}\n"));
            command = with_settings(command, &names, &load(&datadir).map_err(wrong)?);
        }
    }
    Cli::from_arg_matches(&command.try_get_matches_from(args)?)
}

pub(crate) fn load(datadir: &Path) -> Result<Settings, BadSetting> {
    let flags = Flags::all();
    let mut settings = file::read(datadir, &flags)?;
    settings.extend(variables::read(std::env::vars_os(), &flags)?);
    Ok(settings)
}

/// Makes the settings the defaults of the subcommand at `path`, so that its flags win over them.
fn with_settings(command: Command, path: &[&str], settings: &Settings) -> Command {
    match path {
        [name, rest @ ..] => command.mut_subcommand(name, |subcommand| with_settings(subcommand, rest, settings)),
        [] => command.mut_args(|flag| match flag.get_long().and_then(|long| settings.get(long)) {
            Some(setting) => flag.required(false).default_values(setting.values.clone()),
            None => flag,
        }),
    }
}

/// The flags that are settings, by their long names.
struct Flags(BTreeMap<String, Arg>);

impl Flags {
    fn all() -> Self {
        let root = Cli::command();
        let find = |names: &&[&str]| names.iter().try_fold(&root, |command, name| command.find_subcommand(name));
        // Where two commands share a name, the first in the list has its way.
        let flags = CONFIGURED.iter().rev().filter_map(find).flat_map(Command::get_arguments);
        Self(flags.filter_map(|flag| Some((flag.get_long()?.to_owned(), flag.clone()))).collect())
    }

    fn get(&self, name: &str) -> Option<&Arg> {
        self.0.get(name)
    }

    fn shown_names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter(|(_, flag)| !flag.is_hide_set()).map(|(name, _)| name.as_str())
    }
}

/// The value as `flag` takes it, or why it does not.
fn checked(flag: &Arg, value: &OsStr) -> Result<OsString, String> {
    const NAME: &str = "value";
    let is_yes_or_no = matches!(flag.get_action(), ArgAction::SetTrue)
        || flag.get_value_parser().type_id() == clap::value_parser!(bool).type_id();
    let parser = if is_yes_or_no { BoolishValueParser::new().into() } else { flag.get_value_parser().clone() };
    let alone = Arg::new(NAME).long(NAME).value_parser(parser).action(ArgAction::Append);
    let alone = alone.value_delimiter(flag.get_value_delimiter()).ignore_case(flag.is_ignore_case_set());
    let mut given = OsString::from(format!("--{NAME}="));
    given.push(value);
    match Command::new(FILE).no_binary_name(true).arg(alone).try_get_matches_from([given]) {
        Ok(matches) if is_yes_or_no => Ok(matches.get_flag(NAME).to_string().into()),
        Ok(_) => Ok(value.to_owned()),
        Err(_) if is_yes_or_no => Err("it is true or false".to_owned()),
        Err(error) => {
            let choices: Vec<_> = flag.get_possible_values().iter().map(|it| it.get_name().to_owned()).collect();
            Err(match std::error::Error::source(&error) {
                _ if !choices.is_empty() => format!("it is one of {}", choices.join(", ")),
                Some(why) => without(&why.to_string(), &value.to_string_lossy()),
                None => "it cannot have that value".to_owned(),
            })
        }
    }
}

/// Some parsers quote what they refuse. A short value is no password, and may be part of any word.
fn without(message: &str, value: &str) -> String {
    if value.len() < 6 { message.to_owned() } else { message.replace(value, "…") }
}
