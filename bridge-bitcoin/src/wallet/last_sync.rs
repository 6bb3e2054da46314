//! Where a wallet that does not load last synced, read from its file, since Core will not say.
//!
//! It serves only to state a size. The file is searched for the record, and never opened as a database, which could
//! write to it.

use std::fs::File;
use std::io::Read as _;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::json;
use tfr::{BlockHash, Height};

use crate::wire::{Cursor, block_hash};
use crate::{Method, Node};

/// The record's key. In SQLite, its value follows at once: a version, and the hashes of a block locator.
const KEY: &[u8] = b"\x12bestblock_nomerkle";
const MAX_FILE_LEN: u64 = 64 << 20;
const MAX_COPIES: usize = 64;

/// `None` if the file cannot be read or understood.
pub(super) async fn height(node: &Node, wallet: &str, backup: Option<&str>) -> Option<Height> {
    #[derive(Deserialize)]
    struct Header {
        height: Height,
    }
    let in_folder = |folder: &Path| [folder.join(wallet).join("wallet.dat"), folder.join(wallet)];
    let paths: Vec<PathBuf> = match backup {
        Some(backup) => vec![backup.into()],
        None => node.wallet_folders().iter().flat_map(|folder| in_folder(folder)).collect(),
    };
    let read = move || {
        let mut bytes = Vec::new();
        File::open(paths.iter().find(|path| path.is_file())?).ok()?.take(MAX_FILE_LEN).read_to_end(&mut bytes).ok()?;
        Some(best_blocks(&bytes))
    };
    // Pages that are no longer in use may hold older copies of the record.
    let mut highest = None;
    for hash in tokio::task::spawn_blocking(read).await.ok()?? {
        let header = node.rpc().call::<Header>(Method::GetBlockHeader, json!([hash.to_string()])).await;
        highest = highest.max(header.ok().map(|header| header.height));
    }
    highest
}

fn best_blocks(file: &[u8]) -> Vec<BlockHash> {
    let first_hash = |at: usize| {
        let mut cursor = Cursor(file[at..].strip_prefix(KEY)?);
        cursor.take(4).and_then(|_| cursor.count()).ok().filter(|&count| count > 0)?;
        cursor.array().ok().copied().map(block_hash)
    };
    (0..file.len()).filter_map(first_hash).take(MAX_COPIES).collect()
}
