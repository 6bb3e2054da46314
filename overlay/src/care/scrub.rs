//! Reading this member's own files back, slowly, so that rot is repaired before anyone needs the fragment.

use std::sync::Arc;

use grouping::{Segment, SegmentNo};
use tfr::{FragmentSet, RecordKind};

use crate::session::Session;

/// The whole store is read once in this many audit intervals: a week, by default.
pub(crate) const AUDITS_A_CYCLE: u32 = 1000;

/// What reading a segment's files back has shown.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Inspection {
    pub(crate) fragments: usize,
    pub(crate) damaged: usize,
    pub(crate) headers_damaged: bool,
}

/// The worker.
pub(crate) async fn scrub(session: Arc<Session>) {
    // A machine that restarts often still gets round to every segment.
    let mut next = session.base.random_below(u32::MAX as usize);
    loop {
        let group = session.group();
        let (segments, interval) = (group.catalog().iter().count().max(1), group.policy().audit_every);
        drop(group);
        let wait = (interval * AUDITS_A_CYCLE / segments as u32).min(interval).max(session.timing().pause());
        tokio::time::sleep(wait).await;
        next = (next + 1) % segments;
        let segment = session.group().catalog().get(SegmentNo(next as u32)).cloned();
        if let Some(segment) = segment {
            session.yield_to_reads().await;
            session.inspect(&segment).await;
        }
    }
}

impl Session {
    /// What is damaged is no longer claimed, and repair takes it from there.
    pub(crate) async fn inspect(&self, segment: &Segment) -> Inspection {
        let (group, store, mut inspection) = (self.group(), &self.base.store, Inspection::default());
        let mut is_news = false;
        for coding in segment.codings().filter(|coding| store.packs.has_file(coding.manifest)) {
            let held = store.packs.held(coding.manifest);
            let damaged: FragmentSet = match (self.manifest(coding).await, group.shape(coding.layout)) {
                (Some(manifest), Some(shape)) => {
                    let code = shape.layout().code().clone();
                    self.base.with_store(move |store| store.packs.verify(&manifest, &code)).await
                }
                _ => held,
            };
            inspection.fragments += held.union(damaged).len();
            inspection.damaged += damaged.len();
            is_news |= !damaged.intersection(held).is_empty();
        }
        if segment.extent.kind == RecordKind::Block && store.headers.has(&segment.extent) {
            inspection.headers_damaged = self.read_headers_back(segment.extent).await.is_none();
        }
        if is_news || inspection.headers_damaged {
            let tfr::Extent { kind, heights, .. } = segment.extent;
            self.base.board.tell_bad_news(format!("Found damage on disk in the {kind} of {heights}; repairing it."));
            self.save_damage().await;
            self.base.changed.raise();
        }
        inspection
    }
}
