//! What tells one encoder's match finder from another's. A recipe begins with this.

use super::token::{LONGEST_MATCH, WINDOW};
use crate::error::Result;
use crate::format::wire::{Fields, Put};

const LONGEST_CHAIN: usize = 4096;

/// Which places in the text count as alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hash {
    /// Three bytes in 15 bits: gzip, and zlib by default.
    Zlib = 0,
    /// Three bytes in 16 bits: zlib at its highest memory level.
    WideZlib = 1,
    /// Four bytes in 16 bits.
    ZlibNg = 2,
    /// Four bytes in 17 bits.
    Go = 3,
}

impl Hash {
    /// How many bytes it covers, which is also the shortest match that is looked for.
    #[inline]
    pub fn width(self) -> usize {
        match self {
            Self::Zlib | Self::WideZlib => 3,
            Self::ZlibNg | Self::Go => 4,
        }
    }
}

/// What becomes of a match once it is found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Strategy {
    /// It is taken. The inside of a long one is never matched later.
    Greedy = 0,
    /// It gives way to a longer one that starts a byte later.
    Lazy = 1,
    /// It gives way to the next one, if that can be extended back over it.
    Backward = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Settings {
    pub hash: Hash,
    pub strategy: Strategy,
    /// The greatest distance of a match.
    pub reach: usize,
    /// The greatest distance of a match of the shortest length.
    pub short_reach: usize,
    /// How many candidates a search looks at.
    pub chain: usize,
    /// A match of this length ends a search.
    pub nice: usize,
    /// To beat a match of this length, a search looks at only a quarter of the candidates.
    pub good: usize,
    /// From this length on a match is long: `Greedy` leaves out its inside, and `Lazy` takes it.
    pub long: usize,
}

impl Settings {
    pub fn write(&self, body: &mut Vec<u8>) {
        body.extend([self.hash as u8, self.strategy as u8]);
        let numbers = [
            self.reach,
            self.short_reach,
            self.chain,
            self.nice,
            self.good,
            self.long,
        ];
        for number in numbers {
            body.put_number(number as u64);
        }
    }

    pub fn read(body: &mut Fields) -> Result<Self> {
        const HASHES: [Hash; 4] = [Hash::Zlib, Hash::WideZlib, Hash::ZlibNg, Hash::Go];
        const STRATEGIES: [Strategy; 3] = [Strategy::Greedy, Strategy::Lazy, Strategy::Backward];
        Ok(Self {
            hash: HASHES[body.at_most(HASHES.len() - 1)?],
            strategy: STRATEGIES[body.at_most(STRATEGIES.len() - 1)?],
            reach: body.at_most(WINDOW)?,
            short_reach: body.at_most(WINDOW)?,
            chain: body.at_most(LONGEST_CHAIN)?,
            nice: body.at_most(LONGEST_MATCH)?,
            good: body.at_most(LONGEST_MATCH)?,
            long: body.at_most(LONGEST_MATCH + 1)?,
        })
    }
}
