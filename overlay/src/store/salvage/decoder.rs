//! One coding's records, decoded row by row from whichever slices are sound.

use tfr::{Code, FragmentNo, FragmentSet, Height, Manifest, Recipe, Record};

use super::fragments::Fragments;
use crate::ports::USUAL_RECORD_LEN;

/// It holds a row and a record at a time.
pub struct Decoder {
    manifest: Manifest,
    code: Code,
    fragments: Fragments,
    /// The last that was needed, and what it makes from what. Most rows need the same.
    recipe: Option<(FragmentSet, FragmentSet, Recipe)>,
}

impl Decoder {
    pub(super) fn new(manifest: Manifest, code: Code, fragments: Fragments) -> Self {
        Self { manifest, code, fragments, recipe: None }
    }

    /// How many distinct fragments there are copies of, sound or not, and how many a row needs.
    pub fn fragments(&self) -> (usize, usize) {
        (self.fragments.located().intersection(self.code.all()).len(), self.code.data_fragments().into())
    }

    /// The block at `height`, from slices that are proven against the manifest. `None` if too few of them are.
    pub fn record(&mut self, height: Height) -> Option<Vec<u8>> {
        let span = self.manifest.record_span(height)?;
        let (k, slice_size) = (u64::from(self.code.data_fragments()), u64::from(self.manifest.slice_size));
        let (mut next, end) = (span.start / slice_size, span.end.div_ceil(slice_size));
        let mut data = Vec::with_capacity(((end - next) * slice_size) as usize);
        while next < end {
            let row_end = end.min((next / k + 1) * k);
            let wanted = (next..row_end).map(|slice| FragmentNo((slice % k) as u16)).collect();
            let row = (next / k) as u32;
            let slices = self.slices(row, wanted);
            let slices = slices
                .or_else(|| self.fragments.search(&self.manifest, &self.code).then(|| self.slices(row, wanted))?);
            slices?.iter().for_each(|slice| data.extend_from_slice(slice));
            next = row_end;
        }
        let packed = &data[(span.start % slice_size) as usize..][..(span.end - span.start) as usize];
        Record::unpacked_len(packed, self.manifest.codec).ok().filter(|&len| len <= USUAL_RECORD_LEN)?;
        Record::unpack(packed, self.manifest.codec).ok()
    }

    /// These slices of a row, lowest first. It reads no more of the others than it needs.
    fn slices(&mut self, row: u32, wanted: FragmentSet) -> Option<Vec<Vec<u8>>> {
        let (mut sound, mut slices) = (FragmentSet::new(), vec![Vec::new(); self.code.fragments().into()]);
        let others = self.fragments.located().intersection(self.code.all()).difference(wanted);
        for no in wanted.iter().chain(others.iter()) {
            let Some(slice) = self.fragments.slice(&self.manifest, no, row) else { continue };
            sound.insert(no);
            slices[usize::from(no.0)] = slice;
            if wanted.is_subset(sound) {
                return Some(wanted.iter().map(|no| std::mem::take(&mut slices[usize::from(no.0)])).collect());
            }
            if !wanted.contains(no)
                && let Some(recipe) = self.recipe(wanted, sound)
            {
                let sources: Vec<_> = recipe.sources().iter().map(|no| &slices[usize::from(no.0)][..]).collect();
                return Some(recipe.apply(&sources));
            }
        }
        None
    }

    fn recipe(&mut self, wanted: FragmentSet, sound: FragmentSet) -> Option<&Recipe> {
        if self.recipe.as_ref().is_none_or(|(made, from, _)| (*made, *from) != (wanted, sound)) {
            self.recipe = Some((wanted, sound, self.code.recipe(wanted, sound)?));
        }
        self.recipe.as_ref().map(|(.., recipe)| recipe)
    }
}
