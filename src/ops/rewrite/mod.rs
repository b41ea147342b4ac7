//! Taking files out of snapshots. Each keeps its id, in a new revision of its record.
//!
//! It may use `repository` and every layer below that.

mod filter;
mod options;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use self::filter::{Filter, Omissions};
pub use self::options::RewriteOptions;
use crate::chunks::salvage::{salvage, salvage_blocks};
use crate::chunks::{ChunkEncoder, ChunkStore, DeltaMode, Packer, RunMode};
use crate::error::Result;
use crate::gc::amend::{amend_anywhere, current};
use crate::gc::refusal::refuse_unsettled;
use crate::gc::session::Open;
use crate::gc::survey::Survey;
use crate::gc::verify::survey_knowing_damage;
use crate::ingest::MAX_MISSING;
use crate::repo::retirements::Retirements;
use crate::repository::Repository;
use crate::tree::records::Records;
use crate::tree::{Contents, Missing, Snapshot, SnapshotId};

/// What a rewrite took out of one snapshot.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RewriteReport {
    /// The snapshot as it is now; after a dry run, as it still is.
    pub snapshot: Snapshot,
    /// What was taken out, with all that lay below it.
    pub removed: Contents,
    /// How many of the paths that were taken out were hurt. The snapshot now counts them as
    /// missing.
    pub hurt: u64,
}

impl Repository {
    /// Takes whatever matches the patterns out of snapshots. Its content stays in the repository
    /// until a prune that leaves nothing unused.
    pub fn rewrite(
        &self,
        ids: &[SnapshotId],
        options: &RewriteOptions,
    ) -> Result<Vec<RewriteReport>> {
        // What is given up must be what `check` and `prune` find hurt, and they trust no cache.
        let open: Open = if options.hurt {
            ChunkStore::open_afresh
        } else {
            ChunkStore::open
        };
        let mut taken_out = HashMap::new();
        let mut change = |store: &Arc<ChunkStore>, old: &[Snapshot]| {
            let mut new = Vec::new();
            for (snapshot, omissions) in rewritten(store, old, options)? {
                // A later attempt may start from a record that an earlier one has rewritten.
                if !omissions.is_empty() {
                    taken_out.entry(snapshot.id).or_insert(omissions);
                }
                new.push(snapshot);
            }
            Ok(new)
        };
        let snapshots = if options.dry_run {
            let old = current(&Records::read_cached(&self.repo)?, ids)?;
            change(&open(&self.repo)?, &old)?;
            old
        } else {
            amend_anywhere(&self.repo, open, ids, &mut change)?
        };
        let report = |snapshot: Snapshot| {
            let omissions = taken_out.remove(&snapshot.id).unwrap_or_default();
            RewriteReport {
                removed: omissions.removed,
                hurt: omissions.hurt_count,
                snapshot,
            }
        };
        Ok(snapshots.into_iter().map(report).collect())
    }
}

/// Stores the new trees, and gives their records, not yet committed.
fn rewritten(
    store: &Arc<ChunkStore>,
    snapshots: &[Snapshot],
    options: &RewriteOptions,
) -> Result<Vec<(Snapshot, Omissions)>> {
    let survey = if options.hurt {
        find_hurt(store, snapshots, options)?
    } else {
        survey_if_damaged(store, snapshots)?
    };
    let observer = &*store.repo.observer;
    observer.stage("Rewriting", snapshots.len() as u64, 0);
    let mode = if options.dry_run {
        RunMode::Dry
    } else {
        RunMode::Real
    };
    let packer = Packer::new(store, DeltaMode::Auto, mode);
    let mut filter = Filter::new(ChunkEncoder::new(&packer)?, survey, options);
    let mut all = Vec::new();
    for old in snapshots {
        let (top, mut omissions) = filter.apply(old)?;
        let mut new = old.clone();
        if !omissions.is_empty() {
            new.set_top(&top.stream, top.contents);
            // What a lost listing held is known only from the totals.
            omissions.removed = Contents {
                files: old.totals.files.saturating_sub(top.contents.files),
                folders: old.totals.folders.saturating_sub(top.contents.folders),
                bytes: old.totals.bytes.saturating_sub(top.contents.bytes),
            };
            count_as_missing(&mut new, &omissions);
        }
        all.push((new, omissions));
        observer.advance(1, 0);
    }
    filter.finish()?;
    packer.finish()?;
    Ok(all)
}

/// Makes sure of what is hurt before it is given up.
fn find_hurt(
    store: &Arc<ChunkStore>,
    snapshots: &[Snapshot],
    options: &RewriteOptions,
) -> Result<Survey> {
    let repo = &store.repo;
    let unindexed: Vec<_> = store
        .damaged_trailers()
        .iter()
        .filter(|pack| !pack.is_indexed)
        .map(|pack| pack.file.id)
        .collect();
    if !unindexed.is_empty() && !options.dry_run {
        salvage(store, &unindexed)?;
    }
    let mut survey = survey_knowing_damage(store, snapshots)?;
    // A listing that comes back may lead to more damaged blocks.
    while !options.dry_run && !survey.hurt.is_empty() && salvage_blocks(store)? > 0 {
        let hurt_before = survey.hurt;
        survey = survey_knowing_damage(store, snapshots)?;
        if survey.hurt == hurt_before {
            break;
        }
    }
    let settle = Retirements::list(repo)?.settle();
    refuse_unsettled(
        &Records::read_cached(repo)?,
        &survey.hurt,
        settle,
        SystemTime::now(),
    )?;
    Ok(survey)
}

/// A pattern may take out a hurt file too. Only a retired pack has damage that is known but cannot
/// be looked up.
fn survey_if_damaged(store: &Arc<ChunkStore>, snapshots: &[Snapshot]) -> Result<Survey> {
    if store.packs().iter().any(|pack| pack.is_retired()) {
        survey_knowing_damage(store, snapshots)
    } else {
        Ok(Survey::without_paths(store))
    }
}

/// The snapshot still lacks what was hurt in it, so that retention goes on keeping the last good
/// copies.
fn count_as_missing(snapshot: &mut Snapshot, omissions: &Omissions) {
    snapshot.totals.missing = snapshot.totals.missing.saturating_add(omissions.hurt_count);
    let room = MAX_MISSING.saturating_sub(snapshot.missing.len());
    let missing = |path: &std::path::PathBuf| Missing {
        path: path.clone(),
        reason: "it was hurt, and was given up".into(),
    };
    snapshot
        .missing
        .extend(omissions.hurt_paths.iter().take(room).map(missing));
}
