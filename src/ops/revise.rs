//! Changing a snapshot's tags, its pin, or what it holds. It keeps its id, in a new revision of its record.

use super::pipeline::{Change, Feed, Pipeline, Step};
use super::session::Session;
use crate::error::{Error, ErrorKind, Result};
use crate::observer::Event;
use crate::store::{DeltaMode, Store, Writer};
use crate::text::{escape, quoted};
use crate::tree::patterns::{Selected, Selection};
use crate::tree::records::Records;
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
    if let Some(bad) = tags.iter().find(|tag| tag.is_empty() || tag.len() > MAX_LABEL || tag.contains(',')) {
        return Err(Error::invalid(format!(
            "{} cannot be a tag: one has from 1 to {MAX_LABEL} bytes and no comma",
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

impl Repository {
    /// Changes a snapshot's tags or pin, and gives it as it is now.
    pub fn revise(&self, id: SnapshotId, revision: &Revision) -> Result<Snapshot> {
        self.vault.check_may_delete()?;
        let mut session = Session::begin(&self.vault)?;
        let records = Records::read_cached(&self.vault)?;
        let old = current(&records, id)?;
        let tags =
            old.tags.iter().chain(&revision.add_tags).filter(|tag| !revision.remove_tags.contains(tag));
        let mut new = Snapshot {
            tags: tidy_tags(tags.cloned().collect())?,
            pinned: revision.pinned.unwrap_or(old.pinned),
            ..old.clone()
        };
        if new != *old {
            new.revision = old.revision.saturating_add(1);
            session.revise(&new, &records.files_of(|found| found == id))?;
        }
        Ok(new)
    }

    /// Takes whatever matches the patterns out of snapshots. Its content stays in the repository until a prune
    /// that leaves nothing unused.
    pub fn rewrite(
        &self,
        ids: &[SnapshotId],
        exclude: &[Vec<u8>],
        dry_run: bool,
    ) -> Result<Vec<RewriteReport>> {
        let vault = &self.vault;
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
            let mut snapshot = current(&records, id)?.clone();
            let selection = Selection::new(&[], exclude, snapshot.anchors(&[]))?;
            let writer = Writer::new(&store, DeltaMode::Auto, dry_run);
            let pipeline = Pipeline {
                writer: &writer,
                workers: 1,
                root: b"",
                previous: Some(snapshot.top()?.stream),
                added: &|_, _, _| {},
            };
            let mut removed = Contents::default();
            let built = pipeline
                .run(|feed| feed_rest(&store, feed, &snapshot, &selection).map(|found| removed = found))?;
            writer.finish()?;
            if let Some(session) = session.as_mut().filter(|_| removed != Contents::default()) {
                snapshot.set_top(&built.listing, built.contents);
                snapshot.revision = snapshot.revision.saturating_add(1);
                session.revise(&snapshot, &records.files_of(|found| found == id))?;
            }
            vault.observer.advance(1, 0);
            reports.push(RewriteReport { snapshot, removed });
        }
        Ok(reports)
    }
}
