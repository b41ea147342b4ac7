//! Which chunkers take part.

use std::str::FromStr;

use backup::{Chunker, Error, Result};

use crate::settings::invalid;

const MAIN: [&str; 4] = ["fastcdc", "bup", "borg", "restic"];
/// The mean at which they meet on equal terms. It is that of a new repository.
const FAIR_SIZE: u64 = 256 << 10;
/// Each takes as long as a backup of all the versions.
const MOST: usize = 256;

/// A chunker, under the name that the user knows it by.
#[derive(Clone)]
pub struct Contender {
    pub name: String,
    pub chunker: Chunker,
}

impl FromStr for Contender {
    type Err = Error;

    fn from_str(spec: &str) -> Result<Self> {
        Ok(Self {
            chunker: spec.parse()?,
            name: spec.split_whitespace().collect(),
        })
    }
}

impl Contender {
    fn at_mean(&self, size: u64) -> Result<Self> {
        let unit = [(20, "M"), (10, "K")]
            .into_iter()
            .find(|(bits, _)| size > 0 && size.trailing_zeros() >= *bits);
        let (bits, unit) = unit.unwrap_or_default();
        let joint = if self.name.contains(':') { ',' } else { ':' };
        let spec = format!(
            "{}{joint}avg={}{unit}",
            self.name.trim_end_matches(','),
            size >> bits
        );
        spec.parse()
            .map_err(|error: Error| error.context(format!("--sizes makes {spec}")))
    }
}

pub fn choose(named: &[Contender], sizes: &[u64]) -> Result<Vec<Contender>> {
    let main = MAIN
        .iter()
        .map(|name| name.parse())
        .collect::<Result<Vec<Contender>>>()?;
    let base = if named.is_empty() { &main } else { named };
    if base.len() * sizes.len().max(1) > MOST {
        return Err(invalid(format!(
            "at most {MOST} chunkers can be compared at once"
        )));
    }
    let sweep = |sizes: &[u64]| -> Result<Vec<_>> {
        sizes
            .iter()
            .flat_map(|&size| base.iter().map(move |one| one.at_mean(size)))
            .collect()
    };
    match (named, sizes) {
        ([], []) => Ok([sweep(&[FAIR_SIZE])?, main.clone()].concat()),
        (_, []) => Ok(named.to_vec()),
        _ => sweep(sizes),
    }
}
