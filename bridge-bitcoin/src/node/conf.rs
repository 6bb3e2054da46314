//! Reads `bitcoin.conf` by Core's own rules: sections, comments, negation, includes and which value wins.

use std::path::{Path, PathBuf};
use std::{fs, io};

use grouping::text::{DecodeError, decode};

use super::LocateError;
use crate::network::{NETWORKS, Network};

/// Far more than any configuration: a bigger file was named by mistake.
const MAX_FILE_LEN: u64 = 1 << 20;
/// Outside a section, these apply to mainnet only.
const NETWORK_ONLY: [&str; 4] = ["rpcport", "port", "bind", "rpcbind"];

struct Entry {
    /// Empty outside any section.
    section: String,
    key: String,
    /// `None` for a negation, such as `norpcpassword=1`.
    value: Option<String>,
    path: PathBuf,
    line: usize,
}

/// A line of `bitcoin.conf`, or of a file that it includes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ConfLine {
    pub path: PathBuf,
    /// From 1.
    pub line: usize,
    /// A negation, such as `norest=1`, reads as `0`.
    pub value: String,
}

impl ConfLine {
    /// Whether Core reads it as a switch that is on.
    pub fn is_on(&self) -> bool {
        is_true(&self.value)
    }
}

/// The settings of a file and its includes, in order. It may hold a password, so it has no `Debug`.
#[derive(Default)]
pub(super) struct Conf(Vec<Entry>);

impl Conf {
    /// Adds the settings of the file at `path`.
    pub(super) fn read(&mut self, path: &Path) -> Result<(), LocateError> {
        let text = read_text(path, with_ascii_comments)?;
        let mut section = "";
        for (line, number) in text.lines().zip(1..) {
            let bad = |reason| LocateError::BadLine { path: path.to_owned(), line: number, reason };
            let setting = line.split('#').next().unwrap_or_default().trim();
            if let Some(name) = setting.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
                section = name.trim();
            } else if setting.starts_with('-') {
                return Err(bad("remove the leading dash"));
            } else if let Some((key, value)) = setting.split_once('=') {
                if key.contains("rpcpassword") && line.contains('#') {
                    return Err(bad("Core refuses a # on the line of rpcpassword; remove it"));
                }
                self.0.push(Entry::new(section, key.trim(), value.trim(), path, number));
            } else if !setting.is_empty() {
                return Err(bad("write each setting as name=value"));
            }
        }
        Ok(())
    }

    /// The values of `key` in `section` that follow its last negation. `None` if the section does not mention it.
    fn values(&self, section: &str, key: &str) -> Option<Vec<&str>> {
        let mut values = None;
        for entry in self.0.iter().filter(|entry| entry.section == section && entry.key == key) {
            let values = values.get_or_insert_with(Vec::new);
            match &entry.value {
                Some(value) => values.push(value.as_str()),
                None => values.clear(),
            }
        }
        values
    }

    /// A setting from outside any section. In a file, the first value wins.
    pub(super) fn global(&self, key: &str) -> Option<&str> {
        self.values("", key)?.first().copied().filter(|value| !value.is_empty())
    }

    /// A setting as it applies to `network`.
    pub(super) fn get(&self, network: &Network, key: &str) -> Option<&str> {
        match self.values(network.name, key) {
            Some(values) => values.first().copied().filter(|value| !value.is_empty()),
            None if network.name != "main" && NETWORK_ONLY.contains(&key) => None,
            None => self.global(key),
        }
    }

    /// The line that decides a setting which applies to every network.
    pub(super) fn line(&self, network: &Network, key: &str) -> Option<ConfLine> {
        let deciding = |section: &str| {
            let entries: Vec<_> = self.0.iter().filter(|entry| entry.section == section && entry.key == key).collect();
            let after_negations = entries.iter().rposition(|entry| entry.value.is_none()).map_or(0, |last| last + 1);
            entries.get(after_negations).or(entries.last()).copied()
        };
        let Entry { path, line, value, .. } = deciding(network.name).or_else(|| deciding(""))?;
        Some(ConfLine { path: path.clone(), line: *line, value: value.as_deref().unwrap_or("0").to_owned() })
    }

    /// Every line that adds to a list which applies to `network`.
    pub(super) fn lines(&self, network: &Network, key: &str) -> Vec<ConfLine> {
        let applies = |section: &str| section == network.name || (section.is_empty() && network.name == "main");
        let entries = self.0.iter().filter(|entry| entry.key == key && applies(&entry.section));
        entries
            .filter_map(|it| Some(ConfLine { path: it.path.clone(), line: it.line, value: it.value.clone()? }))
            .collect()
    }

    pub(super) fn includes(&self, network: &Network) -> Vec<String> {
        let sections = [network.name, ""].into_iter();
        sections.filter_map(|section| self.values(section, "includeconf")).flatten().map(str::to_owned).collect()
    }

    /// The network that the settings choose, if they choose one.
    pub(super) fn network(&self) -> Result<Option<&'static Network>, LocateError> {
        // Here alone the last value wins.
        let is_on = |switch: &&str| self.values("", switch).is_some_and(|all| all.last().is_some_and(|v| is_true(v)));
        let switches = ["regtest", "signet", "testnet", "testnet4"].into_iter().filter(is_on);
        match switches.chain(self.global("chain")).collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [name] => network_named(name).map(Some),
            _ => Err(LocateError::ManyNetworks),
        }
    }
}

impl Entry {
    fn new(section: &str, key: &str, value: &str, path: &Path, line: usize) -> Self {
        let (section, key) = key.split_once('.').filter(|_| section.is_empty()).unwrap_or((section, key));
        let (key, value) = match key.strip_prefix("no") {
            Some(negated) => (negated, (!is_true(value)).then_some("1")),
            None => (key, Some(value)),
        };
        Self {
            section: section.to_owned(),
            key: key.to_owned(),
            value: value.map(str::to_owned),
            path: path.to_owned(),
            line,
        }
    }
}

/// A small file that an operator wrote. If it is not UTF-8, it is tried again as `mend` leaves it.
pub(super) fn read_text(path: &Path, mend: fn(Vec<u8>) -> Vec<u8>) -> Result<String, LocateError> {
    let unreadable = |reason: String| LocateError::Unreadable { path: path.to_owned(), reason };
    let mut bytes = Vec::new();
    fs::File::open(path)
        .and_then(|file| io::Read::read_to_end(&mut io::Read::take(file, MAX_FILE_LEN + 1), &mut bytes))
        .map_err(|error| unreadable(error.to_string()))?;
    if bytes.len() as u64 > MAX_FILE_LEN {
        return Err(unreadable("it is over 1 MiB, so it is not the file that was meant".to_owned()));
    }
    let text = match decode(&bytes) {
        Err(DecodeError::NotUtf8 { .. }) => decode(&mend(bytes)),
        text => text,
    };
    text.map_err(|error| unreadable(error.to_string()))
}

/// Core runs whatever the encoding of its comments, so they must not stop us either.
fn with_ascii_comments(mut bytes: Vec<u8>) -> Vec<u8> {
    for line in bytes.split_mut(|byte| b"\r\n".contains(byte)) {
        let comment = line.iter_mut().skip_while(|byte| **byte != b'#');
        comment.filter(|byte| !byte.is_ascii()).for_each(|byte| *byte = b'?');
    }
    bytes
}

/// As Core reads a switch: `true` and `yes` are not numbers, so they are off.
fn is_true(value: &str) -> bool {
    let digits = value.trim_start_matches(['+', '-']).chars();
    value.is_empty() || digits.take_while(char::is_ascii_digit).any(|digit| digit != '0')
}

/// Takes Core's names and the ones that people say.
pub(super) fn network_named(name: &str) -> Result<&'static Network, LocateError> {
    let lower = name.trim().to_ascii_lowercase();
    let wanted = match lower.as_str() {
        "mainnet" | "bitcoin" => "main",
        "testnet" | "testnet3" => "test",
        other => other,
    };
    NETWORKS.iter().find(|network| network.name == wanted).ok_or_else(|| LocateError::UnknownNetwork(name.to_owned()))
}
