//! Finding the chunks that snapshots lack in another repository, whose keys, and so ids, may
//! differ.

use std::collections::HashSet;
use std::sync::Arc;

use crate::chunks::salvage::write_with;
use crate::chunks::{ChunkStore, DeltaMode};
use crate::crypto::ChunkId;
use crate::error::{Result, unless_lost};
use crate::format::chain::Chain;
use crate::gc::hurt::Hurt;
use crate::gc::survey::Survey;
use crate::ops::check::survey_all;
use crate::ops::copy::transplant::{Twins, transplant};
use crate::repo::announcement::Announcement;
use crate::repo::small_files;
use crate::tree::records;
use crate::tree::records::Records;

/// The chunks whose return would help.
#[derive(Default)]
struct Wanted {
    /// Those that have no sound copy. One of them may bring back a long chain of deltas.
    lost: HashSet<ChunkId>,
    /// Those, and all the missing chunks and bases that stand on them.
    all: HashSet<ChunkId>,
}

fn wanted(survey: &Survey) -> Result<Wanted> {
    let store = &survey.store;
    let mut wanted = Wanted::default();
    let mut pending = Vec::from_iter(survey.missing.iter().map(|id| (*id, Chain::UNBOUNDED)));
    while let Some((id, limit)) = pending.pop() {
        if !wanted.all.insert(id) {
            continue;
        }
        let mut copies = store.places(id)?;
        copies.retain(|copy| copy.chain().is_within(limit));
        if !copies.iter().any(|copy| store.is_sound(copy)) {
            wanted.lost.insert(id);
        }
        for (source, limit) in copies.iter().flat_map(|copy| copy.form().sources()) {
            if store.route_within(source, limit)?.is_none() {
                pending.push((source, limit));
            }
        }
    }
    Ok(wanted)
}

/// Fetches chunks by id, which works where both repositories are plain or have the same keys.
fn fetch_chunks(
    store: &Arc<ChunkStore>,
    other: &ChunkStore,
    wanted: &HashSet<ChunkId>,
) -> Result<u64> {
    let mut places = Vec::new();
    for &id in wanted {
        places.extend(other.route(id)?.map(|route| route.place));
    }
    places.sort_by_key(|place| (place.pack.modified, place.pack.id, place.slot.number));
    write_with(store, |encoder| {
        places.iter().try_for_each(|place| {
            store.repo.observer.check_cancelled()?;
            unless_lost(other.read(place.id()))?
                .map_or(Ok(()), |chunk| encoder.keep_whole(place.pack.kind, &chunk))
        })
    })
}

/// Reads through a repository with other keys, where only its content can show that a chunk is a
/// wanted one.
fn sift(store: &Arc<ChunkStore>, other: &ChunkStore, mut wanted: HashSet<ChunkId>) -> Result<u64> {
    let (observer, packs) = (&*store.repo.observer, other.packs());
    observer.stage(
        "Searching",
        packs.len() as u64,
        packs.iter().map(|pack| pack.size).sum(),
    );
    write_with(store, |encoder| {
        for pack in packs {
            if wanted.is_empty() {
                break;
            }
            for place in unless_lost(other.contents(&pack))?.unwrap_or_default() {
                observer.check_cancelled()?;
                let chunk = unless_lost(other.read_copy(&place))?;
                if let Some(chunk) =
                    chunk.filter(|chunk| wanted.remove(&store.repo.keys.chunk_id(chunk)))
                {
                    encoder.keep_whole(pack.kind, &chunk)?;
                }
            }
            observer.advance(1, pack.size);
        }
        Ok(())
    })
}

/// Heals hurt snapshots from their copies in the other repository. Stored again, they get the ids
/// that they had.
fn fetch_snapshots(
    store: &Arc<ChunkStore>,
    other: &Arc<ChunkStore>,
    ours: &Records,
    hurt: &[Hurt],
    announcement: &Announcement,
) -> Result<u64> {
    let (repo, theirs) = (&store.repo, Records::read(&other.repo)?);
    let mut fetched = 0;
    for source in hurt.iter().filter_map(|hurt| theirs.find(hurt.snapshot)) {
        let own = ours.find(source.id);
        let twins = own.map(|own| Twins::of(source, own)).transpose()?;
        let copy = match transplant(other, store, source, twins, DeltaMode::Never) {
            Err(error) if error.is_loss() => continue,
            copied => copied?.0,
        };
        fetched += copy.totals.added_bytes;
        if own.is_none() {
            let (file, bytes) = records::encode(repo, &copy)?;
            let mut damaged = ours.files_of(|id| id == source.id);
            damaged.retain(|damaged| *damaged != file);
            announcement.covering(|| {
                small_files::write(&*repo.storage, &file, &bytes)
                    .and_then(|()| small_files::remove(&*repo.storage, &damaged))
            })?;
        }
    }
    Ok(fetched)
}

/// The search for what snapshots lack, with a survey that is renewed whenever something was found.
pub(super) struct Search<'a> {
    pub store: &'a Arc<ChunkStore>,
    pub records: Records,
    pub survey: Survey,
}

impl Search<'_> {
    pub fn took(&mut self, bytes: u64) -> Result<u64> {
        if bytes > 0 {
            self.survey_again()?;
        }
        Ok(bytes)
    }

    fn survey_again(&mut self) -> Result<()> {
        (self.records, self.survey) = survey_all(self.store)?;
        Ok(())
    }

    /// Goes on while that helps, since each listing that comes back may show more that is missing.
    pub fn by_id(&mut self, other: &ChunkStore) -> Result<u64> {
        let (mut fetched, mut tried) = (0, HashSet::new());
        loop {
            let Wanted { lost, all } = wanted(&self.survey)?;
            // Whatever is fetched is stored whole, so deltas are only once their bases are not had.
            let mut wanted = if lost.is_subset(&tried) { all } else { lost };
            wanted.retain(|id| tried.insert(*id));
            if wanted.is_empty() {
                return Ok(fetched);
            }
            fetched += self.took(fetch_chunks(self.store, other, &wanted)?)?;
        }
    }

    /// Tries the cheapest way first.
    pub fn elsewhere(
        &mut self,
        other: &Arc<ChunkStore>,
        announcement: &Announcement,
    ) -> Result<u64> {
        let mut fetched = self.by_id(other)?;
        if !self.survey.hurt.is_empty() {
            fetched += fetch_snapshots(
                self.store,
                other,
                &self.records,
                &self.survey.hurt,
                announcement,
            )?;
            self.survey_again()?;
            // A snapshot whose record came back may need more.
            fetched += self.by_id(other)?;
        }
        let have_same_ids = self.store.repo.keys.chunk_id(b"") == other.repo.keys.chunk_id(b"");
        if !self.survey.missing.is_empty() && !have_same_ids {
            fetched += self.took(sift(self.store, other, wanted(&self.survey)?.all)?)?;
        }
        Ok(fetched)
    }
}
