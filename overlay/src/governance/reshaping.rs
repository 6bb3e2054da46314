//! Which new layout this member endorses, and what it tells its operator when a reshape is held up.

use std::collections::BTreeSet;
use std::sync::Arc;

use grouping::{Group, MemberId, Objection, Resolution, Standing};
use tfr::{Layout, PlanRequest, Scheme};

use super::measuring::Measurer;
use super::pending::Reshaping;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::runtime::{Topic, Watched};
use crate::seal::Sealer;
use crate::view::View;

/// Checking a layout is dear, so only this many of the others' proposals are looked at.
const PROPOSALS_TRIED: usize = 4;

/// What is remembered from one round to the next.
#[derive(Default)]
pub(super) struct Notes {
    /// The layout for the group's size, if it follows its size.
    fitting: Option<Reshaping>,
    unmoved: Watched<usize>,
}

impl Reshaping {
    /// A seating lapses when one of its members goes.
    fn resolution(&self, group: &Group) -> Result<Resolution, Objection> {
        let seated = self.seated.clone().and_then(|seated| group.reshaping_with(self.layout.clone(), seated).ok());
        seated.map_or_else(|| group.reshaping(self.layout.clone()), Ok)
    }

    /// Whether `other` answers the same request, from other measurements.
    fn is_met_by(&self, other: &Layout) -> bool {
        match self.layout.scheme() {
            Scheme::Lrc => self.layout == *other,
            Scheme::Lea => {
                let code = self.layout.code();
                (other.scheme(), other.seats(), other.code()) == (Scheme::Lea, self.layout.seats(), code)
                    && other.tolerance() >= code.fragments() - code.data_fragments()
            }
            _ => false,
        }
    }
}

/// Decides which layout this member endorses.
pub(crate) struct Reshaper {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
    sealer: Arc<Sealer>,
    measurer: Arc<Measurer>,
}

impl Reshaper {
    pub(crate) fn new(foundation: &Foundation, sealer: &Arc<Sealer>, measurer: &Arc<Measurer>) -> Arc<Self> {
        let Foundation { context, view, peers, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            sealer: sealer.clone(),
            measurer: measurer.clone(),
        })
    }

    pub(super) async fn reshaping(
        &self,
        group: &Arc<Group>,
        operation: Option<Reshaping>,
        notes: &mut Notes,
    ) -> Option<Resolution> {
        let operation = operation.filter(|operation| operation.replaces == group.current_shape().id());
        let decides_alone = operation.is_some() && group.sole_authority().is_some();
        let operation = match operation {
            Some(operation) => Some(operation),
            None => self.fitting(group, notes).await,
        };
        let own = operation.as_ref().map(|operation| operation.resolution(group)).transpose();
        let why = own.as_ref().err().map(Objection::to_string).or(self.why_nothing_moves(group, notes));
        self.context.telemetry.set_warning(Topic::Reshaping, why.map(|why| format!("Reshaping waits: {why}.")));
        let (operation, own) = operation.zip(own.ok()?)?;
        Some(if decides_alone { own } else { self.common_proposal(group, &operation, own) })
    }

    /// Members measure at different times, and must all endorse one table. They settle on the one with the least share.
    fn common_proposal(&self, group: &Group, operation: &Reshaping, own: Resolution) -> Resolution {
        let rank = |resolution: &Resolution| match resolution {
            Resolution::Reshape { replaces, layout, .. }
                if *replaces == operation.replaces && operation.is_met_by(layout) =>
            {
                // Positive floats sort as their bits do.
                Some((layout.share().to_bits(), resolution.digest()))
            }
            _ => None,
        };
        let Some(own_rank) = rank(&own) else { return own };
        let mut better = self.peers.endorsements(group, |it| rank(it).is_some_and(|rank| rank < own_rank));
        better.sort_by_cached_key(|(resolution, _)| rank(resolution));
        let checked = |(resolution, _)| match resolution {
            Resolution::Reshape { layout, seated, .. } => group.reshaping_with(layout, seated).ok(),
            _ => None,
        };
        better.into_iter().take(PROPOSALS_TRIED).find_map(checked).unwrap_or(own)
    }

    fn why_nothing_moves(&self, group: &Arc<Group>, notes: &mut Notes) -> Option<String> {
        let unmoved = group.unmoved().count();
        let still_for = notes.unmoved.still_for(unmoved, self.context.uptime());
        if unmoved == 0 || still_for <= self.view.timing().silence() {
            return None;
        }
        if !self.sealer.has_movable_segment(group) {
            return Some(
                "the segments that are left are out of reach; it goes on once their holders return".to_owned(),
            );
        }
        (self.sealer.doubled_segments(group) > 0).then(|| {
            let why = "the segments that have moved lack the margin to drop their old fragments";
            match self.laggards(group).join(", ") {
                nobody if nobody.is_empty() => format!("{why}; the layout needs more members, or more domains"),
                names => format!("{why}; it goes on once these hold their new ones, or are evicted: {names}"),
            }
        })
    }

    /// The members that lack fragments of segments that have moved, or of the blocks that those have come to need.
    fn laggards(&self, group: &Arc<Group>) -> Vec<String> {
        let census = self.peers.online_census(group);
        let blocks = group.moved().filter_map(|segment| group.blocks_newly_needed(segment));
        let laggards: BTreeSet<_> = group.moved().chain(blocks).flat_map(|segment| census.laggards(segment)).collect();
        laggards.into_iter().map(|id| format!("{id:.8}")).collect()
    }

    /// A layout with a seat for each voter, once their number has been far from the seats for a whole grace period.
    async fn fitting(&self, group: &Group, notes: &mut Notes) -> Option<Reshaping> {
        let (shape, now) = (group.current_shape(), self.context.now().wall);
        let stays = |id: &MemberId| group.member(*id).is_some_and(|member| member.standing == Standing::Present);
        let (members, seats) = (group.voters().filter(stays).count() as u16, shape.layout().seats());
        let is_misfit = group.policy().auto_reshape
            && group.is_archiving()
            && members >= 4
            && (2 * members >= 3 * seats || 4 * members <= 3 * seats)
            && !group.is_busy_reshaping();
        let since = {
            let since = &mut self.peers.failure_tracker().misfit_since;
            *since = is_misfit.then(|| since.unwrap_or(now));
            (*since)?
        };
        if now.since(since) < group.policy().grace {
            return None;
        }
        if notes.fitting.as_ref().is_none_or(|it| (it.replaces, it.layout.seats()) != (shape.id(), members)) {
            let request = self
                .measurer
                .measured(group, PlanRequest::like(shape.layout(), shape.layout().scheme(), members))
                .await;
            let layout = self.context.offload(move || tfr::plan(&request).ok()).await?;
            let seated = self.measurer.seating(group, &layout).await.ok().flatten();
            notes.fitting = Some(Reshaping { replaces: shape.id(), layout, seated });
        }
        notes.fitting.clone()
    }
}
