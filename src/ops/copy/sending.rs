//! Sends one chunk to another repository, as far as may be in the form that it has here.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use crate::chunks::{ChunkEncoder, ChunkStore, Hint, Known, NewRecipe, ProvenRecipe, Route};
use crate::crypto::ChunkId;
use crate::error::{Error, Result, unless_lost};
use crate::format::chain::{Chain, MAX_BASES};
use crate::format::extension::Extension;
use crate::format::item::Form;
use crate::format::pack::Kind;
use crate::format::recipe::{FileSums, Origin, Recipe};
use crate::tree::lineage::Lineage;
use crate::tree::stream::{Role, Span, Stream, read_chunk};

/// A span that is to be sent.
pub(super) struct Outgoing {
    pub start: u64,
    pub span: Span,
    /// The chunk's id in the target, if an earlier snapshot has brought it there.
    pub known: Option<ChunkId>,
    /// How many of the file's chunks come before it.
    pub number: usize,
}

/// A span that has been sent.
pub(super) struct Sent {
    /// As the target has it.
    pub span: Span,
    /// The chunk's recipe, which is yet to be stored. It still has the source's origin.
    pub recipe: Option<ProvenRecipe>,
}

/// The older versions of a chunk that both repositories have.
#[derive(Default)]
struct Common {
    known: Known,
    /// The target lacks some of the chunk's own bases, so these lie further back.
    is_distant: bool,
}

/// Sends the chunks of one file.
pub(super) struct ChunkSender<'a> {
    pub source: &'a ChunkStore,
    pub target: &'a ChunkStore,
    /// As the source has it.
    pub file: Stream,
    /// Its previous version in the target.
    pub lineage: Lineage,
    /// Made when its first recipe is met.
    pub sums: OnceLock<Result<FileSums>>,
}

impl ChunkSender<'_> {
    pub fn send(&self, encoder: &mut ChunkEncoder, outgoing: &Outgoing) -> Result<Sent> {
        let Outgoing { start, span, .. } = *outgoing;
        let lineage = &self.lineage;
        self.target.repo.observer.advance(0, span.length);
        let sent = |chunk, recipe| Sent {
            span: Span { chunk, ..span },
            recipe,
        };
        let Some(id) = span.chunk else {
            return Ok(sent(None, None));
        };
        if let Some(known) = outgoing.known
            && self.target.has(known)?
        {
            lineage.pass(self.target, start as i64, span.length as i64, known);
            return Ok(sent(Some(known), None));
        }
        let chunk = read_chunk(self.source, id, span.length)?;
        let route = self.source.route(id)?;
        if let Some(route) = &route
            && let Some(recipe) = self.send_parts(encoder, outgoing, route, &chunk)?
        {
            return Ok(sent(Some(recipe.id), Some(recipe)));
        }
        let common = self.common_versions(route.as_ref())?;
        // The file's previous version in the target is nearer than any that lies further back.
        let has_nearer = common.is_distant && matches!(lineage, Lineage::Edited(_));
        let id = if common.known.versions.is_empty() || has_nearer {
            lineage.store_chunk(encoder, start as i64, &chunk)?
        } else {
            encoder
                .put(Kind::Data, &chunk, Hint::Given(&common.known))?
                .0
        };
        Ok(sent(Some(id), None))
    }

    /// If the chunk is a recipe that the target lacks and can take, sends its parts and gives that.
    fn send_parts(
        &self,
        encoder: &mut ChunkEncoder,
        outgoing: &Outgoing,
        route: &Route,
        raw: &[u8],
    ) -> Result<Option<ProvenRecipe>> {
        let Form::Recipe { origin, .. } = *route.place.form() else {
            return Ok(None);
        };
        let repo = &self.target.repo;
        if !repo.allows(Extension::Recipes) || self.target.has(repo.keys.chunk_id(raw))? {
            return Ok(None);
        }
        // Its parts may hold text of the file that it was made from, which is not to be copied.
        if let Some(origin) = origin
            && !self.has_origin(origin, outgoing)?
        {
            return Ok(None);
        }
        let read = || {
            Ok((
                self.source.stored(&route.place)?,
                self.source.read_sources(&route.place)?.pop(),
            ))
        };
        let Some((stored, Some(plain))) = unless_lost(read())? else {
            return Ok(None);
        };
        let mut parts = Vec::new();
        let mut rest = &plain[..];
        for part in &route.bases {
            let Some(text) = rest.split_off(..part.place.slot.item.size() as usize) else {
                return Ok(None);
            };
            parts.push((self.send_part(encoder, part, text)?, text.len()));
        }
        let recipe = NewRecipe {
            body: Recipe::decode(&stored)?.body,
            parts: &parts,
            plain: &plain,
            origin,
        };
        encoder.prove_recipe(raw, &recipe)
    }

    /// Whether this file has the origin of the recipe of one of its chunks.
    fn has_origin(&self, origin: Origin, chunk: &Outgoing) -> Result<bool> {
        let sum_up = || {
            let mut sums = FileSums::default();
            for span in self.file.spans_from(self.source, Role::File, 0) {
                span?.1.chunk.into_iter().for_each(|id| sums.push(id));
            }
            Ok(sums)
        };
        let sums = self.sums.get_or_init(sum_up).as_ref();
        Ok(sums.map_err(Error::clone)?.has(chunk.number, origin))
    }

    fn send_part(&self, encoder: &mut ChunkEncoder, part: &Route, text: &[u8]) -> Result<ChunkId> {
        let known = self.common_versions(Some(part))?.known;
        let (id, _) =
            encoder.for_parts(|encoder| encoder.put(Kind::Data, text, Hint::Given(&known)))?;
        Ok(id)
    }

    /// Reads them from the source, so that the target need not be asked for them.
    fn common_versions(&self, route: Option<&Route>) -> Result<Common> {
        let mut common = Common::default();
        if let Some(delta) = route.filter(|route| route.place.form().is_delta()) {
            common.known.level = delta.place.level();
            self.add_common(&delta.bases, &mut common)?;
        }
        Ok(common)
    }

    fn add_common(&self, bases: &[Arc<Route>], common: &mut Common) -> Result<()> {
        for base in bases {
            if common.known.versions.len() >= MAX_BASES {
                break;
            }
            match self.in_target(base)? {
                Some(version) => common.known.versions.push(version),
                None => {
                    common.is_distant = true;
                    self.add_common(&base.bases, common)?;
                }
            }
        }
        Ok(())
    }

    /// A chunk's id in the target and its content, if it can be a base there.
    fn in_target(&self, base: &Route) -> Result<Option<(ChunkId, Bytes)>> {
        let Some(content) = unless_lost(self.source.read_route(base))? else {
            return Ok(None);
        };
        let id = self.target.repo.keys.chunk_id(&content);
        let is_there = self.target.has_within(id, Chain::LONGEST)?;
        Ok(is_there.then_some((id, content)))
    }
}
