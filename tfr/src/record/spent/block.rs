//! The parts of a block that say something about the outputs which it spends.

use std::ops::{ControlFlow, Range};

use bitcoin_slices::{Visit as _, Visitor, bsl};

use crate::record::streams::part_of;

#[derive(Clone, Copy, Default)]
pub(super) struct Input<'a> {
    /// Which output of its transaction this spends.
    pub(super) index: u32,
    pub(super) script: &'a [u8],
    pub(super) witness_items: usize,
    pub(super) last_witness_item: &'a [u8],
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Output<'a> {
    pub(super) satoshis: u64,
    pub(super) script: &'a [u8],
}

#[derive(Default)]
pub(super) struct Block<'a> {
    raw: &'a [u8],
    inputs: Vec<Input<'a>>,
    pub(super) outputs: Vec<Output<'a>>,
    /// Which of the inputs, and of the outputs, each has.
    transactions: Vec<(Range<usize>, Range<usize>)>,
    /// The input whose witness is being parsed.
    witness_of: usize,
}

impl<'a> Block<'a> {
    /// `None` unless it has a transaction.
    pub(super) fn parse(raw: &'a [u8]) -> Option<Self> {
        let mut block = Self { raw, ..Self::default() };
        bsl::Block::visit(raw, &mut block).ok()?;
        (block.transactions() > 0).then_some(block)
    }

    pub(super) fn transactions(&self) -> usize {
        self.transactions.len()
    }

    pub(super) fn inputs_of(&self, transaction: usize) -> &[Input<'a>] {
        &self.inputs[self.transactions[transaction].0.clone()]
    }

    pub(super) fn outputs_of(&self, transaction: usize) -> &[Output<'a>] {
        &self.outputs[self.transactions[transaction].1.clone()]
    }

    /// `None` if that overflows.
    pub(super) fn paid_by(&self, transaction: usize) -> Option<u64> {
        self.outputs_of(transaction).iter().try_fold(0_u64, |sum, output| sum.checked_add(output.satoshis))
    }

    /// How many inputs, and how many outputs, the finished transactions have.
    fn ends(&self) -> (usize, usize) {
        self.transactions.last().map_or((0, 0), |(inputs, outputs)| (inputs.end, outputs.end))
    }
}

impl Visitor for Block<'_> {
    fn visit_tx_in(&mut self, _: usize, input: &bsl::TxIn) -> ControlFlow<()> {
        let (index, script) = (input.prevout().vout(), part_of(self.raw, input.script_sig()));
        self.inputs.push(Input { index, script, ..Input::default() });
        ControlFlow::Continue(())
    }

    fn visit_tx_out(&mut self, _: usize, output: &bsl::TxOut) -> ControlFlow<()> {
        self.outputs.push(Output { satoshis: output.value(), script: part_of(self.raw, output.script_pubkey()) });
        ControlFlow::Continue(())
    }

    fn visit_witness(&mut self, input: usize) -> ControlFlow<()> {
        self.witness_of = self.ends().0 + input;
        ControlFlow::Continue(())
    }

    fn visit_witness_element(&mut self, _: usize, item: &[u8]) {
        let input = &mut self.inputs[self.witness_of];
        (input.witness_items, input.last_witness_item) = (input.witness_items + 1, part_of(self.raw, item));
    }

    /// Comes after the transaction's parts.
    fn visit_transaction(&mut self, _: &bsl::Transaction) -> ControlFlow<()> {
        let (inputs, outputs) = self.ends();
        self.transactions.push((inputs..self.inputs.len(), outputs..self.outputs.len()));
        ControlFlow::Continue(())
    }
}
