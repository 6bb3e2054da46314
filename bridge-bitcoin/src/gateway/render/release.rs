//! Whether the node writes transactions as [`Native`] does: it must name a release that we know, and pass a trial.

use std::time::{Duration, Instant};

use bitcoin::consensus::serialize;
use bitcoin::secp256k1::constants::{GENERATOR_X, GENERATOR_Y};
use bitcoin::{Amount, OutPoint, Transaction, TxIn, TxOut, Witness, absolute, transaction};
use overlay::Chain as _;
use tokio::sync::Mutex;

use super::by_node;
use super::native::Native;
use crate::Node;
use crate::block::Tx;
use crate::gateway::history::Miss;
use crate::json;
use crate::node::software::Software;
use crate::wire::Cursor;

/// Each series of Core, and its last release whose source we have read. They all write transactions alike.
const KNOWN_SERIES: [(u32, u32); 3] = [(29, 4), (30, 3), (31, 1)];
/// Another build may take the node's place under the same name.
const RETRY_AFTER: Duration = Duration::from_secs(600);

struct Verdict {
    on: Software,
    when: Instant,
    native: Option<Native>,
}

#[derive(Default)]
pub(super) struct Recognizer(Mutex<Option<Verdict>>);

impl Recognizer {
    /// The node is asked for its name each time, so an upgrade counts at once.
    pub(super) async fn native_for(&self, node: &Node) -> Result<Option<Native>, Miss> {
        let Some(software) = Software::of(node).await?.filter(is_known) else { return Ok(None) };
        let mut last = self.0.lock().await;
        if let Some(verdict) = last.as_ref().filter(|it| it.on == software && it.when.elapsed() < RETRY_AFTER) {
            return Ok(verdict.native);
        }
        let mut native = Native::of_chain(&node.info().await?.chain);
        if let Some(candidate) = native
            && !agrees(node, candidate).await?
        {
            let name = &software.subversion;
            tracing::info!("the node decodes scripts unlike the release {name}, so verbose replies go through it");
            native = None;
        }
        *last = Some(Verdict { on: software, when: Instant::now(), native });
        Ok(native)
    }
}

/// A development build has 99 for its minor number, and Knots adds its name to Core's.
pub(super) fn is_known(software: &Software) -> bool {
    let (major, minor, patch) = (software.version / 10_000, software.version / 100 % 100, software.version % 100);
    let after_name = software.subversion.strip_prefix(&format!("/Satoshi:{major}.{minor}.0"));
    // What `uacomment` adds has no slash.
    let is_comment = |text: &str| text.starts_with('(') && text.ends_with(')') && !text.contains('/');
    let is_core = after_name.and_then(|it| it.strip_suffix('/')).is_some_and(|it| it.is_empty() || is_comment(it));
    is_core && patch == 0 && KNOWN_SERIES.iter().any(|&(series, last)| major == series && minor <= last)
}

/// A patched build may keep its release's name, and yet have new names for opcodes or new members.
async fn agrees(node: &Node, native: Native) -> Result<bool, Miss> {
    let bytes = trial();
    let tx = Tx::read(&mut Cursor(&bytes))?;
    let theirs = by_node::transactions(node, &[(&tx, None)], None).await?;
    Ok(native.transaction((&tx, None), None) == theirs.first().map(|object| json::text(object).into_bytes()))
}

/// A transaction with every opcode, and every kind of output that we describe.
pub(super) fn trial() -> Vec<u8> {
    let (x, y, hash) = (&GENERATOR_X[..], &GENERATOR_Y[..], &GENERATOR_X[..20]);
    let scripts = [
        [&[65, 4], x, y, &[0xac]].concat(),
        [&[0x51, 33, 2], x, &[0x51, 0xae]].concat(),
        [&[0x76, 0xa9, 20], hash, &[0x88, 0xac]].concat(),
        [&[0xa9, 20], hash, &[0x87]].concat(),
        [&[0, 20], hash].concat(),
        [&[0, 32], x].concat(),
        [&[0x51, 32], x].concat(),
        vec![0x51, 2, 0x4e, 0x73],
        [&[0x6a, 2, 1, 0x81, 32], x].concat(),
        (0x4f..=0xff).chain([0, 1]).collect(),
    ];
    let signature = [9, 0x30, 6, 2, 1, 1, 2, 1, 1, 0x81];
    let input = TxIn {
        previous_output: OutPoint { vout: 1, ..OutPoint::null() },
        script_sig: signature.to_vec().into(),
        witness: Witness::from_slice(&[hash]),
        ..TxIn::default()
    };
    let output = scripts.map(|script| TxOut { value: Amount::ONE_SAT, script_pubkey: script.into() }).into();
    let (version, lock_time) = (transaction::Version(-1), absolute::LockTime::ZERO);
    serialize(&Transaction { version, lock_time, input: vec![input], output })
}
