//! The settings of each chunker, and their canonical text.

use std::fmt;

use super::tables::FASTCDC_MASKS;

/// The largest chunk that a repository holds.
pub(super) const LARGEST_STORED: usize = 16 << 20;
/// The polynomial that restic's own tests use.
pub(super) const DEFAULT_POLYNOMIAL: u64 = 0x3d_a335_8b4d_c173;
pub(super) const RDC_MAX: usize = 65535;

/// A chunker's settings, within the limits that the parser checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rule {
    FastCdc(FastCdc),
    MinCdc {
        min: usize,
        max: usize,
        seed: u64,
    },
    Bup {
        bits: u32,
    },
    Borg(Borg),
    Restic {
        polynomial: u64,
        bounds: Bounds,
        bits: u32,
    },
    Rdc {
        window: usize,
        horizon: usize,
    },
    Gear {
        mask: u64,
        bounds: Bounds,
    },
    Rsyncable {
        window: usize,
        modulus: u32,
        bounds: Bounds,
    },
    Hashsplit {
        hash: HashKind,
        window: usize,
        mask: u64,
        value: u64,
        bounds: Bounds,
    },
    Fixed {
        size: usize,
    },
}

/// The lengths that any chunk but the last may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Bounds {
    pub min: usize,
    pub max: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FastCdc {
    pub edition: Edition,
    pub min: usize,
    pub avg: usize,
    pub max: usize,
    pub level: usize,
    pub seed: u64,
}

/// The editions of FastCDC differ only in whether the last byte of an odd remainder is tested.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Edition {
    V2016,
    V2020,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Borg {
    pub seed: u32,
    pub min_exp: u32,
    pub max_exp: u32,
    pub mask_bits: u32,
    pub window: usize,
}

/// A hash for the generic splitter, with its own keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum HashKind {
    Rrs1,
    Rollsum,
    Buzhash { seed: u32 },
    Rabin { polynomial: u64 },
    RabinKarp { base: u64, modulus: u128, init: u64 },
    Gear,
    H3,
    Sum,
}

impl FastCdc {
    /// The first `min` bytes are not hashed. Against the usual quarter of `avg`, half is faster,
    /// and at level 2 it deduplicates as well.
    pub const DEFAULT: Self = Self {
        edition: Edition::V2020,
        min: 32 << 10,
        avg: 64 << 10,
        max: 256 << 10,
        level: 2,
        seed: 0,
    };

    /// The masks for lengths below `avg`, and from `avg` on.
    pub fn masks(&self) -> (u64, u64) {
        // The logarithm of the square rounds without floating point, so every platform agrees.
        let bits = (self.avg as u64).pow(2).ilog2().div_ceil(2) as usize;
        (
            FASTCDC_MASKS[bits + self.level],
            FASTCDC_MASKS[bits - self.level],
        )
    }
}

impl Default for Rule {
    fn default() -> Self {
        Self::FastCdc(FastCdc::DEFAULT)
    }
}

impl Rule {
    pub fn name(&self) -> &'static str {
        match self {
            Self::FastCdc(FastCdc {
                edition: Edition::V2020,
                ..
            }) => "fastcdc",
            Self::FastCdc(_) => "fastcdc-2016",
            Self::MinCdc { .. } => "mincdc",
            Self::Bup { .. } => "bup",
            Self::Borg(_) => "borg",
            Self::Restic { .. } => "restic",
            Self::Rdc { .. } => "rdc",
            Self::Gear { .. } => "gear",
            Self::Rsyncable { .. } => "rsyncable",
            Self::Hashsplit { .. } => "hashsplit",
            Self::Fixed { .. } => "fixed",
        }
    }

    /// The least length, for the chunkers that have one.
    pub fn min_size(&self) -> Option<usize> {
        match *self {
            Self::Bup { .. } | Self::Rdc { .. } => None,
            Self::FastCdc(FastCdc { min, .. }) | Self::MinCdc { min, .. } => Some(min),
            Self::Borg(borg) => Some(1 << borg.min_exp),
            Self::Restic { bounds, .. }
            | Self::Gear { bounds, .. }
            | Self::Rsyncable { bounds, .. }
            | Self::Hashsplit { bounds, .. } => Some(bounds.min),
            Self::Fixed { size } => Some(size),
        }
    }

    pub fn max_size(&self) -> usize {
        match *self {
            Self::FastCdc(FastCdc { max, .. }) | Self::MinCdc { max, .. } => max,
            Self::Bup { bits } => 4 << bits,
            Self::Borg(borg) => 1 << borg.max_exp,
            Self::Rdc { .. } => RDC_MAX,
            Self::Restic { bounds, .. }
            | Self::Gear { bounds, .. }
            | Self::Rsyncable { bounds, .. }
            | Self::Hashsplit { bounds, .. } => bounds.max,
            Self::Fixed { size } => size,
        }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", self.name())?;
        match *self {
            Self::FastCdc(FastCdc {
                min,
                avg,
                max,
                level,
                seed,
                ..
            }) => {
                write!(
                    f,
                    "min={},avg={},max={},level={level},seed={seed}",
                    Size(min),
                    Size(avg),
                    Size(max)
                )
            }
            Self::MinCdc { min, max, seed } => write!(f, "{},seed={seed}", Bounds { min, max }),
            Self::Bup { bits } => write!(f, "bits={bits}"),
            Self::Borg(Borg {
                seed,
                min_exp,
                max_exp,
                mask_bits,
                window,
            }) => write!(
                f,
                "seed={},min_exp={min_exp},max_exp={max_exp},mask_bits={mask_bits},window={window}",
                seed.cast_signed()
            ),
            Self::Restic {
                polynomial,
                bounds,
                bits,
            } => {
                write!(f, "polynomial={polynomial:#x},{bounds},bits={bits}")
            }
            Self::Rdc { window, horizon } => write!(f, "window={window},horizon={horizon}"),
            Self::Gear { mask, bounds } => write!(f, "mask={mask:#x},{bounds}"),
            Self::Rsyncable {
                window,
                modulus,
                bounds,
            } => {
                write!(f, "window={window},modulus={modulus},{bounds}")
            }
            Self::Hashsplit {
                hash,
                window,
                mask,
                value,
                bounds,
            } => {
                write!(
                    f,
                    "hash={hash},window={window},mask={mask:#x},value={value:#x},{bounds}"
                )
            }
            Self::Fixed { size } => write!(f, "size={}", Size(size)),
        }
    }
}

impl fmt::Display for HashKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rrs1 => f.write_str("rrs1"),
            Self::Rollsum => f.write_str("rollsum"),
            Self::Buzhash { seed } => write!(f, "buzhash,seed={}", seed.cast_signed()),
            Self::Rabin { polynomial } => write!(f, "rabin,polynomial={polynomial:#x}"),
            Self::RabinKarp {
                base,
                modulus,
                init,
            } => {
                write!(
                    f,
                    "rabinkarp,base={base:#x},modulus={modulus:#x},init={init}"
                )
            }
            Self::Gear => f.write_str("gear"),
            Self::H3 => f.write_str("h3"),
            Self::Sum => f.write_str("sum"),
        }
    }
}

impl fmt::Display for Bounds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "min={},max={}", Size(self.min), Size(self.max))
    }
}

/// A number of bytes, shown exactly in the largest unit that divides it.
pub(super) struct Size(pub usize);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.trailing_zeros() {
            _ if self.0 == 0 => f.write_str("0"),
            30.. => write!(f, "{}G", self.0 >> 30),
            20.. => write!(f, "{}M", self.0 >> 20),
            10.. => write!(f, "{}K", self.0 >> 10),
            _ => write!(f, "{}", self.0),
        }
    }
}
