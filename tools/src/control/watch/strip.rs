//! The page's strip of the chain. Each margin has a pattern as well as a colour.

use maud::{Markup, html};
use overlay::status::{Gap, NodeStatus, Status, Stretch};

use crate::output::counted;

/// The least part of the strip, in percent, that a stretch takes: one segment in danger must show among thousands.
const LEAST_WIDTH: f64 = 0.8;

/// From the best to the worst, which is the order of painting.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Grade {
    Full,
    Reduced,
    AtRisk,
    Unavailable,
}

impl Grade {
    const ALL: [Self; 4] = [Self::Full, Self::Reduced, Self::AtRisk, Self::Unavailable];

    fn of(stretch: &Stretch, tolerance: u16) -> Self {
        match stretch.margin {
            None => Self::Unavailable,
            Some(0) => Self::AtRisk,
            Some(margin) if margin < tolerance => Self::Reduced,
            Some(_) => Self::Full,
        }
    }

    /// Its class, its meaning, and the strokes of its pattern on a tile of 8 by 8.
    fn look(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::Full => ("safe", "full margin", "M0 0"),
            Self::Reduced => ("reduced", "less margin", "M-2 2l4-4M0 8l8-8M6 10l4-4"),
            Self::AtRisk => ("at-risk", "no margin", "M4 0v8"),
            Self::Unavailable => ("unavailable", "out of reach", "M0 0l8 8M0 8l8-8"),
        }
    }

    fn fill(self) -> String {
        format!("url(#{})", self.look().0)
    }
}

pub(super) fn render(Status { archive, node, group, .. }: &Status) -> Markup {
    let Some((tip, group)) = node.height.max(archive.top_height).zip(group.as_ref()) else { return html! {} };
    let blocks = u64::from(tip) + 1;
    let len = |stretch: &Stretch| u64::from(stretch.last_height - stretch.first_height) + 1;
    let graded = |grade| archive.stretches.iter().filter(move |stretch| Grade::of(stretch, group.tolerates) == grade);
    let pruned = || archive.gaps.iter().chain(&archive.pruned_before_sealing).filter(|gap| !gap.in_node);
    let accounted_for = archive.stretches.iter().map(len).chain(pruned().map(Gap::blocks)).sum();
    let unsealed = blocks.saturating_sub(accounted_for);
    let gap_class = |gap: &Gap| if gap.on_offer { "on-offer" } else { "missing" };
    // The newest blocks are a speck of a real chain, so the archive leaves them room.
    let below_tip = archive.top_height.filter(|&top| top < tip).map_or(0.0, |top| f64::from(top) + 1.0);
    let span = (blocks as f64).max(below_tip * 100.0 / (100.0 - LEAST_WIDTH));
    let place = |first: u32, count: u64| {
        let width = (count as f64 * 100.0 / span).max(LEAST_WIDTH);
        let start = (f64::from(first) * 100.0 / span).min(100.0 - width);
        (format!("{start:.3}%"), format!("{width:.3}%"))
    };
    html! {
        section {
            h2 { "The chain" }
            svg .strip role="img" aria-label="The chain by margin; the list below gives the figures" {
                (patterns())
                @for grade in Grade::ALL {
                    @for stretch in graded(grade) {
                        @let (x, width) = place(stretch.first_height, len(stretch));
                        rect x=(x) width=(width) height="100%" fill=(grade.fill()) { title { (caption(stretch)) } }
                    }
                }
                @for gap in pruned() {
                    @let (x, width) = place(gap.first_height, gap.blocks());
                    rect .(gap_class(gap)) x=(x) width=(width) height="100%" { title { (gap_caption(gap, node)) } }
                }
            }
            @if let Some((first, last)) = node.prune_height.zip(node.height) {
                @let (x, width) = place(first, u64::from(last.saturating_sub(first)) + 1);
                svg .held aria-hidden="true" { rect x=(x) width=(width) height="100%" {} }
            }
            p .axis { span { "0" } span { (tip) } }
            ul .legend {
                @for grade in Grade::ALL {
                    @let count: u64 = graded(grade).map(len).sum();
                    @if count > 0 {
                        li {
                            svg .strip aria-hidden="true" { rect width="100%" height="100%" fill=(grade.fill()) {} }
                            (grade.look().1) ": " (counted(count, "block"))
                        }
                    }
                }
                @for gap in pruned() {
                    li {
                        svg .strip aria-hidden="true" { rect .(gap_class(gap)) width="100%" height="100%" {} }
                        (gap_caption(gap, node))
                    }
                }
                @if unsealed > 0 {
                    li { svg .strip aria-hidden="true" {} "not yet sealed: " (counted(unsealed, "block")) }
                }
                @if let Some(first) = node.prune_height {
                    li { svg .held aria-hidden="true" { rect width="100%" height="100%" {} } "in the node: from " (first) }
                }
            }
        }
    }
}

fn patterns() -> Markup {
    html! {
        defs {
            @for (class, _, strokes) in Grade::ALL.map(Grade::look) {
                pattern id=(class) class=(class) width="8" height="8" patternUnits="userSpaceOnUse" {
                    rect width="8" height="8" {}
                    path d=(strokes) {}
                }
            }
        }
    }
}

fn gap_caption(gap: &Gap, node: &NodeStatus) -> String {
    let blocks = counted(gap.blocks(), "block");
    if gap.on_offer {
        return format!("not yet sealed, and in another member's node: {blocks}, {gap}");
    }
    let others = if node.has_archival_peers { "; Bitcoin peers can give them" } else { "" };
    format!("missing: {blocks}, {gap}; not archived, and no member online has them all{others}")
}

fn caption(Stretch { first_height, last_height, margin, .. }: &Stretch) -> String {
    let margin = margin.map_or("out of reach".to_owned(), |margin| format!("margin {margin}"));
    format!("{first_height} to {last_height}: {margin}")
}
