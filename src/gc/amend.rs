//! Replacing snapshots' records by new revisions, beside other processes that may do the same.

use std::collections::HashMap;
use std::sync::Arc;

use super::reserve;
use super::retry::{ATTEMPTS, too_busy};
use super::session::{Open, Session};
use crate::chunks::ChunkStore;
use crate::error::{Error, ErrorKind, Result};
use crate::repo::{RepoFiles, small_files};
use crate::tree::records::{Record, Records};
use crate::tree::{Snapshot, SnapshotId, records};

/// Makes the new form of each of some snapshots. It gets them all at once, since they share most of
/// their data.
pub(crate) type Change<'a> = dyn FnMut(&Arc<ChunkStore>, &[Snapshot]) -> Result<Vec<Snapshot>> + 'a;

/// A change that is yet to be made to one snapshot.
struct Pending {
    /// What to make it to: the newest revision, or one that another process made at the same time
    /// as ours.
    base: Snapshot,
    newest: Snapshot,
    first_arrived: Option<jiff::Timestamp>,
    /// The files that the new revision supersedes.
    files: Vec<String>,
    /// Those of them that are left for a prune to judge. The revision that replaced them took
    /// something away, and did not remove them as an honest one does, so it may be forged.
    disputed: Vec<String>,
}

/// A new revision whose old files are still there.
struct Written {
    snapshot: Snapshot,
    file: String,
    old_files: Vec<String>,
    disputed: Vec<String>,
}

/// The records of a repository by id.
struct Index<'a> {
    revisions: HashMap<SnapshotId, &'a [Record]>,
    files: HashMap<SnapshotId, Vec<String>>,
}

impl<'a> Index<'a> {
    fn of(records: &'a Records) -> Self {
        let revisions = records
            .revisions()
            .map(|revisions| (revisions[0].snapshot.id, revisions))
            .collect();
        Self {
            revisions,
            files: records.files_by_id(),
        }
    }

    fn pending(&self, id: SnapshotId) -> Result<Pending> {
        let revisions = self
            .revisions
            .get(&id)
            .and_then(|revisions| revisions.split_last());
        let (newest, earlier) = revisions.ok_or_else(|| not_found(id))?;
        let disputed = earlier
            .iter()
            .filter(|record| newest.snapshot.takes_something_from(&record.snapshot));
        Ok(Pending {
            base: newest.snapshot.clone(),
            newest: newest.snapshot.clone(),
            first_arrived: newest.first_arrived(),
            files: self.files[&id].clone(),
            disputed: disputed.map(|record| record.file.clone()).collect(),
        })
    }
}

fn not_found(id: SnapshotId) -> Error {
    Error::new(
        ErrorKind::NotFound,
        format!("there is no readable snapshot {}", id.short()),
    )
}

/// The revisions that count of these snapshots.
pub(crate) fn current(records: &Records, ids: &[SnapshotId]) -> Result<Vec<Snapshot>> {
    let index = Index::of(records);
    ids.iter()
        .map(|id| Ok(index.pending(*id)?.newest))
        .collect()
}

/// Like [`amend`], in a session of its own. It works on a full disk too, where it may be what lets
/// a prune go on.
pub(crate) fn amend_anywhere(
    repo: &Arc<RepoFiles>,
    open: Open,
    ids: &[SnapshotId],
    change: &mut Change,
) -> Result<Vec<Snapshot>> {
    repo.check_may_delete()?;
    match Session::begin_with(repo, open).and_then(|mut session| amend(&mut session, ids, change)) {
        Err(error) if error.is(ErrorKind::NoSpace) => reserve::borrow(repo, || {
            amend(&mut Session::begin_on_full_disk(repo, open)?, ids, change)
        }),
        other => other,
    }
}

/// Replaces records by what `change` makes of them, and gives the snapshots as they are now. If
/// another process revises one at the same time, the change is made again on top of that one's, so
/// that neither is lost.
pub(crate) fn amend(
    session: &mut Session,
    ids: &[SnapshotId],
    change: &mut Change,
) -> Result<Vec<Snapshot>> {
    let records = Records::read_cached(&session.store.repo)?;
    // A snapshot that is newer than the session has packs that the store does not know yet.
    session.store.refresh()?;
    let index = Index::of(&records);
    let mut unique = ids.to_vec();
    unique.sort();
    unique.dedup();
    let mut pending = unique
        .into_iter()
        .map(|id| index.pending(id))
        .collect::<Result<Vec<_>>>()?;
    pending.sort_by_key(|pending| (pending.base.time, pending.base.started));
    let mut amender = Amender {
        session,
        pending,
        done: HashMap::new(),
    };
    let mut attempts = 0;
    while !amender.pending.is_empty() {
        if attempts == ATTEMPTS {
            return Err(too_busy());
        }
        let done_before = amender.done.len();
        let outcome = amender.round(change);
        let has_advanced = amender.done.len() > done_before;
        match outcome {
            // The records that were replaced have made room for more.
            Err(error) if error.is(ErrorKind::NoSpace) && has_advanced => {}
            other => other?,
        }
        attempts += usize::from(!has_advanced);
    }
    Ok(ids.iter().map(|id| amender.done[id].clone()).collect())
}

struct Amender<'a> {
    session: &'a mut Session,
    pending: Vec<Pending>,
    done: HashMap<SnapshotId, Snapshot>,
}

impl Amender<'_> {
    fn round(&mut self, change: &mut Change) -> Result<()> {
        let bases: Vec<_> = self
            .pending
            .iter()
            .map(|pending| pending.base.clone())
            .collect();
        let changed = match change(&self.session.store, &bases) {
            Err(error) if error.is_loss() => return self.start_from_newer_records(error),
            changed => changed?,
        };
        let mut written = Vec::new();
        let mut outcome = Ok(());
        for (pending, mut new) in std::mem::take(&mut self.pending).into_iter().zip(changed) {
            if new == pending.newest {
                self.done.insert(new.id, new);
                continue;
            }
            new.revision = pending.newest.revision.saturating_add(1);
            new.first_arrived = pending.first_arrived;
            match outcome
                .clone()
                .and_then(|()| self.session.revise(&new, &pending.files))
            {
                Ok(file) => written.push(Written {
                    snapshot: new,
                    file,
                    old_files: pending.files,
                    disputed: pending.disputed,
                }),
                Err(error) => {
                    outcome = Err(error);
                    self.pending.push(pending);
                }
            }
        }
        // Also after a failure, so that what has been written is finished.
        let superseded = self.supersede(written);
        outcome.and(superseded)
    }

    /// Data may be gone because its snapshot was pruned or revised meanwhile. If none was, `loss`
    /// stands.
    fn start_from_newer_records(&mut self, loss: Error) -> Result<()> {
        let records = Records::read_cached(&self.session.store.repo)?;
        let index = Index::of(&records);
        let mut outcome = Err(loss);
        for pending in &mut self.pending {
            let now = index.pending(pending.base.id)?;
            if now.newest != pending.base {
                (*pending, outcome) = (now, Ok(()));
            }
        }
        outcome
    }

    /// Removes the old files of each new revision, unless it has a rival. Then it is pending again.
    fn supersede(&mut self, written: Vec<Written>) -> Result<()> {
        if written.is_empty() {
            return Ok(());
        }
        let repo = self.session.store.repo.clone();
        let mut listed = HashMap::<_, Vec<_>>::new();
        for file in small_files::list(&*repo.storage, records::FOLDER)? {
            listed.entry(records::id_in(&file)).or_default().push(file);
        }
        let is_rival =
            |file: &String, own: &Written| *file != own.file && !own.old_files.contains(file);
        let has_rival = |own: &Written| {
            listed
                .get(&own.snapshot.id)
                .is_some_and(|files| files.iter().any(|file| is_rival(file, own)))
        };
        let mut records = Records::default();
        if written.iter().any(has_rival) {
            records = Records::read_cached(&repo)?;
            self.session.store.refresh()?;
        }
        let index = Index::of(&records);
        let mut superseded = Vec::new();
        for own in written {
            let id = own.snapshot.id;
            let revisions = index.revisions.get(&id).copied().unwrap_or_default();
            match revisions
                .iter()
                .rfind(|record| is_rival(&record.file, &own))
            {
                Some(rival) => self.pending.push(Pending {
                    base: rival.snapshot.clone(),
                    disputed: own.disputed,
                    ..index.pending(id)?
                }),
                None => {
                    let goes = |file: &String| *file != own.file && !own.disputed.contains(file);
                    superseded.extend(own.old_files.into_iter().filter(goes));
                    self.done.insert(id, own.snapshot);
                }
            }
        }
        // With credentials that cannot delete, the higher revision counts all the same, and a prune
        // removes the rest.
        if repo.append_only {
            Ok(())
        } else {
            self.session.remove(&superseded)
        }
    }
}
