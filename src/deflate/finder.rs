//! Predicts an encoder's next token, by looking for matches the way that it did.

use super::chains::{Chains, MOST_AHEAD};
use super::settings::{Settings, Strategy};
use super::token::{LONGEST_MATCH, Token, WINDOW};

/// How many candidates all the searches of one recipe may look at. This bounds a rebuild's time.
const MOST_CANDIDATES: usize = 1 << 30;
/// [`Strategy::Backward`] extends no match beyond this length.
const LONGEST_EXTENDED: usize = 256;

/// Walks through one text after another, token by token.
pub(super) struct Finder<'a> {
    settings: Settings,
    chains: &'a mut Chains,
    text: &'a [u8],
    /// Where the next token starts.
    place: usize,
    /// Each place before this one has been entered in the chains, or left out for good.
    entered: usize,
    /// The match that the last prediction found for the next token, while it looked ahead.
    kept: Option<Token>,
    candidates_seen: usize,
}

impl<'a> Finder<'a> {
    /// Starts with an empty text.
    pub fn new(settings: Settings, chains: &'a mut Chains) -> Self {
        Self {
            settings,
            chains,
            text: &[],
            place: 0,
            entered: 0,
            kept: None,
            candidates_seen: 0,
        }
    }

    /// Turns to `text`, in which the tokens start after `context` bytes.
    pub fn begin(&mut self, text: &'a [u8], context: usize) {
        self.chains.restart(text.len());
        self.text = text;
        self.kept = None;
        self.place = 0;
        // zlib never matches the first byte, since it uses place 0 to end a chain.
        self.entered = 1;
        if self.settings.strategy == Strategy::Greedy {
            // Which places are in the chains depends on the earlier tokens, which are not known.
            // But a finder that starts anywhere falls into step with the encoder, by and by.
            while self.place < context && !self.is_exhausted() {
                let length = self.predict().length();
                self.advance(length.min(context - self.place));
            }
        }
        self.place = context;
    }

    /// The text from the next token on.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        &self.text[self.place..]
    }

    /// Whether it has done more work than a recipe may ask for.
    #[inline]
    pub fn is_exhausted(&self) -> bool {
        self.candidates_seen > MOST_CANDIDATES
    }

    /// The token that the encoder would write next. Some text must be left.
    #[inline]
    pub fn predict(&mut self) -> Token {
        let found = self.kept.take().or_else(|| self.search_afresh(self.place));
        let chosen = found.and_then(|found| match self.settings.strategy {
            Strategy::Greedy => Some(found),
            Strategy::Lazy => self.unless_next_is_longer(found),
            Strategy::Backward => self.unless_next_covers(found),
        });
        chosen.unwrap_or_else(|| Token::literal(self.text[self.place]))
    }

    /// Moves past the predicted token, of `length` bytes.
    #[inline]
    pub fn advance(&mut self, length: usize) {
        let is_long = length > 1 && length >= self.settings.long;
        if self.settings.strategy == Strategy::Greedy && is_long {
            self.enter_through(self.place);
            self.entered = self.place + length;
        }
        self.place += length;
    }

    /// Moves past a token that was not predicted.
    pub fn overrule(&mut self, token: Token) {
        self.kept = None;
        self.advance(token.length());
    }

    /// Moves past the text of a stored block.
    pub fn skip(&mut self, length: usize) {
        self.kept = None;
        self.place += length;
    }

    /// The distances at which the chain has the next `length` bytes, nearest first. It looks at no
    /// more than `most` candidates.
    pub fn distances(&mut self, length: usize, most: usize) -> impl Iterator<Item = usize> {
        let (text, place) = (self.text, self.place);
        let most = if self.has_hash(place) { most } else { 0 };
        self.enter_through(place);
        let seen = &mut self.candidates_seen;
        let candidates = self.chains.candidates(place, WINDOW).take(most);
        candidates
            .inspect(move |_| *seen += 1)
            .filter(move |&from| common_length(&text[from..], &text[place..][..length]) == length)
            .map(move |from| place - from)
    }

    #[inline]
    fn unless_next_is_longer(&mut self, found: Token) -> Option<Token> {
        let Settings {
            long, good, chain, ..
        } = self.settings;
        if found.length() < long {
            let most = if found.length() < good {
                chain
            } else {
                chain / 4
            };
            self.kept = self.search(self.place + 1, found.length(), most);
        }
        self.kept.is_none().then_some(found)
    }

    fn unless_next_covers(&mut self, mut found: Token) -> Option<Token> {
        loop {
            let end = self.place + found.length();
            let Some(next) = self.search_afresh(end) else {
                return Some(found);
            };
            let from = end - next.distance();
            let most = (LONGEST_EXTENDED.saturating_sub(next.length()))
                .min(found.length())
                .min(from - 1);
            let agrees = |back: &usize| self.text[from - back] == self.text[end - back];
            let gained = (1..=most).take_while(agrees).count();
            let extended = Token::matching(next.length() + gained, next.distance());
            match found.length() - gained {
                0 => found = extended,
                1 => {
                    self.kept = Some(extended);
                    return None;
                }
                _ => {
                    self.kept = Some(next);
                    return Some(found);
                }
            }
        }
    }

    /// The best match at `place`, when there is none to beat.
    #[inline]
    fn search_afresh(&mut self, place: usize) -> Option<Token> {
        let shortest = self.settings.hash.width();
        let found = self.search(place, shortest - 1, self.settings.chain)?;
        (found.length() > shortest || found.distance() <= self.settings.short_reach)
            .then_some(found)
    }

    /// The nearest of the longest matches among `most` candidates, if it is longer than `to_beat`.
    #[inline]
    fn search(&mut self, place: usize, to_beat: usize, most: usize) -> Option<Token> {
        let text = self.text;
        let wanted = &text[place..text.len().min(place + LONGEST_MATCH)];
        if wanted.len() <= to_beat || place == 0 {
            return None;
        }
        self.enter_through(place);

        let enough = self.settings.nice.min(wanted.len());
        let (mut best, mut best_length) = (None, to_beat);
        // A longer match must also agree in the two bytes that end one past the best so far.
        let pair = |start: usize| [text[start], text[start + 1]];
        let mut ending = pair(place + best_length - 1);
        let mut seen = 0;
        for from in self
            .chains
            .candidates(place, self.settings.reach)
            .take(most)
        {
            seen += 1;
            if pair(from + best_length - 1) != ending {
                continue;
            }
            let length = common_length(&text[from..], wanted);
            if length > best_length {
                best = Some(Token::matching(length, place - from));
                best_length = length;
                if length >= enough {
                    break;
                }
                ending = pair(place + best_length - 1);
            }
        }
        self.candidates_seen += seen;
        best
    }

    fn has_hash(&self, place: usize) -> bool {
        place > 0 && place + self.settings.hash.width() <= self.text.len()
    }

    #[inline]
    fn enter_through(&mut self, place: usize) {
        if place < self.entered {
            return;
        }
        // One long loop is quicker than many short ones, where no place is ever left out.
        let end = match self.settings.strategy {
            Strategy::Greedy => place + 1,
            Strategy::Lazy | Strategy::Backward => place + MOST_AHEAD,
        };
        let start = self.entered.max(self.place.saturating_sub(WINDOW));
        self.chains.enter(self.settings.hash, self.text, start..end);
        self.entered = end;
    }
}

/// How many bytes `earlier` and `wanted` begin with alike. `earlier` must be no shorter.
#[inline]
fn common_length(earlier: &[u8], wanted: &[u8]) -> usize {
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
