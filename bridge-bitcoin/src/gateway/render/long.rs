//! JSON of a long record's outputs. It can run to gigabytes, so it is made as the client reads, a few outputs at a time.

use std::io;

use bytes::Bytes;
use serde::Serialize;

use super::by_node::Described;
use super::prevouts::Origins;
use super::{BYTES_PER_REQUEST, Renderer, requests};
use crate::block::{Block, Outputs};
use crate::gateway::coins::{Spender, pair};
use crate::gateway::content::{Content, Outlet};
use crate::gateway::history::Miss;
use crate::json::Object;
use crate::spent;
use crate::wire::{Cursor, write_count};

fn cut(why: impl Into<Miss>) -> io::Error {
    let why = why.into();
    tracing::warn!("cut a reply short: {why}");
    io::Error::other(why)
}

/// Writes JSON text, and puts the commas in.
struct Writer {
    outlet: Outlet,
    /// Whether the next value is the first of its array or object.
    is_first: bool,
}

impl Writer {
    fn new(outlet: Outlet) -> Self {
        Self { outlet, is_first: true }
    }

    async fn text(&mut self, text: &str) -> io::Result<()> {
        let mut content = Content::default();
        content.push(if self.is_first || text.starts_with([']', '}']) { "" } else { "," });
        content.push(text);
        self.is_first = text.ends_with(['[', '{', ':']);
        self.outlet.send(content).await
    }

    async fn value(&mut self, value: &impl Serialize) -> io::Result<()> {
        self.text(&crate::json::text(value)).await
    }
}

impl Renderer {
    /// The array of a block's transactions with their prevouts, but for its closing bracket.
    pub(super) fn long_transactions(&self, block: Bytes, spent: Bytes, origins: Origins) -> Content {
        let renderer = self.clone();
        Content::later(|outlet| async move {
            let (block, mut out) = (Block::parse(&block).map_err(cut)?, Writer::new(outlet));
            let spenders = pair(&block, Some(&spent)).map_err(cut)?;
            let len = |(tx, spent): &Spender| tx.raw.len() + spent.map_or(0, |it| it.raw().len());
            out.text("[").await?;
            for run in requests(&spenders, len) {
                let long = run[0].1.filter(|list| list.raw().len() > BYTES_PER_REQUEST);
                for object in renderer.decoded(run, Some(&origins).filter(|_| long.is_none())).await? {
                    match long {
                        Some(list) => renderer.write_with_prevouts(&mut out, object, list, &origins).await?,
                        None => out.value(&object).await?,
                    }
                }
            }
            Ok(())
        })
    }

    /// `object`, which is the block's transaction number `index`, with its prevouts.
    pub(super) fn long_transaction(&self, object: Object, spent: Bytes, index: usize, origins: Origins) -> Content {
        let renderer = self.clone();
        Content::later(|outlet| async move {
            let mut out = Writer::new(outlet);
            match spent::parse(&spent).map_err(cut)?.get(index).copied().filter(|_| index > 0) {
                Some(list) => renderer.write_with_prevouts(&mut out, object, list, &origins).await,
                None => out.value(&object).await,
            }
        })
    }

    /// What `/rest/spenttxouts` gives as JSON.
    pub(super) fn long_spent(&self, spent: Bytes) -> Content {
        let renderer = self.clone();
        Content::later(|outlet| async move {
            let mut out = Writer::new(outlet);
            out.text("[").await?;
            for list in spent::parse(&spent).map_err(cut)? {
                out.text("[").await?;
                for part in parts(list) {
                    for output in renderer.described(&part).await? {
                        out.value(&output).await?;
                    }
                }
                out.text("]").await?;
            }
            out.text("]").await
        })
    }

    async fn write_with_prevouts(
        &self,
        out: &mut Writer,
        tx: Object,
        list: Outputs<'_>,
        origins: &Origins,
    ) -> io::Result<()> {
        out.text("{").await?;
        for (key, value) in &tx.0 {
            out.text(&format!("{}:", crate::json::text(key))).await?;
            if key != "vin" {
                out.value(value).await?;
                continue;
            }
            let mut inputs = tx.parse::<Vec<Object>>("vin").unwrap_or_default().into_iter();
            out.text("[").await?;
            for part in parts(list) {
                for (prevout, mut input) in self.described(&part).await?.into_iter().zip(&mut inputs) {
                    origins.add_prevout(&mut input, prevout);
                    out.value(&input).await?;
                }
            }
            out.text("]").await?;
        }
        out.text("}").await
    }

    /// The turn to decode is given back before the client is waited for.
    async fn decoded(&self, txs: &[Spender<'_>], origins: Option<&Origins>) -> io::Result<Vec<Object>> {
        let _turn = self.decodings.acquire().await;
        self.decoder().await.map_err(cut)?.objects(txs, origins).await.map_err(cut)
    }

    async fn described(&self, list: &[u8]) -> io::Result<Vec<Described>> {
        let (list, _turn) = (Outputs::read(&mut Cursor(list)).map_err(cut)?, self.decodings.acquire().await);
        Ok(self.decoder().await.map_err(cut)?.outputs(&[list]).await.map_err(cut)?.pop().unwrap_or_default())
    }
}

/// `list` as several lists, each for one request.
fn parts(list: Outputs<'_>) -> impl Iterator<Item = Vec<u8>> {
    let mut outputs = list.iter().peekable();
    std::iter::from_fn(move || {
        outputs.peek()?;
        let (mut part, mut bytes, mut count) = (Vec::new(), Vec::new(), 0);
        while let Some(output) = outputs.next_if(|_| bytes.len() < BYTES_PER_REQUEST) {
            output.write(&mut bytes);
            count += 1;
        }
        write_count(&mut part, count);
        part.extend_from_slice(&bytes);
        Some(part)
    })
}
