use super::{fixed_block, plain};
use crate::deflate::fuzzing::{inflate_in_chunks, sample_stream, sample_text};
use crate::deflate::inflater::{Inflater, Progress, Stop};
use crate::deflate::token::{LONGEST_MATCH, WINDOW};

#[test]
fn the_text_and_the_end_are_found_however_the_input_is_cut() {
    let plain = plain();
    for level in [0, 1, 6] {
        let stream = sample_stream(&plain, level);
        let raw = [&stream[..], &[0xff; 20_000]].concat();
        for size in [1, 7, 10_000, raw.len()] {
            let inflated = inflate_in_chunks(&raw, size).unwrap();
            let used = inflated.chunks.iter().map(|(_, stretch)| stretch.raw.len());
            assert_eq!((inflated.stop, used.sum()), (Stop::Ended, stream.len()));
            assert!(inflated.text == plain);
        }
    }
}

#[test]
fn an_explosive_stream_gives_no_more_text_than_there_is_room_for() {
    let text = [vec![0; 1 << 20], sample_text()].concat();
    let mut inflater = Inflater::new();
    for (level, room) in [(9, 1), (9, 100_000), (0, 999)] {
        let stream = sample_stream(&text, level);
        let (mut rest, mut inflated) = (&stream[..], Vec::new());
        inflater.reset();
        loop {
            let before = inflated.len();
            let Progress { used, stop } = inflater.inflate(rest, &mut inflated, room).unwrap();
            rest = &rest[used..];
            assert!(inflated.len() - before < room + LONGEST_MATCH);
            if stop != Stop::Full {
                assert_eq!((stop, rest.len()), (Stop::Ended, 0));
                break;
            }
        }
        assert!(inflated == text);
    }
}

#[test]
fn a_truncated_stream_only_needs_more() {
    let text = sample_text();
    let stream = sample_stream(&text, 6);
    for length in 0..stream.len() {
        let inflated = inflate_in_chunks(&stream[..length], stream.len()).unwrap();
        assert!(inflated.stop == Stop::NeedsInput && text.starts_with(&inflated.text));
    }
}

#[test]
fn damage_is_an_error() {
    let streams = [
        ("a fourth kind of block", vec![0b111]),
        (
            "a stored block's second length",
            vec![1, 1, 0, 0xff, 0xff, 0],
        ),
        ("a header with no codes", vec![0b101, 0, 0, 0, 0, 0]),
        ("symbol 286", fixed_block("11000110")),
        ("distance symbol 30", fixed_block("00110000 0000001 11110")),
        (
            "a match before the text",
            fixed_block("00110000 0000001 00001"),
        ),
    ];
    let mut inflater = Inflater::new();
    for (what, stream) in streams {
        // What an earlier stream left in the window is out of reach.
        let earlier = sample_stream(&[7; WINDOW], 6);
        inflater.reset();
        inflater
            .inflate(&earlier, &mut Vec::new(), usize::MAX)
            .unwrap();
        inflater.reset();
        assert!(
            inflater
                .inflate(&stream, &mut Vec::new(), usize::MAX)
                .is_err(),
            "{what}"
        );
    }
}
