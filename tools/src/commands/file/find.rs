//! Finding the file that an operator means by an ID or a name.

use anyhow::bail;
use overlay::{FileInfo, FileList};

use super::{call, id_digits, info};
use crate::client::Client;
use crate::control::FileCall;
use crate::output::{date, size};

pub(super) async fn by_id_or_name(client: &Client, text: &str) -> anyhow::Result<FileInfo> {
    let own_id = client.report().await?.status.id;
    let id = id_digits(text).ok();
    // Asked even for a name: a miss has the sidecar catch up, and the file may have been put a moment ago.
    let by_id = info(client, id.as_deref().unwrap_or("-")).await;
    let list: FileList = call(client, FileCall::List).await?;
    let named = list.files.into_iter().filter(|file| file.name.as_deref() == Some(text));
    let (mut found, others): (Vec<_>, Vec<_>) = named.partition(|file| file.owner == own_id);
    // Any member can choose any name, so another's file never stands in for one of ours, or for an ID.
    match by_id {
        Ok(file) if found.iter().all(|named| named.id != file.id) => found.push(file),
        Err(error) if id.is_some() && found.is_empty() => return Err(error),
        Err(_) if found.is_empty() => {
            if let [file] = &others[..] {
                eprintln!("This member has no file of that name. This one is member {:.8}'s.", file.owner);
            }
            found = others;
        }
        _ => {}
    }
    match <[_; 1]>::try_from(found) {
        Ok([file]) => Ok(file),
        Err(none) if none.is_empty() => {
            bail!("no file that this member may read is named {text:?}; see `gcblock file list`")
        }
        Err(several) => {
            let line = |it: &FileInfo| {
                format!("\n  {:.12}  {}, put on {} by {:.8}", it.id, size(it.bytes), date(it.stored_ms), it.owner)
            };
            let lines: String = several.iter().map(line).collect();
            bail!(
                "{text:?} could mean {} files; give the ID of one. The newest of a name is last:{lines}",
                several.len()
            )
        }
    }
}
