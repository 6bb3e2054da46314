//! Getting the chosen blocks out of whichever packs have them.

use overlay::salvage::{Claim, Decoder};
use tfr::{Height, Heights};

use super::error::{Lack, Lacking};
use super::{Salvage, SalvageError, hints};
use crate::wire::link;

/// Each block has passed every check, and builds on the one before. It ends after an error.
pub struct Blocks<'a> {
    salvage: &'a Salvage,
    next: Option<Height>,
    /// The claims that have not begun yet.
    ahead: &'a [Claim],
    /// Those that cover the height in hand. The one that gave the last block is first.
    covering: Vec<&'a Claim>,
    /// One at a time, however many packs there are.
    open: Option<(&'a Claim, Decoder)>,
}

impl<'a> Blocks<'a> {
    pub(super) fn new(salvage: &'a Salvage) -> Self {
        let (next, ahead) = (Some(salvage.heights.first()), salvage.remains.claims());
        Self { salvage, next, ahead, covering: Vec::new(), open: None }
    }

    /// The next block, or else the heights from it on that are lacking for one reason.
    fn step(&mut self) -> Option<Result<Vec<u8>, (Heights, Lack)>> {
        let (height, last) = (self.next?, self.salvage.heights.last());
        let begun = self.ahead.partition_point(|claim| claim.extent.heights.first() <= height);
        self.covering.extend(self.ahead.split_off(..begun)?);
        self.covering.retain(|claim| claim.extent.heights.contains(height));
        let mut heights = Heights::single(height);
        if self.covering.is_empty() {
            let before_next = self.ahead.first().and_then(|claim| claim.extent.heights.first().previous());
            heights = Heights::new(height, before_next.map_or(last, |it| it.min(last)))?;
        }
        self.next = (heights.last() < last).then(|| heights.last().next());
        Some(self.block(height).map_err(|lack| (heights, lack)))
    }

    fn block(&mut self, height: Height) -> Result<Vec<u8>, Lack> {
        let (salvage, mut lack) = (self.salvage, Lack::NoPack);
        for index in 0..self.covering.len() {
            let claim = self.covering[index];
            if self.open.as_ref().is_none_or(|(open, _)| !std::ptr::eq(*open, claim)) {
                self.open = salvage.remains.open(claim).map(|decoder| (claim, decoder));
            }
            let Some((_, decoder)) = &mut self.open else { continue };
            let block = decoder.record(height);
            let link = block.as_ref().and_then(|block| salvage.rules.checked(height, block)).map(link);
            let its_lack = match (block, link, decoder.fragments()) {
                (Some(block), Some(link), _) if salvage.choice.has(height, link) => {
                    self.covering.swap(0, index);
                    return Ok(block);
                }
                (_, Some(_), _) => Lack::OtherBranch,
                (None, _, (found, needed)) if found < needed => Lack::TooFew { found, needed },
                _ => Lack::Damaged,
            };
            // What more folders can mend is the most useful to say.
            if !matches!(lack, Lack::TooFew { .. }) {
                lack = its_lack;
            }
        }
        Err(lack)
    }
}

impl Iterator for Blocks<'_> {
    type Item = Result<Vec<u8>, SalvageError>;

    fn next(&mut self) -> Option<Self::Item> {
        let first = match self.step()? {
            Ok(block) => return Some(Ok(block)),
            Err(first) => first,
        };
        let (has_rivals, hints) = (!self.salvage.rivals().is_empty(), hints(&self.salvage.remains));
        let mut lacking = Lacking { runs: vec![first], has_rivals, hints };
        while let Some(step) = self.step() {
            step.map_err(|(heights, lack)| lacking.add(heights, lack)).ok();
        }
        Some(Err(SalvageError::Lacking(lacking)))
    }
}
