//! Making a chunk of its sources, whether its item is a delta or a recipe.

use bytes::Bytes;

use crate::deflate;
use crate::error::{Error, Result};
use crate::format::delta;
use crate::format::item::Item;
use crate::format::recipe::{MAX_PLAIN, Recipe};

/// How the ids of an item's sources begin, which finds them when the pack's trailer is lost.
pub(crate) fn source_prefixes(stored: &[u8]) -> Result<&[[u8; 8]]> {
    if Recipe::is_in(stored) {
        Recipe::decode(stored).map(|recipe| recipe.part_prefixes)
    } else {
        delta::base_prefixes(stored)
    }
}

/// What a delta or a recipe makes of its sources. It is not checked against any id.
pub(crate) fn derive(stored: &[u8], sources: &[Bytes]) -> Result<Bytes> {
    let mut chunk = Vec::new();
    if Recipe::is_in(stored) {
        let recipe = Recipe::decode(stored)?;
        if sources.iter().map(Bytes::len).sum::<usize>() > MAX_PLAIN {
            return Err(Error::damaged("a recipe's parts are too long"));
        }
        let text = match sources {
            [joined] => joined.clone(),
            parts => parts.concat().into(),
        };
        deflate::rebuild(recipe.body, &text, recipe.length, &mut chunk)?;
    } else {
        delta::apply(stored, sources, &mut chunk)?;
    }
    Ok(chunk.into())
}

/// The chunk that a copy's bytes make, if they are what its trailer says. Its id is not checked.
pub(crate) fn make(item: &Item, stored: Bytes, sources: &[Bytes]) -> Option<Bytes> {
    if item.form.is_whole() {
        return Some(stored);
    }
    if item.form.is_recipe() != Recipe::is_in(&stored) {
        return None;
    }
    let chunk = derive(&stored, sources).ok()?;
    (chunk.len() == item.size() as usize).then_some(chunk)
}
