//! Multiplies a matrix by long columns of bytes: the inner loop of encoding and decoding.
//!
//! All `unsafe` in this crate is under this module. It rests on two facts, both established here: a [`Kernel`] is
//! only ever made for instructions that this CPU has, and every input and output has the same length.
#![allow(unsafe_code)]

#[cfg(target_arch = "aarch64")]
mod arm;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::fmt;
use std::sync::LazyLock;

use crate::field;

/// One way to run the inner loop. All give the same bytes.
#[derive(Clone, Copy)]
pub struct Kernel {
    name: &'static str,
    /// The shortest columns that `run` takes.
    shortest: usize,
    /// Needs the CPU's support, a job that [`Matrix::multiply_on`] has checked, and columns of `shortest` or more.
    run: unsafe fn(Job<'_, '_>),
}

const PORTABLE: Kernel = Kernel { name: "portable", shortest: 0, run: portable };

impl Kernel {
    /// The kernels that this CPU can run, fastest first. The last is the portable one.
    pub fn available() -> &'static [Self] {
        static AVAILABLE: LazyLock<Vec<Kernel>> = LazyLock::new(|| {
            let mut kernels = vec![PORTABLE];
            #[cfg(target_arch = "x86_64")]
            kernels.splice(..0, x86::kernels());
            #[cfg(target_arch = "aarch64")]
            kernels.splice(..0, arm::kernels());
            kernels
        });
        &AVAILABLE
    }

    /// The one that coding uses.
    pub fn fastest() -> Self {
        Self::available()[0]
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name)
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name)
    }
}

/// Each output is a combination of the inputs, with one row's factors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Matrix {
    rows: usize,
    /// Column by column, the order in which kernels need them.
    factors: Vec<u8>,
}

/// A multiplication in which every input and output is `len` long, and there is a factor for each pair of them.
struct Job<'a, 'b> {
    factors: &'a [u8],
    inputs: &'a [&'a [u8]],
    outputs: &'a mut [&'b mut [u8]],
    len: usize,
}

impl Matrix {
    /// The rows must be equally long.
    pub(crate) fn new(rows: &[Vec<u8>]) -> Self {
        let columns = rows.first().map_or(0, Vec::len);
        let factors = (0..columns).flat_map(|column| rows.iter().map(move |row| row[column])).collect();
        Self { rows: rows.len(), factors }
    }

    /// Overwrites `outputs`. Panics unless they and `inputs` fit the matrix and are equally long.
    pub(crate) fn multiply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.multiply_on(Kernel::fastest(), inputs, outputs);
    }

    pub(crate) fn multiply_on(&self, kernel: Kernel, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert!(outputs.len() == self.rows && inputs.len() * self.rows == self.factors.len());
        let Some(len) = outputs.first().map(|output| output.len()) else { return };
        assert!(inputs.iter().all(|input| input.len() == len) && outputs.iter().all(|output| output.len() == len));
        let run = if len < kernel.shortest { PORTABLE.run } else { kernel.run };
        // SAFETY: kernels come only from `available`, which asks the CPU, and the lengths were just checked.
        unsafe { run(Job { factors: &self.factors, inputs, outputs, len }) }
    }
}

fn portable(job: Job<'_, '_>) {
    let rows = job.outputs.len();
    for (row, output) in job.outputs.iter_mut().enumerate() {
        output[..job.len].fill(0);
        for (factors, input) in job.factors.chunks(rows).zip(job.inputs) {
            field::add_multiple(output, factors[row], input);
        }
    }
}
