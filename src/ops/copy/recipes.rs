//! Stores the recipes of one copied file, with their origins in the target's ids.
//!
//! An origin sums up ids from some chunks before the recipe's own to some after it. So this goes
//! through the file in order, and a recipe waits until those have been sent.

use super::sending::Sent;
use crate::chunks::{ChunkEncoder, ProvenRecipe};
use crate::error::Result;
use crate::format::recipe::FileSums;
use crate::tree::stream::Span;

#[derive(Default)]
pub(super) struct WaitingRecipes {
    sums: FileSums,
    /// Each with the number of its chunk.
    waiting: Vec<(ProvenRecipe, usize)>,
}

impl WaitingRecipes {
    /// Takes the file's next spans, and gives them as the target has them.
    pub fn take(&mut self, encoder: &mut ChunkEncoder, sent: Vec<Sent>) -> Result<Vec<Span>> {
        let mut spans = Vec::with_capacity(sent.len());
        for sent in sent {
            spans.push(sent.span);
            let Some(id) = sent.span.chunk else { continue };
            let number = self.sums.count();
            self.sums.push(id);
            self.waiting
                .extend(sent.recipe.map(|recipe| (recipe, number)));
            self.store_those_due(encoder)?;
        }
        Ok(spans)
    }

    fn store_those_due(&mut self, encoder: &mut ChunkEncoder) -> Result<()> {
        for (mut recipe, number) in std::mem::take(&mut self.waiting) {
            if let Some(origin) = &mut recipe.origin {
                let Some(sum) = self.sums.sum_around(number, *origin) else {
                    self.waiting.push((recipe, number));
                    continue;
                };
                origin.sum = sum;
            }
            encoder.put_proven_recipe(recipe)?;
        }
        Ok(())
    }

    /// The file has all of each recipe's origin, so none should be left. But a chunk must never be.
    pub fn finish(&mut self, encoder: &mut ChunkEncoder) -> Result<()> {
        for (recipe, _) in self.waiting.drain(..) {
            encoder.put_proven_recipe(recipe)?;
        }
        Ok(())
    }
}
