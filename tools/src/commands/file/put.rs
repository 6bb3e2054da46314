//! `gcblock file put`.

use std::convert::Infallible;
use std::fs::{self, File, Metadata};
use std::io::Read as _;
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use bytes::Bytes;
use clap::Args;
use futures::{StreamExt as _, stream};
use overlay::NewFile;
use reqwest::{Body, Method};
use tokio::sync::mpsc;

use super::{RuleArgs, bytes_bar, call, info};
use crate::client::{self, Client};
use crate::control::{FileCall, Frame};
use crate::output;

const CHUNK_LEN: u64 = 512 << 10;

#[derive(Args)]
pub(crate) struct PutArgs {
    path: PathBuf,

    #[command(flatten)]
    rules: RuleArgs,

    /// Store none of it on members of this failure domain; may be repeated
    #[arg(long, value_name = "NAME")]
    exclude_domain: Vec<String>,

    /// Code it so that this many members, at most, can give it back [default: twice the group's tolerance]
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u16).range(1..=16))]
    data_fragments: Option<u16>,
}

pub(super) async fn run(args: PutArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let (file, metadata) = open(&args.path).with_context(|| format!("cannot read {:?}", args.path))?;
    let mut new = NewFile::default();
    new.name = args.path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    new.len = metadata.len();
    new.rules = args.rules.change(client).await?;
    new.excluded_domains = args.exclude_domain.iter().map(|name| name.trim().to_lowercase()).collect();
    new.data_fragments = args.data_fragments;
    call::<()>(client, FileCall::Check { new: new.clone() }).await?;

    let (frames, mut queue) = mpsc::channel(2);
    frames.send(Frame::Record(serde_json::to_vec(&new)?.into())).await.ok();
    let bar = bytes_bar("Storing", new.len);
    let sent = bar.clone();
    std::thread::spawn(move || {
        let send = |bytes: Bytes| {
            sent.inc(bytes.len() as u64);
            frames.blocking_send(Frame::Record(bytes)).is_ok()
        };
        let failed = |error| Frame::Failed(format!("{:?}: {error}", args.path));
        frames.blocking_send(read(&file, &metadata, send).map_or_else(failed, |()| Frame::Record(Bytes::new()))).ok();
    });
    let parts = stream::poll_fn(move |cx| queue.poll_recv(cx)).flat_map(|frame| stream::iter(frame.parts()));
    let request = client.request(Method::POST, "files").body(Body::wrap_stream(parts.map(Ok::<_, Infallible>)));
    let id = client::fetch::<String>(request).await;
    bar.finish_and_clear();
    let id = id?;
    if json { output::report(json, &info(client, &id).await?, String::new) } else { output::report(json, &(), || id) }
}

fn open(path: &Path) -> anyhow::Result<(File, Metadata)> {
    // Looked at first, since opening a pipe would wait for a writer.
    ensure!(fs::metadata(path)?.is_file(), "it is not a regular file; pack a folder or a stream into one first");
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    Ok((file, metadata))
}

/// Hands the file's bytes to `send`, and fails as soon as the file is not as it was.
fn read(file: &File, before: &Metadata, mut send: impl FnMut(Bytes) -> bool) -> anyhow::Result<()> {
    let version = |it: &Metadata| (it.len(), it.mtime(), it.mtime_nsec(), it.ctime(), it.ctime_nsec());
    loop {
        let mut chunk = Vec::with_capacity(CHUNK_LEN as usize);
        file.take(CHUNK_LEN).read_to_end(&mut chunk)?;
        let is_same = version(&file.metadata()?) == version(before);
        ensure!(is_same, "it changed while it was read; put a copy, or try again once nothing writes to it");
        if chunk.is_empty() {
            return Ok(());
        }
        ensure!(send(chunk.into()), "the sidecar stopped reading");
    }
}
