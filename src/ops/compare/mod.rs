//! Measures chunkers on versions of some data.
//!
//! The versions are read once, into a scratch repository. From there all chunkers take turns at
//! cutting them, against the clock. Then each in turn fills a scratch repository of its own, with
//! the code that takes snapshots, so the space reported is what was written. Temporary space does
//! not grow with the number of chunkers.
//!
//! It may use `snapshot`, `repository` and every layer below that.

mod content;
mod copies;
mod cutting;
mod intake;
mod options;
mod pairs;
mod replay;
mod scratch;

use std::time::Duration;

use self::content::Source;
use self::cutting::Cuts;
use self::intake::Intake;
pub use self::options::{CompareOptions, LiveVersion, Versions};
use self::replay::{Method, Replay};
use self::scratch::Scratch;
use crate::chunker::Chunker;
use crate::chunks::{DeltaMode, Savings};
use crate::error::{Error, Result};
use crate::format::MAX_CHUNK;
use crate::format::pack::Kind;
use crate::sys::{clock, memory};

/// What [`compare`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Comparison {
    /// One for each chunker, in the order given.
    pub trials: Vec<Trial>,
    /// How many paths could not be read. The observer has heard of each.
    pub missing: u64,
    /// The versions seem to have been copied without their times, so those were ignored.
    pub ignored_times: bool,
    /// The most that the scratch repositories took at one time, without their indexes.
    pub scratch_bytes: u64,
}

/// How one chunker did on all the versions.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Trial {
    /// The chunker.
    pub chunker: Chunker,
    /// Pairs of a size and how many chunks have it, smallest first. Sizes that differ by less than
    /// 1% may be counted under the largest of them.
    pub sizes: Vec<(u64, u64)>,
    /// Chunks that end at the chunker's maximum, before the end of their file.
    pub forced_cuts: u64,
    /// How many different chunks there are.
    pub unique_chunks: u64,
    /// For each version, from the size of its files down to what the repository grew by.
    pub versions: Vec<Savings>,
    /// The processor time that finding every cut took, on the threads that did it.
    pub cutting_time: Duration,
    /// The processor time that snapshots of the versions took, without reading them. It is that of
    /// the whole process, so it includes whatever else the caller runs meanwhile.
    pub storing_time: Duration,
}

impl Trial {
    /// How many chunks there are, repeats included.
    pub fn chunks(&self) -> u64 {
        self.sizes.iter().map(|(_, count)| count).sum()
    }

    /// The size that `percent` of the chunks do not exceed, to within 1%; 0 if there are none.
    pub fn percentile(&self, percent: u8) -> u64 {
        let rank = (self.chunks() * u64::from(percent.min(100))).div_ceil(100);
        let mut seen = 0;
        let reached = self.sizes.iter().find(|(_, count)| {
            seen += count;
            seen >= rank
        });
        reached.map_or(0, |(size, _)| *size)
    }

    /// The sum over all versions.
    pub fn savings(&self) -> Savings {
        let mut sum = Savings::default();
        self.versions.iter().for_each(|version| sum += *version);
        sum
    }
}

/// Measures what each chunker makes of the versions. They are read once, and no repository is
/// written to.
pub fn compare(versions: Versions, options: &CompareOptions) -> Result<Comparison> {
    if options.chunkers.is_empty() {
        return Err(Error::invalid("there is no chunker to compare"));
    }
    let mut too_large = options
        .chunkers
        .iter()
        .filter(|chunker| chunker.max_size() > MAX_CHUNK);
    too_large.try_for_each(Chunker::check_for_repository)?;
    // A bad level or folder is better found before the data is read.
    Scratch::for_trial(options)?;

    let spool = Scratch::spool(options)?;
    let Intake {
        source,
        missing,
        ignored_times,
    } = intake::take_in(versions, &spool, options)?;
    memory::release_freed();
    let cuts = cutting::measure(
        &source,
        &options.chunkers,
        spool.repo.threads,
        &*options.observer,
    )?;

    options.observer.stage(
        "Storing",
        0,
        source.bytes().saturating_mul(cuts.len() as u64),
    );
    let mut comparison = Comparison {
        missing,
        ignored_times,
        ..Comparison::default()
    };
    for (chunker, cuts) in options.chunkers.iter().zip(cuts) {
        let scratch = Scratch::for_trial(options)?;
        let trial = try_chunker(&source, &scratch, chunker, cuts, options)?;
        comparison.trials.push(trial);
        comparison.scratch_bytes = comparison.scratch_bytes.max(spool.size() + scratch.size());
    }
    Ok(comparison)
}

fn try_chunker(
    source: &Source,
    scratch: &Scratch,
    chunker: &Chunker,
    cuts: Cuts,
    options: &CompareOptions,
) -> Result<Trial> {
    let method = Method {
        chunker,
        deltas: options.deltas,
        unpack: options.unpack,
    };
    let (started, reading_before) = (clock::process_time(), source.reading_time());
    let mut replay = Replay::new(source, &scratch.repo, method)?;
    let mut versions = Vec::new();
    for number in 0..source.roots.len() {
        // Content is read back only as the base of a later version's deltas.
        if method.deltas == DeltaMode::Never || number + 1 == source.roots.len() {
            scratch.stop_keeping_content();
        }
        memory::release_freed();
        let mut savings = replay.store_next()?;
        if !options.encrypted {
            savings.overhead = savings
                .overhead
                .saturating_sub(scratch.take_cost_of_encryption());
        }
        versions.push(savings);
    }
    let content_packs = replay
        .store
        .packs()
        .into_iter()
        .filter(|pack| pack.kind == Kind::Data);
    Ok(Trial {
        chunker: chunker.clone(),
        sizes: cuts.sizes(),
        forced_cuts: cuts.forced,
        unique_chunks: content_packs.map(|pack| u64::from(pack.count)).sum(),
        versions,
        cutting_time: cuts.time,
        storing_time: (clock::process_time() - started)
            .saturating_sub(source.reading_time() - reading_before),
    })
}
