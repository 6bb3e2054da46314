//! Work on a whole segment that takes its blocks: moving it to another codec, and checking a peer's spent outputs.

use std::sync::Arc;

use bytes::Bytes;
use grouping::MemberId;
use tfr::{Body, BodyBuilder, Codec, Height, Record, RecordKind};

use super::draft::Supplier;
use crate::node::Branch;
use crate::ports::Header;
use crate::runtime::WorkError;

/// A segment's records, and the blocks at their heights as far as those are needed.
pub(super) struct Recoder<'a> {
    supplier: &'a Supplier,
    body: &'a Body,
    /// A member whose uplink has other work.
    spared: Option<MemberId>,
    headers: Option<Arc<Vec<Header>>>,
    /// The sealed segment of blocks, once the node has lacked one of them.
    archived: Option<Option<Body>>,
}

impl<'a> Recoder<'a> {
    pub(super) fn new(supplier: &'a Supplier, body: &'a Body, spared: Option<MemberId>) -> Self {
        Self { supplier, body, spared, headers: None, archived: None }
    }

    /// The same segment, as the node's records would be packed under `codec`.
    pub(super) async fn repack(mut self, codec: Codec) -> Result<Body, WorkError> {
        let (body, from, mut builder) = (self.body, self.body.codec(), BodyBuilder::new(codec));
        let unfit = |error: &dyn std::error::Error| WorkError::Unfit(error.to_string());
        for (height, packed) in body.extent().heights.iter().zip(body.packed_records()) {
            let len = Record::unpacked_len(packed, from).map_err(|error| unfit(&error))?;
            let takes_block = Record::needs_block(packed, from) || codec.uses_block(len);
            let block = if takes_block { self.block(height).await? } else { Bytes::new() };
            let packed = packed.to_vec();
            let record = self.supplier.context.offload(move || Record::repack(packed, from, codec, &block)).await;
            builder.push(record.map_err(|error| unfit(&error))?).map_err(|error| unfit(&error))?;
        }
        let repacked = builder.finish(body.extent()).map_err(|error| unfit(&error))?;
        if repacked.id() == body.id() { Ok(repacked) } else { Err(WorkError::Disagrees) }
    }

    /// Whether each record that needs its block unpacks, with the chain's block, to sound outputs of the digest that it
    /// states. Nobody may vouch for a draft without this: its ID rests on those digests.
    pub(super) async fn confirm(mut self) -> Result<bool, WorkError> {
        let (body, codec) = (self.body, self.body.codec());
        for (height, packed) in body.extent().heights.iter().zip(body.packed_records()) {
            if !Record::needs_block(packed, codec) {
                continue;
            }
            let (block, packed, chain) =
                (self.block(height).await?, packed.to_vec(), self.supplier.context.chain.clone());
            let is_sound = move || {
                Record::unpack_with_block(&packed, codec, &block).is_ok_and(|raw| chain.check_spent(&raw).is_ok())
            };
            if !self.supplier.context.offload(is_sound).await {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Checked against its header.
    async fn block(&mut self, height: Height) -> Result<Bytes, WorkError> {
        let header = self.header(height).await?;
        if let Some(block) = self.supplier.node.block_at_hand(height, header).await {
            return Ok(block);
        }
        match self.archived_block(height, header).await {
            Some(block) => Ok(block),
            // A retracted segment may have it.
            None => self.supplier.read_block(height, &header).await,
        }
    }

    async fn header(&mut self, height: Height) -> Result<Header, WorkError> {
        let (Supplier { node_client, node, reader, .. }, extent) = (self.supplier, self.body.extent());
        if self.headers.is_none() {
            self.headers = match node_client.impatiently(node.branch_of(&extent)).await {
                Branch::Same(headers) => Some(headers),
                Branch::Other | Branch::Unknown(_) => {
                    reader.headers_under(extent, true, extent.heights).await.map(Arc::new)
                }
            };
        }
        let headers = self.headers.as_ref().ok_or(WorkError::OutOfReach)?;
        Ok(headers[(height.0 - extent.heights.first().0) as usize])
    }

    /// The whole segment is fetched, as background work is: at the operator's rate, and giving way to readers.
    async fn archived_block(&mut self, height: Height, header: Header) -> Option<Bytes> {
        let Supplier { context, view, fetcher, .. } = self.supplier;
        if self.archived.is_none() {
            let segment = view.group().catalog().at(RecordKind::Block, height)?.clone();
            self.archived = Some(fetcher.fetch_sealed_body(&segment, self.spared).await);
        }
        let blocks = self.archived.as_ref()?.as_ref()?;
        let index = height.0.checked_sub(blocks.extent().heights.first().0)?;
        let (packed, codec) = (blocks.packed_records().nth(index as usize)?.to_vec(), blocks.codec());
        let (chain, chain_name) = (context.chain.clone(), view.group().chain().to_owned());
        let is_sound = move |block: &Vec<u8>| chain.check_block(&chain_name, height, &header, block).is_ok();
        context.offload(move || Record::unpack(&packed, codec).ok().filter(is_sound).map(Bytes::from)).await
    }
}
