//! `getblockstats`, worked out from a block and the outputs that it spends.

use tfr::Height;

use super::coins::{CoinChange, Spender};
use super::dialect::Dialect;
use crate::block::Output;
use crate::json::Object;

const FIRST_SUBSIDY: i64 = 50 * 100_000_000;
const OP_RETURN: u8 = 0x6a;
const MAX_SCRIPT_LEN: usize = 10_000;
/// Mainnet's blocks whose coinbase repeats an earlier one, and so adds no coin (BIP 30).
const REPEATED_COINBASES: [Height; 2] = [Height(91_842), Height(91_880)];
const PERCENTILES: [i64; 5] = [10, 25, 50, 75, 90];

/// What the statistics need beside the block.
pub(super) struct Context {
    hash: String,
    height: Height,
    time: u32,
    median_time: u32,
    dialect: Dialect,
}

impl Context {
    pub(super) fn new(header: &Object, dialect: Dialect) -> Option<Self> {
        let (hash, height) = (header.parse("hash")?, header.parse("height")?);
        Some(Self { hash, height, time: header.parse("time")?, median_time: header.parse("mediantime")?, dialect })
    }

    fn subsidy(&self) -> i64 {
        FIRST_SUBSIDY.checked_shr(self.height.0 / self.dialect.network.halving_interval).unwrap_or(0)
    }

    /// Whether `output` of the block's transaction number `index` enters the set of coins.
    fn is_coin(&self, index: usize, output: Output) -> bool {
        let is_repeat = index == 0 && self.dialect.network.name == "main" && REPEATED_COINBASES.contains(&self.height);
        let is_spendable = output.script.first() != Some(&OP_RETURN) && output.script.len() <= MAX_SCRIPT_LEN;
        self.height > Height(0) && !is_repeat && is_spendable
    }
}

/// The figures of a transaction other than the coinbase.
struct Payment {
    size: i64,
    weight: i64,
    paid: i64,
    fee: i64,
    has_witness: bool,
}

/// In satoshis per virtual byte.
fn fee_rate(fee: i64, weight: i64) -> i64 {
    fee.saturating_mul(4).checked_div(weight).unwrap_or(0)
}

/// One figure of every payment, in order of size. Each summary of an empty series is 0.
struct Series(Vec<i64>);

impl Series {
    fn of<'a>(payments: impl IntoIterator<Item = &'a Payment>, figure: fn(&Payment) -> i64) -> Self {
        let mut figures: Vec<i64> = payments.into_iter().map(figure).collect();
        figures.sort_unstable();
        Self(figures)
    }

    fn min(&self) -> i64 {
        self.0.first().copied().unwrap_or(0)
    }

    fn max(&self) -> i64 {
        self.0.last().copied().unwrap_or(0)
    }

    fn total(&self) -> i64 {
        self.0.iter().fold(0, |sum, figure| sum.saturating_add(*figure))
    }

    fn mean(&self) -> i64 {
        self.total().checked_div(self.0.len() as i64).unwrap_or(0)
    }

    fn median(&self) -> i64 {
        let len = self.0.len();
        if len == 0 { 0 } else { self.0[(len - 1) / 2].midpoint(self.0[len / 2]) }
    }
}

/// The fee rates at which the cheapest transactions reach each percentile of the block's weight.
fn rate_percentiles(payments: &[Payment], total_weight: i64) -> [i64; 5] {
    let mut by_rate: Vec<_> = payments.iter().map(|p| (fee_rate(p.fee, p.weight), p.weight)).collect();
    by_rate.sort_unstable();
    PERCENTILES.map(|percent| {
        let mut weight_so_far = 0;
        let reaching = by_rate.iter().find(|(_, weight)| {
            weight_so_far += weight;
            100 * weight_so_far >= percent * total_weight
        });
        reaching.map_or(0, |(rate, _)| *rate)
    })
}

/// Every statistic, in Core's order.
pub(super) fn of_block(txs: &[Spender], context: &Context) -> Object {
    let payment = |(tx, spent): &Spender| {
        let (size, weight, paid) = (tx.raw.len() as i64, tx.weight() as i64, tx.outputs().satoshis());
        Some(Payment {
            size,
            weight,
            paid,
            fee: (*spent)?.satoshis().saturating_sub(paid),
            has_witness: tx.has_witness(),
        })
    };
    let payments: Vec<Payment> = txs.iter().filter_map(payment).collect();
    let segwit = || payments.iter().filter(|payment| payment.has_witness);
    let (fees, sizes) = (Series::of(&payments, |p| p.fee), Series::of(&payments, |p| p.size));
    let rates = Series::of(&payments, |p| fee_rate(p.fee, p.weight));
    let weight = Series::of(&payments, |p| p.weight).total();
    let nominal = CoinChange::of(txs, |_, _| true);
    let actual = CoinChange::of(txs, |index, output| context.is_coin(index, output));
    let size_of = |change: &CoinChange| change.bytes + change.coins * context.dialect.coin_overhead;
    Object::default()
        .with("avgfee", fees.mean())
        .with("avgfeerate", fee_rate(fees.total(), weight))
        .with("avgtxsize", sizes.mean())
        .with("blockhash", &context.hash)
        .with("feerate_percentiles", rate_percentiles(&payments, weight))
        .with("height", context.height)
        .with("ins", txs.iter().skip(1).map(|(tx, _)| tx.inputs().count()).sum::<usize>())
        .with("maxfee", fees.max())
        .with("maxfeerate", rates.max())
        .with("maxtxsize", sizes.max())
        .with("medianfee", fees.median())
        .with("mediantime", context.median_time)
        .with("mediantxsize", sizes.median())
        .with("minfee", fees.min())
        .with("minfeerate", rates.min())
        .with("mintxsize", sizes.min())
        .with("outs", txs.iter().map(|(tx, _)| tx.outputs().iter().count()).sum::<usize>())
        .with("subsidy", context.subsidy())
        .with("swtotal_size", Series::of(segwit(), |p| p.size).total())
        .with("swtotal_weight", Series::of(segwit(), |p| p.weight).total())
        .with("swtxs", segwit().count())
        .with("time", context.time)
        .with("total_out", Series::of(&payments, |p| p.paid).total())
        .with("total_size", sizes.total())
        .with("total_weight", weight)
        .with("totalfee", fees.total())
        .with("txs", txs.len())
        .with("utxo_increase", nominal.coins)
        .with("utxo_size_inc", size_of(&nominal))
        .with("utxo_increase_actual", actual.coins)
        .with("utxo_size_inc_actual", size_of(&actual))
}
