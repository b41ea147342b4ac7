//! Makes the body of a chunk's recipe, with the settings that predict its tokens best.

use std::ops::Range;

use super::chains::Chains;
use super::correction;
use super::encoders::{KNOWN, USUAL};
use super::finder::Finder;
use super::outline::{Outline, Stretch};
use super::settings::{Settings, Strategy};
use super::step::{MAX_TEXT, Step, Tokens};
use super::token::{Token, WINDOW};
use crate::format::wire::Put;

/// On how many tokens the known settings are compared.
const SAMPLE: usize = 2048;
/// A correction takes no fewer bytes than this.
const LEAST_CORRECTION: usize = 2;

/// Makes recipes, one at a time. It keeps its tables, and its last settings as a first guess.
pub(crate) struct RecipeMaker {
    chains: Chains,
    guess: Settings,
}

impl Default for RecipeMaker {
    fn default() -> Self {
        Self {
            chains: Chains::default(),
            guess: USUAL,
        }
    }
}

/// How many wrong predictions an attempt puts up with.
#[derive(Clone, Copy)]
enum Tolerance {
    /// As many as the encoder's own settings have.
    Few,
    /// As many as fit in the limit.
    Many,
}

/// Why an attempt gave no body.
enum Failure {
    /// The settings seem wrong, as the tokens up to this one show.
    Misfit(usize),
    PastLimit,
}

impl RecipeMaker {
    /// The body from which [`rebuild`](super::rebuild) gets `raw`, given `plain`. It gives nothing
    /// if that would take more than `limit` bytes, or if the chunk is past what a recipe can hold.
    ///
    /// `stretches` must be in order, and must not overlap. The bytes around them are copied into
    /// the body. That `plain` holds their text is taken on trust.
    pub fn make(
        &mut self,
        raw: &[u8],
        stretches: &[Stretch],
        plain: &[u8],
        limit: usize,
    ) -> Option<Vec<u8>> {
        if plain.len() > MAX_TEXT {
            return None;
        }
        let job = Job {
            outline: Outline::new(raw, stretches, limit)?,
            plain,
            limit,
        };
        let misfit = match job.attempt(self.guess, Tolerance::Few, &mut self.chains) {
            Ok(body) => return Some(body),
            Err(Failure::PastLimit) => return None,
            Err(Failure::Misfit(token)) => token,
        };

        let end = job.outline.tokens.len().min(misfit + SAMPLE);
        let sample = end.saturating_sub(SAMPLE)..end;
        let misses = self.guess_again(&job, &sample)?;
        // The sample starts where things went wrong, so it may look worse than the whole.
        let misses_in_all = misses * (job.outline.tokens.len() / sample.len());
        if misses_in_all * LEAST_CORRECTION / 2 > limit {
            return None;
        }
        job.attempt(self.guess, Tolerance::Many, &mut self.chains)
            .ok()
    }

    /// Takes the settings that fit the sample best, and says how many of its tokens they miss.
    fn guess_again(&mut self, job: &Job, sample: &Range<usize>) -> Option<usize> {
        let old = self.guess;
        let mut fewest = job.count_misses(old, sample, usize::MAX, &mut self.chains)?;
        for &settings in KNOWN.iter().filter(|&&settings| settings != old) {
            if fewest == 0 {
                break;
            }
            let misses = job.count_misses(settings, sample, fewest, &mut self.chains)?;
            if misses < fewest {
                self.guess = settings;
                fewest = misses;
            }
        }
        Some(fewest)
    }
}

/// One chunk that is to get a recipe.
struct Job<'a> {
    outline: Outline<'a>,
    plain: &'a [u8],
    limit: usize,
}

impl Job<'_> {
    fn attempt(
        &self,
        settings: Settings,
        tolerance: Tolerance,
        chains: &mut Chains,
    ) -> Result<Vec<u8>, Failure> {
        let mut attempt = Attempt {
            job: self,
            finder: Finder::new(settings, chains),
            strategy: settings.strategy,
            tolerance,
            body: Vec::new(),
            tokens_done: 0,
            misses: 0,
        };
        settings.write(&mut attempt.body);
        for step in &self.outline.steps {
            attempt.add(step)?;
            if attempt.body.len() > self.limit || attempt.finder.is_exhausted() {
                return Err(Failure::PastLimit);
            }
        }
        Ok(attempt.body)
    }

    /// How many tokens of `sample` are not predicted. The count stops at `most`.
    fn count_misses(
        &self,
        settings: Settings,
        sample: &Range<usize>,
        most: usize,
        chains: &mut Chains,
    ) -> Option<usize> {
        let mut finder = Finder::new(settings, chains);
        let (mut index, mut misses) = (0, 0);
        for step in &self.outline.steps {
            let count = match *step {
                Step::Text(text) => {
                    // A rough warm-up is enough to tell settings apart.
                    let cut = text.context.saturating_sub(WINDOW);
                    finder.begin(&text.within(self.plain)?[cut..], text.context - cut);
                    0
                }
                Step::Stored(length) => {
                    finder.skip(length);
                    0
                }
                Step::Tokens(tokens) | Step::Block(tokens, _) => tokens.count,
                _ => 0,
            };
            for &token in &self.outline.tokens[index..index + count] {
                if index < sample.start {
                    finder.overrule(token);
                } else if finder.predict() == token {
                    finder.advance(token.length());
                } else {
                    finder.overrule(token);
                    misses += 1;
                }
                index += 1;
                if index == sample.end || misses == most {
                    return Some(misses);
                }
            }
        }
        Some(misses)
    }
}

/// A body in the making, with one choice of settings.
struct Attempt<'a> {
    job: &'a Job<'a>,
    finder: Finder<'a>,
    strategy: Strategy,
    tolerance: Tolerance,
    body: Vec<u8>,
    tokens_done: usize,
    misses: usize,
}

impl Attempt<'_> {
    fn add(&mut self, step: &Step) -> Result<(), Failure> {
        match *step {
            Step::Text(text) => {
                let bytes = text.within(self.job.plain).ok_or(Failure::PastLimit)?;
                self.finder.begin(bytes, text.context);
                step.write(&mut self.body);
            }
            Step::Stored(length) => {
                self.finder.skip(length);
                step.write(&mut self.body);
            }
            Step::Tokens(Tokens { count, .. }) => {
                let corrections = &self.correct(count)?;
                Step::Tokens(Tokens { count, corrections }).write(&mut self.body);
            }
            Step::Block(Tokens { count, .. }, sequel) => {
                let corrections = &self.correct(count)?;
                Step::Block(Tokens { count, corrections }, sequel).write(&mut self.body);
            }
            _ => step.write(&mut self.body),
        }
        Ok(())
    }

    /// The corrections for the next `count` tokens.
    fn correct(&mut self, count: usize) -> Result<Vec<u8>, Failure> {
        let tokens: &[Token] = &self.job.outline.tokens[self.tokens_done..][..count];
        let mut corrections = Vec::new();
        let mut after_last_miss = 0;
        for (index, &token) in tokens.iter().enumerate() {
            if self.finder.is_exhausted() {
                return Err(Failure::PastLimit);
            }
            if self.finder.predict() == token {
                self.finder.advance(token.length());
                continue;
            }
            corrections.put_number((index - after_last_miss) as u64);
            correction::write(token, &mut self.finder, &mut corrections);
            self.finder.overrule(token);
            after_last_miss = index + 1;
            self.misses += 1;
            self.judge(
                self.tokens_done + index,
                self.body.len() + corrections.len(),
            )?;
        }
        self.tokens_done += count;
        Ok(corrections)
    }

    /// Decides whether to go on, after a miss at token `index` has brought the body to `size`.
    fn judge(&self, index: usize, size: usize) -> Result<(), Failure> {
        // Even the right settings miss where an encoder flushed, and until a warm-up is complete.
        let at_first = match self.strategy {
            Strategy::Greedy => 64,
            Strategy::Lazy | Strategy::Backward => 8,
        };
        let is_past_limit = size > self.job.limit;
        match self.tolerance {
            Tolerance::Few if is_past_limit || self.misses > at_first + index / 2048 => {
                Err(Failure::Misfit(index))
            }
            _ if is_past_limit => Err(Failure::PastLimit),
            _ => Ok(()),
        }
    }
}
