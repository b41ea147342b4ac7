//! Changing a snapshot's tags, its pin, or what it holds. It keeps its id, in a new revision of its record.

use std::sync::Arc;

use super::pipeline::{Change, Feed, Pipeline, Step};
use crate::error::{Error, ErrorKind, Result};
use crate::gc::retry::{ATTEMPTS, too_busy};
use crate::gc::session::Session;
use crate::observer::Event;
use crate::store::{DeltaMode, Store, Writer, spared};
use crate::text::{escape, quoted};
use crate::tree::patterns::{Selected, Selection};
use crate::tree::records::{self, Records};
use crate::tree::walk::Visit;
use crate::tree::{Contents, Walk};
use crate::{Repository, Snapshot, SnapshotId};

const MAX_LABEL: usize = 1024;

/// Changes to a snapshot's record.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Revision {
    /// Tags to add.
    pub add_tags: Vec<String>,
    /// Tags to remove.
    pub remove_tags: Vec<String>,
    /// Whether it is pinned from now on.
    pub pinned: Option<bool>,
}

/// What to take out of snapshots.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RewriteOptions {
    /// Patterns in gitignore syntax.
    pub exclude: Vec<Vec<u8>>,
    /// Report what would be taken out, and change nothing.
    pub dry_run: bool,
}

impl RewriteOptions {
    /// Options that take out what matches these patterns.
    pub fn new(exclude: impl IntoIterator<Item = impl Into<Vec<u8>>>) -> Self {
        Self { exclude: exclude.into_iter().map(Into::into).collect(), dry_run: false }
    }
}

/// What a rewrite took out of one snapshot.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RewriteReport {
    /// The snapshot as it is now; after a dry run, as it still is.
    pub snapshot: Snapshot,
    /// What matched, with all that lies below it.
    pub removed: Contents,
}

/// Sorts tags, and refuses those that could not be selected again.
pub(super) fn tidy_tags(mut tags: Vec<String>) -> Result<Vec<String>> {
    let is_fit = |tag: &str| (1..=MAX_LABEL).contains(&tag.len()) && !tag.contains(',') && tag.trim() == tag;
    if let Some(bad) = tags.iter().find(|tag| !is_fit(tag)) {
        return Err(Error::invalid(format!(
            "{} cannot be a tag: one has from 1 to {MAX_LABEL} bytes, no comma, and no space at either end",
            quoted(bad)
        )));
    }
    tags.sort();
    tags.dedup();
    Ok(tags)
}

fn current(records: &Records, id: SnapshotId) -> Result<&Snapshot> {
    records.find(id).ok_or_else(|| {
        Error::new(ErrorKind::NotFound, format!("there is no readable snapshot {}", id.short()))
    })
}

/// Feeds in what the selection leaves of a snapshot, and gives the sum of the rest.
fn feed_rest(store: &Store, feed: &mut Feed, snapshot: &Snapshot, selection: &Selection) -> Result<Contents> {
    let mut walk = Walk::new(store, &snapshot.top()?, snapshot.root_bytes());
    let (mut folders, mut removed) = (Vec::new(), Contents::default());
    while let Some(visit) = walk.visit() {
        match visit {
            Visit::Entry(entry)
                if selection.decide(walk.path(), entry.is_folder(), Selected::Yes) == Selected::No =>
            {
                store.vault.observer.event(Event::Item { path: walk.path(), action: "removed" });
                removed.add(&entry);
            }
            Visit::Entry(entry) if entry.is_folder() => {
                walk.enter(&entry);
                feed.step(Step::Enter { name: entry.name.clone(), previous: Some(entry.stream.clone()) })?;
                folders.push(entry);
            }
            Visit::Entry(entry) => feed.step(Step::Add { entry, change: Change::Unchanged, flaw: None })?,
            Visit::Leave => feed.step(folders.pop().map_or(Step::Nothing, Step::Leave))?,
            Visit::Failed(error) => {
                return Err(error
                    .context(format!("cannot list {}", escape(walk.path())))
                    .with_hint("exclude that folder too, or repair it first"));
            }
        }
    }
    Ok(removed)
}

/// The snapshot without what matches `exclude`, and the sum of that.
fn without(
    store: &Arc<Store>,
    old: &Snapshot,
    exclude: &[Vec<u8>],
    dry_run: bool,
) -> Result<(Snapshot, Contents)> {
    let selection = Selection::new(&[], exclude, old.anchors(&[]))?;
    let writer = Writer::new(store, DeltaMode::Auto, dry_run);
    let previous = Some(old.top()?.stream);
    let pipeline = Pipeline { writer: &writer, workers: 1, root: b"", previous, added: &|_, _, _| {} };
    let (mut new, mut removed) = (old.clone(), Contents::default());
    let built = pipeline.run(|feed| feed_rest(store, feed, old, &selection).map(|found| removed = found))?;
    writer.finish()?;
    if removed != Contents::default() && !dry_run {
        new.set_top(&built.listing, built.contents);
    }
    Ok((new, removed))
}

/// Replaces a snapshot's record by what `change` makes of it. If another process revises it at the same time,
/// the change is made again on top of that one's, so that neither is lost.
fn amend(
    session: &mut Session,
    records: &Records,
    id: SnapshotId,
    mut change: impl FnMut(&Snapshot) -> Result<Snapshot>,
) -> Result<Snapshot> {
    let vault = session.store.vault.clone();
    let mut newest = current(records, id)?.clone();
    let (mut base, mut files) = (newest.clone(), records.files_of(|found| found == id));
    for _ in 0..ATTEMPTS {
        let mut new = match change(&base) {
            Err(error) if error.is_loss() => {
                // Its data may be gone because it was pruned or revised meanwhile.
                let now = Records::read_cached(&vault)?;
                if *current(&now, id)? == base {
                    return Err(error);
                }
                newest = current(&now, id)?.clone();
                (base, files) = (newest.clone(), now.files_of(|found| found == id));
                continue;
            }
            new => new?,
        };
        if new == newest {
            return Ok(new);
        }
        new.revision = newest.revision.saturating_add(1);
        let own = session.revise(&new, &files)?;
        let is_rival = |file: &String| *file != own && !files.contains(file);
        let start = format!("{}/{id}", records::FOLDER);
        let listed = spared::list(&*vault.storage, records::FOLDER)?;
        if listed.iter().any(|file| file.starts_with(&start) && is_rival(file)) {
            let now = Records::read_cached(&vault)?;
            let mut revisions = now.readable.iter().filter(|record| record.snapshot.id == id);
            if let Some(rival) = revisions.rfind(|record| is_rival(&record.file)) {
                (base, newest) = (rival.snapshot.clone(), current(&now, id)?.clone());
                files = now.files_of(|found| found == id);
                session.store.refresh()?;
                continue;
            }
        }
        files.retain(|file| *file != own);
        return session.remove(&files).map(|()| new);
    }
    Err(too_busy())
}

impl Repository {
    /// Changes a snapshot's tags or pin, and gives it as it is now.
    pub fn revise(&self, id: SnapshotId, revision: &Revision) -> Result<Snapshot> {
        self.vault.check_may_delete()?;
        let mut session = Session::begin(&self.vault)?;
        amend(&mut session, &Records::read_cached(&self.vault)?, id, |old| {
            let tags =
                old.tags.iter().chain(&revision.add_tags).filter(|tag| !revision.remove_tags.contains(tag));
            let (tags, pinned) = (tidy_tags(tags.cloned().collect())?, revision.pinned.unwrap_or(old.pinned));
            Ok(Snapshot { tags, pinned, ..old.clone() })
        })
    }

    /// Takes whatever matches the patterns out of snapshots. Its content stays in the repository until a prune
    /// that leaves nothing unused.
    pub fn rewrite(&self, ids: &[SnapshotId], options: &RewriteOptions) -> Result<Vec<RewriteReport>> {
        let (vault, exclude, dry_run) = (&self.vault, &options.exclude, options.dry_run);
        let mut session =
            (!dry_run).then(|| vault.check_may_delete().and_then(|()| Session::begin(vault))).transpose()?;
        let records = Records::read_cached(vault)?;
        let store = session.as_ref().map_or_else(
            || Store::open(vault),
            |session| session.store.refresh().map(|()| session.store.clone()),
        )?;
        vault.observer.stage("Rewriting", ids.len() as u64, 0);
        let mut reports = Vec::new();
        for &id in ids {
            let mut removed = None;
            let mut change = |old: &Snapshot| {
                let (new, found) = without(&store, old, exclude, dry_run)?;
                removed.get_or_insert(found);
                Ok(new)
            };
            let snapshot = match &mut session {
                Some(session) => amend(session, &records, id, change)?,
                None => change(current(&records, id)?)?,
            };
            vault.observer.advance(1, 0);
            reports.push(RewriteReport { snapshot, removed: removed.unwrap_or_default() });
        }
        Ok(reports)
    }
}
