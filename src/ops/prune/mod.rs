//! Removing snapshots and reclaiming their space: first a plan, then carrying it out.
//!
//! | Module | Decides |
//! |---|---|
//! | [`probation`] | which revision of each snapshot to believe |
//! | [`judge`] | why each snapshot stays |
//! | [`holders`], [`gaps`], [`wanted`] | which hold the last good copy of something |
//! | [`size`] | how many more have to go for a size limit |
//! | [`plan`] | all of that together, and whether it can be done |
//!
//! This file removes the records. Packs are deleted by [`gc`](crate::gc).
//!
//! It may use `repository` and every layer below that.

mod gaps;
mod holders;
mod judge;
mod lost;
mod options;
mod plan;
mod probation;
mod size;
mod wanted;

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

pub use self::lost::LostFile;
pub use self::options::PruneOptions;
pub use self::plan::PrunePlan;
use jiff::Timestamp;

use crate::error::{Error, ErrorKind, Result};
use crate::gc::reclaim::Reclaimer;
use crate::gc::reserve;
use crate::repo::announcement::{Announcement, Role};
use crate::repo::retirements::Retirements;
use crate::repo::{RepoFiles, small_files};
use crate::repository::Repository;
use crate::storage::Reach;
use crate::tree::records;

/// How many snapshot files are removed between two looks at whether to stop.
const REMOVED_AT_ONCE: usize = 16;

/// What a prune did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PruneReport {
    /// Snapshots removed.
    pub removed_snapshots: u64,
    /// Packs deleted, the repacked ones among them.
    pub deleted_packs: u64,
    /// Packs whose live chunks were copied.
    pub repacked_packs: u64,
    /// Bytes deleted.
    pub deleted_bytes: u64,
    /// Bytes written in their place.
    pub written_bytes: u64,
    /// Bytes that a running snapshot may rely on, and that a later prune deletes.
    pub waiting_bytes: u64,
    /// Bytes that a later prune deletes, once their retirements have settled.
    pub settling_bytes: u64,
    /// When that is, by the storage's clock.
    pub settled_at: Option<Timestamp>,
}

impl PruneReport {
    /// How much smaller the repository's packs have become.
    pub fn freed_bytes(&self) -> u64 {
        self.deleted_bytes.saturating_sub(self.written_bytes)
    }
}

impl Repository {
    /// Works out what a prune would remove and free, and reads all that it would read. It fails if
    /// the prune would: above all, if a snapshot that would stay is damaged.
    pub fn plan_prune(&self, options: &PruneOptions) -> Result<PrunePlan> {
        let plan = self.draft_prune(options)?;
        plan.check().map(|()| plan)
    }

    /// Like [`plan_prune`](Self::plan_prune), but gives the verdicts also where damage stands in
    /// the way.
    #[doc(hidden)]
    pub fn draft_prune(&self, options: &PruneOptions) -> Result<PrunePlan> {
        plan::draft(&self.repo, options)
    }

    /// Carries out a plan. Snapshots, restores and other prunes may run meanwhile, on any machine.
    pub fn prune(&self, plan: PrunePlan) -> Result<PruneReport> {
        let repo = &self.repo;
        if !Arc::ptr_eq(repo, &plan.survey.store.repo) {
            return Err(Error::invalid("the plan was made for another repository"));
        }
        plan.check()?;
        repo.observer.check_cancelled()?;
        repo.storage.remove_leftovers()?;
        Retirements::list(repo)?.give_notice_of_lag(repo)?;
        let announcement = announce_making_room(repo, &plan.files.going)?;
        announcement.covering(|| remove_records(repo, &plan.files.going))?;
        remove_rivals(repo, &announcement, &plan)?;
        repo.observer.check_cancelled()?;

        let files_left = small_files::list(&*repo.storage, records::FOLDER)?;
        let removed_snapshots = count_removed(&plan, &files_left);
        let store = plan.survey.store.clone();
        let mut reclaimer = Reclaimer::new(&store, &announcement, plan.tolerance, plan.settle)?;
        // Acting on an outdated survey would be safe, but would retire a new snapshot's packs only
        // to rescue them.
        let is_as_planned = files_left == plan.files.staying;
        reclaimer.reclaim(is_as_planned.then_some((plan.survey, plan.layout)))?;
        let tally = reclaimer.tally();
        Ok(PruneReport {
            removed_snapshots,
            deleted_packs: tally.deleted_packs,
            repacked_packs: tally.repacked_packs,
            deleted_bytes: tally.deleted_bytes,
            written_bytes: tally.written_bytes,
            waiting_bytes: tally.waiting_bytes,
            settling_bytes: tally.settling_bytes,
            settled_at: tally
                .settled_at
                .and_then(|time| Timestamp::try_from(time).ok()),
        })
    }
}

/// Even an empty file may find no room. Then the reserve makes some, or else the records that are
/// to go anyway.
fn announce_making_room(repo: &RepoFiles, going: &[String]) -> Result<Announcement> {
    let announce = || repo.announce(Role::Keeper, &HashSet::new());
    let is_full = |outcome: &Result<Announcement>| {
        outcome
            .as_ref()
            .is_err_and(|error| error.is(ErrorKind::NoSpace))
    };
    let mut outcome = announce();
    if is_full(&outcome) {
        outcome = reserve::release(repo).and_then(|()| announce());
    }
    if is_full(&outcome) {
        outcome = remove_records(repo, going).and_then(|()| announce());
    }
    outcome
}

fn remove_records(repo: &RepoFiles, files: &[String]) -> Result<()> {
    // A new revision must be durable before the one that it replaces goes.
    repo.storage.sync(records::FOLDER, Reach::Folder)?;
    crate::parallel::for_each(repo.readers(), files.chunks(REMOVED_AT_ONCE), |files| {
        // Stopping is no failure halfway through a record, so it must not leave the announcement
        // behind.
        if repo.observer.cancelled() {
            Ok(())
        } else {
            small_files::remove(&*repo.storage, files)
        }
    })
}

fn remove_rivals(repo: &RepoFiles, announcement: &Announcement, plan: &PrunePlan) -> Result<()> {
    let rivals = &plan.files.rivals;
    if rivals.is_empty()
        || announcement
            .census(plan.settle)?
            .peers
            .iter()
            .any(|peer| peer.role == Role::Writer)
    {
        return Ok(());
    }
    announcement.covering(|| small_files::remove(&*repo.storage, rivals))
}

/// One that was pinned or tagged after the plan was made has a new file, and has stayed.
fn count_removed(plan: &PrunePlan, files_left: &BTreeSet<String>) -> u64 {
    let left: HashSet<_> = files_left.iter().map(|file| records::id_in(file)).collect();
    let doomed = plan
        .verdicts
        .iter()
        .filter(|verdict| !verdict.keep())
        .map(|verdict| &verdict.snapshot.id);
    doomed
        .chain(&plan.unreadable)
        .filter(|id| !left.contains(id))
        .count() as u64
}
