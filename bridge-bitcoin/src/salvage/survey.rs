//! Finding as many headers as it takes to know which blocks to restore.

use std::collections::BTreeSet;

use overlay::Header;
use overlay::salvage::{HeaderFile, Remains};
use tfr::{BlockHash, Extent, Height, Heights};

use super::rules::Rules;
use super::tree::{Choice, Tree};
use super::{BlockId, SalvageError, Wanted};
use crate::network::Network;
use crate::wire::link;

const EVERYTHING: (Height, Height) = (Height(0), Height(u32::MAX));

/// The chains that the logs name, and those whose first blocks the packs claim to have.
pub(super) fn chains_in(remains: &Remains) -> BTreeSet<String> {
    let mut chains: BTreeSet<_> =
        remains.chains().filter(|it| Network::of_chain(it).is_some()).map(str::to_owned).collect();
    let mut firsts = BTreeSet::new();
    for claim in remains.claims().iter().take_while(|claim| claim.extent.heights.first() <= Height(1)) {
        let block = remains.open(claim).and_then(|mut decoder| decoder.record(Height(0)));
        firsts.extend(block.and_then(|block| Some(link(block.first_chunk()?).hash)));
        firsts.insert(claim.extent.parent_hash);
    }
    let lowest = remains.header_files().iter().filter(|file| file.heights.first() == Height(0));
    firsts.extend(lowest.filter_map(|file| Some(link(file.read()?.first()?).hash)));
    for rules in Rules::all().filter(|rules| firsts.contains(&rules.genesis)) {
        // All signets share their first block, and a log tells which this is.
        if !chains.iter().any(|chain| Network::of_chain(chain) == Some(rules.network)) {
            chains.insert(rules.network.name.to_owned());
        }
    }
    chains
}

pub(super) struct Survey<'a> {
    remains: &'a Remains,
    rules: &'a Rules,
    /// The first blocks of the other chains that the packs are of.
    foreign: Vec<BlockHash>,
    tree: Tree,
    /// The indices of the files of headers and of the claims that have been looked at.
    files_read: BTreeSet<usize>,
    claims_read: BTreeSet<usize>,
    /// The runs of headers that are in the tree from end to end.
    whole: BTreeSet<(Heights, BlockHash)>,
    on_progress: &'a dyn Fn(),
}

impl<'a> Survey<'a> {
    pub(super) fn new(
        remains: &'a Remains,
        rules: &'a Rules,
        chains: &BTreeSet<String>,
        on_progress: &'a dyn Fn(),
    ) -> Self {
        let (tree, files_read, claims_read, whole) = Default::default();
        let is_among = |other: &Rules| chains.iter().any(|chain| Network::of_chain(chain) == Some(other.network));
        let foreign = Rules::all().filter(is_among).map(|it| it.genesis).filter(|it| *it != rules.genesis).collect();
        Self { remains, rules, foreign, tree, files_read, claims_read, whole, on_progress }
    }

    /// The heights and the blocks to restore. While those heights are only the packs' word, it looks further for what
    /// proves or refutes them: at every file of headers and the packs below, and then at all packs if a rival is left.
    pub(super) fn choose(&mut self, wanted: Wanted, tip: Option<BlockHash>) -> Result<(Heights, Choice), SalvageError> {
        let (mut heights, mut choice) = self.choose_so_far(wanted, tip)?;
        if self.is_in_doubt(heights, &choice) {
            self.read_header_files(EVERYTHING);
            self.read((Height(0), heights.last()));
            (heights, choice) = self.choose_so_far(wanted, tip)?;
        }
        if self.is_in_doubt(heights, &choice) && !choice.rivals.is_empty() {
            self.read(EVERYTHING);
            (heights, choice) = self.choose_so_far(wanted, tip)?;
        }
        Ok((heights, choice))
    }

    /// Whether neither their coinbases nor the headers below them will prove the blocks' heights. A coinbase does not
    /// vouch for the blocks below it, since one that builds on an early block is cheap to mine.
    pub(super) fn is_in_doubt(&self, heights: Heights, choice: &Choice) -> bool {
        let height = heights.last();
        !self.rules.demands_height(heights.first())
            && choice.hash_at(height).is_some_and(|hash| !self.tree.is_anchored(BlockId { height, hash }))
    }

    fn choose_so_far(&mut self, wanted: Wanted, tip: Option<BlockHash>) -> Result<(Heights, Choice), SalvageError> {
        let (heights, tip) = match wanted {
            Wanted::Heights(heights) => (heights, tip),
            Wanted::Hash(hash) => (Heights::single(self.find(hash)?.height), tip.or(Some(hash))),
        };
        let choice = match tip {
            Some(tip) => self.below(tip, heights)?,
            None => self.by_work(heights)?,
        };
        Ok((heights, choice))
    }

    /// Looks for a block in the files of headers and where packs say that they end, and only then in every pack.
    fn find(&mut self, hash: BlockHash) -> Result<BlockId, SalvageError> {
        self.read_header_files(EVERYTHING);
        let claims = self.remains.claims();
        let ending_there = (0..claims.len()).filter(|&index| claims[index].extent.last_hash == hash);
        let mut found = self.tree.find(hash);
        for index in ending_there.chain(0..claims.len()) {
            if found.is_some() {
                break;
            }
            self.read_claim(index);
            found = claims[index]
                .extent
                .heights
                .iter()
                .map(|height| BlockId { height, hash })
                .find(|it| self.tree.contains(*it));
        }
        self.settle()?;
        self.tree.find(hash).ok_or(SalvageError::UnknownBlock(hash))
    }

    /// The blocks at `heights` that lead to `tip`.
    fn below(&mut self, tip: BlockHash, heights: Heights) -> Result<Choice, SalvageError> {
        self.read((heights.first(), heights.last()));
        let tip = if let Some(tip) = self.tree.find(tip) { tip } else { self.find(tip)? };
        if tip.height < heights.last() {
            return Err(SalvageError::TipTooLow(tip.height));
        }
        self.read((heights.first(), tip.height));
        self.settle()?;
        let tip = self.tree.find(tip.hash).ok_or(SalvageError::UnknownBlock(tip.hash))?;
        match self.tree.descent(tip).take_while(|block| block.height >= heights.last()).last() {
            Some(lowest) if lowest.height == heights.last() => Ok(self.tree.below(tip, heights)),
            Some(lowest) => Err(SalvageError::TipUnlinked(lowest.height)),
            None => Err(SalvageError::TipTooLow(tip.height)),
        }
    }

    /// The blocks at `heights` on the branch with the most work. It looks further up while a rival goes on.
    fn by_work(&mut self, heights: Heights) -> Result<Choice, SalvageError> {
        // With the block before them, so that a branch which does not build on it shows as a rival.
        let first = heights.first().previous().unwrap_or_default();
        let range = Heights::new(first, heights.last()).expect("it only begins lower");
        let mut beyond: u32 = 1;
        loop {
            let top = Height(heights.last().0.saturating_add(beyond));
            self.read((first, top));
            self.settle()?;
            let choice = self.tree.by_work(range);
            let may_go_on = choice.rivals.iter().chain(choice.tie.iter().flatten()).any(|rival| rival.height >= top);
            if !may_go_on || beyond == u32::MAX {
                return choice.tie.map_or(Ok(choice), |[one, other]| Err(SalvageError::Tie(one, other)));
            }
            beyond = beyond.saturating_mul(2);
        }
    }

    /// Removes the headers that cannot be where they are said to be. Telling that may take all below them.
    fn settle(&mut self) -> Result<(), SalvageError> {
        let misplaced = self.tree.misplaced().iter().map(|[_, higher]| higher.height).max();
        if let Some(top) = self.tree.top().filter(|_| !self.foreign.is_empty()).or(misplaced) {
            self.read((Height(0), top));
        }
        self.tree.cut_wrong_difficulty(self.rules);
        self.tree.cut_foreign(&self.foreign);
        self.tree.cut_misplaced()
    }

    /// Reads whatever touches these heights. Packs are decoded only where no file has their headers.
    fn read(&mut self, window: (Height, Height)) {
        self.read_header_files(window);
        let claims = self.remains.claims();
        (0..claims.len())
            .filter(|&index| touches(claims[index].extent.heights, window))
            .for_each(|it| self.read_claim(it));
    }

    fn read_header_files(&mut self, window: (Height, Height)) {
        for (index, file) in self.remains.header_files().iter().enumerate() {
            if touches(file.heights, window)
                && !self.whole.contains(&(file.heights, file.last_hash))
                && self.files_read.insert(index)
            {
                self.read_header_file(file);
            }
        }
    }

    fn read_header_file(&mut self, file: &HeaderFile) {
        let headers: Vec<_> = file.heights.iter().zip(file.read().unwrap_or_default()).collect();
        if spans(&headers, file.heights, file.last_hash) {
            self.add(&headers, file.heights, file.last_hash);
        }
    }

    fn read_claim(&mut self, index: usize) {
        let claim = &self.remains.claims()[index];
        let Extent { heights, last_hash, .. } = claim.extent;
        if self.whole.contains(&(heights, last_hash)) || !self.claims_read.insert(index) {
            return;
        }
        let Some(mut decoder) = self.remains.open(claim) else { return };
        let mut headers = Vec::new();
        for height in heights.iter() {
            let Some(block) = decoder.record(height) else { continue };
            // Another chain's first blocks are kept, so that what builds on them can be told from ours.
            let header = self.rules.checked(height, &block).or(block.first_chunk().filter(|it| self.is_foreign(it)));
            headers.extend(header.map(|header| (height, *header)));
            (self.on_progress)();
        }
        self.add(&headers, heights, last_hash);
    }

    fn is_foreign(&self, header: &Header) -> bool {
        self.foreign.contains(&link(header).parent)
    }

    fn add(&mut self, headers: &[(Height, Header)], heights: Heights, last_hash: BlockHash) {
        let mut admitted = 0;
        for (height, header) in headers {
            if self.rules.admits(*height, header) || self.is_foreign(header) {
                self.tree.insert(*height, header);
                admitted += 1;
            }
        }
        // A file of junk must not keep the packs with that extent from being read.
        if admitted == headers.len() && spans(headers, heights, last_hash) {
            self.whole.insert((heights, last_hash));
        }
    }
}

fn touches(heights: Heights, (first, last): (Height, Height)) -> bool {
    heights.first() <= last && first <= heights.last()
}

fn spans(headers: &[(Height, Header)], heights: Heights, last_hash: BlockHash) -> bool {
    let mut links = headers.iter().rev().map(|(_, header)| link(header));
    headers.len() as u64 == heights.count()
        && links.try_fold(last_hash, |hash, link| (link.hash == hash).then_some(link.parent)).is_some()
}
