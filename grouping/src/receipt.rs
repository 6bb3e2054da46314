//! A member's list of what it holds.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tfr::{FragmentSet, LayoutId, Variant};

use crate::{Coding, Epoch, Group, LogHeight, SegmentNo};

/// The most runs in a receipt. A member whose holdings are more scattered claims only some of them.
const MAX_RUNS: usize = 20_000;

/// The same fragments of every segment from `first` to `last` that uses this variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Run {
    layout: LayoutId,
    variant: Variant,
    first: SegmentNo,
    last: SegmentNo,
    fragments: FragmentSet,
}

impl Run {
    fn start(&self) -> (LayoutId, Variant, SegmentNo) {
        (self.layout, self.variant, self.first)
    }
}

/// The fragments on a member's disk. It goes from holder to asker directly, so the connection vouches for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// It also names the group.
    pub epoch: Epoch,
    pub height: LogHeight,
    runs: Vec<Run>,
}

impl Receipt {
    pub fn new(group: &Group, held: impl Fn(&Coding) -> FragmentSet) -> Self {
        let mut runs = Vec::<Run>::new();
        let mut open = BTreeMap::<(LayoutId, Variant), usize>::new();
        for segment in group.catalog().iter() {
            for shape in group.shapes() {
                let (layout, variant) = (shape.id(), shape.layout().variant_of(segment.id));
                let fragments = segment.codings().find(|coding| coding.layout == layout).map(&held).unwrap_or_default();
                match open.get(&(layout, variant)).map(|&index| &mut runs[index]) {
                    Some(run) if run.fragments == fragments => run.last = segment.no,
                    _ if fragments.is_empty() => drop(open.remove(&(layout, variant))),
                    _ => {
                        open.insert((layout, variant), runs.len());
                        runs.push(Run { layout, variant, first: segment.no, last: segment.no, fragments });
                    }
                }
            }
        }
        runs.truncate(MAX_RUNS);
        runs.sort_by_key(Run::start);
        Self { epoch: group.epoch(), height: group.height(), runs }
    }

    pub fn is_well_formed(&self) -> bool {
        self.runs.len() <= MAX_RUNS && self.runs.is_sorted_by_key(Run::start)
    }

    pub fn claims(&self, segment: SegmentNo, coding: &Coding) -> FragmentSet {
        let after = self.runs.partition_point(|run| run.start() <= (coding.layout, coding.variant, segment));
        let covers = |run: &&Run| (run.layout, run.variant) == (coding.layout, coding.variant) && segment <= run.last;
        self.runs[..after].last().filter(covers).map(|run| run.fragments).unwrap_or_default()
    }
}
