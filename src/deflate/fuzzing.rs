//! Streams and recipes for the fuzzer, and what the tests share with it.

use std::io::Write;

use flate2::write::DeflateEncoder;
use flate2::{Compression, Decompress, FlushDecompress, Status};

use super::token::LONGEST_MATCH;
use super::{CONTEXT, Inflater, RecipeMaker, Stop, Stretch, rebuild};

/// A stream with more text than this is not looked at further.
const MOST_TEXT: usize = 400 << 10;

/// One stream, in chunks.
pub(super) struct Inflated<'a> {
    pub text: Vec<u8>,
    /// Each chunk, and its stretch within all of `text`.
    pub chunks: Vec<(&'a [u8], Stretch)>,
    pub stop: Stop,
}

/// Inflates `raw` in chunks of `size` bytes, up to the one in which the stream ends.
pub(super) fn inflate_in_chunks(raw: &[u8], size: usize) -> Option<Inflated<'_>> {
    let mut inflater = Inflater::new();
    let (mut text, mut chunks, mut stop) = (Vec::new(), Vec::new(), Stop::NeedsInput);
    for chunk in raw.chunks(size) {
        let (from, start) = (inflater.checkpoint(), text.len());
        assert_eq!(from.text_before(), start as u64);
        let room = MOST_TEXT.saturating_sub(start);
        let progress = inflater.inflate(chunk, &mut text, room).ok()?;
        let stretch = Stretch {
            raw: 0..progress.used,
            from,
            text: start..text.len(),
        };
        chunks.push((chunk, stretch));
        stop = progress.stop;
        if stop != Stop::NeedsInput {
            break;
        }
    }
    Some(Inflated { text, chunks, stop })
}

impl Inflated<'_> {
    /// Makes each chunk's recipe from no more text than it asks for, and checks that it rebuilds.
    pub fn recipes(&self, maker: &mut RecipeMaker, limit: usize) -> Vec<Option<Vec<u8>>> {
        let mut rebuilt = Vec::new();
        let recipe = |(chunk, stretch): &(&[u8], Stretch)| {
            let start = stretch.text.start.saturating_sub(CONTEXT);
            let plain = &self.text[start..stretch.text.end];
            let stretch = Stretch {
                text: stretch.text.start - start..plain.len(),
                ..stretch.clone()
            };
            let body = maker.make(chunk, &[stretch], plain, limit)?;
            rebuild(&body, plain, chunk.len(), &mut rebuilt).unwrap();
            assert!(rebuilt == *chunk && body.len() <= limit);
            Some(body)
        };
        self.chunks.iter().map(recipe).collect()
    }
}

/// The first byte says into how many chunks to cut the stream that follows. We must agree with
/// another inflater about it, and each recipe must rebuild.
pub(crate) fn stream(input: &[u8]) -> bool {
    let Some((&cuts, raw)) = input.split_first() else {
        return false;
    };
    let ours = inflate_in_chunks(raw, raw.len() / usize::from(cuts % 8 + 1) + 1);
    if ours.as_ref().is_some_and(|ours| ours.stop == Stop::Full) {
        return false;
    }
    let mut other = Decompress::new(false);
    let mut text = Vec::with_capacity(MOST_TEXT + LONGEST_MATCH);
    let status = other.decompress_vec(raw, &mut text, FlushDecompress::None);
    let is_complete = matches!(status, Ok(Status::StreamEnd));
    let Some(ours) = ours else {
        assert!(!is_complete);
        return false;
    };
    assert_eq!(ours.stop == Stop::Ended, is_complete);
    if is_complete {
        let used = ours.chunks.iter().map(|(_, stretch)| stretch.raw.len());
        assert!(ours.text == text && used.sum::<usize>() as u64 == other.total_in());
    }
    let recipes = ours.recipes(&mut RecipeMaker::default(), usize::MAX);
    is_complete && recipes.iter().all(Option::is_some)
}

pub(crate) fn stream_seeds() -> Vec<Vec<u8>> {
    let seed = |level| [vec![2], sample_stream(&sample_text(), level)].concat();
    [0, 1, 6].map(seed).into()
}

/// Two bytes give the chunk's length, and the body follows.
pub(crate) fn recipe(input: &[u8]) -> bool {
    let Some((&length, body)) = input.split_first_chunk() else {
        return false;
    };
    let (length, mut chunk) = (u16::from_le_bytes(length).into(), Vec::new());
    let is_accepted = rebuild(body, &sample_text(), length, &mut chunk).is_ok();
    assert!(!is_accepted || chunk.len() == length);
    is_accepted
}

pub(crate) fn recipe_seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for level in [0, 2, 6, 9] {
        let raw = sample_stream(&sample_text(), level);
        let inflated = inflate_in_chunks(&raw, raw.len() * 3 / 4).unwrap();
        let recipes = inflated.recipes(&mut RecipeMaker::default(), usize::MAX);
        for ((chunk, _), body) in inflated.chunks.iter().zip(recipes) {
            seeds.push([&(chunk.len() as u16).to_le_bytes()[..], &body.unwrap()].concat());
        }
    }
    seeds
}

pub(super) fn sample_text() -> Vec<u8> {
    let row = |row: usize| format!("{row},{},{}\n", row * row % 97, "ab".repeat(row % 7));
    let rows: String = (0..120).map(row).collect();
    [rows.as_bytes(), &[0; 600]].concat()
}

/// It is flushed twice, so that most levels give it blocks of all three kinds.
pub(super) fn sample_stream(text: &[u8], level: u32) -> Vec<u8> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::new(level));
    for piece in [&text[..9], &text[9..text.len() / 3]] {
        encoder.write_all(piece).unwrap();
        encoder.flush().unwrap();
    }
    encoder.write_all(&text[text.len() / 3..]).unwrap();
    encoder.finish().unwrap()
}
