//! The cut rules: which lengths are tested, and what is remembered between calls and between
//! chunks.
//!
//! Each rule has a file, and leaves the search to `scan`.
//!
//! It may use `hash`, `rule`, `scan` and `sizing`.

mod borg;
mod contract;
mod fastcdc;
mod mincdc;
mod rdc;
mod search;
mod splitter;
#[cfg(test)]
mod tests;

use self::contract::{Cut, longest};
use super::hash::{Buzhash, Gear, H3, MovingSum, Pattern, Rabin, RabinKarp, Rrs, ShortGear};
use super::rule::{Bounds, HashKind, Rule};
use super::scan::{Scan, Score, Tier};
use super::sizing::low_bits;
use splitter::{Memory, Splitter};

/// Finds the cuts of one stream after another.
pub(crate) struct Cutter(Box<dyn Cut>);

impl Cutter {
    pub(super) fn new(rule: Rule, tier: Tier) -> Self {
        Self(match rule {
            Rule::FastCdc(rule) => Box::new(fastcdc::FastCdcCut::new(rule, tier)),
            Rule::MinCdc { min, max, seed } => Box::new(mincdc::MinCdcCut {
                bounds: Bounds { min, max },
                score: Score::new(seed),
                tier,
            }),
            Rule::Bup { bits } => {
                let ones = Pattern {
                    mask: low_bits(bits),
                    value: low_bits(bits),
                };
                split(
                    Rrs::rollsum(64),
                    ones,
                    Bounds {
                        min: 1,
                        max: rule.max_size(),
                    },
                    tier,
                )
            }
            Rule::Borg(rule) => Box::new(borg::BorgCut::new(rule, tier)),
            Rule::Restic {
                polynomial,
                bounds,
                bits,
            } => split(
                Rabin::new(polynomial, 64),
                Pattern::zeros(low_bits(bits)),
                bounds,
                tier,
            ),
            Rule::Rdc { window, horizon } => Box::new(rdc::RdcCut::new(window, horizon)),
            Rule::Gear { mask, bounds } => {
                let memory = Memory::Stream { first_cut: 1 };
                Box::new(Splitter::new(
                    Gear::new(0, 64),
                    Pattern::zeros(mask),
                    bounds,
                    memory,
                    tier,
                ))
            }
            Rule::Rsyncable {
                window,
                modulus,
                bounds,
            } => {
                let (modulus, mask) = if modulus.is_power_of_two() {
                    (None, modulus - 1)
                } else {
                    (Some(modulus), u32::MAX)
                };
                let memory = Memory::Stream {
                    first_cut: window + 1,
                };
                Box::new(Splitter::new(
                    MovingSum { window, modulus },
                    Pattern::zeros(mask.into()),
                    bounds,
                    memory,
                    tier,
                ))
            }
            Rule::Hashsplit {
                hash,
                window,
                mask,
                value,
                bounds,
            } => hashsplit(hash, window, Pattern { mask, value }, bounds, tier),
            Rule::Fixed { size } => Box::new(Fixed(size)),
        })
    }

    /// Forgets the stream, to start another.
    pub(crate) fn reset(&mut self) {
        self.0.reset();
    }

    /// The length of the chunk that `data` starts with, or `None` if that takes more data. With
    /// `eof`, only empty data gives `None`; twice the chunker's `max_size` is always enough.
    ///
    /// After `None`, call again with the same bytes and more. After `Some(n)`, drop the first `n`
    /// of them.
    pub(crate) fn cut(&mut self, data: &[u8], eof: bool) -> Option<usize> {
        if data.is_empty() {
            None
        } else {
            self.0.cut(data, eof)
        }
    }
}

fn split(hash: impl Scan, pattern: Pattern, bounds: Bounds, tier: Tier) -> Box<dyn Cut> {
    Box::new(Splitter::new(hash, pattern, bounds, Memory::Chunk, tier))
}

fn hashsplit(
    hash: HashKind,
    window: usize,
    pattern: Pattern,
    bounds: Bounds,
    tier: Tier,
) -> Box<dyn Cut> {
    match hash {
        HashKind::Rrs1 => split(Rrs::rrs1(window), pattern, bounds, tier),
        HashKind::Rollsum => split(Rrs::rollsum(window), pattern, bounds, tier),
        HashKind::Buzhash { seed } => split(Buzhash::new(seed, window), pattern, bounds, tier),
        HashKind::Rabin { polynomial } => {
            split(Rabin::new(polynomial, window), pattern, bounds, tier)
        }
        HashKind::RabinKarp {
            base,
            modulus,
            init,
        } => split(
            RabinKarp::new(base, modulus, init, window),
            pattern,
            bounds,
            tier,
        ),
        HashKind::Gear if window >= 64 => split(Gear::new(0, 64), pattern, bounds, tier),
        HashKind::Gear => split(ShortGear::new(window), pattern, bounds, tier),
        HashKind::H3 => split(H3::new(window), pattern, bounds, tier),
        HashKind::Sum => split(
            MovingSum {
                window,
                modulus: None,
            },
            pattern,
            bounds,
            tier,
        ),
    }
}

struct Fixed(usize);

impl Cut for Fixed {
    fn reset(&mut self) {}

    fn cut(&mut self, data: &[u8], eof: bool) -> Option<usize> {
        longest(data, eof, self.0)
    }
}
