//! Works out how to make some fragments from others, and does it.

use super::Code;
use crate::kernel::Matrix;
use crate::{FragmentNo, FragmentSet, field};

/// How to make some fragments from others. It holds for every row of every segment under its code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recipe {
    wanted: FragmentSet,
    sources: FragmentSet,
    /// One row for each wanted fragment that is not itself a source.
    matrix: Matrix,
}

impl Recipe {
    pub(super) fn find(code: &Code, wanted: FragmentSet, available: FragmentSet) -> Option<Self> {
        if !wanted.is_subset(code.all()) {
            return None;
        }
        let available = available.intersection(code.all());
        let missing = wanted.difference(available);
        let sums = if missing.is_empty() { Vec::new() } else { solve(code, wanted, available)? };
        let used = FragmentSet::of(available.indices().filter(|&source| sums.iter().any(|sum| sum[source] != 0)));
        let sources = wanted.intersection(available).union(used);
        let rows = sums.iter().map(|sum| sources.indices().map(|source| sum[source]).collect()).collect();
        Some(Self { wanted, sources, matrix: Matrix::new(rows) })
    }

    /// The fragments to read.
    pub fn sources(&self) -> FragmentSet {
        self.sources
    }

    /// Makes the wanted fragments, lowest first, from the same rows of each source, lowest first.
    ///
    /// # Panics
    /// Unless there is one input for each source, and all are equally long.
    pub fn apply(&self, inputs: &[&[u8]]) -> Vec<Vec<u8>> {
        let len = inputs.first().map_or(0, |input| input.len());
        assert!(inputs.len() == self.sources.len() && inputs.iter().all(|input| input.len() == len));
        let mut outputs = Vec::with_capacity(self.wanted.len());
        for fragment in self.wanted.iter() {
            let source =
                self.sources.contains(fragment).then(|| self.sources.intersection(FragmentSet::below(fragment.0)));
            outputs.push(source.map_or_else(|| vec![0; len], |before| inputs[before.len()].to_vec()));
        }
        let computed = self.wanted.iter().zip(&mut outputs).filter(|(fragment, _)| !self.sources.contains(*fragment));
        let mut computed: Vec<&mut [u8]> = computed.map(|(_, output)| output.as_mut_slice()).collect();
        self.matrix.multiply(inputs, &mut computed);
        outputs
    }
}

/// Factors on all of a code's fragments.
type Sum = Vec<u8>;

/// Sums that are zero in every row, each solved for a fragment that we will not read.
#[derive(Default)]
struct Equations(Vec<(usize, Sum)>);

impl Equations {
    /// Rewrites `sum` without the fragments solved for. Its value stays the same.
    fn substitute(&self, sum: &mut Sum) {
        for (solved, equation) in &self.0 {
            let factor = sum[*solved];
            field::add_multiple(sum, factor, equation);
        }
    }

    fn add(&mut self, solved: usize, mut equation: Sum) {
        let scale = field::inverse(equation[solved]);
        equation.iter_mut().for_each(|factor| *factor = field::multiply(*factor, scale));
        self.0.push((solved, equation));
    }
}

/// Writes each wanted fragment that is missing as a sum of available ones.
fn solve(code: &Code, wanted: FragmentSet, available: FragmentSet) -> Option<Vec<Sum>> {
    let parity_rows = code.parity_rows();
    let in_terms_of_data = |fragment: FragmentNo| {
        let mut sum = vec![0; usize::from(code.fragments())];
        match fragment.0.checked_sub(code.data_fragments()).map(|parity| &parity_rows[usize::from(parity)]) {
            Some(row) => sum[..row.len()].copy_from_slice(row),
            None => sum[usize::from(fragment.0)] = 1,
        }
        sum
    };
    let first_in = |set: FragmentSet, sum: &Sum| set.indices().find(|&fragment| sum[fragment] != 0);

    let unknown = code.data().difference(available);
    let parity = available.difference(code.data());
    let mut equations = Equations::default();
    for fragment in parity.intersection(wanted).iter().chain(parity.difference(wanted).iter()) {
        // Wanted parity is read anyway, so it may as well stand in for data that nobody asked for.
        let replaceable = if wanted.contains(fragment) { code.data().difference(wanted) } else { FragmentSet::new() };
        if replaceable.is_empty()
            && equations.0.iter().filter(|(solved, _)| unknown.contains(FragmentNo(*solved as u16))).count()
                == unknown.len()
        {
            break;
        }
        let mut equation = in_terms_of_data(fragment);
        equation[usize::from(fragment.0)] = 1;
        equations.substitute(&mut equation);
        if let Some(solved) = first_in(unknown, &equation).or_else(|| first_in(replaceable, &equation)) {
            equations.add(solved, equation);
        }
    }
    let express = |fragment| {
        let mut sum = in_terms_of_data(fragment);
        equations.substitute(&mut sum);
        first_in(unknown, &sum).is_none().then_some(sum)
    };
    wanted.difference(available).iter().map(express).collect()
}
