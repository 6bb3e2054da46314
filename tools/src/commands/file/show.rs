//! `gcblock file list` and `gcblock file show`.

use overlay::{FileHealth, FileInfo, FileList};
use serde::Serialize;

use super::{call, info};
use crate::client::Client;
use crate::control::FileCall;
use crate::output::{self, size};

/// Another member chose it, so it must not be able to steer the terminal.
fn name(file: &FileInfo) -> String {
    let shown = |c: char| if matches!(c, '\'' | '"') { c.to_string() } else { c.escape_debug().to_string() };
    file.name.as_ref().map_or("-".to_owned(), |name| name.chars().map(shown).collect())
}

pub(super) fn readers(file: &FileInfo) -> String {
    let short = |ids: Vec<&String>| ids.iter().map(|id| format!("{id:.8}")).collect::<Vec<_>>().join(", ");
    let allowed = file.allow.iter().filter(|&id| !file.deny.contains(id) && *id != file.owner);
    let who = match (file.allow.is_empty(), file.deny.is_empty()) {
        (true, true) => "all".to_owned(),
        (true, false) => format!("all but {}", short(file.deny.iter().collect())),
        (false, _) => short([&file.owner].into_iter().chain(allowed).collect()),
    };
    file.tokens.map_or(who.clone(), |tokens| format!("{who}; reads left: {tokens}"))
}

pub(super) async fn list(client: &Client, json: bool) -> anyhow::Result<()> {
    let list: FileList = call(client, FileCall::List).await?;
    output::report(json, &list, || {
        let heading = ["ID", "SIZE", "OWNER", "READERS", "NAME"].map(str::to_owned);
        let row = |it: &FileInfo| {
            [format!("{:.12}", it.id), size(it.bytes), format!("{:.8}", it.owner), readers(it), name(it)]
        };
        let files = match list.files.is_empty() {
            true => "There is no file that this member may read.\n".to_owned(),
            false => output::table([heading].into_iter().chain(list.files.iter().map(row))),
        };
        let quota = match list.quota_bytes {
            0 => "New files are turned off in this group".to_owned(),
            quota => format!("This member uses {} of its {}", size(list.used_bytes), size(quota)),
        };
        format!("{files}{quota}. It holds {} of fragments.", size(list.stored_bytes))
    })
}

#[derive(Serialize)]
struct Shown {
    #[serde(flatten)]
    file: FileInfo,
    #[serde(flatten)]
    health: FileHealth,
}

pub(super) async fn one(id: &str, client: &Client, json: bool) -> anyhow::Result<()> {
    let health = call(client, FileCall::Health { id: id.to_owned() }).await?;
    let shown = Shown { file: info(client, id).await?, health };
    output::report(json, &shown, || {
        let Shown { file, health } = &shown;
        let margin =
            health.margin.map_or("none: too few holders are online to read it".to_owned(), |it| it.to_string());
        let holders: Vec<_> = health.holders.iter().map(|(id, count)| format!("{id:.8} ({count})")).collect();
        let rows = [
            ("ID", file.id.clone()),
            ("Name", name(file)),
            ("Size", size(file.bytes)),
            ("Owner", format!("{:.8}", file.owner)),
            ("Readers", readers(file)),
            ("Not stored in", file.excluded_domains.join(", ")),
            ("Stripes", format!("{}, each from any {} of {} fragments", file.stripes, file.k, file.fragments)),
            ("Links", format!("{}, in {}", file.links, size(file.link_bytes))),
            ("Margin", margin),
            ("Out of place", health.misplaced.to_string()),
            ("Holders", holders.join(", ")),
        ];
        output::table(rows.into_iter().filter(|(_, text)| !text.is_empty()).map(|(name, text)| [name.to_owned(), text]))
    })
}
