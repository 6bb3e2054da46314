//! Reading this member's own files back, slowly, so that rot is repaired before anyone needs the fragment.

use std::sync::Arc;

use grouping::{Segment, SegmentNo};
use tfr::FragmentSet;

use super::loops::Scrub;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::node::Node;
use crate::segments::Segments;
use crate::view::View;

/// What reading a segment's files back has shown.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Inspection {
    pub(crate) fragments: usize,
    pub(crate) damaged: usize,
    pub(crate) headers_damaged: bool,
}

/// Reads this member's fragments of the chain back.
pub(crate) struct Scrubber {
    context: Arc<Context>,
    view: Arc<View>,
    node: Arc<Node>,
    segments: Arc<Segments>,
}

impl Scrubber {
    pub(crate) fn new(foundation: &Foundation) -> Arc<Self> {
        let Foundation { context, view, node, segments, .. } = foundation;
        Arc::new(Self { context: context.clone(), view: view.clone(), node: node.clone(), segments: segments.clone() })
    }

    /// What is damaged is no longer claimed, and repair takes it from there.
    pub(crate) async fn inspect(&self, segment: &Segment) -> Inspection {
        let (group, store, mut inspection) = (self.view.group(), &self.context.store, Inspection::default());
        let mut is_news = false;
        for coding in segment.codings().filter(|coding| store.packs.has_file(coding.manifest)) {
            let held = store.packs.held(coding.manifest);
            let damaged: FragmentSet = match (self.segments.manifest(coding).await, group.shape(coding.layout)) {
                (Some(manifest), Some(shape)) => {
                    let code = shape.layout().code().clone();
                    self.context.with_store(move |store| store.packs.verify(&manifest, &code)).await
                }
                _ => held,
            };
            inspection.fragments += held.union(damaged).len();
            inspection.damaged += damaged.len();
            is_news |= !damaged.intersection(held).is_empty();
        }
        if store.headers.has(&segment.extent) {
            inspection.headers_damaged = self.node.read_headers_back(segment.extent).await.is_none();
        }
        if is_news || inspection.headers_damaged {
            let tfr::Extent { kind, heights, .. } = segment.extent;
            self.context
                .telemetry
                .tell_bad_news(format!("Found damage on disk in the {kind} of {heights}; repairing it."));
            self.context.changed.raise();
        }
        // A read may have found it first, and not saved it yet.
        if inspection.damaged > 0 || inspection.headers_damaged {
            self.segments.save_damage().await;
        }
        inspection
    }
}

impl Scrub for Scrubber {
    fn parts(&self) -> usize {
        self.view.group().catalog().iter().count()
    }

    async fn inspect_part(&self, index: usize) {
        let segment = self.view.group().catalog().get(SegmentNo(index as u32)).cloned();
        if let Some(segment) = segment {
            self.inspect(&segment).await;
        }
    }
}
