//! Reproducible inputs, and ways to feed them to a chunker.

use std::io::{self, Read};

use backup::Chunker;
use serde_json::Value;

/// The splitmix64 byte stream.
pub fn random(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(length + 8);
    let mut state = seed;
    while bytes.len() < length {
        state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (state ^ state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        bytes.extend_from_slice(&(z ^ z >> 31).to_le_bytes());
    }
    bytes.truncate(length);
    bytes
}

pub fn number(value: &Value) -> u64 {
    match value.as_str() {
        Some(text) => u64::from_str_radix(text.trim_start_matches("0x"), 16).unwrap(),
        None => value.as_u64().unwrap(),
    }
}

/// The input that a vector's list of segments describes.
pub fn generate(segments: &Value) -> Vec<u8> {
    segments
        .as_array()
        .unwrap()
        .iter()
        .map(segment)
        .collect::<Vec<_>>()
        .concat()
}

fn segment(segment: &Value) -> Vec<u8> {
    let size = |key| number(&segment[key]) as usize;
    let length = size("length");
    let stream = |length| random(number(&segment["seed"]), length);
    let mut bytes = match segment["kind"].as_str().unwrap() {
        "random" => stream(length),
        "fill" => vec![size("byte") as u8; length],
        "periodic" => stream(size("period")).repeat(length.div_ceil(size("period"))),
        "text" => stream(length)
            .into_iter()
            .map(|byte| b"  eetaoinshrdl.\n"[usize::from(byte % 16)])
            .collect(),
        "zeroruns" => {
            let mut bytes = stream(length);
            bytes
                .chunks_mut(size("run"))
                .skip(1)
                .step_by(2)
                .for_each(|run| run.fill(0));
            bytes
        }
        "hex" => hex::decode(segment["hex"].as_str().unwrap()).unwrap(),
        kind => panic!("unknown kind of segment {kind}"),
    };
    bytes.truncate(length);
    bytes
}

/// Gives each read a random size of at most `largest`.
struct Uneven<'a> {
    data: &'a [u8],
    largest: usize,
    random: fastrand::Rng,
}

impl Read for Uneven<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.random.usize(1..=self.largest).min(buffer.len());
        self.data.read(&mut buffer[..size])
    }
}

/// The chunk lengths when no read exceeds `largest`. Checks that the chunks add up to the data.
pub fn lengths_by_reads(chunker: &Chunker, data: &[u8], largest: usize) -> Vec<usize> {
    let mut chunks = chunker.chunks(Uneven {
        data,
        largest,
        random: fastrand::Rng::with_seed(7),
    });
    let (mut lengths, mut rest) = (Vec::new(), data);
    while let Some(chunk) = chunks.next_chunk().unwrap() {
        assert!((1..=chunker.max_size()).contains(&chunk.len()), "{chunker}");
        rest = rest
            .strip_prefix(chunk)
            .expect("a chunk continues the input");
        lengths.push(chunk.len());
    }
    assert!(rest.is_empty(), "{chunker}");
    lengths
}

pub fn lengths(chunker: &Chunker, data: &[u8]) -> Vec<usize> {
    lengths_by_reads(chunker, data, usize::MAX)
}
