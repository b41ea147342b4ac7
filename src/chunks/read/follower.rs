//! Following one route to a chunk's content, and finding the copy that is at fault if that fails.

use bytes::Bytes;

use super::damage::KnownDamage;
use crate::chunks::derived;
use crate::chunks::place::{CopyKey, Place, Route};
use crate::crypto::Keys;
use crate::error::{Error, Result};
use crate::format::recipe::MAX_PLAIN;

/// Gives a copy's bytes as they are in its block.
pub(crate) type Fetch<'a> = &'a dyn Fn(&Place) -> Result<Bytes>;

pub(super) struct Failure {
    pub culprit: CopyKey,
    pub error: Error,
}

pub(super) struct RouteFollower<'a> {
    pub keys: &'a Keys,
    pub damage: &'a KnownDamage,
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
        if has_too_long_parts(route) {
            return Ok(None);
        }
        let mut sources = Vec::with_capacity(route.bases.len());
        for base in &route.bases {
            match self.unchecked(base)? {
                Some(source) => sources.push(source),
                None => return Ok(None),
            }
        }
        let stored = self.stored(&route.place)?;
        Ok(derived::make(&route.place.slot.item, stored, &sources))
    }

    fn step_by_step(&self, route: &Route) -> Result<Bytes, Failure> {
        let mut sources = Vec::new();
        if !has_too_long_parts(route) {
            for base in &route.bases {
                sources.push(self.step_by_step(base)?);
            }
        }
        let place = &route.place;
        assemble(self.keys, self.damage, place, self.stored(place)?, &sources).map_err(at(place))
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

/// Told from the trailers, so that such parts are never in memory.
fn has_too_long_parts(route: &Route) -> bool {
    let sizes = route.bases.iter().map(|part| part.place.slot.item.size());
    route.place.form().is_recipe() && sizes.map(u64::from).sum::<u64>() > MAX_PLAIN as u64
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
