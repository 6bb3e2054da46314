//! A crawl's file: a line of JSON that names the format and the chain, then a line for each thing learnt.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Outcome;

const VERSION: u32 = 1;
const MAX_LINE_LEN: u64 = 32 << 20;

/// Why a crawl cannot be started, resumed or saved.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JournalError {
    #[error("{0:?} is not a Bitcoin network; use main, test, testnet4, signet or regtest")]
    UnknownChain(String),
    #[error("cannot use {}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("another crawl is using {}", .0.display())]
    InUse(PathBuf),
    #[error("{}, line {line}: this is not part of a saved crawl; name another file with --state", path.display())]
    Damaged { path: PathBuf, line: usize },
    #[error("{} was saved in format {version} by a newer gcblock; upgrade, or name another file", path.display())]
    Newer { path: PathBuf, version: u32 },
    #[error("{} holds a crawl of {chain:?}; give that as --network, or name another file with --state", path.display())]
    OtherChain { path: PathBuf, chain: String },
}

#[derive(Serialize, Deserialize)]
struct Heading {
    gcblock_crawl: u32,
    #[serde(default)]
    chain: String,
}

/// Hosts are numbered from 0, in the order in which they were found.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Entry {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub found: Vec<SocketAddr>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub given: Vec<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub visit: Option<(u32, Outcome)>,
    /// The hosts that the visited one named.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub links: Vec<u32>,
}

pub(super) struct Journal {
    path: PathBuf,
    file: File,
}

impl Journal {
    /// Drops a last line that a crash cut short. A file that is not a crawl is left as it is.
    pub(super) fn open(path: &Path, chain: &str) -> Result<(Self, Vec<Entry>), JournalError> {
        let failed = |cause| JournalError::Io { path: path.into(), cause };
        let damaged = |line| JournalError::Damaged { path: path.into(), line };
        let file = File::options().read(true).append(true).create(true).open(path).map_err(failed)?;
        file.try_lock().map_err(|_| JournalError::InUse(path.into()))?;
        let (mut reader, mut entries, mut whole_len) = (BufReader::new(&file), Vec::new(), 0);
        for line in 1.. {
            let mut text = Vec::new();
            let len = reader.by_ref().take(MAX_LINE_LEN).read_until(b'\n', &mut text).map_err(failed)? as u64;
            match (line, text.ends_with(b"\n")) {
                (_, false) if len == 0 || line > 1 && len < MAX_LINE_LEN => break,
                (_, false) => return Err(damaged(line)),
                (1, true) => match serde_json::from_slice(&text).map_err(|_| damaged(1))? {
                    Heading { gcblock_crawl: VERSION, chain: saved } if saved == chain => {}
                    Heading { gcblock_crawl: VERSION, chain } => {
                        return Err(JournalError::OtherChain { path: path.into(), chain });
                    }
                    Heading { gcblock_crawl: version, .. } => {
                        return Err(JournalError::Newer { path: path.into(), version });
                    }
                },
                _ => entries.push(serde_json::from_slice(&text).map_err(|_| damaged(line))?),
            }
            whole_len += len;
        }
        file.set_len(whole_len).map_err(failed)?;
        let mut journal = Self { path: path.into(), file };
        if whole_len == 0 {
            journal.append(&Heading { gcblock_crawl: VERSION, chain: chain.into() })?;
        }
        Ok((journal, entries))
    }

    pub(super) fn append(&mut self, entry: &impl Serialize) -> Result<(), JournalError> {
        let line = serde_json::to_string(entry).expect("an entry is plain data") + "\n";
        self.file.write_all(line.as_bytes()).map_err(|cause| JournalError::Io { path: self.path.clone(), cause })
    }

    pub(super) fn sync(&self) -> Result<(), JournalError> {
        self.file.sync_data().map_err(|cause| JournalError::Io { path: self.path.clone(), cause })
    }
}
