//! Predicts an encoder's next token, by looking for matches the way that it did.

mod buckets;
mod chains;
mod hashing;
mod search;

use self::buckets::Buckets;
use self::chains::Chains;
use self::hashing::FIRST_CANDIDATE;
use self::search::{Search, common_length};
use super::settings::{Settings, Strategy};
use super::step::Text;
use super::token::{Token, WINDOW};

/// How many candidates all the searches of one recipe may look at. This bounds a rebuild's time.
pub(super) const MOST_WORK: usize = 1 << 30;
/// [`Strategy::Backward`] extends no match beyond this length.
const LONGEST_EXTENDED: usize = 256;

/// The memory of a finder, which can serve the next one. Little more than a MiB of it gets used.
#[derive(Default)]
pub(super) struct Tables {
    chains: Chains,
    buckets: Buckets,
}

/// Walks through one text after another, token by token.
pub(super) struct Finder<'a> {
    settings: Settings,
    tables: &'a mut Tables,
    text: &'a [u8],
    /// Where the next token starts.
    place: usize,
    /// The match that the last prediction found for the next token, while it looked ahead.
    kept: Option<Token>,
    /// How many candidates it has looked at.
    work: usize,
    most_work: usize,
}

impl<'a> Finder<'a> {
    /// Starts with an empty text.
    pub fn new(settings: Settings, tables: &'a mut Tables, most_work: usize) -> Self {
        Self {
            settings,
            tables,
            text: &[],
            place: 0,
            kept: None,
            work: 0,
            most_work,
        }
    }

    /// Turns to a piece of `plain`. Fails if that is not within it.
    pub fn begin(&mut self, piece: Text, plain: &'a [u8]) -> Option<()> {
        let (text, context) = (piece.within(plain)?, piece.context);
        self.tables.chains.restart(self.settings.hash, text.len());
        self.tables.buckets.restart(self.settings.hash);
        self.text = text;
        self.kept = None;
        self.place = piece.dictionary;
        if self.settings.strategy == Strategy::Greedy {
            // Which places are in the chains depends on the earlier tokens, which are not known.
            // But a finder that starts anywhere falls into step with the encoder, by and by.
            while self.place < context && !self.is_exhausted() {
                let length = self.predict().length();
                self.advance(length.min(context - self.place));
            }
        }
        self.place = context;
        Some(())
    }

    /// The text from the next token on.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        &self.text[self.place..]
    }

    /// Whether it has done more than `most_work`.
    #[inline]
    pub fn is_exhausted(&self) -> bool {
        self.work > self.most_work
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
            let chains = &mut self.tables.chains;
            chains.leave_out_inside(self.text, self.place, length);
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

    /// Offers `is_wanted` each distance at which one of the first `most` candidates has the next
    /// `length` bytes, nearest first, and gives the one that it takes.
    pub fn find_distance(
        &mut self,
        length: usize,
        most: usize,
        mut is_wanted: impl FnMut(usize) -> bool,
    ) -> Option<usize> {
        let (settings, text, place) = (self.settings, self.text, self.place);
        if place < FIRST_CANDIDATE || text.len() - place < settings.hash.width() {
            return None;
        }
        let wanted = &text[place..][..length];
        let is_found = |&from: &usize| {
            self.work += 1;
            common_length(&text[from..], wanted) == length && is_wanted(place - from)
        };
        let earliest = earliest(place, WINDOW);
        let Tables { chains, buckets } = self.tables;
        let from = match settings.strategy {
            Strategy::Greedy => chains
                .candidates(text, place, earliest)
                .take(most)
                .find(is_found),
            Strategy::Lazy | Strategy::Backward => buckets
                .candidates(text, place, earliest)
                .take(most)
                .find(is_found),
        };
        from.map(|from| place - from)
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
                .min(from - FIRST_CANDIDATE);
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
    #[inline(always)]
    fn search_afresh(&mut self, place: usize) -> Option<Token> {
        let shortest = self.settings.hash.width();
        let found = self.search(place, shortest - 1, self.settings.chain)?;
        (found.length() > shortest || found.distance() <= self.settings.short_reach)
            .then_some(found)
    }

    /// The nearest of the longest matches among `most` candidates, if it is longer than `to_beat`.
    #[inline(always)]
    fn search(&mut self, place: usize, to_beat: usize, most: usize) -> Option<Token> {
        let Self { settings, text, .. } = *self;
        if place < FIRST_CANDIDATE || text.len() - place <= to_beat {
            return None;
        }
        let search = Search {
            text,
            place,
            to_beat,
            nice: settings.nice,
        };
        let earliest = earliest(place, settings.reach);
        let Tables { chains, buckets } = self.tables;
        if settings.strategy == Strategy::Greedy {
            let candidates = chains.candidates(text, place, earliest);
            search.best_of_few(candidates.take(most), &mut self.work)
        } else {
            let candidates = buckets.candidates(text, place, earliest);
            search.best(candidates.take(most), &mut self.work)
        }
    }
}

/// The first place that can be a candidate for `place`.
#[inline]
fn earliest(place: usize, reach: usize) -> usize {
    place.saturating_sub(reach).max(FIRST_CANDIDATE)
}
