//! `gcblock file put`.

use std::convert::Infallible;
use std::path::{Path, PathBuf};

use anyhow::Context as _;
use clap::Args;
use futures::{StreamExt as _, stream};
use grouping::files::MAX_FILE_LEN;
use overlay::status::GroupStatus;
use overlay::{FileInfo, FileList, NewFile};
use reqwest::{Body, Method};
use tokio::sync::mpsc;

use super::source::Source;
use super::{RuleArgs, bytes_bar, call, info};
use crate::client::{self, Client};
use crate::control::{FileCall, Frame};
use crate::{describe, output};

/// The group keeps no more of a name.
const MAX_NAME_LEN: usize = 255;

#[derive(Args)]
pub(crate) struct PutArgs {
    /// The file; - is standard input
    path: PathBuf,

    /// The name to keep it under [default: the file's own, or stdin]
    #[arg(long, value_parser = file_name)]
    name: Option<String>,

    #[command(flatten)]
    rules: RuleArgs,

    /// Store none of it on members of this failure domain; may be repeated
    #[arg(long, value_name = "NAME")]
    exclude_domain: Vec<String>,

    /// Code it so that this many members, at most, can give it back [default: twice the group's tolerance]
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u16).range(1..=16))]
    data_fragments: Option<u16>,
}

fn file_name(text: &str) -> Result<String, String> {
    let fits = (1..=MAX_NAME_LEN).contains(&text.len());
    if fits { Ok(text.to_owned()) } else { Err(format!("a name has 1 to {MAX_NAME_LEN} bytes")) }
}

pub(super) async fn run(args: PutArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let is_stdin = args.path == Path::new("-");
    let own_name = if is_stdin { "stdin".into() } else { args.path.file_name().unwrap_or_default().to_string_lossy() };
    let mut new = NewFile::default();
    new.name = args.name.unwrap_or_else(|| own_name.into_owned());
    new.rules = args.rules.change(client).await?;
    new.excluded_domains = args.exclude_domain.iter().map(|name| name.trim().to_lowercase()).collect();
    new.data_fragments = args.data_fragments;
    let source = if is_stdin {
        take_stdin(client, &new).await?
    } else {
        Source::open(&args.path).with_context(|| format!("cannot read {:?}", args.path))?
    };
    new.len = source.len();
    call::<()>(client, FileCall::Check { new: new.clone() }).await?;

    let id = upload(client, &new, source, args.path).await?;
    // Scripts take the ID from standard output, and must get it whatever fails from here on.
    if !json {
        output::report(json, &(), || id.clone())?;
    }
    let file = info(client, &id).await?;
    if let Some(group) = client.report().await?.status.group {
        eprintln!("{}", who_can_read(&file, &group));
    }
    if json { output::report(json, &file, String::new) } else { Ok(()) }
}

async fn take_stdin(client: &Client, new: &NewFile) -> anyhow::Result<Source> {
    // A stream may not come twice, so what can be refused beforehand is.
    call::<()>(client, FileCall::Check { new: new.clone() }).await?;
    let list: FileList = call(client, FileCall::List).await?;
    let room = list.quota_bytes.saturating_sub(list.used_bytes).min(MAX_FILE_LEN);
    tokio::task::spawn_blocking(move || Source::stdin(room)).await?
}

async fn upload(client: &Client, new: &NewFile, mut source: Source, path: PathBuf) -> anyhow::Result<String> {
    let (frames, mut queue) = mpsc::channel(2);
    frames.send(Frame::Record(serde_json::to_vec(new)?.into())).await.ok();
    let bar = bytes_bar("Storing", new.len);
    let sent = bar.clone();
    std::thread::spawn(move || {
        loop {
            let chunk = source.next_chunk();
            let len = chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
            let frame = chunk.map_or_else(|error| Frame::Failed(format!("{path:?}: {error}")), Frame::Record);
            if frames.blocking_send(frame).is_err() || len == 0 {
                break;
            }
            sent.inc(len);
        }
    });
    let parts = stream::poll_fn(move |cx| queue.poll_recv(cx)).flat_map(|frame| stream::iter(frame.parts()));
    let request = client.request(Method::POST, "files").body(Body::wrap_stream(parts.map(Ok::<_, Infallible>)));
    let id = client::fetch(request).await;
    bar.finish_and_clear();
    id
}

fn who_can_read(file: &FileInfo, group: &GroupStatus) -> String {
    let listed = |ids: Vec<&String>| ids.iter().map(|id| describe::who(group, id)).collect::<Vec<_>>().join(", ");
    let allowed: Vec<_> = file.allow.iter().filter(|&id| *id != file.owner && !file.deny.contains(id)).collect();
    let who = if file.allow.is_empty() {
        let but =
            if file.deny.is_empty() { String::new() } else { format!(" but {}", listed(file.deny.iter().collect())) };
        format!(
            "Every member{but} can read this file, and so can anyone who joins later. For this member alone, remove it \
             and put it with --private."
        )
    } else if allowed.is_empty() {
        "Only this member can read this file.".to_owned()
    } else {
        format!("Only this member and {} can read this file.", listed(allowed))
    };
    match file.tokens {
        Some(tokens) => format!("{who} It is deleted after {}.", output::counted(tokens.into(), "read")),
        None => who,
    }
}
