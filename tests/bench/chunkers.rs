//! Speed and deduplication of the chunkers, on one core.
//!
//! ```text
//! cargo bench --bench chunkers -- speed [--file FILE] [SPEC…]
//! cargo bench --bench chunkers -- dedup VERSION… [--specs SPEC…]
//! ```

// The tiers are not public, so the chunkers are compiled in.
#[path = "../../src/chunker/mod.rs"]
#[allow(dead_code, unused_imports)]
mod chunker;
/// What they use of the library.
mod error {
    pub use backup::{Error, ErrorKind, Result};
}
// Their unit tests come with them, and use this.
#[cfg(test)]
#[path = "../suite/support/skip.rs"]
#[allow(dead_code)]
mod skip;

use std::collections::HashSet;
use std::fs::File;
use std::hint::black_box;
use std::io::Read;
use std::time::Instant;

use chunker::{Chunker, Tier};

type Outcome<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

const SAMPLE: usize = 64 << 20;
/// Each piece is cut just after it is copied, as after a read, so the figures leave out the memory
/// bus.
const PIECE: usize = 512 << 10;
const ROUNDS: usize = 5;

const PAPER_FASTCDC: &str = "fastcdc:min=2K,avg=8K,max=64K,level=2";
const PAPER_RABIN: &str = "restic:min=2K,max=64K,bits=13";
const SPEED_SPECS: &[&str] = &[
    "fastcdc",
    PAPER_FASTCDC,
    "mincdc",
    "mincdc:avg=8K",
    "bup",
    "borg",
    "borg:avg=64K",
    "restic",
    "restic:avg=64K",
    PAPER_RABIN,
    "gear",
    "rsyncable",
    "rdc",
];

fn main() -> Outcome {
    let arguments: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    match arguments
        .iter()
        .map(String::as_str)
        .collect::<Vec<_>>()
        .as_slice()
    {
        ["speed", "--file", path, specs @ ..] => {
            let mut data = Vec::new();
            File::open(path)?
                .take(SAMPLE as u64)
                .read_to_end(&mut data)?;
            speed(&data, specs)
        }
        ["speed", specs @ ..] => {
            let mut data = vec![0; SAMPLE];
            fastrand::Rng::with_seed(1).fill(&mut data);
            speed(&data, specs)
        }
        ["dedup", rest @ ..] if !rest.is_empty() => {
            match rest.iter().position(|&word| word == "--specs") {
                Some(at) => rest[at + 1..]
                    .iter()
                    .try_for_each(|spec| report(&spec.parse()?, &rest[..at]).map(drop)),
                None => dedup(rest),
            }
        }
        _ => {
            println!("usage: speed [--file FILE] [SPEC…] | dedup VERSION… [--specs SPEC…]");
            Ok(())
        }
    }
}

/// Cuts one stream, given what is buffered and whether that is all.
type CutFn = Box<dyn FnMut(&[u8], bool) -> Option<usize>>;

/// One implementation's pass over the sample.
struct Runner {
    cut: CutFn,
    buffer: Vec<u8>,
    lengths: Vec<usize>,
}

impl Runner {
    fn time(&mut self, piece: &[u8], eof: bool) -> f64 {
        self.buffer.extend_from_slice(piece);
        let (started, mut done) = (Instant::now(), 0);
        while let Some(length) = (self.cut)(black_box(&self.buffer[done..]), eof) {
            self.lengths.push(length);
            done += length;
        }
        let seconds = started.elapsed().as_secs_f64();
        self.buffer.drain(..done);
        seconds
    }
}

fn ours(chunker: &Chunker, tier: Tier) -> CutFn {
    let mut cutter = chunker.cutter_for(tier);
    Box::new(move |data, eof| cutter.cut(data, eof))
}

/// The `fastcdc` crate, with the paper's sizes for small chunks and this library's for large ones.
fn reference(chunker: &Chunker) -> CutFn {
    use fastcdc::v2020::{MASKS, cut};
    let small = chunker.max_size() <= 64 << 10;
    let (min, avg, max): (usize, usize, usize) = if small {
        (2 << 10, 8 << 10, 64 << 10)
    } else {
        (32 << 10, 64 << 10, 256 << 10)
    };
    let (strict, loose) = (
        MASKS[avg.ilog2() as usize + 2],
        MASKS[avg.ilog2() as usize - 2],
    );
    Box::new(move |data, eof| {
        let ready = data.len() >= max || (eof && !data.is_empty());
        ready.then(|| cut(data, min, avg, max, strict, loose, strict << 1, loose << 1).1)
    })
}

/// The implementations take turns piece by piece, so that a busy machine slows them alike. Each
/// piece counts with its best time of several rounds.
fn speed(data: &[u8], specs: &[&str]) -> Outcome {
    let names: Vec<_> = Tier::available().map(|tier| format!("{tier:?}")).collect();
    println!("MB/s of {}, and of the fastcdc crate", names.join(", "));
    for spec in if specs.is_empty() { SPEED_SPECS } else { specs } {
        let chunker: Chunker = spec.parse()?;
        let pieces = data.len().div_ceil(PIECE);
        let mut best = vec![vec![f64::INFINITY; pieces]; names.len() + 1];
        for _ in 0..ROUNDS {
            let cuts = Tier::available()
                .map(|tier| ours(&chunker, tier))
                .chain([reference(&chunker)]);
            let mut runners: Vec<_> = cuts
                .map(|cut| Runner {
                    cut,
                    buffer: vec![],
                    lengths: vec![],
                })
                .collect();
            for (index, piece) in data.chunks(PIECE).enumerate() {
                for (runner, best) in runners.iter_mut().zip(&mut best) {
                    best[index] = best[index].min(runner.time(piece, index + 1 == pieces));
                }
            }
            assert!(
                runners[..names.len()]
                    .iter()
                    .all(|runner| runner.lengths == runners[0].lengths)
            );
        }
        let rates: Vec<_> = best
            .iter()
            .map(|times| data.len() as f64 / times.iter().sum::<f64>() / 1e6)
            .collect();
        let (plain, tuned, reference) = (rates[0], rates[names.len() - 1], rates[names.len()]);
        let columns: String = rates.iter().map(|rate| format!("{rate:7.0}")).collect();
        println!(
            "{spec:40}{columns} {:5.1}x plain {:5.1}x crate",
            tuned / plain,
            tuned / reference
        );
    }
    Ok(())
}

fn dedup(versions: &[&str]) -> Outcome {
    for baseline in ["fastcdc", PAPER_FASTCDC] {
        let mean = report(&baseline.parse()?, versions)?;
        report(&with_mean("mincdc", mean, versions[0])?, versions)?;
        if baseline == PAPER_FASTCDC {
            report(&with_mean("restic", mean, versions[0])?, versions)?;
        }
    }
    report(&PAPER_RABIN.parse()?, versions).map(drop)
}

/// Real data strays from the mean on random data, so this corrects `avg` by trial.
fn with_mean(name: &str, mean: f64, path: &str) -> Outcome<Chunker> {
    let mut avg = mean;
    for _ in 0..3 {
        let chunker: Chunker = format!("{name}:avg={avg:.0}").parse()?;
        let mut chunks = chunker.chunks(File::open(path)?);
        let (mut bytes, mut count) = (0.0, 0.0);
        while let Some(chunk) = chunks.next_chunk()? {
            (bytes, count) = (bytes + chunk.len() as f64, count + 1.0);
        }
        avg *= mean / (bytes / count);
    }
    Ok(format!("{name}:avg={avg:.0}").parse()?)
}

/// Prints the share of all bytes that deduplication removes, and returns the mean chunk size.
fn report(chunker: &Chunker, versions: &[&str]) -> Outcome<f64> {
    let mut seen = HashSet::new();
    let (mut bytes, mut unique, mut count) = (0.0, 0.0, 0.0);
    for path in versions {
        let mut chunks = chunker.chunks(File::open(path)?);
        while let Some(chunk) = chunks.next_chunk()? {
            (bytes, count) = (bytes + chunk.len() as f64, count + 1.0);
            if seen.insert(blake3::hash(chunk)) {
                unique += chunk.len() as f64;
            }
        }
    }
    println!(
        "{chunker:70} mean {:6.0}, removed {:5.2}%",
        bytes / count,
        100.0 * (1.0 - unique / bytes)
    );
    Ok(bytes / count)
}
