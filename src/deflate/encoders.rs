//! The settings that well-known encoders use at each of their levels.

use super::settings::{Hash, Settings, Strategy};
use super::token::{LONGEST_MATCH, WINDOW};

/// zlib keeps a little of its window free for the text ahead.
const ZLIB_REACH: usize = WINDOW - 263;
/// Beyond this, zlib and Go take literals for cheaper than a match of the shortest length.
const SHORT_REACH: usize = 4096;

/// The default of gzip and zlib, which made most streams.
pub(super) const USUAL: Settings = zlib(6);

/// What is tried on a stream. Of two that fit equally well the first wins, so the common ones lead.
pub(super) const KNOWN: &[Settings] = &[
    USUAL,
    zlib(9),
    zlib(1),
    zlib_ng(6),
    go(6),
    zlib(5),
    zlib(4),
    zlib(7),
    zlib(8),
    zlib(2),
    zlib(3),
    wide_zlib(6),
    wide_zlib(9),
    go(9),
    go(5),
    zlib_ng(1),
    zlib_ng(5),
    zlib_ng(7),
    zlib_ng(8),
    zlib_ng(9),
];

const fn zlib(level: usize) -> Settings {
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
    Settings {
        hash: Hash::Zlib,
        strategy,
        reach: ZLIB_REACH,
        short_reach: match strategy {
            Strategy::Lazy => SHORT_REACH,
            _ => WINDOW,
        },
        chain,
        nice,
        good,
        long,
    }
}

const fn wide_zlib(level: usize) -> Settings {
    Settings {
        hash: Hash::WideZlib,
        ..zlib(level)
    }
}

const fn zlib_ng(level: usize) -> Settings {
    let mut settings = Settings {
        hash: Hash::ZlibNg,
        short_reach: WINDOW,
        ..zlib(level)
    };
    match level {
        1 => {
            settings.chain = 1;
            settings.long = 0;
        }
        5 | 6 => settings.strategy = Strategy::Backward,
        9 => settings.hash = Hash::Zlib,
        _ => {}
    }
    settings
}

/// Go's `compress/flate`, from level 4.
const fn go(level: usize) -> Settings {
    Settings {
        hash: Hash::Go,
        reach: WINDOW,
        good: LONGEST_MATCH,
        ..zlib(level)
    }
}
