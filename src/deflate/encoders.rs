//! The settings that well-known encoders use at each of their levels.

use super::settings::{Hash, Settings, Strategy};
use super::token::{LONGEST_MATCH, WINDOW};

/// zlib keeps a little of its window free for the text ahead.
const ZLIB_REACH: usize = WINDOW - 263;
/// Beyond this, zlib and Go take literals for cheaper than a match of the shortest length.
const SHORT_REACH: usize = 4096;
const PIGZ_PIECE: u64 = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Encoder {
    pub settings: Settings,
    /// After how much text it starts afresh, if it does and that matters.
    pub piece: Option<u64>,
}

/// The default of gzip and zlib, which made most streams.
pub(super) const USUAL: Encoder = zlib(6);

/// These are tried first, and of two that fit equally well the first wins.
pub(super) const COMMON: &[Encoder] = &[USUAL, zlib(9), zlib(1), zlib_ng(6), go(6)];

#[rustfmt::skip]
pub(super) const RARE: &[Encoder] = &[
    zlib(2), zlib(3), zlib(4), zlib(5), zlib(7), zlib(8),
    pigz(1), pigz(2), pigz(3),
    wide_zlib(6), wide_zlib(9),
    go(9), go(2), go(3), go(4), go(5), go(7), go(8),
    zlib_ng(9), zlib_ng(1), zlib_ng(2), zlib_ng(3), zlib_ng(4), zlib_ng(5), zlib_ng(7), zlib_ng(8),
];

/// gzip, Info-ZIP and Java search the same way.
const fn zlib(level: usize) -> Encoder {
    let (strategy, good, long, nice, chain) = match level {
        1 => (Strategy::Greedy, 4, 5, 8, 4),
        2 => (Strategy::Greedy, 4, 6, 16, 8),
        3 => (Strategy::Greedy, 4, 7, 32, 32),
        4 => (Strategy::Lazy, 4, 4, 16, 16),
        5 => (Strategy::Lazy, 8, 16, 32, 32),
        6 => (Strategy::Lazy, 8, 16, 128, 128),
        7 => (Strategy::Lazy, 8, 32, 128, 256),
        8 => (Strategy::Lazy, 32, 128, 258, 1024),
        _ => (Strategy::Lazy, 32, 258, 258, 4096),
    };
    let settings = Settings {
        hash: Hash::Zlib,
        strategy,
        reach: ZLIB_REACH,
        short_reach: if level > 3 { SHORT_REACH } else { WINDOW },
        chain,
        nice,
        good,
        long,
    };
    Encoder {
        settings,
        piece: None,
    }
}

const fn pigz(level: usize) -> Encoder {
    Encoder {
        piece: Some(PIGZ_PIECE),
        ..zlib(level)
    }
}

const fn wide_zlib(level: usize) -> Encoder {
    let mut encoder = zlib(level);
    encoder.settings.hash = Hash::WideZlib;
    encoder
}

/// Its levels 2 to 4 have ways that a recipe cannot follow, and these are only the closest to them.
const fn zlib_ng(level: usize) -> Encoder {
    let mut encoder = zlib(level);
    let settings = &mut encoder.settings;
    settings.hash = if level == 9 { Hash::Zlib } else { Hash::ZlibNg };
    settings.short_reach = WINDOW;
    (
        settings.strategy,
        settings.long,
        settings.nice,
        settings.chain,
    ) = match level {
        1 => (Strategy::Greedy, 0, 258, 1),
        2 => (Strategy::Greedy, 5, 8, 4),
        3 => (Strategy::Lazy, 0, 16, 6),
        4 => (Strategy::Lazy, 0, 32, 24),
        5 | 6 => (Strategy::Backward, 0, settings.nice, settings.chain),
        _ => return encoder,
    };
    encoder
}

/// Go's `compress/flate`, from level 2.
const fn go(level: usize) -> Encoder {
    let mut encoder = zlib(level);
    encoder.settings.hash = Hash::Go;
    encoder.settings.reach = WINDOW;
    encoder.settings.short_reach = SHORT_REACH;
    encoder.settings.good = LONGEST_MATCH;
    encoder
}
