//! The kernel for 64-bit ARM. Each `unsafe` block only passes on the promise that [`Vector`] asks of its caller.

use std::arch::aarch64::*;

use super::vector::{self, NIBBLE_PRODUCTS, Vector};
use super::{Job, Kernel};

/// Those that this CPU can run.
pub(super) fn kernels() -> impl Iterator<Item = Kernel> {
    #[target_feature(enable = "neon")]
    unsafe fn run(job: Job<'_, '_>) {
        unsafe { vector::run::<Neon>(job) }
    }
    std::arch::is_aarch64_feature_detected!("neon")
        .then_some(Kernel { name: "NEON", shortest: Neon::BYTES, run })
        .into_iter()
}

#[derive(Clone, Copy)]
struct Neon(uint8x16_t);

impl Vector for Neon {
    const BYTES: usize = 16;
    const SUMS: usize = 16;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(unsafe { vdupq_n_u8(0) })
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(unsafe { vld1q_u8(from) })
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        unsafe { vst1q_u8(to, self.0) }
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: u8, bytes: Self) -> Self {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
        unsafe {
            let low = vqtbl1q_u8(vld1q_u8(low.as_ptr()), vandq_u8(bytes.0, vdupq_n_u8(0x0f)));
            let high = vqtbl1q_u8(vld1q_u8(high.as_ptr()), vshrq_n_u8::<4>(bytes.0));
            Self(veorq_u8(self.0, veorq_u8(low, high)))
        }
    }
}
