//! Why a pruned node has refused to start, as its log tells.

use std::fs::File;
use std::io::{Read as _, Seek as _, SeekFrom};
use std::path::{Path, PathBuf};

use super::{ConfLine, Node};

/// More than Core logs between its banner and either error.
const TAIL_LEN: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StartFailure {
    /// `blockfilterindex` was turned on after pruning.
    FilterIndex,
    /// A wallet that is loaded at the start last synced before the node's oldest block. It is one of these.
    StaleWallet { lines: Vec<ConfLine>, in_settings: Option<(PathBuf, Vec<String>)> },
}

impl Node {
    /// `None` unless its last start ended in one of these ways.
    pub fn start_failure(&self) -> Option<StartFailure> {
        let location = &self.0.location;
        let log = tail(location.log_path.as_ref()?, TAIL_LEN)?;
        let last_start = log.rsplit("Bitcoin Core version").next()?;
        // Core starts its indexes only after it has said that it is done loading.
        if last_start.contains("block filter index best block of the index goes beyond pruned data") {
            return Some(StartFailure::FilterIndex);
        }
        let has_stale_wallet = last_start.contains("last wallet synchronisation goes beyond pruned data");
        if !has_stale_wallet || last_start.contains("Done loading") {
            return None;
        }
        let wallets = location.conf.lines(location.network, "wallet").into_iter();
        let (in_settings, lines): (Vec<_>, _) =
            wallets.partition(|line| Some(&line.path) == location.conf.settings_path.as_ref());
        let settings_path = in_settings.first().map(|line| line.path.clone());
        let names = in_settings.into_iter().map(|line| line.value).collect();
        Some(StartFailure::StaleWallet { lines, in_settings: settings_path.map(|path| (path, names)) })
    }
}

fn tail(path: &Path, len: u64) -> Option<String> {
    let (mut file, mut bytes) = (File::open(path).ok()?, Vec::new());
    file.seek(SeekFrom::Start(file.metadata().ok()?.len().saturating_sub(len))).ok()?;
    file.take(len).read_to_end(&mut bytes).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}
