//! Arithmetic in GF(2^8), modulo x^8 + x^4 + x^3 + x^2 + 1. Addition is XOR.

/// Powers of 2, twice over, so that a sum of two logarithms needs no reduction.
const POWERS: [u8; 510] = {
    let mut powers = [1; 510];
    let mut exponent = 1;
    while exponent < powers.len() {
        let previous: u8 = powers[exponent - 1];
        powers[exponent] = (previous << 1) ^ if previous & 0x80 == 0 { 0 } else { 0x1d };
        exponent += 1;
    }
    powers
};

const LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < 255 {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

/// `PRODUCTS[a][b]` is a times b.
pub(crate) static PRODUCTS: [[u8; 256]; 256] = {
    let mut products = [[0; 256]; 256];
    let mut index = 0;
    while index < 256 * 256 {
        products[index / 256][index % 256] = multiply((index / 256) as u8, index as u8);
        index += 1;
    }
    products
};

pub(crate) const fn multiply(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 { 0 } else { POWERS[LOGARITHMS[a as usize] as usize + LOGARITHMS[b as usize] as usize] }
}

/// `a` must not be zero.
pub(crate) fn inverse(a: u8) -> u8 {
    POWERS[255 - usize::from(LOGARITHMS[usize::from(a)])]
}

/// Adds `factor` times `source` to `target`.
pub(crate) fn add_multiple(target: &mut [u8], factor: u8, source: &[u8]) {
    let pairs = target.iter_mut().zip(source);
    match factor {
        0 => {}
        1 => pairs.for_each(|(sum, byte)| *sum ^= byte),
        _ => {
            let products = &PRODUCTS[usize::from(factor)];
            pairs.for_each(|(sum, &byte)| *sum ^= products[usize::from(byte)]);
        }
    }
}
