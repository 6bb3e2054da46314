//! A script's `asm`.

use std::sync::LazyLock;

use bitcoin::opcodes::all::OP_RETURN;
use bitcoin::script::{Instruction, read_scriptint_non_minimal};
use bitcoin::{Opcode, Script};

use super::text::Text;

/// A longer one can never run.
const MAX_SCRIPT_LEN: usize = 10_000;
/// Without its hash type.
const MAX_SIGNATURE_LEN: usize = 72;

/// The library's names, but where Core has others.
static NAMES: LazyLock<[String; 256]> = LazyLock::new(|| {
    std::array::from_fn(|code| match code {
        0x4f | 0x51..=0x60 => (code as i32 - 0x50).to_string(),
        0xb1 => "OP_CHECKLOCKTIMEVERIFY".to_owned(),
        0xb2 => "OP_CHECKSEQUENCEVERIFY".to_owned(),
        0xbb..=0xfe => "OP_UNKNOWN".to_owned(),
        _ => Opcode::from(code as u8).to_string(),
    })
});

pub(super) fn of_output(out: &mut Text, script: &[u8]) {
    write(out, script, false);
}

/// What looks like a signature has its hash type spelled out, unless the script cannot run.
pub(super) fn of_input(out: &mut Text, script: &[u8]) {
    write(out, script, script.first() != Some(&OP_RETURN.to_u8()) && script.len() <= MAX_SCRIPT_LEN);
}

fn write(out: &mut Text, script: &[u8], with_signatures: bool) {
    for (number, instruction) in Script::from_bytes(script).instructions().enumerate() {
        if number > 0 {
            out.push(" ");
        }
        match instruction {
            Ok(Instruction::Op(opcode)) => _ = out.push(&NAMES[usize::from(opcode.to_u8())]),
            Ok(Instruction::PushBytes(data)) => write_data(out, data.as_bytes(), with_signatures),
            Err(_) => {
                out.push("[error]");
                return;
            }
        }
    }
}

fn write_data(out: &mut Text, data: &[u8], with_signatures: bool) {
    if let Ok(number) = read_scriptint_non_minimal(data) {
        out.show(number);
    } else if with_signatures && let Some((signature, hash_type)) = as_signature(data) {
        out.hex(signature).push(hash_type);
    } else {
        out.hex(data);
    }
}

/// By the form alone (BIP 66). The library's parser also looks at the numbers.
fn as_signature(data: &[u8]) -> Option<(&[u8], &'static str)> {
    let (hash_type, signature) = data.split_last()?;
    let name = match hash_type {
        0x01 => "[ALL]",
        0x02 => "[NONE]",
        0x03 => "[SINGLE]",
        0x81 => "[ALL|ANYONECANPAY]",
        0x82 => "[NONE|ANYONECANPAY]",
        0x83 => "[SINGLE|ANYONECANPAY]",
        _ => return None,
    };
    let [0x30, len, integers @ ..] = signature else { return None };
    let is_whole = usize::from(*len) == integers.len() && after_integer(after_integer(integers)?)?.is_empty();
    (is_whole && signature.len() <= MAX_SIGNATURE_LEN).then_some((signature, name))
}

/// What follows a DER integer that is neither negative nor padded.
fn after_integer(bytes: &[u8]) -> Option<&[u8]> {
    let [0x02, len, rest @ ..] = bytes else { return None };
    match rest.split_at_checked(usize::from(*len))? {
        ([] | [0x80..=0xff, ..] | [0, 0..0x80, ..], _) => None,
        (_, after) => Some(after),
    }
}
