//! Kernels for x86-64. Each `unsafe` block only passes on the promise that [`Vector`] asks of its caller.

use std::arch::x86_64::*;

use super::vector::{self, NIBBLE_PRODUCTS, Vector};
use super::{Job, Kernel};
use crate::field;

/// Those that this CPU can run, fastest first.
pub(super) fn kernels() -> impl Iterator<Item = Kernel> {
    // Naming the features once, for both the test and the code, keeps the two from drifting apart.
    macro_rules! kernel {
        ($name:literal, $vector:ty, $($feature:tt),+) => {{
            $(#[target_feature(enable = $feature)])+
            unsafe fn run(job: Job<'_, '_>) {
                unsafe { vector::run::<$vector>(job) }
            }
            ($(is_x86_feature_detected!($feature))&&+).then_some(Kernel { name: $name, shortest: <$vector>::BYTES, run })
        }};
    }
    let kernels = [
        kernel!("GFNI/AVX-512", Gfni512, "gfni", "avx512f", "avx512bw"),
        kernel!("GFNI/AVX2", Gfni256, "gfni", "avx2"),
        kernel!("AVX2", Avx2, "avx2"),
        kernel!("SSSE3", Ssse3, "ssse3"),
    ];
    kernels.into_iter().flatten()
}

/// GFNI's own multiplication uses another polynomial. But multiplying by a constant is linear over bits, so its affine
/// instruction serves: byte 7 - i of a factor's matrix selects the input bits that sum to output bit i.
static BIT_MATRICES: [i64; 256] = {
    let mut matrices = [0; 256];
    let mut index = 0;
    while index < 256 * 64 {
        let (factor, output_bit, input_bit) = (index / 64, index / 8 % 8, index % 8);
        let selected = field::multiply(factor as u8, 1 << input_bit) >> output_bit & 1;
        matrices[factor] |= (selected as i64) << ((7 - output_bit) * 8 + input_bit);
        index += 1;
    }
    matrices
};

macro_rules! vector {
    ($name:ident($register:ty), sums: $sums:literal, |$sum:ident, $factor:ident, $bytes:ident| $add_product:block) => {
        #[derive(Clone, Copy)]
        struct $name($register);

        impl Vector for $name {
            const BYTES: usize = size_of::<$register>();
            const SUMS: usize = $sums;
            const XORS_THREE: bool = Self::BYTES == 64;

            #[inline(always)]
            unsafe fn zero() -> Self {
                Self(unsafe { std::mem::zeroed() })
            }

            #[inline(always)]
            unsafe fn load(from: *const u8) -> Self {
                Self(unsafe { from.cast::<$register>().read_unaligned() })
            }

            #[inline(always)]
            unsafe fn store(self, to: *mut u8) {
                unsafe { to.cast::<$register>().write_unaligned(self.0) }
            }

            #[inline(always)]
            unsafe fn prefetch(line: *const u8) {
                unsafe { _mm_prefetch::<_MM_HINT_T0>(line.cast()) }
            }

            #[inline(always)]
            unsafe fn add_product(self, factor: u8, bytes: Self) -> Self {
                let ($sum, $factor, $bytes) = (self.0, usize::from(factor), bytes.0);
                Self(unsafe { $add_product })
            }
        }
    };
}

vector!(Gfni512(__m512i), sums: 20, |sum, factor, bytes| {
    _mm512_xor_si512(sum, _mm512_gf2p8affine_epi64_epi8::<0>(bytes, _mm512_set1_epi64(BIT_MATRICES[factor])))
});

vector!(Gfni256(__m256i), sums: 12, |sum, factor, bytes| {
    _mm256_xor_si256(sum, _mm256_gf2p8affine_epi64_epi8::<0>(bytes, _mm256_set1_epi64x(BIT_MATRICES[factor])))
});

vector!(Avx2(__m256i), sums: 10, |sum, factor, bytes| {
    let [low, high] = &NIBBLE_PRODUCTS[factor];
    let low = _mm256_broadcastsi128_si256(Ssse3::load(low.as_ptr()).0);
    let high = _mm256_broadcastsi128_si256(Ssse3::load(high.as_ptr()).0);
    let nibble = _mm256_set1_epi8(0x0f);
    let low = _mm256_shuffle_epi8(low, _mm256_and_si256(bytes, nibble));
    let high = _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64::<4>(bytes), nibble));
    _mm256_xor_si256(sum, _mm256_xor_si256(low, high))
});

vector!(Ssse3(__m128i), sums: 8, |sum, factor, bytes| {
    let [low, high] = &NIBBLE_PRODUCTS[factor];
    let nibble = _mm_set1_epi8(0x0f);
    let low = _mm_shuffle_epi8(Self::load(low.as_ptr()).0, _mm_and_si128(bytes, nibble));
    let high = _mm_shuffle_epi8(Self::load(high.as_ptr()).0, _mm_and_si128(_mm_srli_epi64::<4>(bytes), nibble));
    _mm_xor_si128(sum, _mm_xor_si128(low, high))
});
