//! Text that compresses, and gzip files of it that unwrap.

use std::io::Write;

use fastrand::Rng;
use flate2::Compression;
use flate2::write::GzEncoder;

/// Rows like those of a database's dump. They compress to about a third.
pub fn table(seed: u64, length: usize) -> Vec<u8> {
    let mut random = Rng::with_seed(seed);
    let mut word = || {
        let length = random.usize(3..10);
        String::from_iter(std::iter::repeat_with(|| random.lowercase()).take(length))
    };
    let words: Vec<_> = std::iter::repeat_with(&mut word).take(200).collect();
    let mut rows = Vec::new();
    while rows.len() < length {
        let [a, b, c] = [(); 3].map(|()| &words[random.usize(..words.len())]);
        writeln!(rows, "{},{a} {b},{c}", random.u32(..100_000)).unwrap();
    }
    rows.truncate(length);
    rows
}

/// With a few bytes inserted in every 20,000, which changes all of its compressed form.
pub fn revised(text: &[u8], seed: u64) -> Vec<u8> {
    let mut random = Rng::with_seed(seed);
    let mut result = Vec::new();
    for stretch in text.chunks(20_000) {
        let (before, after) = stretch.split_at(random.usize(..stretch.len()));
        let added = random.u32(..).to_string();
        result.extend([before, added.as_bytes(), after].concat());
    }
    result
}

/// A snapshot stores it as recipes if it is a new version of a file, or with `UnpackMode::Always`.
pub fn gzip(text: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}
