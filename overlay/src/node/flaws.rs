//! Records that the node has given and that cannot be archived, for as long as it still gives them.

use std::collections::BTreeMap;

use bytes::Bytes;
use grouping::Feature;
use parking_lot::Mutex;
use tfr::{BlockHash, Codec, Height, Heights, MAX_LONG_RECORD_LEN, MAX_RECORD_LEN, Record, RecordKind};

use super::Node;
use crate::index::{Index, IndexedBlock};
use crate::ports::{Bounded, ChainError, Header, KindRules, NodeInfo, Position};
use crate::runtime::{Flaw, Topic, WorkError};

/// A node with more has a failing disk, which these say as well as all would.
const MAX_FLAWS: usize = 16;

#[derive(Default)]
pub(crate) struct Flaws(Mutex<BTreeMap<(Height, RecordKind), (Header, Flaw)>>);

impl Node {
    pub(crate) fn note_flaw(&self, kind: RecordKind, height: Height, header: Header, flaw: Flaw) -> WorkError {
        {
            let mut flaws = self.flaws.0.lock();
            flaws.insert((height, kind), (header, flaw.clone()));
            if flaws.len() > MAX_FLAWS {
                flaws.pop_last();
            }
        }
        self.warn_of_flaws();
        WorkError::NodeData { kind, height, flaw }
    }

    /// Fails for a record that is known to be too long. Only a new format level changes that, and fetching it is dear.
    pub(crate) fn check_not_too_long(
        &self,
        kind: RecordKind,
        height: Height,
        header: &Header,
    ) -> Result<(), WorkError> {
        match self.flaws.0.lock().get(&(height, kind)) {
            Some((known, flaw @ Flaw::TooLong(len))) if known == header && self.is_too_long(kind, *len) => {
                Err(WorkError::NodeData { kind, height, flaw: flaw.clone() })
            }
            _ => Ok(()),
        }
    }

    fn is_too_long(&self, kind: RecordKind, len: usize) -> bool {
        len > self.view.group().rules().max_record_len(kind)
    }

    pub(crate) fn too_long_in(&self, heights: Heights) -> Option<Height> {
        let flaws = self.flaws.0.lock();
        let mut too_long = flaws.iter().filter(|(_, (_, flaw))| matches!(flaw, Flaw::TooLong(_)));
        too_long.find_map(|(&(height, _), _)| heights.contains(height).then_some(height))
    }

    /// Forgets the records that the node has mended, pruned or reorganised away, and those that now have room.
    pub(super) async fn review_flaws(&self, node: &NodeInfo) -> Result<(), ChainError> {
        let flaws = self.flaws.0.lock().clone();
        for ((height, kind), (header, flaw)) in flaws {
            let hash = self.context.chain.link(&header).hash;
            let is_held = height >= node.first_block || height < self.low_blocks().end();
            let lasts = is_held
                && self.node_client.hash_at(height).await? == Some(hash)
                && match flaw {
                    Flaw::TooLong(len) => self.is_too_long(kind, len),
                    Flaw::Corrupt(_) => self.is_corrupt(kind, height, header, hash).await?,
                };
            if !lasts {
                self.flaws.0.lock().remove(&(height, kind));
            }
        }
        self.warn_of_flaws();
        Ok(())
    }

    async fn is_corrupt(
        &self,
        kind: RecordKind,
        height: Height,
        header: Header,
        hash: BlockHash,
    ) -> Result<bool, ChainError> {
        Ok(match self.node_client.ask(self.context.chain.record_within(kind, hash, MAX_RECORD_LEN)).await? {
            Some(Bounded::Whole(raw)) => self.pack(kind, height, header, raw, Codec::NONE, None).await.is_err(),
            // A long record is too dear to fetch at each heartbeat. Sealing finds it again if it is still bad.
            Some(Bounded::TooLong(len)) => len > MAX_LONG_RECORD_LEN,
            None => false,
        })
    }

    fn warn_of_flaws(&self) {
        let (group, settings) = (self.view.group(), &self.context.settings);
        let is_waived = |height| {
            let blocks = group.catalog().at(RecordKind::Block, height).map(|segment| segment.extent.heights);
            settings.waive_spent || settings.waive_spent_at.iter().any(|&at| blocks.is_some_and(|it| it.contains(at)))
        };
        let describe = |(&(height, kind), (_, flaw)): (&(Height, RecordKind), &(Header, Flaw))| match flaw {
            Flaw::Corrupt(_) => Some(format!("The node's {kind} at height {height} {flaw}; its disk may be damaged.")),
            Flaw::TooLong(_) if is_waived(height) => None,
            Flaw::TooLong(_) => Some(format!(
                "The {kind} at height {height} {flaw}, so their segment cannot be archived, and pruning stops below \
                 it. Format level {} lifts the limit: the group can raise its level once every member has upgraded. \
                 Or `--waive-spent-at {height}` prunes without that one segment's spent outputs.",
                Feature::LongRecords.level()
            )),
        };
        let warning = self.flaws.0.lock().iter().find_map(describe);
        self.context.telemetry.set_warning(Topic::NodeData, warning);
    }

    /// Checks and compresses one of the node's records, for a segment that was begun with the codec `usual`. Spent
    /// outputs come with their checked `block`, if that codec has a use for it.
    pub(crate) async fn pack(
        &self,
        kind: RecordKind,
        height: Height,
        header: Header,
        raw: Bytes,
        usual: Codec,
        block: Option<Bytes>,
    ) -> Result<Record, Flaw> {
        let codec = self.view.group().rules().codec_for(kind, raw.len(), usual).ok_or(Flaw::of_length(raw.len()))?;
        let record = self.pack_with(kind, height, header, raw, codec, block).await?;
        if kind == RecordKind::Block {
            self.checked_blocks.note(self.context.chain.link(&header).hash, &record);
        }
        Ok(record)
    }

    async fn pack_with(
        &self,
        kind: RecordKind,
        height: Height,
        header: Header,
        raw: Bytes,
        codec: Codec,
        block: Option<Bytes>,
    ) -> Result<Record, Flaw> {
        let (chain, chain_name) = (self.context.chain.clone(), self.view.group().chain().to_owned());
        if kind == RecordKind::Block && self.context.index.lacks(&self.context.index.keyed(), height) {
            let uptime = self.context.uptime();
            let pack_and_harvest = move |index: &Index| {
                let (record, keys) = chain.pack_block_with_keys(&chain_name, height, &header, &raw, codec)?;
                if let Some(block) = keys.map(|keys| IndexedBlock::new(height, chain.link(&header), keys, &index.kinds))
                {
                    index.harvest.lock().add(block, uptime);
                    index.changed.raise();
                }
                Ok(record)
            };
            return self.context.with_index(pack_and_harvest).await.map_err(Flaw::Corrupt);
        }
        let pack = move || {
            let position = Position { chain: &*chain, chain_name: &chain_name, height, header: &header };
            (KindRules::of(kind).pack)(position, raw, codec, block)
        };
        self.context.offload(pack).await.map_err(Flaw::Corrupt)
    }
}
