//! BFT-Store's two caches: the blocks that this member has read, and who has asked it for which.
//!
//! They serve blocks only. A header proves a block whoever sends it, and nothing would prove cached spent outputs.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use grouping::MemberId;
use tfr::{Digest, FragmentNo, FragmentSet, RecordKind, Scheme};

use super::gather::FIRST_PATIENCE;
use super::holders::{Source, Tier};
use super::records::Reader;
use crate::wire::{GroupRequest, MAX_SLICE_BYTES, Refusal, Reply, Want};

const CACHE_BYTES: usize = 16 << 20;

const SPANS_KEPT: usize = 1024;

const REQUESTS_A_MEMBER: usize = 64;

/// Both lists have the newest first.
#[derive(Default)]
pub(super) struct Cache {
    /// Packed blocks, by their manifest and where in its data they start.
    spans: VecDeque<(Digest, u64, Bytes)>,
    bytes: usize,
    /// The rows that each member has asked for.
    requests: BTreeMap<MemberId, VecDeque<(Digest, Range<u32>)>>,
}

impl Cache {
    fn get(&self, manifest: Digest, span: &Range<u64>) -> Option<Bytes> {
        self.spans.iter().filter(|(its, ..)| *its == manifest).find_map(|(_, start, data)| {
            let (from, to) = (span.start.checked_sub(*start)?, span.end.checked_sub(*start)?);
            (from <= to && to <= data.len() as u64).then(|| data.slice(from as usize..to as usize))
        })
    }

    fn put(&mut self, manifest: Digest, start: u64, data: Bytes) {
        if data.len() as u64 > MAX_SLICE_BYTES || self.get(manifest, &(start..start + data.len() as u64)).is_some() {
            return;
        }
        self.bytes += data.len();
        self.spans.push_front((manifest, start, data));
        while (self.bytes > CACHE_BYTES || self.spans.len() > SPANS_KEPT)
            && let Some((.., oldest)) = self.spans.pop_back()
        {
            self.bytes -= oldest.len();
        }
    }
}

impl Source {
    /// Whether members that are online claim every data fragment that `span` touches.
    fn is_in_plain_reach(&self, span: &Range<u64>) -> bool {
        let (k, slice_size) = (self.code.data_fragments(), u64::from(self.manifest.slice_size));
        let claimed = self.offers.iter().filter(|offer| offer.tier == Tier::Claimed);
        let claimed = claimed.fold(FragmentSet::new(), |all, offer| all.union(offer.fragments));
        let mut slices = (span.start / slice_size..span.end.div_ceil(slice_size)).take(k.into());
        slices.all(|slice| claimed.contains(FragmentNo((slice % u64::from(k)) as u16)))
    }
}

impl Reader {
    fn is_cacheable(&self, manifest: Digest) -> bool {
        let group = self.view.group();
        group.catalog().by_manifest(manifest).is_some_and(|(segment, coding)| {
            let scheme = group.shape(coding.layout).map(|shape| shape.layout().scheme());
            segment.extent.kind == RecordKind::Block && scheme == Some(Scheme::Bft)
        })
    }

    /// The blocks must have passed their checks.
    pub(super) fn cache(&self, manifest: Digest, start: u64, data: Bytes) {
        if self.is_cacheable(manifest) {
            self.cache.lock().put(manifest, start, data);
        }
    }

    pub(crate) fn serve_cached(&self, manifest: Digest, span: &Range<u64>) -> Result<Reply, Refusal> {
        self.cache.lock().get(manifest, span).map(Reply::Cached).ok_or(Refusal::Missing)
    }

    pub(crate) fn note_reader(&self, reader: MemberId, manifest: Digest, wants: &[Want]) {
        let rows = wants.iter().map(|want| want.rows.clone()).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
        if let Some(rows) = rows.filter(|_| self.is_cacheable(manifest)) {
            let mut cache = self.cache.lock();
            let requests = cache.requests.entry(reader).or_default();
            requests.truncate(REQUESTS_A_MEMBER - 1);
            requests.push_front((manifest, rows));
        }
    }

    /// Unchecked bytes from the nearest member that has asked for these rows, if reading them would need decoding.
    /// Otherwise many holders together are quicker than one cache.
    pub(super) async fn fetch_cached(&self, source: &Source, span: &Range<u64>) -> Option<(MemberId, Bytes)> {
        if source.is_in_plain_reach(span) || span.end - span.start > MAX_SLICE_BYTES {
            return None;
        }
        let row_len = u64::from(source.manifest.slice_size) * u64::from(source.code.data_fragments());
        let overlaps = |(manifest, rows): &(Digest, Range<u32>)| {
            *manifest == source.digest
                && u64::from(rows.start) * row_len < span.end
                && span.start < u64::from(rows.end) * row_len
        };
        let (mut online, uptime) = (self.peers.online(&self.view.group()), self.context.uptime());
        online.retain(|(member, peer)| {
            let cache = self.cache.lock();
            uptime >= peer.shunned_until && cache.requests.get(member).is_some_and(|it| it.iter().any(overlaps))
        });
        let (member, peer) = online.into_iter().min_by_key(|(_, peer)| peer.round_trip)?;
        let request = GroupRequest::Cached { manifest: source.digest, span: span.clone() };
        match self.view.ask(member, request, 2 * FIRST_PATIENCE + 4 * peer.round_trip.unwrap_or_default()).await {
            Ok(Reply::Cached(data)) if data.len() as u64 == span.end - span.start => Some((member, data)),
            _ => {
                self.cache.lock().requests.get_mut(&member)?.retain(|request| !overlaps(request));
                None
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_lies_within_a_span_is_served_and_the_oldest_span_makes_room() {
        let (mut cache, manifest) = (Cache::default(), Digest([1; 32]));
        cache.put(manifest, 10, Bytes::from_static(b"abcdef"));
        assert_eq!(cache.get(manifest, &(11..16)).as_deref(), Some(&b"bcdef"[..]));
        for (start, end) in [(9, 12), (11, 17), (14, 12), (10, u64::MAX)] {
            assert_eq!(cache.get(manifest, &(start..end)), None);
        }
        (2..6).for_each(|other| cache.put(Digest([other; 32]), 0, vec![0; CACHE_BYTES / 4].into()));
        assert_eq!((cache.get(manifest, &(11..16)), cache.bytes), (None, CACHE_BYTES));
    }
}
