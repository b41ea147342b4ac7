//! Checking a recipe before anything relies on it.

use crate::crypto::ChunkId;
use crate::deflate;
use crate::format::MAX_CHUNK;
use crate::format::extension::Extension;
use crate::format::item::Form;
use crate::format::recipe::{MAX_PARTS, MAX_PLAIN, Origin, Recipe};
use crate::repo::RepoFiles;

/// A recipe whose parts have been stored.
pub(crate) struct NewRecipe<'a> {
    pub body: &'a [u8],
    /// Each part's id and length.
    pub parts: &'a [(ChunkId, usize)],
    /// The parts, joined.
    pub plain: &'a [u8],
    pub origin: Option<Origin>,
}

/// A recipe that has been seen to make its chunk.
pub(crate) struct ProvenRecipe {
    pub id: ChunkId,
    pub origin: Option<Origin>,
    size: u32,
    parts: Vec<ChunkId>,
    stored: Vec<u8>,
    /// The id of `stored`, taken before the proof, so that a bit which flips later is noticed.
    check: ChunkId,
}

impl NewRecipe<'_> {
    /// Nothing if the repository cannot take the recipe, or if that does not make `raw`.
    pub fn prove(&self, repo: &RepoFiles, raw: &[u8]) -> Option<ProvenRecipe> {
        let parts: Vec<_> = self.parts.iter().map(|(id, _)| *id).collect();
        let stored = Recipe::encode(&parts, raw.len(), self.body);
        let is_within_limits = parts.len() <= MAX_PARTS
            && self.plain.len() <= MAX_PLAIN
            && stored.len() <= MAX_CHUNK
            && !raw.is_empty();
        if !repo.allows(Extension::Recipes) || !is_within_limits {
            return None;
        }
        let check = repo.keys.chunk_id(&stored);
        let recipe = Recipe::decode(&stored).ok()?;
        let mut rebuilt = Vec::new();
        deflate::rebuild(recipe.body, self.plain, recipe.length, &mut rebuilt).ok()?;
        (rebuilt == raw && self.plain_is_the_parts(repo)).then(|| ProvenRecipe {
            id: repo.keys.chunk_id(raw),
            origin: self.origin,
            size: raw.len() as u32,
            parts,
            stored,
            check,
        })
    }

    fn plain_is_the_parts(&self, repo: &RepoFiles) -> bool {
        let mut rest = self.plain;
        let is_next = |&(id, length): &(ChunkId, usize)| {
            let part = rest.split_off(..length);
            part.is_some_and(|part| repo.keys.chunk_id(part) == id)
        };
        self.parts.iter().all(is_next) && rest.is_empty()
    }
}

impl ProvenRecipe {
    /// Its form, its bytes, and the id of those.
    pub(super) fn into_item(self) -> (Form, Vec<u8>, ChunkId) {
        let form = Form::Recipe {
            size: self.size,
            parts: self.parts,
            origin: self.origin,
        };
        (form, self.stored, self.check)
    }
}
