//! From the text of a spec to a checked [`Rule`]: names, defaults and limits.

use super::keys::{Keys, invalid, unknown};
use super::rule::{
    Borg, Bounds, DEFAULT_POLYNOMIAL, Edition, FastCdc, HashKind, LARGEST_STORED, Rule, Size,
};
use super::sizing;
use crate::error::Result;

const LONGEST_SPEC: usize = 1024;
/// A chunk is held in memory all at once, so even chunkers without a limit of their own get one.
const LARGEST_CHUNK: usize = 1 << 30;
const LARGEST_WINDOW: usize = 1 << 20;
const DEFAULT_MEAN: usize = 64 << 10;
/// Repetitive data makes MinCDC search up to `max` for each `min` bytes, so this bounds its
/// slowdown.
const MINCDC_SPREAD: usize = 16;

struct Syntax {
    names: &'static [&'static str],
    keys: &'static [&'static str],
    build: fn(&Keys) -> Result<Rule>,
}

const FASTCDC_KEYS: &[&str] = &["min", "avg", "max", "level", "seed"];
const HASHSPLIT_KEYS: &[&str] = &[
    "hash",
    "window",
    "mask",
    "value",
    "min",
    "max",
    "avg",
    "seed",
    "polynomial",
    "base",
    "modulus",
    "init",
];
const HASHES: &[&str] = &[
    "rrs1",
    "rollsum",
    "buzhash",
    "rabin",
    "rabinkarp",
    "gear",
    "h3",
    "sum",
];

const CHUNKERS: &[Syntax] = &[
    Syntax {
        names: &["fastcdc", "fastcdc-2020"],
        keys: FASTCDC_KEYS,
        build: |k| fastcdc(k, Edition::V2020),
    },
    Syntax {
        names: &["fastcdc-2016"],
        keys: FASTCDC_KEYS,
        build: |k| fastcdc(k, Edition::V2016),
    },
    Syntax {
        names: &["mincdc"],
        keys: &["min", "max", "seed", "avg"],
        build: mincdc,
    },
    Syntax {
        names: &["bup", "rrs1"],
        keys: &["bits", "avg"],
        build: bup,
    },
    Syntax {
        names: &["borg", "buzhash"],
        keys: &["seed", "min_exp", "max_exp", "mask_bits", "window", "avg"],
        build: borg,
    },
    Syntax {
        names: &["restic", "rabin"],
        keys: &["polynomial", "min", "max", "bits", "avg"],
        build: restic,
    },
    Syntax {
        names: &["rdc"],
        keys: &["window", "horizon", "avg"],
        build: rdc,
    },
    Syntax {
        names: &["gear"],
        keys: &["mask", "min", "max", "avg"],
        build: gear,
    },
    Syntax {
        names: &["rsyncable"],
        keys: &["window", "modulus", "min", "max", "avg"],
        build: rsyncable,
    },
    Syntax {
        names: &["hashsplit"],
        keys: HASHSPLIT_KEYS,
        build: hashsplit,
    },
    Syntax {
        names: &["fixed"],
        keys: &["size", "avg"],
        build: fixed,
    },
];

pub(super) fn rule(spec: &str) -> Result<Rule> {
    require(spec.len() <= LONGEST_SPEC, || {
        format!("a chunker spec has at most {LONGEST_SPEC} bytes")
    })?;
    let (name, pairs) = spec
        .split_once(':')
        .map_or((spec, None), |(name, pairs)| (name, Some(pairs)));
    let name = name.trim();
    let Some(syntax) = CHUNKERS.iter().find(|syntax| syntax.names.contains(&name)) else {
        let names: Vec<_> = CHUNKERS
            .iter()
            .flat_map(|syntax| syntax.names)
            .copied()
            .collect();
        let error = unknown("chunker", name, &names);
        let lacks_colon = name.contains(['=', ',']);
        return Err(if lacks_colon {
            error.with_hint("write NAME:key=value,key=value")
        } else {
            error
        });
    };
    Keys::parse(pairs, syntax.keys)
        .and_then(|keys| (syntax.build)(&keys))
        .map_err(|error| {
            let error = error.context(format_args!("chunker {name}"));
            match error.hint() {
                Some(_) => error,
                None => error.with_hint(format!("{name}:avg=SIZE picks the other keys for you")),
            }
        })
}

fn require(holds: bool, rule: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(invalid(rule())) }
}

fn in_order((low_key, low): (&str, usize), (high_key, high): (&str, usize)) -> Result<()> {
    require(low <= high, || {
        format!(
            "{low_key} ({}) must not exceed {high_key} ({})",
            Size(low),
            Size(high)
        )
    })
}

/// The mean size that `avg` asks for. It stands in for the keys in `picks`.
fn target(keys: &Keys, picks: &[&str]) -> Result<Option<usize>> {
    let target = keys.size("avg", 1..=LARGEST_CHUNK)?;
    match picks.iter().find(|key| keys.has(key)) {
        Some(key) if target.is_some() => Err(invalid(format!(
            "avg picks {key}, so give only one of them"
        ))),
        _ => Ok(target),
    }
}

fn bounds(keys: &Keys, default: Bounds) -> Result<Bounds> {
    let min = keys.size("min", 1..=LARGEST_CHUNK)?.unwrap_or(default.min);
    let max = keys.size("max", 1..=LARGEST_CHUNK)?.unwrap_or(default.max);
    in_order(("min", min), ("max", max))?;
    Ok(Bounds { min, max })
}

/// As [`bounds`], for chunkers with no tool's defaults to keep: a default gives way to the other
/// bound.
fn yielding_bounds(keys: &Keys, default: Bounds) -> Result<Bounds> {
    let min = keys
        .size("max", 1..=LARGEST_CHUNK)?
        .map_or(default.min, |max| default.min.min(max));
    let max = keys
        .size("min", 1..=LARGEST_CHUNK)?
        .map_or(default.max, |min| default.max.max(min));
    bounds(keys, Bounds { min, max })
}

fn seed64(keys: &Keys) -> Result<u64> {
    Ok(keys.number("seed", 0..=u64::MAX)?.unwrap_or(0))
}

/// borg shows its seed as a signed number, so both readings of the 32 bits are taken.
fn seed32(keys: &Keys) -> Result<u32> {
    Ok(keys
        .number("seed", i64::from(i32::MIN)..=i64::from(u32::MAX))?
        .unwrap_or(0) as u32)
}

fn polynomial(keys: &Keys) -> Result<u64> {
    let polynomial = keys
        .number("polynomial", 0..=u64::MAX)?
        .unwrap_or(DEFAULT_POLYNOMIAL);
    let degree = polynomial.checked_ilog2().unwrap_or(0);
    require((8..=53).contains(&degree), || {
        format!("polynomial must have degree 8 to 53, not {degree}")
    })?;
    Ok(polynomial)
}

fn fastcdc(keys: &Keys, edition: Edition) -> Result<Rule> {
    let level = keys.number("level", 0..=3)?;
    let seed = seed64(keys)?;
    let min = keys.size("min", sizing::FASTCDC_MIN)?;
    let max = keys.size("max", sizing::FASTCDC_MAX)?;
    if min.is_none() && max.is_none() {
        let shape = FastCdc {
            edition,
            seed,
            level: level.unwrap_or(FastCdc::DEFAULT.level),
            ..FastCdc::DEFAULT
        };
        return Ok(Rule::FastCdc(
            target(keys, &[])?.map_or(shape, |target| sizing::fastcdc(shape, target)),
        ));
    }
    if let (Some(min), Some(max)) = (min, max) {
        in_order(("min", min), ("max", max))?;
    }
    let avg = keys.size("avg", sizing::FASTCDC_AVG)?;
    let avg = avg.unwrap_or(
        DEFAULT_MEAN
            .max(min.unwrap_or(0))
            .min(max.unwrap_or(usize::MAX)),
    );
    let (min, max) = (min.unwrap_or((avg / 4) & !1), max.unwrap_or(avg * 4));
    in_order(("min", min), ("avg", avg))?;
    in_order(("avg", avg), ("max", max))?;
    for (key, size) in [("min", min), ("max", max), ("avg", avg)] {
        if edition == Edition::V2020 && size % 2 == 1 {
            return Err(invalid(format!("{key} must be even, not {size}"))
                .with_hint("fastcdc-2016 takes odd sizes"));
        }
    }
    Ok(Rule::FastCdc(FastCdc {
        edition,
        min,
        avg,
        max,
        level: level.unwrap_or(1),
        seed,
    }))
}

fn mincdc(keys: &Keys) -> Result<Rule> {
    let mean = target(keys, &["min", "max"])?
        .unwrap_or(DEFAULT_MEAN)
        .clamp(8, LARGEST_CHUNK / 2);
    let Bounds { min, max } = yielding_bounds(
        keys,
        Bounds {
            min: mean - mean / 2,
            max: mean + mean / 2,
        },
    )?;
    in_order(("the window", 4), ("min", min))?;
    require(max.div_ceil(MINCDC_SPREAD) <= min, || {
        format!(
            "max ({}) must not exceed {MINCDC_SPREAD} times min ({})",
            Size(max),
            Size(min)
        )
    })?;
    Ok(Rule::MinCdc {
        min,
        max,
        seed: seed64(keys)?,
    })
}

fn bup(keys: &Keys) -> Result<Rule> {
    Ok(match target(keys, &["bits"])? {
        Some(target) => sizing::bup(target),
        None => Rule::Bup {
            bits: keys.number("bits", sizing::BUP_BITS)?.unwrap_or(13),
        },
    })
}

fn borg(keys: &Keys) -> Result<Rule> {
    let exponent = |key, default| {
        keys.number(key, sizing::BORG_EXPONENTS)
            .map(|exp| exp.unwrap_or(default))
    };
    let mut borg = Borg {
        seed: seed32(keys)?,
        min_exp: exponent("min_exp", 19)?,
        max_exp: exponent("max_exp", 23)?,
        mask_bits: exponent("mask_bits", 21)?,
        window: keys.size("window", 1..=8 << 20)?.unwrap_or(4095),
    };
    if let Some(target) = target(keys, &["min_exp", "max_exp", "mask_bits"])? {
        borg = sizing::borg(borg, target);
    }
    in_order(
        ("min_exp", borg.min_exp as usize),
        ("mask_bits", borg.mask_bits as usize),
    )?;
    in_order(
        ("mask_bits", borg.mask_bits as usize),
        ("max_exp", borg.max_exp as usize),
    )?;
    let needed = (1 << borg.min_exp) + borg.window + 1;
    in_order(
        ("2^min_exp + window + 1", needed),
        ("2^max_exp", 1 << borg.max_exp),
    )?;
    Ok(Rule::Borg(borg))
}

fn restic(keys: &Keys) -> Result<Rule> {
    let (bits, default) = match target(keys, &["min", "max", "bits"])? {
        Some(target) => sizing::fair_hash(target, 64, 53),
        None => (
            20,
            Bounds {
                min: 512 << 10,
                max: 8 << 20,
            },
        ),
    };
    let bounds = bounds(keys, default)?;
    in_order(("the window", 64), ("min", bounds.min))?;
    Ok(Rule::Restic {
        polynomial: polynomial(keys)?,
        bounds,
        bits: keys.number("bits", 0..=53)?.unwrap_or(bits),
    })
}

fn rdc(keys: &Keys) -> Result<Rule> {
    let horizon = target(keys, &["horizon"])?.map_or(1024, |target| (target / 2).clamp(128, 16383));
    Ok(Rule::Rdc {
        window: keys.number("window", 2..=96)?.unwrap_or(48),
        horizon: keys.number("horizon", 128..=16384)?.unwrap_or(horizon),
    })
}

fn gear(keys: &Keys) -> Result<Rule> {
    let mask = keys.number("mask", 0..=u64::MAX)?;
    let (bits, default) = match target(keys, &["mask", "min", "max"])? {
        Some(target) => sizing::fair_hash(target, 1, 48),
        None => {
            let bits = mask.map_or(16, u64::count_ones);
            (
                bits,
                Bounds {
                    min: 1 << (bits.clamp(8, 22) - 2),
                    max: LARGEST_STORED,
                },
            )
        }
    };
    let mask = mask.unwrap_or_else(|| sizing::mask(HashKind::Gear, 64, bits));
    Ok(Rule::Gear {
        mask,
        bounds: yielding_bounds(keys, default)?,
    })
}

fn rsyncable(keys: &Keys) -> Result<Rule> {
    let window = keys.size("window", 1..=LARGEST_WINDOW)?.unwrap_or(4096);
    let (bits, default) = match target(keys, &["modulus", "min", "max"])? {
        Some(target) => sizing::moving_sum(target, 1, window),
        None => (
            12,
            Bounds {
                min: 4096,
                max: LARGEST_STORED,
            },
        ),
    };
    let modulus = keys.number("modulus", 1..=u32::MAX)?.unwrap_or(1 << bits);
    Ok(Rule::Rsyncable {
        window,
        modulus,
        bounds: yielding_bounds(keys, default)?,
    })
}

fn hashsplit(keys: &Keys) -> Result<Rule> {
    let hash = hash_kind(keys)?;
    let target = target(keys, &["mask", "value", "min", "max"])?;
    let window = keys
        .size("window", 1..=LARGEST_WINDOW)?
        .unwrap_or(match hash {
            HashKind::H3 => 48,
            HashKind::Sum => target.map_or(4096, |target| (target / 4).clamp(64, 4096)),
            _ => 64,
        });
    let mean = target.unwrap_or(DEFAULT_MEAN);
    let (bits, mut default) = match hash {
        HashKind::Sum => sizing::moving_sum(mean, window, window),
        _ => sizing::fair_hash(mean, window, sizing::fair_bits(hash, window)),
    };
    let mask = keys.number("mask", 0..=u64::MAX)?;
    if mask.is_some() {
        default = Bounds {
            min: window,
            max: LARGEST_STORED,
        };
    }
    let bounds = yielding_bounds(keys, default)?;
    in_order(("window", window), ("min", bounds.min))?;
    let mask = mask.unwrap_or_else(|| sizing::mask(hash, window, bits));
    Ok(Rule::Hashsplit {
        hash,
        window,
        mask,
        value: keys.number("value", 0..=u64::MAX)?.unwrap_or(0),
        bounds,
    })
}

fn hash_kind(keys: &Keys) -> Result<HashKind> {
    let name = keys.text("hash").unwrap_or("rrs1");
    let hash = match name {
        "rrs1" => HashKind::Rrs1,
        "rollsum" => HashKind::Rollsum,
        "buzhash" => HashKind::Buzhash {
            seed: seed32(keys)?,
        },
        "rabin" => HashKind::Rabin {
            polynomial: polynomial(keys)?,
        },
        "rabinkarp" => HashKind::RabinKarp {
            base: keys.number("base", 1..=u64::MAX)?.unwrap_or(0x0810_4225),
            modulus: keys.number("modulus", 2..=1 << 64)?.unwrap_or(1 << 32),
            init: keys.number("init", 0..=u64::MAX)?.unwrap_or(1),
        },
        "gear" => HashKind::Gear,
        "h3" => HashKind::H3,
        "sum" => HashKind::Sum,
        _ => return Err(unknown("hash", name, HASHES)),
    };
    let owners = [
        ("seed", "buzhash"),
        ("polynomial", "rabin"),
        ("base", "rabinkarp"),
        ("modulus", "rabinkarp"),
        ("init", "rabinkarp"),
    ];
    for (key, owner) in owners {
        require(owner == name || !keys.has(key), || {
            format!("{key} belongs to hash={owner}, not hash={name}")
        })?;
    }
    Ok(hash)
}

fn fixed(keys: &Keys) -> Result<Rule> {
    let default = target(keys, &["size"])?.unwrap_or(DEFAULT_MEAN);
    Ok(Rule::Fixed {
        size: keys.size("size", 1..=LARGEST_CHUNK)?.unwrap_or(default),
    })
}
