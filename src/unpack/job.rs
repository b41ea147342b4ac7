//! What a worker does with one raw chunk: store it as a delta, as a recipe, or else whole.

use std::sync::Arc;

use super::account::Account;
use super::text::Text;
use crate::chunker::Chunker;
use crate::chunks::{ChunkEncoder, NewRecipe};
use crate::crypto::ChunkId;
use crate::deflate::{Inflater, RecipeMaker};
use crate::error::Result;
use crate::format::recipe::{MAX_PARTS, MAX_PLAIN};
use crate::tree::lineage::Lineage;
use crate::tree::stream::Span;

/// With fewer deflated bytes than this, a recipe and its parts take more to list than they save.
const FEWEST_DEFLATED: usize = 512;
/// A recipe may take one part in this many of the deflated bytes that it stands for.
const RECIPE_SHARE: usize = 3;
/// A chunk of a long stream is not unwrapped if it has a delta of one part in this many.
const CLOSE_DELTA: usize = 8;
/// A group is spared by a poorer one, since its unchanged members would be stored once more.
const GROUP_DELTA: usize = 2;
/// What a recipe spends on naming one part.
const PART_COST: usize = 40;
/// About how many bytes of text a byte of a group inflates to.
const USUAL_RATIO: usize = 4;

/// What a worker keeps from one job to the next.
#[derive(Default)]
pub(crate) struct Tools {
    maker: Option<RecipeMaker>,
    inflater: Option<Inflater>,
}

pub(crate) struct Job<'a> {
    pub offset: u64,
    pub(super) span: Span,
    /// The raw bytes, unless there is nothing to store.
    pub(super) raw: Option<Vec<u8>>,
    pub(super) lineage: Arc<Lineage>,
    pub(super) unwrapping: Option<Unwrapping<'a>>,
}

pub(super) struct Unwrapping<'a> {
    pub account: Arc<Account<'a>>,
    /// The previous version of the text.
    pub lineage: Arc<Lineage>,
    pub source: TextSource<'a>,
}

pub(super) enum TextSource<'a> {
    Inflated(Text),
    /// The chunk is a zip's group, which the worker inflates, and cuts with this.
    Group(&'a Chunker),
    /// It is yet to come, or the budget is spent.
    None,
}

impl Job<'_> {
    /// About how many bytes doing it goes through.
    pub fn weight(&self) -> u64 {
        let Some(raw) = &self.raw else {
            return self.span.length / 16;
        };
        let text = match self.unwrapping.as_ref().map(|it| &it.source) {
            Some(TextSource::Inflated(text)) => text.plain.len(),
            Some(TextSource::Group(_)) => raw.len() * USUAL_RATIO,
            _ => 0,
        };
        (raw.len() + text) as u64
    }

    pub fn run(self, encoder: &mut ChunkEncoder, tools: &mut Tools) -> Result<Span> {
        let start = self.offset as i64;
        let Some(id) = self.span.chunk else {
            return Ok(self.span);
        };
        let stored = match (&self.raw, &self.unwrapping) {
            (None, _) => {
                let length = self.span.length as i64;
                self.lineage.pass(encoder.store(), start, length, id);
                id
            }
            (Some(raw), None) => self.lineage.store_chunk(encoder, start, raw)?,
            (Some(raw), Some(unwrapping)) => {
                match unwrapping.store(encoder, tools, raw, start, &self.lineage)? {
                    Some(id) => id,
                    None => self.lineage.store_chunk(encoder, start, raw)?,
                }
            }
        };
        Ok(Span {
            chunk: Some(stored),
            ..self.span
        })
    }
}

impl Unwrapping<'_> {
    /// `None` leaves the chunk to be stored like any other.
    fn store(
        &self,
        encoder: &mut ChunkEncoder,
        tools: &mut Tools,
        raw: &[u8],
        start: i64,
        raw_lineage: &Lineage,
    ) -> Result<Option<ChunkId>> {
        let limit = match self.source {
            TextSource::Inflated(_) => raw.len() / CLOSE_DELTA,
            _ => raw.len() / GROUP_DELTA,
        };
        let delta = raw_lineage.store_if_delta(encoder, start, raw, limit)?;
        if delta.is_some() || !self.account.is_worth_going_on() {
            return Ok(delta);
        }
        match &self.source {
            TextSource::Inflated(text) => self.store_recipe(encoder, tools, raw, text),
            TextSource::Group(chunker) if !self.account.budget.is_spent() => {
                let inflater = tools.inflater.get_or_insert_default();
                let Some(text) = Text::of_group(raw, inflater, &mut chunker.cutter()) else {
                    self.account.count_refusal();
                    return Ok(None);
                };
                self.account.budget.spend(text.plain.len());
                self.store_recipe(encoder, tools, raw, &text)
            }
            _ => {
                self.account.budget.forgo(raw.len());
                Ok(None)
            }
        }
    }

    /// The recipe is made first, so that no text is stored in vain.
    fn store_recipe(
        &self,
        encoder: &mut ChunkEncoder,
        tools: &mut Tools,
        raw: &[u8],
        text: &Text,
    ) -> Result<Option<ChunkId>> {
        let deflated = text.deflated_length();
        if deflated < FEWEST_DEFLATED {
            return Ok(None);
        }
        let fits =
            (1..=MAX_PARTS).contains(&text.part_lengths.len()) && text.plain.len() <= MAX_PLAIN;
        let limit = deflated / RECIPE_SHARE + (raw.len() - deflated);
        let maker = tools.maker.get_or_insert_default();
        let made = fits.then(|| maker.make(raw, &text.stretches, &text.plain, limit));
        let Some(body) = made.flatten() else {
            self.account.count_refusal();
            return Ok(None);
        };
        self.account.count_recipe();
        let literal = raw.len() - deflated;
        let recipe_cost = body.len().saturating_sub(literal) + PART_COST * text.part_lengths.len();
        let parts = encoder.for_parts(|encoder| self.store_parts(encoder, text, recipe_cost))?;
        let recipe = NewRecipe {
            body: &body,
            parts: &parts,
            plain: &text.plain,
            origin: text.origin,
        };
        encoder.put_recipe(raw, &recipe).map(Some)
    }

    fn store_parts(
        &self,
        encoder: &mut ChunkEncoder,
        text: &Text,
        recipe_cost: usize,
    ) -> Result<Vec<(ChunkId, usize)>> {
        let own_start = text.stretches.first().map_or(0, |it| it.text.start);
        let own_length: usize = text.stretches.iter().map(|it| it.text.len()).sum();
        let deflated = text.deflated_length() as u64;
        let mut parts = Vec::new();
        for (offset, part) in text.parts() {
            let start = text.position + offset as i64;
            let had_previous = self.lineage.covers(encoder.store(), start, part.len());
            let before = encoder.stored_bytes();
            parts.push((self.lineage.store_chunk(encoder, start, part)?, part.len()));
            if !had_previous {
                continue;
            }
            let share = |whole: u64| whole * part.len() as u64 / own_length.max(1) as u64;
            // Whatever is stored compresses to no more than about its share of the raw bytes.
            let stored = share(deflated).min(encoder.stored_bytes() - before);
            // Neighbouring chunks share parts. Either may store one, but it belongs to the first.
            if offset >= own_start {
                let cost = stored + share(recipe_cost as u64);
                self.account.count_cost(share(deflated), cost);
            } else {
                self.account.count_cost(0, stored);
            }
        }
        Ok(parts)
    }
}
