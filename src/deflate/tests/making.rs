use super::{fixed_block, plain, vector, vectors};
use crate::deflate::fuzzing::{inflate_in_chunks, sample_stream, sample_text};
use crate::deflate::step::MAX_TEXT;
use crate::deflate::{Checkpoint, Inflater, RecipeMaker, Stop, Stretch, rebuild};

/// The size of all the recipes of `stream`, in chunks of `size` bytes.
fn total(stream: &[u8], size: usize, maker: &mut RecipeMaker) -> usize {
    let recipes = inflate_in_chunks(stream, size)
        .unwrap()
        .recipes(maker, usize::MAX);
    recipes.into_iter().map(|body| body.unwrap().len()).sum()
}

#[test]
fn a_chunk_may_begin_and_end_at_any_byte() {
    let mut maker = RecipeMaker::default();
    for level in [0, 1, 2, 6, 9] {
        let stream = [sample_stream(&sample_text(), level), b"after".to_vec()].concat();
        for size in [1, 2, 3, 5, 31, 200] {
            assert!(total(&stream, size, &mut maker) > 0);
        }
    }
}

/// The vectors stand in for the encoders, since their digests are those of the real streams.
#[test]
fn each_known_encoder_is_recognised_whatever_came_before() {
    let (plain, mut maker) = (plain(), RecipeMaker::default());
    let whole = |name: &str| name.starts_with("whole-");
    let vectors: Vec<_> = vectors("recipes.txt")
        .into_iter()
        .filter(|v| whole(&v.name))
        .collect();
    assert!(vectors.len() >= 20);
    for vector in vectors {
        let stream = vector.chunk(&plain).unwrap();
        let size = total(&stream, stream.len(), &mut maker);
        assert!(size < stream.len() / 30, "{}: {size}", vector.name);
    }
}

#[test]
fn chunks_in_the_middle_of_a_stream_have_small_recipes() {
    let plain = plain();
    for name in ["whole-gzip-1", "whole-gzip-4", "whole-pigz-1"] {
        let stream = vector(name).chunk(&plain).unwrap();
        let size = total(&stream, 16 << 10, &mut RecipeMaker::default());
        assert!(
            stream.len() > 64 << 10 && size < stream.len() / 30,
            "{name}: {size}"
        );
    }
}

#[test]
fn a_chunk_may_hold_many_streams_among_other_bytes() {
    let text = plain();
    let mut random = fastrand::Rng::with_seed(1);
    let (mut chunk, mut plain, mut stretches) = (Vec::new(), Vec::new(), Vec::new());
    let mut inflater = Inflater::new();
    for member in text.chunks(3000).take(30) {
        chunk.extend(std::iter::repeat_with(|| random.u8(..)).take(stretches.len() % 5));
        let (raw_start, text_start) = (chunk.len(), plain.len());
        chunk.extend(sample_stream(member, [6, 6, 0][stretches.len() % 3]));
        inflater.reset();
        let progress = inflater.inflate(&chunk[raw_start..], &mut plain, usize::MAX);
        assert_eq!(progress.unwrap().stop, Stop::Ended);
        stretches.push(Stretch {
            raw: raw_start..chunk.len(),
            from: Checkpoint::default(),
            text: text_start..plain.len(),
        });
    }
    let body = RecipeMaker::default().make(&chunk, &stretches, &plain, chunk.len() / 10);
    let mut rebuilt = Vec::new();
    rebuild(&body.unwrap(), &plain, chunk.len(), &mut rebuilt).unwrap();
    assert!(rebuilt == chunk);
}

#[test]
fn the_bits_that_fill_up_a_byte_come_back() {
    // A stored block of one byte, and an empty last block, each with ones where zeros are usual.
    let stream = [0xf8, 1, 0, 0xfe, 0xff, b'a', 0b011, 0xfc, b'z', b'z'];
    for size in 1..=stream.len() {
        assert!(total(&stream, size, &mut RecipeMaker::default()) > 0);
    }
}

#[test]
fn an_unknown_encoder_gets_no_small_recipe_and_spoils_none_after_it() {
    let (plain, mut maker) = (plain(), RecipeMaker::default());
    let unknown = vector("start-zopfli").chunk(&plain).unwrap();
    let unknown = inflate_in_chunks(&unknown, usize::MAX).unwrap();
    let known = vector("whole-gzip-9").chunk(&plain).unwrap();
    let known = inflate_in_chunks(&known, usize::MAX).unwrap();
    for _ in 0..2 {
        assert_eq!(unknown.recipes(&mut maker, 200), [None]);
        assert!(known.recipes(&mut maker, 200)[0].is_some());
    }
}

#[test]
fn the_second_spelling_of_the_longest_match_gets_no_recipe() {
    let stream = fixed_block("00110000 11000100 11111 00000");
    let inflated = inflate_in_chunks(&stream, usize::MAX).unwrap();
    assert_eq!(inflated.text, [0; 259]);
    assert_eq!(
        inflated.recipes(&mut RecipeMaker::default(), usize::MAX),
        [None]
    );
}

#[test]
fn stretches_that_do_not_fit_get_no_recipe() {
    let text = sample_text();
    let stream = sample_stream(&text, 6);
    let stretch = |raw, text| Stretch {
        raw,
        from: Checkpoint::default(),
        text,
    };
    let right = stretch(0..stream.len(), 0..text.len());
    let mut maker = RecipeMaker::default();
    let mut make = |stretches: &[_], plain: &[_]| maker.make(&stream, stretches, plain, 9999);
    assert!(make(std::slice::from_ref(&right), &text).is_some());
    assert!(make(&[right.clone(), right.clone()], &text).is_none());
    assert!(make(&[stretch(0..stream.len() + 1, 0..text.len())], &text).is_none());
    assert!(make(&[stretch(0..stream.len(), 0..text.len() - 1)], &text).is_none());
    assert!(make(&[stretch(0..stream.len(), 1..text.len() + 1)], &text).is_none());
    assert!(make(&[right], &[text, vec![0; MAX_TEXT]].concat()).is_none());
}
