//! The search for the first window whose hash matches, from a plain loop to vector code.
//!
//! Every search takes `data` that starts with the first window, and returns where the matching one
//! ends.
//!
//! It may use `hash`, `sizing` and `tables`.

mod lanes;
mod lowest;
mod plain;
#[cfg(test)]
mod tests;
mod tier;
#[cfg(target_arch = "x86_64")]
mod x86;

use self::plain::plain;
use super::hash::{
    Buzhash, Gear, H3, MovingSum, Pattern, Rabin, RabinKarp, Rolling, Rrs, ShortGear,
};
pub(super) use lowest::Score;
pub(crate) use tier::Tier;

/// A hash with its fastest searches. Each must agree with [`plain()`].
pub(super) trait Scan: Rolling {
    fn tuned(&self, data: &[u8], pattern: Pattern, _: Tier) -> Option<usize> {
        lanes::find(self, data, pattern)
    }
}

pub(super) fn find<H: Scan>(hash: &H, data: &[u8], pattern: Pattern, tier: Tier) -> Option<usize> {
    if tier == Tier::PLAIN {
        plain(hash, data, pattern)
    } else {
        hash.tuned(data, pattern, tier)
    }
}

impl Score {
    /// Where the first of the lowest windows ends. `data` holds at least one.
    pub fn lowest(self, data: &[u8], tier: Tier) -> usize {
        #[cfg(target_arch = "x86_64")]
        if let Some(end) = x86::lowest::find(tier, self, data) {
            return end;
        }
        if tier == Tier::PLAIN {
            self.plain(data)
        } else {
            self.by_blocks(data)
        }
    }
}

impl Scan for Gear {
    fn tuned(&self, data: &[u8], pattern: Pattern, _tier: Tier) -> Option<usize> {
        #[cfg(target_arch = "x86_64")]
        if let Some(cpu) = _tier.avx512().filter(|_| x86::gear::suits(pattern)) {
            return x86::gear::find(cpu, self, data, pattern);
        }
        lanes::find_gear(self, data, pattern)
    }
}

impl Scan for Buzhash {
    fn tuned(&self, data: &[u8], pattern: Pattern, _tier: Tier) -> Option<usize> {
        #[cfg(target_arch = "x86_64")]
        if let Some(cpu) = _tier.avx512() {
            return x86::buzhash::find(cpu, self, data, pattern);
        }
        lanes::find(self, data, pattern)
    }
}

impl Scan for Rrs {
    fn tuned(&self, data: &[u8], pattern: Pattern, _tier: Tier) -> Option<usize> {
        #[cfg(target_arch = "x86_64")]
        if let Some(cpu) = _tier.avx2() {
            return x86::sums::find_rrs(cpu, _tier, self, data, pattern);
        }
        plain(self, data, pattern)
    }
}

impl Scan for MovingSum {
    fn tuned(&self, data: &[u8], pattern: Pattern, _tier: Tier) -> Option<usize> {
        #[cfg(target_arch = "x86_64")]
        if let Some(cpu) = _tier
            .avx2()
            .filter(|_| self.modulus.is_none() && pattern.mask <= 0xffff)
        {
            return x86::sums::find_sum(cpu, _tier, self, data, pattern);
        }
        plain(self, data, pattern)
    }
}

impl Scan for Rabin {
    fn tuned(&self, data: &[u8], pattern: Pattern, _tier: Tier) -> Option<usize> {
        #[cfg(target_arch = "x86_64")]
        if let Some(cpu) = _tier.avx512().filter(|_| x86::rabin::suits(self, pattern)) {
            return x86::rabin::find(cpu, self, data, pattern);
        }
        lanes::find(self, data, pattern)
    }
}

impl Scan for H3 {}
impl Scan for RabinKarp {}
impl Scan for ShortGear {}
