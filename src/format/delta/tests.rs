use fastrand::Rng;

use super::*;
use crate::crypto::ChunkId;

const BOTH: [Copies; 2] = [Copies::Exact, Copies::Approximate];

fn is_approximate(payload: &[u8]) -> bool {
    payload[0] > payload::CORRECTED
}

fn bytes(random: &mut Rng, length: usize, alphabet: u8) -> Vec<u8> {
    std::iter::repeat_with(|| random.u8(..=alphabet))
        .take(length)
        .collect()
}

fn offer(content: &[u8], price: usize) -> Offer<'_> {
    let id = ChunkId([0; 32]);
    Offer { id, content, price }
}

fn round_trip(copies: Copies, chunk: &[u8], bases: &[&[u8]], limit: usize) -> Option<Delta> {
    let offered: Vec<_> = bases.iter().map(|base| offer(base, 0)).collect();
    let delta = DeltaEncoder::new(copies).encode(chunk, &offered, limit)?;
    let used: Vec<_> = delta.used.iter().map(|&used| bases[used]).collect();
    let mut applied = Vec::new();
    apply(&delta.payload, &used, &mut applied).unwrap();
    assert!(applied == chunk && delta.payload.len() <= limit);
    assert_eq!(base_prefixes(&delta.payload).unwrap().len(), used.len());
    assert!(copies == Copies::Approximate || usize::from(delta.payload[0]) == used.len());
    Some(delta)
}

/// `old` with `amount` added to an address every 10 to 40 bytes, and how many those are.
fn relinked(random: &mut Rng, old: &[u8], amount: i32) -> (Vec<u8>, usize) {
    let mut new = old.to_vec();
    let (mut at, mut count) = (20, 0);
    while let Some(address) = new.get_mut(at..).and_then(<[u8]>::first_chunk_mut) {
        *address = i32::from_le_bytes(*address)
            .wrapping_add(amount)
            .to_le_bytes();
        at += random.usize(10..40);
        count += 1;
    }
    (new, count)
}

#[test]
fn edited_chunks_come_back_and_cost_about_their_edits() {
    let mut random = Rng::with_seed(4);
    for round in 0..400 {
        let alphabet = [0, 1, 3, 255, 255, 255][random.usize(..6)];
        let length = random.usize(2000..90_000);
        let old = bytes(&mut random, length, alphabet);
        let (mut chunk, mut allowance) = (old.clone(), 200);
        for _ in 0..random.usize(..12) {
            let start = random.usize(..chunk.len());
            let end = chunk.len().min(start + random.usize(..150));
            let length = if random.bool() {
                end - start
            } else {
                random.usize(..400)
            };
            chunk.splice(start..end, bytes(&mut random, length, 255));
            allowance += length + 100;
        }
        let (first, second) = old.split_at(random.usize(..old.len()));
        let bases = [second, b"unrelated", first];
        let delta = round_trip(BOTH[round % 2], &chunk, &bases, 2 * chunk.len()).unwrap();
        let cost = delta.payload.len();
        assert!(alphabet < 255 || cost <= allowance, "{cost} > {allowance}");
    }
}

#[test]
fn short_and_repetitive_chunks_come_back() {
    let mut random = Rng::with_seed(7);
    let mut approximate = 0;
    for _ in 0..5000 {
        let (length, alphabet) = (random.usize(1..200), [1, 2, 255][random.usize(..3)]);
        let old = bytes(&mut random, length, alphabet);
        let mut chunk = old[random.usize(..length.min(3))..].to_vec();
        for _ in 0..random.usize(..30) {
            let at = random.usize(..chunk.len());
            chunk[at] = chunk[at].wrapping_sub(1);
        }
        for copies in BOTH {
            let delta = round_trip(copies, &chunk, &[&old[length / 2..], &old], 1000);
            approximate += usize::from(delta.is_some_and(|delta| is_approximate(&delta.payload)));
        }
    }
    assert!(approximate > 500, "{approximate}");
}

#[test]
fn a_moved_address_costs_about_a_byte() {
    let mut random = Rng::with_seed(8);
    let old = bytes(&mut random, 100_000, 255);
    for amount in [48, -70_001, i32::MIN + 1] {
        let (new, addresses) = relinked(&mut random, &old, amount);
        let chunk = [&new[60_000..], b"a new function", &new[..60_000]].concat();
        let [exact, approximate] =
            BOTH.map(|copies| round_trip(copies, &chunk, &[&old], chunk.len()).unwrap());
        assert!(approximate.payload.len() < addresses + 300, "{amount}");
        assert!(approximate.unmatched < 100);
        assert!(exact.payload.len() > 3 * addresses);
    }
}

#[test]
fn new_values_are_inserted_and_not_corrected() {
    let mut random = Rng::with_seed(9);
    let old = bytes(&mut random, 50_000, 255);
    let mut chunk = old.clone();
    for row in chunk.chunks_exact_mut(500) {
        random.fill(&mut row[100..112]);
    }
    let delta = round_trip(Copies::Approximate, &chunk, &[&old], 2000).unwrap();
    assert!(!is_approximate(&delta.payload));
}

#[test]
fn unrelated_content_has_no_delta_and_unused_bases_are_dropped() {
    let mut random = Rng::with_seed(5);
    let one = bytes(&mut random, 50_000, 255);
    let other = bytes(&mut random, 50_000, 255);
    for copies in BOTH {
        assert!(round_trip(copies, &one, &[&other], 25_000).is_none());
        assert!(round_trip(copies, &one, &[], 25_000).is_none());
        let delta = round_trip(copies, &one[100..], &[&other, &one], 100).unwrap();
        assert_eq!((delta.used, delta.ends_with_base), (vec![1], true));
    }
}

#[test]
fn a_further_base_must_give_more_than_its_price() {
    let mut random = Rng::with_seed(11);
    let one = bytes(&mut random, 9000, 255);
    let other = bytes(&mut random, 9000, 255);
    let chunk = [&one[..], &other[..500]].concat();
    for (price, used, unmatched) in [(499, vec![0, 1], 0), (500, vec![1], 500)] {
        let offers = [offer(&other, price), offer(&one, 20_000)];
        let delta = DeltaEncoder::default()
            .encode(&chunk, &offers, 999)
            .unwrap();
        assert_eq!((delta.used, delta.unmatched), (used, unmatched));
    }
}

/// One base, a chunk of 10 bytes, two bytes inserted, eight copied from offset 0, and `corrections`.
fn corrected(corrections: &[u8]) -> Vec<u8> {
    [&[65][..], &[0; 8], &[10, 2, b'a', b'b', 8, 3], corrections].concat()
}

#[test]
fn corrections_carry_repeat_and_stop_at_the_end_of_the_chunk() {
    let base = [0xff, 0xff, 0, 9, 5, 6, 0xff, 0xff];
    let mut chunk = Vec::new();
    // Skip two bytes and add 1, then skip two and add the same.
    apply(&corrected(&[2, 4, 5, 2]), &[base], &mut chunk).unwrap();
    assert_eq!(chunk, [b'a', b'b', 0, 0, 1, 9, 5, 6, 0, 0]);
}

#[test]
fn malformed_corrections_are_refused() {
    let flawed: [(&str, &[u8]); 7] = [
        ("none", &[]),
        ("beyond the chunk", &[1, 20, 2]),
        ("after one that reaches the end", &[2, 16, 1, 2]),
        ("no amount", &[1, 0]),
        ("an amount too many", &[1, 0, 2, 2]),
        ("an amount of 2^31", &[1, 0, 0x80, 0x80, 0x80, 0x80, 0x10]),
        ("places cut short", &[3, 0, 1]),
    ];
    for (flaw, corrections) in flawed {
        assert!(
            apply(&corrected(corrections), &[[0; 8]], &mut Vec::new()).is_err(),
            "{flaw}"
        );
    }
}

#[test]
fn what_a_trace_leaves_unmarked_is_right_without_the_marked_bytes() {
    let mut random = Rng::with_seed(10);
    let old = bytes(&mut random, 20_000, 255);
    let chunk = [b"new", &relinked(&mut random, &old, 0x1234).0[..]].concat();
    for copies in BOTH {
        let payload = round_trip(copies, &chunk, &[&old], chunk.len())
            .unwrap()
            .payload;
        let base_marks: Vec<_> = old.iter().map(|_| u8::from(random.u8(..10) == 0)).collect();
        let hurt = old.iter().zip(&base_marks);
        let hurt: Vec<_> = hurt
            .map(|(&byte, &mark)| if mark == 0 { byte } else { !byte })
            .collect();
        let (mut marks, mut remnant) = (Vec::new(), Vec::new());
        trace(&payload, &[base_marks], &mut marks).unwrap();
        apply(&payload, &[hurt], &mut remnant).unwrap();
        let sound: Vec<_> = (0..chunk.len()).filter(|&at| marks[at] == 0).collect();
        assert!(sound.iter().all(|&at| remnant[at] == chunk[at]));
        assert!(sound.len() > chunk.len() * 8 / 10);
    }
}

#[test]
fn a_changed_payload_is_refused_or_stays_within_its_size() {
    let mut random = Rng::with_seed(6);
    let base = bytes(&mut random, 3000, 255);
    let moved = [&base[1500..], b"new", &base[..1400]].concat();
    let wanted = relinked(&mut random, &moved, 16).0;
    let mut chunk = Vec::new();
    for copies in BOTH {
        let payload = round_trip(copies, &wanted, &[&base], 999).unwrap().payload;
        for _ in 0..5000 {
            let mut changed = payload.clone();
            changed[random.usize(..payload.len())] = random.u8(..);
            assert!(apply(&changed, &[&base], &mut chunk).is_err() || chunk.len() == 2903);
            let cut = &payload[..random.usize(..payload.len())];
            assert!(apply(cut, &[&base], &mut chunk).is_err());
        }
    }
}
