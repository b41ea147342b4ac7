//! Compares the text at a place with that at its candidates.

use crate::deflate::token::{LONGEST_MATCH, Token};

/// The search for a match at one place.
#[derive(Clone, Copy)]
pub(super) struct Search<'a> {
    pub text: &'a [u8],
    pub place: usize,
    /// Only a longer match counts. This is at least 2, and less than the text that is left.
    pub to_beat: usize,
    /// A match of this length ends the search.
    pub nice: usize,
}

impl Search<'_> {
    /// The first of the longest matches. Adds to `work` how many candidates it looked at.
    #[inline(always)]
    pub fn best(self, candidates: impl Iterator<Item = usize>, work: &mut usize) -> Option<Token> {
        let Self { text, place, .. } = self;
        let wanted = &text[place..text.len().min(place + LONGEST_MATCH)];
        let enough = self.nice.min(wanted.len());
        let (mut best, mut best_length) = (None, self.to_beat);
        // Most candidates are ruled out by the last two bytes that a longer match would need.
        let mut endings = &text[best_length - 1..];
        let mut ending = pair(endings, place);
        let mut seen = 0;
        for from in candidates {
            seen += 1;
            if pair(endings, from) != ending {
                continue;
            }
            let length = common_length(&text[from..], wanted);
            if length > best_length {
                best = Some(Token::matching(length, place - from));
                best_length = length;
                if length >= enough {
                    break;
                }
                endings = &text[best_length - 1..];
                ending = pair(endings, place);
            }
        }
        *work += seen;
        best
    }

    /// The same as [`best`](Self::best), but quicker on a few candidates with short matches. It
    /// measures each one's first word, which spares the processor guessing which are better.
    #[inline(always)]
    pub fn best_of_few(
        self,
        mut candidates: impl Iterator<Item = usize>,
        work: &mut usize,
    ) -> Option<Token> {
        let Self { text, place, .. } = self;
        let word = |start: usize| text[start..].first_chunk().copied().map(u64::from_le_bytes);
        let Some(wanted) = word(place).filter(|_| self.nice >= 8 && self.to_beat < 8) else {
            return self.best(candidates, work);
        };
        // A length above a place, so that the greatest is the nearest of the longest.
        let mut best = 0;
        let mut seen = 0;
        while let Some(from) = candidates.next() {
            let difference = word(from)? ^ wanted;
            if difference == 0 {
                *work += seen;
                return self.best(std::iter::once(from).chain(candidates), work);
            }
            seen += 1;
            best = best.max(u64::from(difference.trailing_zeros() / 8) << 32 | from as u64);
        }
        *work += seen;
        let (length, from) = ((best >> 32) as usize, best as u32 as usize);
        (length > self.to_beat).then(|| Token::matching(length, place - from))
    }
}

#[inline(always)]
fn pair(bytes: &[u8], start: usize) -> Option<[u8; 2]> {
    bytes[start..start + 2].first_chunk().copied()
}

/// How many bytes `earlier` and `wanted` begin with alike. `earlier` must be no shorter.
#[inline(always)]
pub(super) fn common_length(earlier: &[u8], wanted: &[u8]) -> usize {
    let mut length = 0;
    let words = earlier[..wanted.len()]
        .as_chunks()
        .0
        .iter()
        .zip(wanted.as_chunks().0);
    for (one, other) in words {
        let difference = u64::from_le_bytes(*one) ^ u64::from_le_bytes(*other);
        if difference != 0 {
            return length + difference.trailing_zeros() as usize / 8;
        }
        length += 8;
    }
    let rest = earlier[length..].iter().zip(&wanted[length..]);
    length + rest.take_while(|(one, other)| one == other).count()
}
