//! Where to cut a stream into chunks.
//!
//! A [`Chunker`] is a checked setting (`rule`), read from text (`parse`). It makes a [`Cutter`]
//! (`cut`), which applies the size bounds and leaves it to `scan` to find the windows where a
//! `hash` matches.
//!
//! It may use only `error`, since a benchmark compiles this folder by itself.

mod cut;
mod hash;
mod keys;
mod parse;
mod reader;
mod rule;
mod scan;
mod secret;
mod sizing;
mod tables;

use std::fmt;
use std::io::Read;
use std::str::FromStr;

use self::keys::invalid;
use crate::error::{Error, Result};
pub(crate) use cut::Cutter;
pub use reader::Chunks;
use rule::{LARGEST_STORED, Rule};
pub(crate) use scan::Tier;

/// Below these sizes, ids and index rows outweigh the data that they describe.
const SMALLEST_STORED_MEAN: usize = 512;
const SMALLEST_STORED_MIN: usize = 64;

/// A way to cut streams into chunks, written `NAME[:key=value,…]`.
///
/// It displays with every key spelled out, and that text parses back to the same value. The default
/// is `fastcdc` with no keys; a new repository gets larger chunks than that.
///
/// ```
/// let chunker: backup::Chunker = "fixed:size=4K".parse()?;
/// let mut chunks = chunker.chunks(&[0; 5000][..]);
/// assert_eq!(chunks.next_chunk()?.map(<[u8]>::len), Some(4096));
/// assert_eq!(chunks.next_chunk()?.map(<[u8]>::len), Some(904));
/// assert_eq!(chunks.next_chunk()?, None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chunker(Rule);

impl Chunker {
    /// Deltas make up for large chunks, which then cost fewer ids, trailers and index rows. Larger
    /// ones than these save little more, and take more memory.
    pub(crate) fn for_new_repositories() -> Self {
        let spec = "fastcdc:avg=256K";
        spec.parse().expect("the spec is valid")
    }

    /// The length that no chunk exceeds.
    pub fn max_size(&self) -> usize {
        self.0.max_size()
    }

    /// Refuses settings whose tiny or huge chunks would swamp a repository.
    pub fn check_for_repository(&self) -> Result<()> {
        let (max, mean) = (self.max_size(), self.0.mean_size().round() as usize);
        let broken = if max > LARGEST_STORED {
            format!("its chunks reach {max} bytes, and a repository takes at most 16M")
        } else if mean < SMALLEST_STORED_MEAN {
            format!(
                "its chunks average {mean} bytes, and a repository needs at least \
                 {SMALLEST_STORED_MEAN}"
            )
        } else if self
            .0
            .min_size()
            .is_some_and(|min| min < SMALLEST_STORED_MIN)
        {
            format!(
                "repetitive data gives tiny chunks unless min is at least {SMALLEST_STORED_MIN}"
            )
        } else {
            return Ok(());
        };
        Err(invalid(format!(
            "the chunker {self} does not suit a repository: {broken}"
        ))
        .with_hint(format!("try {}:avg=64K", self.0.name())))
    }

    /// Cuts what `reader` gives. The sizes of its reads have no effect on the cuts.
    pub fn chunks<R: Read>(&self, reader: R) -> Chunks<R> {
        Chunks::new(self.cutter(), reader)
    }

    /// Replaces a seed or polynomial that has its default value with one derived from `secret`.
    pub(crate) fn keyed(&self, secret: &[u8; 32]) -> Chunker {
        Self(secret::keyed(self.0, secret))
    }

    pub(crate) fn cutter(&self) -> Cutter {
        self.cutter_for(Tier::best())
    }

    pub(crate) fn cutter_for(&self, tier: Tier) -> Cutter {
        Cutter::new(self.0, tier)
    }
}

impl FromStr for Chunker {
    type Err = Error;

    fn from_str(spec: &str) -> Result<Self> {
        parse::rule(spec).map(Self)
    }
}

impl fmt::Display for Chunker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.to_string())
    }
}
