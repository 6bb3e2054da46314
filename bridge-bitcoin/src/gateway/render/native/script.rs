//! An output's `scriptPubKey`: its type, its address, and the descriptor that Core infers without a wallet.

use std::ops::Range;

use bitcoin::script::Instruction;
use bitcoin::{Address, Network, Script, XOnlyPublicKey};

use super::text::Text;
use super::{asm, checksum};

const OP_1: u8 = 0x51;
const OP_16: u8 = 0x60;
const OP_RETURN: u8 = 0x6a;
const OP_CHECKSIG: u8 = 0xac;
const OP_CHECKMULTISIG: u8 = 0xae;

/// What a script's descriptor is made of.
enum Form<'a> {
    Address,
    /// It has an address too.
    TaprootKey(&'a [u8]),
    Key(&'a [u8]),
    Multisig {
        needed: u8,
        keys: Vec<&'a [u8]>,
    },
    Raw,
}

pub(super) fn describe(out: &mut Text, script: &[u8], network: Network) -> Option<()> {
    let (kind, form) = classify(script)?;
    let address = match form {
        Form::Address | Form::TaprootKey(_) => Some(Address::from_script(Script::from_bytes(script), network).ok()?),
        _ => None,
    };
    asm::of_output(out.push(r#"{"asm":""#), script);
    let written_address = write_descriptor(out.push(r#"","desc":""#), script, &form, address.as_ref());
    out.push(r#"","hex":""#).hex(script);
    if let Some(address) = address {
        out.push(r#"","address":""#);
        // Encoding an address is most of the work for an output.
        match written_address {
            Some(written) => out.repeat(written),
            None => out.show(address),
        };
    }
    out.push(r#"","type":""#).push(kind).push(r#""}"#);
    Some(())
}

/// Gives the place of the address, if the descriptor has it.
fn write_descriptor(out: &mut Text, script: &[u8], form: &Form, address: Option<&Address>) -> Option<Range<usize>> {
    let (start, mut written_address) = (out.len(), None);
    match (form, address) {
        (Form::TaprootKey(key), _) => _ = out.push("rawtr(").hex(key),
        (Form::Key(key), _) => _ = out.push("pk(").hex(key),
        (Form::Multisig { needed, keys }, _) => {
            out.push("multi(").show(needed);
            keys.iter().for_each(|key| _ = out.push(",").hex(key));
        }
        (_, Some(address)) => written_address = Some(out.push("addr(").len()..out.show(address).len()),
        (_, None) => _ = out.push("raw(").hex(script),
    }
    let checksum = checksum::of(out.push(")").since(start));
    out.push("#").push(checksum);
    written_address
}

/// Core's name for the script's type, and its form. A script may fit several patterns, so their order counts.
fn classify(bytes: &[u8]) -> Option<(&'static str, Form<'_>)> {
    let script = Script::from_bytes(bytes);
    Some(match bytes {
        _ if script.is_p2sh() => ("scripthash", Form::Address),
        _ if script.is_p2pkh() => ("pubkeyhash", Form::Address),
        [version @ (0 | OP_1..=OP_16), len @ 2..=40, program @ ..] if program.len() == usize::from(*len) => {
            classify_witness_program(*version, program)?
        }
        [OP_RETURN, data @ ..] if Script::from_bytes(data).is_push_only() => ("nulldata", Form::Raw),
        [len, key @ .., OP_CHECKSIG] if key.len() == usize::from(*len) && is_key(key) => {
            ("pubkey", if is_hybrid(key) { Form::Raw } else { Form::Key(key) })
        }
        // It may be a multisig of more keys than an opcode can count.
        [.., 1, 17..=20, OP_CHECKMULTISIG] => return None,
        _ => as_multisig(bytes).map_or(("nonstandard", Form::Raw), |form| ("multisig", form)),
    })
}

fn classify_witness_program(version: u8, program: &[u8]) -> Option<(&'static str, Form<'_>)> {
    Some(match (version, program.len()) {
        (0, 20) => ("witness_v0_keyhash", Form::Address),
        (0, 32) => ("witness_v0_scripthash", Form::Address),
        (0, _) => ("nonstandard", Form::Raw),
        (OP_1, 32) => {
            let is_on_curve = XOnlyPublicKey::from_slice(program).is_ok();
            ("witness_v1_taproot", if is_on_curve { Form::TaprootKey(program) } else { Form::Address })
        }
        (OP_1, _) if program == [0x4e, 0x73] => ("anchor", Form::Address),
        // New types of output come from these, as anchors did.
        _ => return None,
    })
}

fn as_multisig(script: &[u8]) -> Option<Form<'_>> {
    let [needed @ OP_1..=OP_16, pushes @ .., count @ OP_1..=OP_16, OP_CHECKMULTISIG] = script else { return None };
    let [needed, count] = [needed, count].map(|opcode| opcode - OP_1 + 1);
    let mut keys = Vec::new();
    for instruction in Script::from_bytes(pushes).instructions() {
        let Ok(Instruction::PushBytes(data)) = instruction else { return None };
        keys.push(Some(data.as_bytes()).filter(|data| is_key(data))?);
    }
    if keys.len() != usize::from(count) || needed > count {
        return None;
    }
    Some(if keys.iter().any(|key| is_hybrid(key)) { Form::Raw } else { Form::Multisig { needed, keys } })
}

/// By its first byte and its length. It need not be on the curve.
fn is_key(data: &[u8]) -> bool {
    matches!((data.first(), data.len()), (Some(2 | 3), 33) | (Some(4 | 6 | 7), 65))
}

/// No descriptor may have such a key.
fn is_hybrid(key: &[u8]) -> bool {
    matches!(key, [6 | 7, ..])
}
