//! The planner: from what a group asks for to a layout.

mod cyclic;
mod direct;
mod graphs;
mod lea;
mod relaxation;
mod request;
mod resizing;

pub use self::lea::{LeaCosts, lea_costs};
pub use self::request::{PlanError, PlanRequest};
use crate::layout::proof::{self, Effort};
use crate::{Code, FragmentSet, Layout, Scheme};

/// Finds the layout for a request. Its tolerance is proven, and at least the one asked for.
///
/// The answer is the same on every machine, except under `lea`, whose solver works in floating point.
pub fn plan(request: &PlanRequest) -> Result<Layout, PlanError> {
    let tolerate = request.check()?;
    match request.scheme {
        Scheme::Tfr if request.has_explicit_shape() => cyclic::plan(request),
        Scheme::Tfr => graphs::plan(request.seats, tolerate),
        Scheme::Rs => direct::reed_solomon(request, tolerate),
        Scheme::Bft => direct::bft_store(request, tolerate),
        Scheme::Lrc => direct::locally_repairable(request, tolerate),
        Scheme::Lea => lea::plan(request, tolerate).map(|(layout, _)| layout),
    }
}

/// The layout with the highest tolerance that its check will prove. The check must already accept `known`.
fn with_proven_tolerance(scheme: Scheme, code: Code, known: u16, tables: Vec<Vec<FragmentSet>>) -> Layout {
    let effort = Effort::to_check(tables.len());
    let proven = |losses: &u16| tables.iter().all(|table| proof::survives(&code, table, (*losses).into(), effort));
    let tolerance = (known + 1..).take_while(proven).last().unwrap_or(known);
    Layout::new(scheme, code, tolerance, tables)
}

/// Turns each fragment's seats into each seat's fragments.
fn table_of(seats: usize, keepers: &[impl AsRef<[usize]>]) -> Vec<FragmentSet> {
    let mut table = vec![FragmentSet::new(); seats];
    for (fragment, keepers) in keepers.iter().enumerate() {
        keepers.as_ref().iter().for_each(|&seat| table[seat] = table[seat].union(FragmentSet::of([fragment])));
    }
    table
}
