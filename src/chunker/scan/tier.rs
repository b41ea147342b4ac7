//! Which instructions the searches may use. Only detection makes the proofs that vector code asks
//! for.

/// A level of tuning that this processor supports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tier(Level);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    Plain,
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Tier {
    /// One byte at a time: the reference for the others.
    pub const PLAIN: Self = Self(Level::Plain);

    /// From the plainest to the fastest.
    pub fn available() -> impl Iterator<Item = Self> {
        [Level::Plain, Level::Portable]
            .into_iter()
            .chain(vector_levels())
            .map(Self)
    }

    /// As [`Self::available`], and says which the test must leave out.
    #[cfg(test)]
    pub fn to_test() -> impl Iterator<Item = Self> {
        // Every processor has the two tiers without vectors.
        let lacking = &["AVX2", "AVX-512 with VBMI, IFMA, GFNI and VPCLMULQDQ"]
            [Self::available().count() - 2..];
        if !lacking.is_empty() {
            crate::skip::skip(&lacking.join(", and "), crate::skip::Remedy::OtherProcessor);
        }
        Self::available()
    }

    pub fn best() -> Self {
        Self::available().last().unwrap_or(Self::PLAIN)
    }
}

#[cfg(not(target_arch = "x86_64"))]
fn vector_levels() -> [Level; 0] {
    []
}

#[cfg(target_arch = "x86_64")]
fn vector_levels() -> impl Iterator<Item = Level> {
    use std::arch::is_x86_feature_detected as has;
    let avx2 = has!("avx2");
    let avx512 = avx2
        && has!("avx512f")
        && has!("avx512bw")
        && has!("avx512vbmi")
        && has!("avx512ifma")
        && has!("gfni")
        && has!("vpclmulqdq");
    avx2.then_some(Level::Avx2)
        .into_iter()
        .chain(avx512.then_some(Level::Avx512))
}

/// Proof of AVX2.
#[cfg(target_arch = "x86_64")]
#[derive(Clone, Copy)]
pub(super) struct Avx2(());

/// Proof of AVX-512 F, BW, VBMI and IFMA, and of GFNI and VPCLMULQDQ.
#[cfg(target_arch = "x86_64")]
#[derive(Clone, Copy)]
pub(super) struct Avx512(());

#[cfg(target_arch = "x86_64")]
impl Tier {
    pub(super) fn avx2(self) -> Option<Avx2> {
        (self.0 >= Level::Avx2).then_some(Avx2(()))
    }

    pub(super) fn avx512(self) -> Option<Avx512> {
        (self.0 >= Level::Avx512).then_some(Avx512(()))
    }
}
