//! Works out how to make some fragments from others, and does it.

use super::Code;
use crate::kernel::{Kernel, Matrix};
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
        // Fewer than k Reed-Solomon fragments say nothing of another. Readers ask this after every reply.
        if code.local().is_none() && !missing.is_empty() && available.len() < code.data_fragments().into() {
            return None;
        }
        let sources_of = |sums: &[Sum]| {
            let used = available.indices().filter(|&source| sums.iter().any(|sum| sum[source] != 0));
            wanted.intersection(available).union(FragmentSet::of(used))
        };
        let mut sums = if missing.is_empty() { Vec::new() } else { solve(code, wanted, available)? };
        let local = |(fragment, sum): (FragmentNo, &Sum)| local_sum(code, fragment, available).unwrap_or(sum.clone());
        let local: Vec<Sum> = missing.iter().zip(&sums).map(local).collect();
        if sources_of(&local).len() <= sources_of(&sums).len() {
            sums = local;
        }
        let sources = sources_of(&sums);
        let rows: Vec<_> = sums.iter().map(|sum| sources.indices().map(|source| sum[source]).collect()).collect();
        Some(Self { wanted, sources, matrix: Matrix::new(&rows) })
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
        let mut outputs: Vec<_> = self.wanted.iter().map(|_| vec![0; len]).collect();
        self.apply_into(Kernel::fastest(), inputs, &mut outputs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
        outputs
    }

    /// Like [`apply`](Self::apply), into the caller's buffers.
    ///
    /// # Panics
    /// Unless there is one input for each source and one output for each wanted fragment, all equally long.
    pub fn apply_into(&self, kernel: Kernel, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert!(inputs.len() == self.sources.len() && outputs.len() == self.wanted.len());
        let mut computed = Vec::with_capacity(outputs.len());
        for (fragment, output) in self.wanted.iter().zip(outputs) {
            if self.sources.contains(fragment) {
                output.copy_from_slice(inputs[self.sources.intersection(FragmentSet::below(fragment.0)).len()]);
            } else {
                computed.push(&mut **output);
            }
        }
        self.matrix.multiply_on(kernel, inputs, &mut computed);
    }
}

/// `fragment` as the XOR of its siblings, if the code has such and they are all available.
fn local_sum(code: &Code, fragment: FragmentNo, available: FragmentSet) -> Option<Sum> {
    let siblings = code.local()?.siblings(fragment);
    let factors = (0..code.fragments()).map(|other| siblings.contains(FragmentNo(other)).into());
    siblings.is_subset(available).then(|| factors.collect())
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

    fn solved(&self) -> FragmentSet {
        FragmentSet::of(self.0.iter().map(|(solved, _)| *solved))
    }

    fn add(&mut self, solved: usize, mut equation: Sum) {
        let scale = field::inverse(equation[solved]);
        equation.iter_mut().for_each(|factor| *factor = field::multiply(*factor, scale));
        self.0.push((solved, equation));
    }
}

/// Writes each wanted fragment that is missing as a sum of available ones.
pub(super) fn solve(code: &Code, wanted: FragmentSet, available: FragmentSet) -> Option<Vec<Sum>> {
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
        if replaceable.is_empty() && unknown.is_subset(equations.solved()) {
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
