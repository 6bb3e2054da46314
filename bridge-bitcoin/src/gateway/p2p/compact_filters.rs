//! Serves the sidecar's block filters to light clients (BIP 157). A request that Core would hang up on ends the
//! connection here too, and so does one that cannot be met now.

use std::io;
use std::num::NonZeroU32;

use bytes::Bytes;
use overlay::FilterPart;
use tfr::{BlockHash, Height, Heights};

use super::link::Outlet;
use crate::gateway::budget::{Budget, RECORD_LEN};
use crate::gateway::filters::{BASIC, filter_message};
use crate::gateway::history::History;
use crate::p2p_wire::{Message, invalid};
use crate::wire::{Cursor, Malformed, block_hash, reversed, write_count};

const MAX_FILTERS: u64 = 1000;
const MAX_HEADERS: u64 = 2000;
const CHECKPOINT_INTERVAL: NonZeroU32 = NonZeroU32::new(1000).expect("it is not zero");

pub(super) struct FilterServer<'a> {
    pub history: &'a History,
    pub budget: &'a Budget,
    pub client: &'a Outlet,
}

/// The filter's type, the first height if the request has one, and the last block.
pub(super) fn parse_request(payload: &[u8], has_start: bool) -> Result<(u8, Height, BlockHash), Malformed> {
    let mut cursor = Cursor(payload);
    let &[kind] = cursor.array()?;
    let first = if has_start { u32::from_le_bytes(*cursor.array()?) } else { 0 };
    Ok((kind, Height(first), block_hash(*cursor.array()?)))
}

impl FilterServer<'_> {
    pub(super) fn takes(message: &Message) -> bool {
        ["getcfilters", "getcfheaders", "getcfcheckpt"].into_iter().any(|name| message.is(name))
    }

    pub(super) async fn answer(&self, message: &Message) -> io::Result<()> {
        let (kind, first, stop) = parse_request(&message.payload, !message.is("getcfcheckpt")).map_err(invalid)?;
        let last = self.history.place(stop).await.map_err(io::Error::other)?.height;
        let heights = Heights::new(first, last)
            .filter(|_| kind == BASIC)
            .ok_or_else(|| invalid("a request for no known filters"))?;
        self.client.connection.working();
        let _share = self.budget.to_reply(RECORD_LEN, &self.client.connection).await;
        if message.is("getcfilters") && heights.count() <= MAX_FILTERS {
            self.send_filters(heights, stop).await
        } else if message.is("getcfheaders") && heights.count() <= MAX_HEADERS {
            let previous = self.header_before(first).await?;
            self.send_list("cfheaders", stop, &previous, self.read(heights, stop, FilterPart::Hash).await?).await
        } else if message.is("getcfcheckpt") {
            let mut checkpoints = Vec::new();
            if let Some(heights) = Heights::new(Height(CHECKPOINT_INTERVAL.get()), last) {
                checkpoints = self.read(heights, stop, FilterPart::HeaderOfEvery(CHECKPOINT_INTERVAL)).await?;
            }
            self.send_list("cfcheckpt", stop, &[], checkpoints).await
        } else {
            Err(invalid("a request for too many filters"))
        }
    }

    async fn read(&self, heights: Heights, last: BlockHash, part: FilterPart) -> io::Result<Vec<Bytes>> {
        self.history.filters(heights, last, part).await.map_err(io::Error::other)?.map_err(io::Error::other)
    }

    async fn header_before(&self, height: Height) -> io::Result<Vec<u8>> {
        let Some(below) = height.previous() else { return Ok(vec![0; 32]) };
        let hash = self.history.hash_at(below).await.map_err(io::Error::other)?;
        Ok(self.read(Heights::single(below), hash, FilterPart::HEADER).await?.concat())
    }

    async fn send_filters(&self, heights: Heights, stop: BlockHash) -> io::Result<()> {
        let hashes = self.history.node().hashes(heights.iter().collect()).await.map_err(io::Error::other)?;
        let hashes = hashes
            .filter(|hashes| hashes.last() == Some(&stop))
            .ok_or_else(|| invalid("a block off the best chain"))?;
        let mut sent = 0;
        while let Some(rest) = Heights::new(Height(heights.first().0 + sent as u32), heights.last()) {
            for (filter, hash) in self.read(rest, stop, FilterPart::Filter).await?.iter().zip(&hashes[sent..]) {
                self.client.send(Message::new("cfilter", filter_message(*hash, filter))).await?;
                sent += 1;
            }
        }
        Ok(())
    }

    async fn send_list(&self, name: &str, stop: BlockHash, before: &[u8], hashes: Vec<Bytes>) -> io::Result<()> {
        let mut payload = [&[BASIC][..], &reversed(stop.0.0), before].concat();
        write_count(&mut payload, hashes.len());
        payload.extend(hashes.concat());
        self.client.send(Message::new(name, payload)).await
    }
}
