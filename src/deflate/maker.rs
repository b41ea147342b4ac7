//! Makes the body of a chunk's recipe, as from the known encoder that predicts its tokens best.

use super::attempt::{Failure, Job, Tolerance};
use super::encoders::{COMMON, Encoder, RARE, USUAL};
use super::finder::Tables;
use super::outline::{Outline, Stretch};
use super::step::MAX_TEXT;

/// Encoders are compared on so many tokens, or on those in which the guess has so many misses.
const SAMPLE_TOKENS: usize = 2048;
const SAMPLE_MISSES: usize = 128;
/// Two encoders may agree on a first sample, and differ further on.
const MOST_GUESSES: usize = 2;
/// Comparing all encoders costs as much as making a recipe. When that has found nothing better than
/// the guess, its verdict stands for so many chunks.
const CHUNKS_PER_VERDICT: usize = 8;

/// Makes recipes, one at a time. It keeps its tables, and its last encoder as a first guess.
pub(crate) struct RecipeMaker {
    tables: Tables,
    guess: Encoder,
    verdict: Verdict,
    /// For how many more chunks the verdict stands.
    chunks_left: usize,
}

/// What came of comparing all encoders.
#[derive(Clone, Copy)]
enum Verdict {
    Open,
    /// The guess missed this share of the tokens, and none did better.
    BestThereIs(f64),
    /// None gave a recipe within the limit.
    NoneFits,
}

impl Default for RecipeMaker {
    fn default() -> Self {
        Self {
            tables: Tables::default(),
            guess: USUAL,
            verdict: Verdict::Open,
            chunks_left: 0,
        }
    }
}

impl RecipeMaker {
    /// The body from which [`rebuild`](super::rebuild) gets `raw`, given `plain`. It gives nothing
    /// if that looks like taking more than `limit` bytes, or if the chunk is past another limit.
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
            // Steps take two bytes or more, on average.
            outline: Outline::new(raw, stretches, limit / 2)?,
            plain,
            limit,
        };
        match self.chunks_left {
            0 => self.verdict = Verdict::Open,
            _ => self.chunks_left -= 1,
        }
        let tokens = job.outline.tokens.len() as f64;
        let (mut tolerated, rare) = match self.verdict {
            Verdict::Open => (0, RARE),
            Verdict::BestThereIs(share) => ((2.0 * share * tokens) as usize, RARE),
            Verdict::NoneFits => (0, &[][..]),
        };

        for _ in 0..MOST_GUESSES {
            let misfit =
                match job.attempt(self.guess, Tolerance::Misses(tolerated), &mut self.tables) {
                    Ok(success) => return Some(success.body),
                    Err(Failure::PastLimit) => return None,
                    Err(Failure::Misfit(token)) => token,
                };
            let best = self.best_encoder(&job, misfit, COMMON.iter().chain(rare))?;
            if best == self.guess {
                break;
            }
            self.guess = best;
            self.verdict = Verdict::Open;
            tolerated = 0;
        }

        let success = job
            .attempt(self.guess, Tolerance::Any, &mut self.tables)
            .ok();
        self.verdict = match &success {
            Some(success) => Verdict::BestThereIs(success.misses as f64 / tokens),
            None => Verdict::NoneFits,
        };
        if !rare.is_empty() {
            self.chunks_left = CHUNKS_PER_VERDICT;
        }
        success.map(|success| success.body)
    }

    /// The guess, or the one of `rivals` that best predicts the tokens around `misfit`.
    fn best_encoder<'a>(
        &mut self,
        job: &Job,
        misfit: usize,
        rivals: impl Iterator<Item = &'a Encoder>,
    ) -> Option<Encoder> {
        let start = misfit.saturating_sub(SAMPLE_TOKENS / 8);
        let end = job.outline.tokens.len().min(start + SAMPLE_TOKENS);
        let trial = job.try_on(
            self.guess,
            &job.sample(start..end),
            SAMPLE_MISSES,
            &mut self.tables,
        )?;
        let sample = job.sample(start..trial.end);

        let (mut best, mut fewest) = (self.guess, trial.misses);
        for &rival in rivals.filter(|&&rival| rival != self.guess) {
            if fewest == 0 {
                break;
            }
            let misses = job.try_on(rival, &sample, fewest, &mut self.tables)?.misses;
            if misses < fewest {
                (best, fewest) = (rival, misses);
            }
        }
        Some(best)
    }
}
