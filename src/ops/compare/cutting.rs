//! Times the chunkers and counts their chunks.
//!
//! They take turns on each batch of content, so that a busy spell of the machine slows all alike. A
//! batch spans many small files, since reading the clock would otherwise cost more than cutting
//! them.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

use super::content::{Source, read_exactly};
use crate::chunker::{Chunker, Cutter};
use crate::error::Result;
use crate::observer::Observer;
use crate::parallel;
use crate::sys::clock;
use crate::tree::Entry;

/// As much as a snapshot reads before it cuts, which stays in the processor's cache.
const BATCH_BYTES: usize = 512 << 10;
const BATCH_FILES: usize = 4096;
/// Sizes are told apart by this many leading bits, which bounds how many are counted.
const SIZE_BITS: u32 = 8;

/// What one chunker made of some content.
#[derive(Clone, Default)]
pub(super) struct Cuts {
    /// By rounded size: the largest size among them, and their number.
    counts: BTreeMap<u64, (u64, u64)>,
    pub forced: u64,
    pub time: Duration,
}

impl Cuts {
    fn count(&mut self, size: u64, number: u64) {
        let dropped = (size.ilog2() + 1).saturating_sub(SIZE_BITS);
        let (largest, total) = self.counts.entry(size >> dropped << dropped).or_default();
        (*largest, *total) = (size.max(*largest), *total + number);
    }

    fn merge(&mut self, other: &Self) {
        other
            .counts
            .values()
            .for_each(|&(size, number)| self.count(size, number));
        self.forced += other.forced;
        self.time += other.time;
    }

    pub fn sizes(&self) -> Vec<(u64, u64)> {
        self.counts.values().copied().collect()
    }
}

/// Cuts every version with every chunker.
pub(super) fn measure(
    source: &Source,
    chunkers: &[Chunker],
    threads: usize,
    observer: &dyn Observer,
) -> Result<Vec<Cuts>> {
    // Each team reads the content for itself, so there are only as many as it takes to fill the
    // threads.
    let teams = threads.div_ceil(source.roots.len()).min(chunkers.len());
    observer.stage("Cutting", 0, source.bytes().saturating_mul(teams as u64));
    let totals = Mutex::new(vec![Cuts::default(); chunkers.len()]);
    let jobs = source
        .roots
        .iter()
        .flat_map(|root| (0..teams).map(move |team| (root, team)));
    parallel::for_each(threads, jobs, |(root, team)| {
        let runners = chunkers
            .iter()
            .skip(team)
            .step_by(teams)
            .map(Runner::new)
            .collect();
        let mut race = Race {
            source,
            observer,
            runners,
            buffer: Vec::new(),
            fresh: 0,
            ends: Vec::new(),
        };
        race.run(root)?;
        for (total, runner) in totals
            .lock()
            .iter_mut()
            .skip(team)
            .step_by(teams)
            .zip(&race.runners)
        {
            total.merge(&runner.cuts);
        }
        Ok(())
    })?;
    Ok(totals.into_inner())
}

/// Some chunkers on their way through one version.
struct Race<'a> {
    source: &'a Source,
    observer: &'a dyn Observer,
    runners: Vec<Runner>,
    /// Files end to end, from before the earliest byte that some runner has not put in a chunk.
    buffer: Vec<u8>,
    /// How many of those bytes no runner has seen.
    fresh: usize,
    /// Where files end among them.
    ends: Vec<usize>,
}

impl Race<'_> {
    fn run(&mut self, root: &Entry) -> Result<()> {
        self.add(root)?;
        self.source
            .browser
            .walk(root, b"")
            .try_for_each(|entry| self.add(&entry?))?;
        self.take_turns()
    }

    fn add(&mut self, entry: &Entry) -> Result<()> {
        if !entry.is_file() {
            return Ok(());
        }
        let (mut file, size, mut offset) = (self.source.browser.open(entry)?, entry.size(), 0);
        while offset < size {
            let (start, length) = (
                self.buffer.len(),
                (size - offset).min((BATCH_BYTES - self.fresh) as u64),
            );
            self.buffer.resize(start + length as usize, 0);
            read_exactly(&mut file, offset, &mut self.buffer[start..])?;
            offset += length;
            self.fresh += length as usize;
            if offset == size {
                self.ends.push(self.buffer.len());
            }
            if self.fresh == BATCH_BYTES || self.ends.len() == BATCH_FILES {
                self.take_turns()?;
            }
        }
        Ok(())
    }

    fn take_turns(&mut self) -> Result<()> {
        self.observer.check_cancelled()?;
        self.runners
            .iter_mut()
            .for_each(|runner| runner.cut(&self.buffer, &self.ends));
        self.observer
            .advance(0, std::mem::take(&mut self.fresh) as u64);
        self.ends.clear();
        let done = self
            .runners
            .iter()
            .map(|runner| runner.position)
            .min()
            .unwrap_or(0);
        // Waiting until half is done with keeps the cost of moving the rest linear.
        if done >= self.buffer.len() / 2 {
            self.buffer.drain(..done);
            self.runners
                .iter_mut()
                .for_each(|runner| runner.position -= done);
        }
        Ok(())
    }
}

struct Runner {
    cutter: Cutter,
    max: usize,
    /// Where its next chunk starts in the buffer.
    position: usize,
    /// The lengths found in one turn, each with whether it ends a file. They are counted off the
    /// clock.
    found: Vec<(usize, bool)>,
    cuts: Cuts,
}

impl Runner {
    fn new(chunker: &Chunker) -> Self {
        let (cutter, max) = (chunker.cutter(), chunker.max_size());
        Self {
            cutter,
            max,
            position: 0,
            found: Vec::new(),
            cuts: Cuts::default(),
        }
    }

    fn cut(&mut self, buffer: &[u8], ends: &[usize]) {
        let ((), time) = clock::timed(|| {
            for &end in ends {
                self.cut_up_to(&buffer[..end], true);
                self.cutter.reset();
            }
            self.cut_up_to(buffer, false);
        });
        self.cuts.time += time;
        for (length, ends_file) in self.found.drain(..) {
            self.cuts.count(length as u64, 1);
            self.cuts.forced += u64::from(length == self.max && !ends_file);
        }
    }

    fn cut_up_to(&mut self, buffer: &[u8], is_end: bool) {
        while let Some(length) = self.cutter.cut(&buffer[self.position..], is_end) {
            self.position += length;
            self.found
                .push((length, is_end && self.position == buffer.len()));
        }
    }
}
