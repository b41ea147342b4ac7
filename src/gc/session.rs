//! A writer's side of pruning without locks: announcing itself, and committing only what is safely
//! stored.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::repack::rescue;
use super::reserve;
use super::retry::{ATTEMPTS, too_busy};
use super::survey::Survey;
use crate::chunks::{ChunkStore, Stamp};
use crate::crypto::PackId;
use crate::error::{Error, ErrorKind, Result};
use crate::repo::announcement::{Announcement, Role};
use crate::repo::retirements::Retirements;
use crate::repo::{RepoFiles, small_files, unfinished};
use crate::storage::Reach;
use crate::tree::{Snapshot, records};

/// Whether everything that a snapshot needs is in packs that no pruner may delete.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Footing {
    /// It was written or looked up under the announcement that still stands.
    Firm,
    /// A pack may have been lost, so it has to be looked up again.
    Doubtful,
}

/// What to do with a snapshot that turns out to be hurt.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfHurt {
    TakeBack,
    /// It was hurt all along, and the new record may be its only one by now.
    Keep,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Sound,
    Hurt,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Commit {
    Made,
    TakenBack,
}

/// A snapshot's record on its way into the repository.
struct Draft<'a> {
    snapshot: &'a Snapshot,
    file: String,
    bytes: Vec<u8>,
}

impl<'a> Draft<'a> {
    fn new(repo: &RepoFiles, snapshot: &'a Snapshot) -> Result<Self> {
        let (file, bytes) = records::encode(repo, snapshot)?;
        Ok(Self {
            snapshot,
            file,
            bytes,
        })
    }
}

/// Which packs the announcement keeps pruners from deleting.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cover {
    /// Those that were not retired when it was made. What a snapshot needs of the others has to be
    /// copied out.
    Unretired,
    /// All of them, so nothing needs copying.
    Everything,
}

/// A store's stamp, and how many packs this process has written.
type State = (Stamp, usize);

/// One of the ways to open a store.
pub(crate) type Open = fn(&Arc<RepoFiles>) -> Result<Arc<ChunkStore>>;

pub(crate) struct Session {
    announcement: Announcement,
    pub store: Arc<ChunkStore>,
    cover: Cover,
    /// The retirements that were known before the current tree was begun, so that it relies on none
    /// of them.
    retired: HashSet<PackId>,
    /// How much damage was known then.
    damage_known: usize,
    /// How many packs had been written by the last commit.
    packs_committed: usize,
    /// What has been secured, which snapshots mostly share, and the state of the store then.
    secured: Option<(Survey, State)>,
}

/// Step 1. A pruner that sees this announcement deletes no pack whose retirement is not in it.
fn announce(repo: &RepoFiles) -> Result<(Announcement, HashSet<PackId>)> {
    let retirements = Retirements::list(repo)?;
    retirements.give_notice_of_lag(repo)?;
    let seen = retirements.packs();
    Ok((repo.announce(Role::Writer, &seen)?, seen))
}

impl Session {
    pub fn begin(repo: &Arc<RepoFiles>) -> Result<Self> {
        Self::begin_with(repo, ChunkStore::open)
    }

    pub fn begin_with(repo: &Arc<RepoFiles>, open: Open) -> Result<Self> {
        let (announcement, retired) = announce(repo)?;
        Self::announced(repo, open, announcement, retired, Cover::Unretired)
    }

    /// A session for revising snapshots with as little room as can be.
    pub fn begin_on_full_disk(repo: &Arc<RepoFiles>, open: Open) -> Result<Self> {
        // To have seen no retirement takes no room, and holds up every deletion.
        let announcement = repo.announce(Role::Writer, &HashSet::new())?;
        // But not by a pruner that has made its census already.
        let cover = if announcement.peers()?.is_empty() {
            Cover::Everything
        } else {
            Cover::Unretired
        };
        Self::announced(repo, open, announcement, repo.list_retired()?, cover)
    }

    fn announced(
        repo: &Arc<RepoFiles>,
        open: Open,
        announcement: Announcement,
        retired: HashSet<PackId>,
        cover: Cover,
    ) -> Result<Self> {
        repo.was_full.store(false, Ordering::Relaxed);
        // A record that a killed run left may be why this one finds nothing to do.
        repo.storage.sync(records::FOLDER, Reach::Folder)?;
        // Step 2. This lists `retired/` again, and so shows what a pruner that missed the
        // announcement will delete.
        let store = open(repo)?;
        Ok(Self {
            announcement,
            store,
            cover,
            retired,
            damage_known: 0,
            packs_committed: 0,
            secured: None,
        })
    }

    /// Commits a snapshot whose chunks have all been written or looked up in this session, and
    /// gives the size of its record. `None` means that some have been lost since, and that nothing
    /// was committed.
    pub fn commit(&mut self, snapshot: &Snapshot) -> Result<Option<u64>> {
        // A pack that has been found damaged may have been relied on before that.
        let found_damage = self.store.damage_found() > self.damage_known;
        let footing = if found_damage {
            Footing::Doubtful
        } else {
            Footing::Firm
        };
        let draft = Draft::new(&self.store.repo, snapshot)?;
        let commit = self.publish(&draft, footing, IfHurt::TakeBack);
        self.damage_known = self.store.damage_found();
        if commit? == Commit::TakenBack {
            return Ok(None);
        }
        reserve::keep(&self.store);
        Ok(Some(2 * draft.bytes.len() as u64))
    }

    /// Commits a new revision of a snapshot whose files so far are `old_files`, and gives the new
    /// one's name.
    pub fn revise(&mut self, snapshot: &Snapshot, old_files: &[String]) -> Result<String> {
        // The old revision protects its chunks only while it lasts.
        let condition = self.secure(snapshot)?;
        let draft = Draft::new(&self.store.repo, snapshot)?;
        let (footing, if_hurt) = match (self.still_exists(old_files.last())?, condition) {
            (true, Condition::Sound) => (Footing::Firm, IfHurt::TakeBack),
            // A snapshot that is hurt can still be revised.
            (true, Condition::Hurt) => (Footing::Firm, IfHurt::Keep),
            // It has been pruned, and comes back only if all its data is still there.
            (false, _) => (Footing::Doubtful, IfHurt::TakeBack),
        };
        if self.publish(&draft, footing, if_hurt)? == Commit::TakenBack {
            let message = format!("snapshot {} has been pruned meanwhile", snapshot.id.short());
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        Ok(draft.file)
    }

    fn still_exists(&self, file: Option<&String>) -> Result<bool> {
        let Some(file) = file else { return Ok(false) };
        let storage = &*self.store.repo.storage;
        Ok(small_files::exists(storage, file)?
            || small_files::exists(storage, &small_files::spare_of(file))?)
    }

    /// Removes snapshot files that a commit has superseded.
    pub fn remove(&self, files: &[String]) -> Result<()> {
        self.announcement
            .covering(|| small_files::remove(&*self.store.repo.storage, files))
    }

    /// Step 3. Writes the record, and ends only when an announcement has stood from the last look
    /// at the chunks until after that write.
    fn publish(&mut self, draft: &Draft, mut footing: Footing, if_hurt: IfHurt) -> Result<Commit> {
        let repo = self.store.repo.clone();
        let mut is_written = false;
        for _ in 0..ATTEMPTS {
            if footing == Footing::Doubtful && !self.may_stand(draft, if_hurt)? {
                return if is_written {
                    self.take_back(draft)
                } else {
                    Ok(Commit::TakenBack)
                };
            }
            if !is_written {
                repo.observer.check_cancelled()?;
                if self.announcement.renew()? {
                    // Packs are durable by now, so the snapshot may refer to them.
                    self.announcement.covering(|| {
                        small_files::write(&*repo.storage, &draft.file, &draft.bytes)
                    })?;
                    is_written = true;
                }
            }
            // A pruner that takes this writer for dead from here on will see the snapshot.
            if is_written && self.announcement.stands()? {
                let commit = self.heed_late_retirements(draft, if_hurt)?;
                self.packs_committed = self.store.packs_written();
                return Ok(commit);
            }
            // It has been taken for dead, so any pack may be gone: steps 1 and 2 again.
            (self.announcement, self.retired) = announce(&repo)?;
            self.cover = Cover::Unretired;
            self.store.refresh()?;
            footing = Footing::Doubtful;
        }
        Err(Error::new(
            ErrorKind::Unavailable,
            "a prune elsewhere keeps taking this process for dead",
        )
        .with_hint("check that the storage's clock is steady, and run the command again"))
    }

    /// Step 4. Where listings lag, a pruner may find the announcement gone and the record not yet
    /// there. So the snapshot must not need a pack that was retired long enough ago to be deleted,
    /// and this listing shows those.
    fn heed_late_retirements(&mut self, draft: &Draft, if_hurt: IfHurt) -> Result<Commit> {
        let mut heed = || {
            let retired = self.store.repo.list_retired()?;
            if retired.is_subset(&self.retired) {
                return Ok(true);
            }
            self.store.refresh()?;
            let may_stand = self.may_stand(draft, if_hurt)?;
            self.retired = retired;
            Ok::<_, Error>(may_stand)
        };
        match heed() {
            Ok(true) => Ok(Commit::Made),
            Ok(false) => self.take_back(draft),
            Err(error) => {
                // The announcement serves instead: it outlasts the lag, and then the record is
                // listed.
                self.announcement.abandon();
                if error.is(ErrorKind::NoSpace) {
                    Ok(Commit::Made)
                } else {
                    Err(error)
                }
            }
        }
    }

    fn may_stand(&mut self, draft: &Draft, if_hurt: IfHurt) -> Result<bool> {
        Ok(self.secure(draft.snapshot)? == Condition::Sound || if_hurt == IfHurt::Keep)
    }

    fn take_back(&self, draft: &Draft) -> Result<Commit> {
        self.remove(std::slice::from_ref(&draft.file))
            .map(|()| Commit::TakenBack)
    }

    /// Looks up all that a snapshot needs, and copies out what only retired packs hold.
    fn secure(&mut self, snapshot: &Snapshot) -> Result<Condition> {
        for _ in 0..ATTEMPTS {
            let stamp = self.store.stamp();
            // A pack written since may hold what was lost.
            let state = (stamp, self.store.packs_written());
            let mut survey = match self.secured.take() {
                Some((survey, then)) if then == state => survey,
                _ => Survey::without_paths(&self.store),
            };
            let is_all_there = survey.is_sound(&snapshot.top()?)?;
            let needs_rescue =
                self.cover == Cover::Unretired && !survey.marks.retired_packs_in_use().is_empty();
            let is_rescued = !needs_rescue || rescue(&survey)?.is_some();
            if !is_all_there {
                // A listing made while a prune moved a chunk may have missed both copies.
                self.store.refresh()?;
            }
            if stamp == self.store.stamp() {
                self.secured = is_rescued.then_some((survey, state));
                return Ok(if is_all_there && is_rescued {
                    Condition::Sound
                } else {
                    Condition::Hurt
                });
            }
        }
        Err(too_busy())
    }
}

impl Drop for Session {
    /// Tells later prunes what to do with packs that no snapshot has come of. They save work or
    /// take room, but nothing is lost either way, so a failure is not reported.
    fn drop(&mut self) {
        let repo = &self.store.repo;
        if repo.was_full.load(Ordering::Relaxed) {
            if !repo.append_only {
                let _ = unfinished::remove_all(&*repo.storage);
            }
        } else if self.store.packs_written() > self.packs_committed {
            let _ = self.announcement.note_unfinished();
        }
    }
}
