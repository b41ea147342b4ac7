//! Following one route to a chunk's content, and finding the copy that is at fault if that fails.

use std::sync::Arc;

use bytes::Bytes;

use super::damage::KnownDamage;
use super::texts::TextPool;
use crate::chunks::derived;
use crate::chunks::place::{CopyKey, Place, Route};
use crate::crypto::Keys;
use crate::error::{Error, Result};

/// Gives a copy's bytes as they are in its block.
pub(crate) type Fetch<'a> = &'a dyn Fn(&Place) -> Result<Bytes>;

pub(super) struct Failure {
    pub culprit: CopyKey,
    pub error: Error,
}

pub(super) struct RouteFollower<'a> {
    pub keys: &'a Keys,
    pub damage: &'a KnownDamage,
    pub texts: &'a Arc<TextPool>,
    pub fetch: Fetch<'a>,
}

impl RouteFollower<'_> {
    /// The chunk's content, checked. Its id vouches for all the steps, so those are checked only to
    /// tell which of them has failed.
    pub fn follow(&self, route: &Route) -> Result<Bytes, Failure> {
        match self.unchecked(route)? {
            Some(content) if self.keys.chunk_id(&content) == route.place.id() => Ok(content),
            _ => self.step_by_step(route),
        }
    }

    fn unchecked(&self, route: &Route) -> Result<Option<Bytes>, Failure> {
        let Some(sources) = self.sources(route, |base| self.unchecked(base))? else {
            return Ok(None);
        };
        let stored = self.stored(&route.place)?;
        Ok(derived::make(&route.place.slot.item, stored, &sources))
    }

    fn step_by_step(&self, route: &Route) -> Result<Bytes, Failure> {
        let place = &route.place;
        let sources = self.sources(route, |base| self.step_by_step(base).map(Some))?;
        let sources = sources.ok_or_else(|| at(place)(too_long(self.damage, place)))?;
        assemble(self.keys, self.damage, place, self.stored(place)?, &sources).map_err(at(place))
    }

    /// A delta's bases, or a recipe's parts joined into one. Nothing if `read` gives nothing, or if
    /// the parts are too long.
    fn sources(
        &self,
        route: &Route,
        read: impl Fn(&Route) -> Result<Option<Bytes>, Failure>,
    ) -> Result<Option<Vec<Bytes>>, Failure> {
        if !route.place.form().is_recipe() {
            return route.bases.iter().map(|base| read(base)).collect();
        }
        let mut text = self.texts.take(route.length_of_bases());
        for part in &route.bases {
            let Some(so_far) = text else { break };
            text = read(part)?.and_then(|part| so_far.append(&part));
        }
        Ok(text.map(|text| vec![text.into_bytes()]))
    }

    fn stored(&self, place: &Place) -> Result<Bytes, Failure> {
        (self.fetch)(place).map_err(at(place))
    }
}

fn at(place: &Place) -> impl FnOnce(Error) -> Failure {
    |error| Failure {
        culprit: place.key(),
        error,
    }
}

pub(super) fn too_long(damage: &KnownDamage, recipe: &Place) -> Error {
    damage.damaged_copy(recipe, "a recipe's parts are too long")
}

/// Makes a chunk of a copy's stored bytes and its checked sources, and checks it.
pub(super) fn assemble(
    keys: &Keys,
    damage: &KnownDamage,
    place: &Place,
    stored: Bytes,
    sources: &[Bytes],
) -> Result<Bytes> {
    derived::make(&place.slot.item, stored, sources)
        .filter(|content| keys.chunk_id(content) == place.id())
        .ok_or_else(|| damage.damaged_copy(place, "a chunk does not match its id"))
}
