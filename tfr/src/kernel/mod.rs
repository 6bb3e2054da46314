//! Multiplies a matrix by long columns of bytes: the inner loop of encoding and decoding.

use crate::field;

/// Each output is a combination of the inputs, with one row's factors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Matrix {
    rows: Vec<Vec<u8>>,
}

impl Matrix {
    pub(crate) fn new(rows: Vec<Vec<u8>>) -> Self {
        Self { rows }
    }

    pub(crate) fn multiply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        for (row, output) in self.rows.iter().zip(outputs) {
            output.fill(0);
            for (&factor, input) in row.iter().zip(inputs) {
                field::add_multiple(output, factor, input);
            }
        }
    }
}
