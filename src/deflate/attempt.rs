//! Runs one encoder's finder over a chunk, to see how well it fits or to write the recipe's body.

use std::borrow::Cow;
use std::ops::Range;

use super::correction;
use super::encoders::Encoder;
use super::finder::{Finder, MOST_WORK, Tables};
use super::outline::Outline;
use super::pieces::in_pieces;
use super::settings::Strategy;
use super::step::{Step, Tokens};
use super::token::{LONGEST_MATCH, WINDOW};
use crate::format::wire::Put;

/// Even the right encoder's finder misses a few tokens, such as where the stream was flushed.
const STRAY_MISSES: usize = 8;
const TOKENS_PER_STRAY_MISS: usize = 2048;
/// A greedy finder misses up to so many more while it falls into step.
const WARM_UP_MISSES: usize = 256;
/// After so many tokens, their corrections are taken to show what the rest will need.
const TELLING_TOKENS: usize = 4096;

/// One chunk that is to get a recipe.
pub(super) struct Job<'a> {
    pub outline: Outline<'a>,
    pub plain: &'a [u8],
    /// The most bytes that the body may have.
    pub limit: usize,
}

/// How many wrong predictions an attempt puts up with.
#[derive(Clone, Copy)]
pub(super) enum Tolerance {
    /// So many more than the right encoder would have.
    Misses(usize),
    /// As many as fit in the limit.
    Any,
}

pub(super) struct Success {
    pub body: Vec<u8>,
    pub misses: usize,
}

pub(super) enum Failure {
    /// The encoder seems to be the wrong one, as the tokens up to this one show.
    Misfit(usize),
    PastLimit,
}

/// Some of a chunk's tokens, to compare encoders on.
pub(super) struct Sample {
    tokens: Range<usize>,
    /// No text is needed beyond this length, and a finder prepares a short one more quickly.
    text_needed: usize,
}

pub(super) struct Trial {
    pub misses: usize,
    /// The token before which it stopped.
    pub end: usize,
}

impl<'a> Job<'a> {
    pub fn sample(&self, tokens: Range<usize>) -> Sample {
        let coded = self.outline.tokens[..tokens.end]
            .iter()
            .map(|token| token.length());
        let stored = self.outline.steps.iter().map(|step| match step {
            Step::Stored(length) => *length,
            _ => 0,
        });
        let text_needed = coded.chain(stored).sum::<usize>() + 2 * LONGEST_MATCH;
        Sample {
            tokens,
            text_needed,
        }
    }

    fn steps(&self, encoder: Encoder) -> Cow<'_, [Step<'a>]> {
        match encoder.piece {
            Some(size) => in_pieces(&self.outline, size).into(),
            None => self.outline.steps.as_slice().into(),
        }
    }

    pub fn attempt(
        &self,
        encoder: Encoder,
        tolerance: Tolerance,
        tables: &mut Tables,
    ) -> Result<Success, Failure> {
        let mut attempt = Attempt {
            job: self,
            finder: Finder::new(encoder.settings, tables, MOST_WORK),
            strategy: encoder.settings.strategy,
            tolerance,
            body: Vec::new(),
            tokens_done: 0,
            misses: 0,
            excused: STRAY_MISSES,
            correction_bytes: 0,
        };
        encoder.settings.write(&mut attempt.body);
        for step in self.steps(encoder).iter() {
            attempt.add(step)?;
            if attempt.body.len() > self.limit || attempt.finder.is_exhausted() {
                return Err(Failure::PastLimit);
            }
        }
        let Attempt { body, misses, .. } = attempt;
        Ok(Success { body, misses })
    }

    /// Predicts the tokens of `sample`, and stops early once it has missed `most`.
    pub fn try_on(
        &self,
        encoder: Encoder,
        sample: &Sample,
        most: usize,
        tables: &mut Tables,
    ) -> Option<Trial> {
        let mut finder = Finder::new(encoder.settings, tables, MOST_WORK);
        let (mut index, mut misses) = (0, 0);
        for step in self.steps(encoder).iter() {
            let mut count = 0;
            match *step {
                Step::Text(mut text) => {
                    text.length = text.length.min(sample.text_needed);
                    // A rough warm-up is enough to tell encoders apart.
                    finder.begin(text.with_context_up_to(WINDOW), self.plain)?;
                }
                Step::Stored(length) => finder.skip(length),
                Step::Tokens(tokens) | Step::Block(tokens, _) => count = tokens.count,
                _ => {}
            }
            for &token in &self.outline.tokens[index..index + count] {
                if index < sample.tokens.start {
                    finder.overrule(token);
                } else if finder.predict() == token {
                    finder.advance(token.length());
                } else {
                    finder.overrule(token);
                    misses += 1;
                }
                index += 1;
                if index == sample.tokens.end || misses == most {
                    return Some(Trial { misses, end: index });
                }
            }
        }
        Some(Trial { misses, end: index })
    }
}

/// A body in the making.
struct Attempt<'a> {
    job: &'a Job<'a>,
    finder: Finder<'a>,
    strategy: Strategy,
    tolerance: Tolerance,
    body: Vec<u8>,
    tokens_done: usize,
    misses: usize,
    /// How many misses say nothing against the encoder, apart from those that grow with the text.
    excused: usize,
    correction_bytes: usize,
}

impl Attempt<'_> {
    fn add(&mut self, step: &Step) -> Result<(), Failure> {
        match *step {
            Step::Text(text) => {
                self.finder
                    .begin(text, self.job.plain)
                    .ok_or(Failure::PastLimit)?;
                if self.strategy == Strategy::Greedy && text.context - text.dictionary >= WINDOW {
                    self.excused += WARM_UP_MISSES;
                }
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
        let tokens = &self.job.outline.tokens[self.tokens_done..][..count];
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
            let start = corrections.len();
            corrections.put_number((index - after_last_miss) as u64);
            correction::write(token, &mut self.finder, &mut corrections);
            self.finder.overrule(token);
            after_last_miss = index + 1;
            self.misses += 1;
            self.correction_bytes += corrections.len() - start;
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
        let share_done = index as f64 / self.job.outline.tokens.len() as f64;
        let share_spent = self.correction_bytes as f64 / self.job.limit as f64;
        let is_hopeless =
            size > self.job.limit || index >= TELLING_TOKENS && share_spent > 1.25 * share_done;
        let excused = self.excused + index / TOKENS_PER_STRAY_MISS;
        match self.tolerance {
            Tolerance::Misses(more) if is_hopeless || self.misses > excused + more => {
                Err(Failure::Misfit(index))
            }
            Tolerance::Any if is_hopeless => Err(Failure::PastLimit),
            _ => Ok(()),
        }
    }
}
