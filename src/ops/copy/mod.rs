//! Copying snapshots to another repository. This file decides which to send and what to merge into
//! the copies that exist, `transplant` sends a tree, and `sending` and `recipes` send its chunks.
//!
//! It may use `repository` and every layer below that.

mod recipes;
mod sending;
pub(super) mod transplant;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use jiff::Timestamp;

use self::transplant::{Twins, transplant};
use crate::chunks::{ChunkStore, DeltaMode, Downloads};
use crate::error::{Error, ErrorKind, Result};
use crate::gc::amend::amend;
use crate::gc::retry::{ATTEMPTS, too_busy};
use crate::gc::session::Session;
use crate::remedy::Remedy;
use crate::repository::Repository;
use crate::tree::records::Records;
use crate::tree::{Snapshot, SnapshotId, records};

/// What a copy did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CopyReport {
    /// The snapshots copied, oldest first. They keep their ids. Those count too whose copy only
    /// gained a pin or a tag.
    pub copied: Vec<SnapshotId>,
    /// Those that were there already.
    pub present: Vec<SnapshotId>,
    /// Those that are damaged, and were not copied.
    pub damaged: Vec<SnapshotId>,
    /// Bytes that the other repository grew by.
    pub added_bytes: u64,
    /// What its deltas have cost, if it is remote.
    pub downloads: Downloads,
}

/// The snapshots that the target has, by series and time.
#[derive(Default)]
struct Neighbours(HashMap<(String, String), BTreeMap<Timestamp, SnapshotId>>);

impl Neighbours {
    fn add(&mut self, snapshot: &Snapshot) {
        self.0
            .entry((snapshot.host.clone(), snapshot.name.clone()))
            .or_default()
            .insert(snapshot.time, snapshot.id);
    }

    /// The one of its series that is nearest in time, and so likely to be most like it.
    fn nearest(&self, to: &Snapshot) -> Option<SnapshotId> {
        let series = self.0.get(&(to.host.clone(), to.name.clone()))?;
        let around = series
            .range(..to.time)
            .next_back()
            .into_iter()
            .chain(series.range(to.time..).next());
        around
            .min_by_key(|(time, _)| time.duration_since(to.time).abs())
            .map(|(_, id)| *id)
    }
}

impl Repository {
    /// Copies snapshots into `target`, with their ids, cuts and deltas. What is there already is
    /// not sent again, so a copy that was cut short resumes. A copy that exists gains its
    /// original's pin and tags, and loses nothing: not its own pin or tags, and not the files that
    /// a rewrite has taken out of the original.
    pub fn copy_to(&self, target: &Repository, snapshots: &[Snapshot]) -> Result<CopyReport> {
        if self.location() == target.location() && self.id() == target.id() {
            return Err(Error::invalid(
                "the source and the target are the same repository",
            ));
        }
        let mut session = Session::begin(&target.repo)?;
        let (ours, theirs) = (
            Records::read_cached(&self.repo)?,
            Records::read_cached(&target.repo)?,
        );
        let source = ChunkStore::open(&self.repo)?;
        let mut copies: HashMap<_, _> = theirs
            .current()
            .map(|snapshot| (snapshot.id, snapshot.clone()))
            .collect();
        let mut their_files = theirs.files_by_id();
        let originals: HashMap<_, _> = ours.current().map(|ours| (ours.id, ours)).collect();
        // One that the source still has is better, since their common files need not be read.
        let (mut shared, mut all) = (Neighbours::default(), Neighbours::default());
        for copy in theirs.current() {
            all.add(copy);
            if originals.contains_key(&copy.id) {
                shared.add(copy);
            }
        }
        let mut snapshots: Vec<_> = snapshots.iter().collect();
        snapshots.sort_by_key(|snapshot| (snapshot.time, snapshot.started));
        snapshots.dedup_by_key(|snapshot| snapshot.id);
        let (existing, new): (Vec<&Snapshot>, Vec<_>) = snapshots
            .iter()
            .partition(|snapshot| copies.contains_key(&snapshot.id));
        let mut report = CopyReport::default();
        // First, so that a pin arrives even if there is no room for the new snapshots.
        update_copies(&mut session, &existing, &copies, &mut report)?;
        let arrivals: HashMap<_, _> = ours
            .readable
            .iter()
            .map(|record| (record.snapshot.id, record.first_arrived()))
            .collect();
        for snapshot in new {
            let nearest = shared.nearest(snapshot).or_else(|| all.nearest(snapshot));
            let twins = nearest
                .map(|id| match originals.get(&id) {
                    Some(original) => Twins::of(original, &copies[&id]),
                    None => Twins::only_in_target(&copies[&id]),
                })
                .transpose()?;
            let first_arrived = arrivals.get(&snapshot.id).copied().flatten();
            match copy_one(
                &source,
                &mut session,
                &Snapshot {
                    first_arrived,
                    ..snapshot.clone()
                },
                twins,
            ) {
                Ok((copy, downloads)) => {
                    report.downloads += downloads;
                    if !target.repo.append_only {
                        // In a plain repository the new file may have the name of a damaged one.
                        let (written, _) = records::encode(&target.repo, &copy)?;
                        let mut superseded = their_files.remove(&copy.id).unwrap_or_default();
                        superseded.retain(|file| *file != written);
                        session.remove(&superseded)?;
                    }
                    report.copied.push(copy.id);
                    report.added_bytes += copy.totals.added_bytes;
                    copies.insert(copy.id, copy);
                    shared.add(snapshot);
                }
                Err(error) if error.is_loss() => {
                    target.repo.observer.warn(
                        &error.context(format!("snapshot {} was not copied", snapshot.id.short())),
                    );
                    report.damaged.push(snapshot.id);
                }
                Err(error) => return Err(error),
            }
        }
        let age: HashMap<_, _> = snapshots
            .iter()
            .map(|snapshot| snapshot.id)
            .zip(0..)
            .collect();
        report.copied.sort_by_key(|id| age[id]);
        Ok(report)
    }
}

/// A copy with its original's pin and tags added. Either repository may have set them, and nothing
/// says which of them was changed last, so none is ever taken away.
fn merged(copy: &Snapshot, original: &Snapshot) -> Snapshot {
    let tags: BTreeSet<_> = copy.tags.iter().chain(&original.tags).cloned().collect();
    Snapshot {
        tags: tags.into_iter().collect(),
        pinned: copy.pinned || original.pinned,
        ..copy.clone()
    }
}

/// Brings the copies that exist up to date with `originals`, and warns of what it leaves different.
fn update_copies(
    session: &mut Session,
    originals: &[&Snapshot],
    copies: &HashMap<SnapshotId, Snapshot>,
    report: &mut CopyReport,
) -> Result<()> {
    let mut fuller = Vec::new();
    for original in originals {
        let copy = &copies[&original.id];
        let list = if merged(copy, original) == *copy {
            &mut report.present
        } else {
            &mut report.copied
        };
        list.push(original.id);
        let (here, there) = (original.totals, copy.totals);
        if there.files > here.files || there.folders > here.folders || there.bytes > here.bytes {
            fuller.push(original.id.short());
        }
        if there.missing > here.missing {
            let message = format!(
                "the copy of snapshot {} has given up hurt files that its original has",
                original.id.short()
            );
            let warning = Error::damaged(message)
                .with_hint("remove that snapshot from the other repository, and copy again");
            session.store.repo.observer.warn(&warning);
        }
    }
    if !report.copied.is_empty() {
        let by_id: HashMap<_, _> = originals
            .iter()
            .map(|original| (original.id, *original))
            .collect();
        amend(session, &report.copied, &mut |_, copies| {
            Ok(copies
                .iter()
                .map(|copy| merged(copy, by_id[&copy.id]))
                .collect())
        })?;
    }
    if let Some(first) = fuller.first() {
        let which = match fuller.len() {
            1 => format!("the copy of snapshot {first} keeps"),
            count => format!("the copies of {count} snapshots, from {first} on, keep"),
        };
        let warning = Error::new(
            ErrorKind::Refused,
            format!("{which} files that a rewrite has taken out here"),
        );
        session
            .store
            .repo
            .observer
            .warn(&warning.with_remedy(Remedy::RewriteCopy));
    }
    Ok(())
}

fn copy_one(
    source: &ChunkStore,
    session: &mut Session,
    snapshot: &Snapshot,
    twins: Option<Twins>,
) -> Result<(Snapshot, Downloads)> {
    for _ in 0..ATTEMPTS {
        let (copy, downloads) = transplant(
            source,
            &session.store,
            snapshot,
            twins.clone(),
            DeltaMode::Auto,
        )?;
        if session.commit(&copy)?.is_some() {
            return Ok((copy, downloads));
        }
    }
    Err(too_busy())
}
