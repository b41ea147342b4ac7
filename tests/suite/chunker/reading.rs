//! Chunks from readers that fail, never end, or give degenerate data.

use std::cell::Cell;
use std::io::{self, ErrorKind, Read};

use backup::Chunker;

use super::input::{lengths, random};
use super::specs::NAMES;

struct ReadWith<F>(F);

impl<F: FnMut(&mut [u8]) -> io::Result<usize>> Read for ReadWith<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (self.0)(buffer)
    }
}

#[test]
fn empty_input_has_no_chunks_and_one_byte_has_one() {
    for name in NAMES {
        let chunker = name.parse().unwrap();
        assert_eq!(lengths(&chunker, b""), [0; 0], "{name}");
        assert_eq!(lengths(&chunker, b"x"), [1], "{name}");
    }
}

#[test]
fn errors_reach_the_caller_and_lose_nothing() {
    let (chunker, data) = (
        "fastcdc:avg=1K".parse::<Chunker>().unwrap(),
        random(1, 50_000),
    );
    let (mut rest, mut calls) = (&data[..], 0);
    let mut chunks = chunker.chunks(ReadWith(|buffer: &mut [u8]| {
        calls += 1;
        match calls % 3 {
            0 => Err(ErrorKind::Interrupted.into()),
            1 => Err(ErrorKind::TimedOut.into()),
            _ => rest.by_ref().take(999).read(buffer),
        }
    }));
    let (mut found, mut errors) = (Vec::new(), Vec::new());
    while let Some(result) = chunks.next_chunk().transpose() {
        match result {
            Ok(chunk) => found.push(chunk.len()),
            Err(error) => errors.push(error.kind()),
        }
    }
    assert_eq!(found, lengths(&chunker, &data));
    assert!(errors.len() > 50 && errors.iter().all(|&kind| kind == ErrorKind::TimedOut));
}

#[test]
fn endless_zeros_are_read_only_a_little_ahead() {
    for name in NAMES {
        let chunker: Chunker = format!("{name}:avg=8K").parse().unwrap();
        let read = Cell::new(0);
        let mut chunks = chunker.chunks(ReadWith(|buffer: &mut [u8]| {
            buffer.fill(0);
            read.set(read.get() + buffer.len());
            Ok(buffer.len())
        }));
        let mut returned = 0;
        while returned < 4 << 20 {
            returned += chunks.next_chunk().unwrap().unwrap().len();
            assert!(read.get() - returned <= 512 << 10, "{name}");
        }
    }
}

/// Hashing a whole window for each chunk would take hours here.
#[test]
fn tiny_chunks_under_a_huge_window_finish() {
    let zeros = vec![0; 5 << 20];
    let borg = lengths(&"borg:min_exp=6,window=2M".parse().unwrap(), &zeros);
    assert_eq!(
        borg,
        [vec![64; (3 << 14) - 1], vec![(2 << 20) + 64]].concat()
    );
    let gzip = lengths(
        &"rsyncable:window=1M,min=1".parse().unwrap(),
        &zeros[..2 << 20],
    );
    assert_eq!(gzip, [vec![(1 << 20) + 1], vec![1; (1 << 20) - 1]].concat());
}
