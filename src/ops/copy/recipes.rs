//! Stores the recipes of one copied file, with their origins in the target's ids.
//!
//! An origin sums up ids from the file's start to some chunks after the recipe's own. So this goes
//! through the file in order, and a recipe waits until those have been sent.

use super::sending::Sent;
use crate::chunks::{ChunkEncoder, ProvenRecipe};
use crate::error::Result;
use crate::format::recipe::Origin;
use crate::tree::stream::Span;

#[derive(Default)]
pub(super) struct WaitingRecipes {
    sum: u64,
    /// Each with how many more chunks it waits for.
    waiting: Vec<(ProvenRecipe, u32)>,
}

impl WaitingRecipes {
    /// Takes the file's next spans, and gives them as the target has them.
    pub fn take(&mut self, encoder: &mut ChunkEncoder, sent: Vec<Sent>) -> Result<Vec<Span>> {
        let mut spans = Vec::with_capacity(sent.len());
        for sent in sent {
            spans.push(sent.span);
            let Some(id) = sent.span.chunk else { continue };
            self.sum = Origin::add(self.sum, id);
            if let Some(recipe) = sent.recipe {
                let ahead = recipe.origin.map_or(0, |origin| origin.ahead);
                self.waiting.push((recipe, ahead));
            }
            self.store_those_due(encoder)?;
        }
        Ok(spans)
    }

    fn store_those_due(&mut self, encoder: &mut ChunkEncoder) -> Result<()> {
        for (mut recipe, _) in self.waiting.extract_if(.., |(_, ahead)| *ahead == 0) {
            if let Some(origin) = &mut recipe.origin {
                origin.sum = self.sum;
            }
            encoder.put_proven_recipe(recipe)?;
        }
        for (_, ahead) in &mut self.waiting {
            *ahead -= 1;
        }
        Ok(())
    }

    /// Stores those that claim to reach beyond the file's end.
    pub fn finish(&mut self, encoder: &mut ChunkEncoder) -> Result<()> {
        for (recipe, _) in self.waiting.drain(..) {
            encoder.put_proven_recipe(recipe)?;
        }
        Ok(())
    }
}
