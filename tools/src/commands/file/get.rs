//! `gcblock file get`. Only `--out` says where a file is written, never its stored name.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context as _, bail, ensure};
use overlay::FileInfo;
use reqwest::Method;

use super::{bytes_bar, call, find};
use crate::client::{self, Client};
use crate::control::{FileCall, Frame, Frames};
use crate::{output, signals};

pub(super) async fn run(id_or_name: &str, path: &Path, client: &Client, json: bool) -> anyhow::Result<()> {
    let is_stdout = path == Path::new("-");
    ensure!(!(json && is_stdout), "--json and --out - both want standard output; drop one");
    let file = find::by_id_or_name(client, id_or_name).await?;
    if is_stdout {
        download(client, &file, io::stdout(), path).await?;
    } else {
        signals::interruptible(write_file(client, &file, path)).await?;
    }
    // Only now is the token used up: until the file is on disk, the read can be tried again.
    if let Err(error) = call::<()>(client, FileCall::EndRead { id: file.id.clone() }).await
        && file.tokens.is_some()
    {
        eprintln!("The file is whole, but the end of the read was not logged: {error}");
    }
    let text = || format!("Wrote {} to {}.", output::size(file.bytes), path.display());
    if is_stdout { Ok(()) } else { output::report(json, &file, text) }
}

/// The file appears whole or not at all, and only its owner can read it.
async fn write_file(client: &Client, file: &FileInfo, path: &Path) -> anyhow::Result<()> {
    let cannot_write = || format!("cannot write {}", path.display());
    if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
        // A pipe or a device must be written to, not replaced.
        return download(client, file, File::options().write(true).open(path).with_context(cannot_write)?, path).await;
    }
    let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path)).with_context(cannot_write)?;
    let draft = tempfile::Builder::new().prefix(".gcblock-").tempfile_in(target.parent().unwrap_or(&target));
    let draft = draft.map_err(|error| io::Error::from(error.kind())).with_context(cannot_write)?;
    download(client, file, draft.as_file(), path).await?;
    draft.as_file().sync_all().with_context(cannot_write)?;
    draft.persist(&target).with_context(cannot_write)?;
    // The group may be about to delete its copy, so the name must be on disk too.
    File::open(target.parent().unwrap_or(&target)).and_then(|folder| folder.sync_all()).ok();
    Ok(())
}

async fn download(client: &Client, file: &FileInfo, mut out: impl Write, path: &Path) -> anyhow::Result<()> {
    let cannot_write = || format!("cannot write {}", path.display());
    let mut response = client::send(client.request(Method::GET, &format!("files?id={}", file.id))).await?;
    let (mut frames, bar) = (Frames::default(), bytes_bar("Fetching", file.bytes));
    loop {
        match frames.pop() {
            Some(Frame::Record(bytes)) if bytes.is_empty() => return out.flush().with_context(cannot_write),
            Some(Frame::Record(bytes)) => {
                out.write_all(&bytes).with_context(cannot_write)?;
                bar.inc(bytes.len() as u64);
            }
            Some(Frame::Failed(why)) => bail!(why),
            Some(Frame::NotFromGroup(_)) => bail!("the sidecar sent a block in place of the file"),
            None => frames.push(&response.chunk().await.ok().flatten().context(client::GONE)?),
        }
    }
}
