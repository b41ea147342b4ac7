//! The bounds on chains of deltas.
//!
//! A delta says how much may lie behind each of its bases, and only such copies of them count. So
//! whichever copies are chosen, a chain has no cycle and stays within the limits.

use super::features::Features;
use super::wire::Fields;
use crate::error::Result;

/// The most bases that one delta has.
pub(crate) const MAX_BASES: usize = 4;
/// The highest of a delta's levels.
pub(crate) const TOP_LEVEL: u8 = 2;
/// Added to the level of a delta with corrections.
const CORRECTED: u8 = 64;

/// How much may lie behind a copy of a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Chain {
    /// How many deltas are applied in a row, its own included.
    pub depth: u8,
    /// How many other chunks are read for it. One that is reached in two ways counts twice.
    pub behind: u8,
}

impl Chain {
    /// That of a whole copy.
    pub const NONE: Self = Self {
        depth: 0,
        behind: 0,
    };
    /// The most that a delta may have.
    pub const LONGEST: Self = Self {
        depth: 16,
        behind: 128,
    };
    /// That of a recipe, which is thus never a base or a part. As a limit, it lets every copy pass.
    pub const UNBOUNDED: Self = Self {
        depth: u8::MAX,
        behind: u8::MAX,
    };

    pub fn is_within(self, limit: Self) -> bool {
        self.depth <= limit.depth && self.behind <= limit.behind
    }
}

/// Where a delta stands in its chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub depth: u8,
    /// For each base, how many chunks may lie behind it.
    pub behind_bases: [u8; MAX_BASES],
    /// For writers: a delta of a higher level stands for more versions.
    pub level: u8,
    /// For statistics: the item says so too, but is not read for those.
    pub has_corrections: bool,
    /// For writers: these let a file without a known previous version find its newest one.
    pub features: Option<Features>,
}

impl Link {
    /// That of a delta against whole chunks, which is all that a repository without chains has.
    pub const PLAIN: Self = Self {
        depth: 1,
        behind_bases: [0; MAX_BASES],
        level: 0,
        has_corrections: false,
        features: None,
    };

    /// The link of a delta whose bases have these chains.
    pub fn above(bases: impl IntoIterator<Item = Chain>) -> Self {
        let mut link = Self::PLAIN;
        for (behind, base) in link.behind_bases.iter_mut().zip(bases) {
            *behind = base.behind;
            link.depth = link.depth.max(base.depth.saturating_add(1));
        }
        link
    }

    /// The chain of a delta with this many bases.
    pub fn chain(&self, bases: usize) -> Chain {
        let add = |sum: u8, behind: &u8| sum.saturating_add(*behind).saturating_add(1);
        Chain {
            depth: self.depth,
            behind: self.behind_bases[..bases].iter().fold(0, add),
        }
    }

    /// Which copies of the base with this number count.
    pub fn limit_of(&self, base: usize) -> Chain {
        Chain {
            depth: self.depth - 1,
            behind: self.behind_bases[base],
        }
    }

    pub(super) fn encode(&self, bases: usize, record: &mut Vec<u8>) {
        let corrected = if self.has_corrections { CORRECTED } else { 0 };
        record.extend([self.depth, self.level | corrected]);
        record.extend(&self.behind_bases[..bases]);
    }

    pub(super) fn decode(bases: usize, fields: &mut Fields) -> Result<Self> {
        let [depth, level] = fields.array()?;
        let mut link = Self {
            depth,
            level: level & !CORRECTED,
            has_corrections: level & CORRECTED != 0,
            ..Self::PLAIN
        };
        link.behind_bases[..bases].copy_from_slice(fields.take(bases)?);
        let is_bounded = depth > 0 && link.chain(bases).is_within(Chain::LONGEST);
        fields.require(is_bounded && link.level <= TOP_LEVEL)?;
        Ok(link)
    }
}
