//! `gcblock status`.

use crate::client::Client;
use crate::control::Report;
use crate::{describe, output};

pub(crate) async fn run(client: &Client, json: bool) -> anyhow::Result<()> {
    let report = client.report().await?;
    output::report(json, &report, || text(&report))
}

fn text(report: &Report) -> String {
    let status = &report.status;
    let warnings = status.warnings.iter().map(|warning| ("Warning", warning.clone()));
    let running = status.activities.iter().map(|activity| ("Running", describe::activity(activity)));
    let page = ("Page", format!("http://{}/", report.listeners.control));
    let rows = warnings.chain(running).chain(describe::facts(report)).chain([page]);
    format!("{}\n\n{}", status.summary, output::table(rows.map(|(name, text)| [name.to_owned(), text])))
}
