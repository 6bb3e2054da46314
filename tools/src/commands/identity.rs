//! `gcblock identity`.

use std::fs::{self, File};
use std::io::{self, Write as _};
use std::os::unix::fs::OpenOptionsExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, bail};
use clap::Subcommand;
use grouping::SecretKey;
use overlay::IdentityError;
use serde_json::json;

use crate::output;

#[derive(Subcommand)]
pub(crate) enum IdentityCommand {
    /// Print this member's public ID
    Show,
    /// Print the secret key, with which this member takes its seat again after losing its disk
    Export {
        /// Write it to this new file, which only its owner can read
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Give a new data directory an exported key; do this before its first `run`
    Import {
        /// What `identity export` wrote; - is standard input
        #[arg(value_name = "FILE")]
        file: PathBuf,
    },
}

pub(crate) fn run(command: IdentityCommand, datadir: &Path, json: bool) -> anyhow::Result<()> {
    let is_file = |path: &PathBuf| path.as_os_str() != "-";
    match command {
        IdentityCommand::Show => {
            let id = own_key(datadir)?.id().to_string();
            output::report(json, &json!({ "id": id }), || id.clone())
        }
        IdentityCommand::Export { out } => {
            let key = own_key(datadir)?;
            let (id, text) = (key.id().to_string(), overlay::identity_text(&key));
            let Some(path) = out.filter(is_file) else {
                return output::report(json, &json!({ "id": id, "key": text.trim_end() }), || text.clone());
            };
            write_secret(&path, &text)?;
            output::report(json, &json!({ "id": id }), || {
                format!("Wrote the key of {id:.8} to {}. Keep it secret, and off this disk.", path.display())
            })
        }
        IdentityCommand::Import { file } => {
            let key = overlay::read_identity_file(if is_file(&file) { &file } else { Path::new("/dev/stdin") })?;
            overlay::import_identity(datadir, &key)?;
            let id = key.id().to_string();
            output::report(json, &json!({ "id": id }), || {
                format!("{} has the identity {id:.8}. Never run two sidecars with one key.", datadir.display())
            })
        }
    }
}

fn own_key(datadir: &Path) -> anyhow::Result<SecretKey> {
    match overlay::read_identity(datadir) {
        Err(IdentityError::Io { source, .. }) if source.kind() == io::ErrorKind::NotFound => {
            bail!("{} has no identity yet; `gcblock run` makes one, or give another --datadir", datadir.display())
        }
        key => Ok(key?),
    }
}

/// It never replaces a file, which may be the only copy of another key.
fn write_secret(path: &Path, text: &str) -> anyhow::Result<()> {
    let cannot_write = || format!("cannot write {}", path.display());
    let mut file = match File::options().write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            bail!("{} exists already; give --out a new name", path.display())
        }
        file => file.with_context(cannot_write)?,
    };
    let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
    written.inspect_err(|_| drop(fs::remove_file(path))).with_context(cannot_write)
}
