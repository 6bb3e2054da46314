//! A descriptor's checksum (BIP 380). It is a code of bech32's family, so that library does the arithmetic.

use bitcoin::bech32::primitives::checksum::{Engine, PackedFe32 as _};
use bitcoin::bech32::{Checksum, Fe32};

const ALPHABET: &[u8; 95] =
    b"0123456789()[],'/*abcdefgh@:$%{}IJKLMNOPQRSTUVWXYZ&+-.;<=>?!^_|~ijklmnopqrstuvwxyzABCDEFGH`#\"\\ ";

/// Where each character is in the alphabet.
const PLACES: [u8; 256] = {
    let (mut places, mut place) = ([0; 256], 0);
    while place < ALPHABET.len() {
        places[ALPHABET[place] as usize] = place as u8;
        place += 1;
    }
    places
};

enum Code {}

impl Checksum for Code {
    type MidstateRepr = u64;
    const CODE_LENGTH: usize = 32_767;
    const CHECKSUM_LENGTH: usize = 8;
    const GENERATOR_SH: [u64; 5] = [0xf5_dee5_1989, 0xa9_fdca_3312, 0x1b_ab10_e32d, 0x37_06b1_677a, 0x64_4d62_6ffd];
    const TARGET_RESIDUE: u64 = 1;
}

fn symbol(value: u8) -> Fe32 {
    Fe32::try_from(value % 32).expect("it is below 32")
}

pub(super) fn of(descriptor: &[u8]) -> [u8; Code::CHECKSUM_LENGTH] {
    let mut engine = Engine::<Code>::new();
    for three in descriptor.chunks(3) {
        let mut rows = 0;
        for &character in three {
            let place = PLACES[usize::from(character)];
            engine.input_fe(symbol(place));
            rows = 3 * rows + place / 32;
        }
        engine.input_fe(symbol(rows));
    }
    engine.input_target_residue();
    std::array::from_fn(|at| symbol(engine.residue().unpack(Code::CHECKSUM_LENGTH - 1 - at)).to_char() as u8)
}
