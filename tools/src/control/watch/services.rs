//! The page's panels for what the sidecar does besides archiving: the gateway, rescans, indexes and files.

use maud::{Markup, html};

use crate::control::Report;
use crate::describe;

pub(super) fn render(report: &Report) -> Markup {
    let Report { status, gateway, .. } = report;
    let lines = |lines: Vec<String>| lines.into_iter().map(|text| (text, None)).collect::<Vec<_>>();
    let rescans = gateway.rescans.iter().map(|job| (describe::wallet_job(job), (!job.is_load).then_some(job.progress)));
    let indexes = status.indexes.iter().map(|it| {
        let is_building = !it.whole && it.chain_blocks > 0;
        (describe::index(it), is_building.then(|| it.blocks as f64 / it.chain_blocks as f64))
    });
    let reads = describe::gateway(report).into_iter().chain(describe::reads(&status.counters));
    let peers = describe::peers(&report.bitcoin_peers).map(|text| format!("Bitcoin peers: {text}"));
    let panels = [
        ("Gateway and reads", lines(reads.chain(peers).collect())),
        ("Indexes", indexes.collect()),
        ("Wallet rescans", rescans.collect()),
        ("Files", lines(status.files.iter().flat_map(describe::files).collect())),
    ];
    html! {
        div .panels {
            @for (title, lines) in panels.iter().filter(|(_, lines)| !lines.is_empty()) {
                section {
                    h2 { (title) }
                    @for (text, done) in lines {
                        @if let Some(done) = done { p { label { (text) progress value=(format!("{done:.3}")) {} } } }
                        @else { p { (text) } }
                    }
                }
            }
        }
    }
}
