//! Rabin-Karp: the window as the digits of a number, modulo another.

use std::array;

use super::rolling::Rolling;

pub(in crate::chunker) struct RabinKarp {
    window: usize,
    base: u64,
    modulus: u128,
    start: u64,
    /// What to add when a byte leaves the window.
    leave: [u64; 256],
}

impl RabinKarp {
    /// The modulus is 2 to 2^64.
    pub fn new(base: u64, modulus: u128, init: u64, window: usize) -> Self {
        let (base, init) = (u128::from(base) % modulus, u128::from(init) % modulus);
        let power = (0..window).fold(1, |power, _| power * base % modulus);
        let init_drift = init * ((base + modulus - 1) % modulus) % modulus;
        let leave = array::from_fn(|old| {
            ((modulus - (old as u128 + init_drift) % modulus * power % modulus) % modulus) as u64
        });
        Self {
            window,
            base: base as u64,
            modulus,
            start: (init * power % modulus) as u64,
            leave,
        }
    }
}

impl Rolling for RabinKarp {
    type State = u64;

    fn window(&self) -> usize {
        self.window
    }

    fn start(&self) -> u64 {
        self.start
    }

    #[inline(always)]
    fn roll(&self, state: u64, old: u8, new: u8) -> u64 {
        let leave = self.leave[usize::from(old)];
        let largest = (self.modulus - 1) as u64;
        if largest & largest.wrapping_add(1) == 0 {
            state
                .wrapping_mul(self.base)
                .wrapping_add(leave.wrapping_add(new.into()))
                & largest
        } else {
            let sum =
                u128::from(state) * u128::from(self.base) + u128::from(leave) + u128::from(new);
            (sum % self.modulus) as u64
        }
    }

    #[inline(always)]
    fn value(&self, state: u64) -> u64 {
        state
    }
}
