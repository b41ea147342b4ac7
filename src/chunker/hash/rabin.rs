//! The Rabin fingerprint: the window's remainder on division by a polynomial over GF(2).

use std::array;

use super::rolling::Rolling;

pub(in crate::chunker) struct Rabin {
    window: usize,
    /// Brings down the eight bits that the next byte pushes past the degree.
    top_shift: u32,
    /// Clears those bits and adds their remainder.
    reduce: [u64; 256],
    /// The remainder of a byte that has just left the window.
    leave: [u64; 256],
    division: Division,
}

/// The division of `t⁵¹²` by the polynomial, which lets vector code hash windows of 64 bytes.
pub(in crate::chunker) struct Division {
    /// Lowest limb first.
    pub quotient: [u64; 8],
    /// Bit matrices that take a byte to each of the low two bytes of its product with the
    /// remainder.
    pub times_remainder: [u64; 2],
    /// The same for its product with the polynomial.
    pub times_polynomial: [u64; 2],
}

impl Division {
    fn new(polynomial: u64) -> Self {
        let (mut quotient, mut remainder) = ([0; 8], 1);
        for bit in (0..512).rev() {
            let fits = remainder >> (polynomial.ilog2() - 1);
            quotient[bit / 64] |= fits << (bit % 64);
            remainder = (remainder << 1) ^ (fits * polynomial);
        }
        // Each byte of a matrix, from the top down, selects the input bits that add up to one
        // output bit.
        let matrices = |factor: u64| {
            let row = |output: usize| {
                (0..8).fold(0, |row, input| {
                    row | (factor << input >> output & 1) << input
                }) as u8
            };
            array::from_fn(|byte| u64::from_be_bytes(array::from_fn(|bit| row(8 * byte + bit))))
        };
        Self {
            quotient,
            times_remainder: matrices(remainder),
            times_polynomial: matrices(polynomial),
        }
    }
}

impl Rabin {
    /// The polynomial's degree is 8 to 53.
    pub fn new(polynomial: u64, window: usize) -> Self {
        let degree = polynomial.ilog2();
        let remainder = |number: u64| {
            (0..8).rev().fold(number, |rest, bit| {
                rest ^ ((rest >> (degree + bit) & 1) * (polynomial << bit))
            })
        };
        let reduce: [u64; 256] =
            array::from_fn(|top| (top as u64) << degree ^ remainder((top as u64) << degree));
        let shift_byte = |hash: u64| hash << 8 ^ reduce[(hash >> (degree - 8)) as usize];
        let lowest = (0..window).fold(1, |hash, _| shift_byte(hash));
        let leave = array::from_fn(|byte| {
            remainder((0..8).fold(0, |product, bit| {
                product ^ ((byte as u64 >> bit & 1) * (lowest << bit))
            }))
        });
        Self {
            window,
            top_shift: degree - 8,
            reduce,
            leave,
            division: Division::new(polynomial),
        }
    }

    #[inline]
    pub fn division(&self) -> &Division {
        &self.division
    }
}

impl Rolling for Rabin {
    type State = u64;

    fn window(&self) -> usize {
        self.window
    }

    fn start(&self) -> u64 {
        0
    }

    #[inline(always)]
    fn roll(&self, state: u64, old: u8, new: u8) -> u64 {
        let top = (state >> self.top_shift) as u8;
        (state << 8 | u64::from(new)) ^ self.leave[usize::from(old)] ^ self.reduce[usize::from(top)]
    }

    #[inline(always)]
    fn value(&self, state: u64) -> u64 {
        state
    }
}
