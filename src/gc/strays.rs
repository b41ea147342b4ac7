//! For a purge: finding the recipes whose parts may hold text of a file that is gone.
//!
//! A recipe's parts reach into the text of the chunks around it, in the file that it was made from.
//! Another file may share its chunk and not those. If no file that stays has them all, the chunk is
//! stored whole, and its recipe and parts are then unused like anything else.

use std::collections::HashSet;

use super::marks::mark;
use super::survey::Survey;
use crate::chunks::Place;
use crate::chunks::salvage::write_with;
use crate::error::{Error, Result};
use crate::format::recipe::{FileSums, Origin};
use crate::text::format_size;
use crate::tree::stream::{Role, Stream};
use crate::tree::walk::Visit;
use crate::tree::{Snapshot, Walk};

/// Stores the chunks of stray recipes whole, and says how many bytes that took. The survey is one
/// of all of `snapshots`.
pub(super) fn replace(survey: &mut Survey, snapshots: &[&Snapshot]) -> Result<u64> {
    let packs = survey.marks.packs_with(mark::OVERREACHING);
    if packs.is_empty() {
        return Ok(0);
    }
    let mut seen = HashSet::new();
    for snapshot in snapshots {
        vouch_for_tree(survey, snapshot, &mut seen)?;
    }
    let (store, marks) = (&survey.store, &survey.marks);
    let is_stray = |place: &Place| {
        marks.has(place, mark::OVERREACHING) && !marks.has(place, mark::VOUCHED_FOR)
    };
    write_with(store, |encoder| {
        for pack in packs {
            for place in store.contents(&pack)?.into_iter().filter(is_stray) {
                store.repo.observer.check_cancelled()?;
                encoder.keep_whole(pack.kind, &store.read(place.id())?)?;
            }
        }
        Ok(())
    })
}

/// No plan foresees this, so the repository may end up larger than it said.
pub(super) fn warning(written: u64) -> Error {
    Error::invalid(format!(
        "{} of compressed files were stored again whole, beyond the plan and any limit on size, so \
         that no text of the removed versions stays behind them",
        format_size(written)
    ))
}

/// `seen` has the hashes of the folders and long files that need not be gone through again.
fn vouch_for_tree(
    survey: &mut Survey,
    snapshot: &Snapshot,
    seen: &mut HashSet<[u8; 16]>,
) -> Result<()> {
    let mut is_new = |stream: &Stream| {
        let hash = blake3::hash(&stream.to_bytes());
        seen.insert(std::array::from_fn(|index| hash.as_bytes()[index]))
    };
    let store = survey.store.clone();
    let mut walk = Walk::new(&store, &snapshot.top()?, b"");
    while let Some(visit) = walk.visit() {
        store.repo.observer.check_cancelled()?;
        match visit {
            Visit::Entry(folder) if folder.is_folder() => {
                if is_new(&folder.stream) {
                    walk.enter(&folder);
                }
            }
            Visit::Entry(file) => {
                if file.stream.depth == 0 || is_new(&file.stream) {
                    vouch_for_file(survey, &file.stream)?;
                }
            }
            Visit::Failed(error) => return Err(error),
            Visit::Leave => {}
        }
    }
    Ok(())
}

/// Marks the recipes that were made from a run of chunks which this file has.
fn vouch_for_file(survey: &mut Survey, file: &Stream) -> Result<()> {
    let store = survey.store.clone();
    let mut sums = FileSums::default();
    // Each with its chunk's number, until the rest of its run has been seen.
    let mut waiting: Vec<(Place, usize, Origin)> = Vec::new();
    for span in file.spans_from(&store, Role::File, 0) {
        let Some(id) = span?.1.chunk else { continue };
        let number = sums.count();
        sums.push(id);
        for place in store.places(id)? {
            if let Some(origin) = place.origin()
                && survey.marks.has(&place, mark::OVERREACHING)
            {
                waiting.push((place, number, origin));
            }
        }
        let is_due = |(_, own, origin): &mut (Place, usize, Origin)| {
            *own + origin.ahead.min(Origin::MAX_AHEAD) as usize == number
        };
        for (place, own, origin) in waiting.extract_if(.., is_due) {
            if sums.has(own, origin) {
                survey.marks.add(&place, mark::VOUCHED_FOR);
            }
        }
    }
    Ok(())
}
