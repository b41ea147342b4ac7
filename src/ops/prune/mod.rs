//! Removing snapshots and reclaiming their space: first a plan, then carrying it out.

mod lost;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use jiff::ZonedDateTime;
pub use lost::LostFile;

use crate::error::{Error, ErrorKind, Result};
use crate::gc::dependants::Notes;
use crate::gc::layout::{Layout, Tolerance};
use crate::gc::reclaim::{Reclaimer, with_dependants};
use crate::gc::reserve;
use crate::gc::survey::{Survey, refuse_hurt};
use crate::storage::Reach;
use crate::store::running::Role;
use crate::store::{Store, spared};
use crate::text::format_size;
use crate::tree::records::{self, Records};
use crate::{Filter, Reason, Repository, Retention, Snapshot, SnapshotId, Verdict};

/// How many snapshot files are removed between two looks at whether to stop.
const REMOVED_AT_ONCE: usize = 16;

/// What to prune. With no snapshot, no rule and no size, only unused space is reclaimed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PruneOptions {
    /// Snapshots to remove whatever the rules say. They may be unreadable, but not pinned.
    pub remove: Vec<SnapshotId>,
    /// Which snapshots to keep.
    pub retention: Retention,
    /// The snapshots that `retention` and `max_size` may remove.
    pub filter: Filter,
    /// The time, and the zone in which the rules count days.
    pub now: ZonedDateTime,
    /// Also remove the oldest snapshots until the repository takes no more than this many bytes. Pinned ones,
    /// those with a tag to keep, and each series' newest and newest complete one stay.
    pub max_size: Option<u64>,
    /// How many percent of the repository may stay unused, to save repacking. At 0, nothing remains of the
    /// removed snapshots, not even as the base of a delta.
    pub max_unused: f64,
}

impl PruneOptions {
    /// Options that remove nothing and leave up to 5% unused.
    pub fn new(now: ZonedDateTime) -> Self {
        Self {
            remove: Vec::new(),
            retention: Retention::default(),
            filter: Filter::default(),
            now,
            max_size: None,
            max_unused: 5.0,
        }
    }
}

/// What a prune would do. Making it removes nothing.
#[non_exhaustive]
pub struct PrunePlan {
    /// Each snapshot that the filter allows or that was named, oldest first, and why it stays.
    pub verdicts: Vec<Verdict>,
    /// The unreadable snapshots that go.
    pub unreadable: Vec<SnapshotId>,
    /// About how many bytes come free.
    pub freed_bytes: u64,
    /// About how many bytes are copied into new packs for that.
    pub repacked_bytes: u64,
    /// About how many unused bytes remain.
    pub unused_bytes: u64,
    files: Vec<String>,
    /// Revisions that were made at the same time as the one that counts, whose maker may yet merge them.
    rivals: Vec<String>,
    kept_files: BTreeSet<String>,
    survey: Survey,
    layout: Layout,
    tolerance: Tolerance,
}

impl PrunePlan {
    /// Calls `found` with each version of a file that only the snapshots to be removed hold.
    pub fn lost_files(&self, mut found: impl FnMut(LostFile)) -> Result<()> {
        let doomed: Vec<_> =
            self.verdicts.iter().filter(|verdict| !verdict.keep()).map(|verdict| &verdict.snapshot).collect();
        lost::find(&self.survey, &doomed, &mut found)
    }
}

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
}

impl PruneReport {
    /// How much smaller the repository's packs have become.
    pub fn freed_bytes(&self) -> u64 {
        self.deleted_bytes.saturating_sub(self.written_bytes)
    }
}

fn judge(records: &Records, options: &PruneOptions) -> Result<Vec<Verdict>> {
    let named: HashSet<_> = options.remove.iter().collect();
    let (removed, others): (Vec<_>, Vec<_>) =
        records.current().cloned().partition(|snapshot| named.contains(&snapshot.id));
    if let Some(pinned) = removed.iter().find(|snapshot| snapshot.pinned).map(|snapshot| snapshot.id.short())
    {
        return Err(Error::new(ErrorKind::Refused, format!("snapshot {pinned} is pinned"))
            .with_hint(format!("run `backup unpin {pinned}` first")));
    }
    let mut known: HashSet<_> = removed.iter().map(|snapshot| snapshot.id).collect();
    known.extend(records.unreadable.iter().map(|record| record.id));
    if let Some(unknown) = options.remove.iter().find(|id| !known.contains(id)) {
        return Err(Error::new(ErrorKind::NotFound, format!("there is no snapshot {}", unknown.short())));
    }
    let judged: Vec<_> = others.into_iter().filter(|snapshot| options.filter.matches(snapshot)).collect();
    let mut verdicts = match options.retention.is_empty() {
        false => options.retention.apply(&judged, &options.now)?,
        true => {
            let stays = |snapshot: Snapshot| Verdict {
                reasons: vec![if snapshot.pinned { Reason::Pinned } else { Reason::NoRule }],
                snapshot,
            };
            judged.into_iter().map(stays).collect()
        }
    };
    verdicts.extend(removed.into_iter().map(|snapshot| Verdict { snapshot, reasons: Vec::new() }));
    verdicts.sort_by_key(|verdict| (verdict.snapshot.time, verdict.snapshot.started));
    Ok(verdicts)
}

/// Takes the reasons from the oldest snapshots, until those that are left need no more than `limit` bytes.
fn fit(
    store: &Arc<Store>,
    records: &Records,
    verdicts: &mut [Verdict],
    options: &PruneOptions,
    limit: u64,
) -> Result<()> {
    let mut newest = HashMap::new();
    for snapshot in verdicts.iter().filter(|verdict| verdict.keep()).map(|verdict| &verdict.snapshot) {
        let kinds = [Some(false), snapshot.is_complete().then_some(true)];
        for kind in kinds.into_iter().flatten().filter(|_| snapshot.time <= options.now.timestamp()) {
            newest.insert((&snapshot.host, &snapshot.name, kind), snapshot.id);
        }
    }
    let newest: HashSet<_> = newest.into_values().collect();
    let is_safe = |verdict: &Verdict| {
        newest.contains(&verdict.snapshot.id)
            || verdict.snapshot.time > options.now.timestamp()
            || verdict.reasons.iter().any(|reason| matches!(reason, Reason::Pinned | Reason::Tag(_)))
    };
    let at_stake: HashSet<_> = verdicts
        .iter()
        .filter(|verdict| !verdict.keep() || !is_safe(verdict))
        .map(|verdict| verdict.snapshot.id)
        .collect();
    let mut survey = Survey::new(store);
    records
        .current()
        .filter(|snapshot| !at_stake.contains(&snapshot.id))
        .try_for_each(|snapshot| survey.visit(snapshot))?;
    if survey.live_bytes > limit {
        // The limit is what the size allowed leaves for packs.
        let needed = options.max_size.unwrap_or(limit).saturating_add(survey.live_bytes - limit);
        let message = format!(
            "the snapshots that must stay take at least {}, which is more than the size allowed",
            format_size(needed)
        );
        store.vault.observer.warn(&Error::new(ErrorKind::Refused, message));
    }
    for verdict in
        verdicts.iter_mut().rev().filter(|verdict| verdict.keep() && at_stake.contains(&verdict.snapshot.id))
    {
        if survey.live_bytes <= limit {
            survey.visit(&verdict.snapshot)?;
        }
        if survey.live_bytes > limit {
            verdict.reasons.clear();
        }
    }
    Ok(())
}

impl Repository {
    /// Works out what a prune would remove and free. It fails if a snapshot that would stay is damaged.
    pub fn plan_prune(&self, options: &PruneOptions) -> Result<PrunePlan> {
        if !(0.0..=100.0).contains(&options.max_unused) {
            return Err(Error::invalid("the share that may stay unused must be from 0 to 100 percent"));
        }
        // Rules that make no sense are refused before the long part.
        judge(&Records::read_cached(&self.vault)?, options)?;
        let store = Store::open_afresh(&self.vault)?;
        Notes::Spilling.or_in_memory(|notes| self.plan_with(&store, options, notes))
    }

    fn plan_with(&self, store: &Arc<Store>, options: &PruneOptions, notes: Notes) -> Result<PrunePlan> {
        let reserved = options.max_size.map_or(Ok(0), |_| reserve::size(&self.vault))?;
        let (mut verdicts, mut doomed, mut max_size) = (Vec::new(), HashSet::new(), None);
        let (records, mut survey) = Survey::of_repository(store, with_dependants(notes), |records| {
            refuse_hurt(
                records.unreadable.iter().map(|record| record.id).filter(|id| !options.remove.contains(id)),
            )?;
            verdicts = judge(records, options)?;
            // What is left for packs, beside their parity, the reserve and about 2 KiB of small files a snapshot.
            let for_packs = |size: u64| {
                size.saturating_sub(reserved + 2048 * (1 + verdicts.len() as u64))
                    / (100 + u64::from(self.vault.config.parity))
                    * 100
            };
            max_size = options.max_size.map(for_packs);
            if let Some(limit) = max_size {
                store.refresh()?;
                fit(store, records, &mut verdicts, options, limit)?;
            }
            doomed = verdicts
                .iter()
                .filter(|verdict| !verdict.keep())
                .map(|verdict| verdict.snapshot.id)
                .collect();
            Ok(records.current().filter(|snapshot| !doomed.contains(&snapshot.id)).collect())
        })?;
        refuse_hurt(survey.hurt.iter().map(|hurt| hurt.snapshot))?;

        let tolerance = Tolerance { percent: options.max_unused, max_size };
        let layout = Layout::new(&mut survey, tolerance)?;
        let kept = records.readable.iter().filter(|record| !doomed.contains(&record.snapshot.id));
        let counting: HashMap<_, _> = kept.map(|record| (record.snapshot.id, record.file.clone())).collect();
        let kept_files: BTreeSet<_> = counting.into_values().collect();
        let counts: HashMap<_, _> =
            records.current().map(|snapshot| (snapshot.id, snapshot.revision)).collect();
        let rivals = records.readable.iter().filter(|records::Record { file, snapshot }| {
            !doomed.contains(&snapshot.id)
                && !kept_files.contains(file)
                && counts[&snapshot.id] == snapshot.revision
        });
        let rivals: Vec<_> = rivals.map(|record| record.file.clone()).collect();
        let mut files = records.files_of(|_| true);
        files.retain(|file| !kept_files.contains(file) && !rivals.contains(file));
        Ok(PrunePlan {
            verdicts,
            unreadable: records.unreadable.iter().map(|record| record.id).collect(),
            freed_bytes: layout.freed_bytes(),
            repacked_bytes: layout.repacked_bytes(),
            unused_bytes: layout.left_unused,
            files,
            rivals,
            kept_files,
            survey,
            layout,
            tolerance,
        })
    }

    /// Carries out a plan. Snapshots, restores and other prunes may run meanwhile, on any machine.
    pub fn prune(&self, plan: PrunePlan) -> Result<PruneReport> {
        let vault = &self.vault;
        if !Arc::ptr_eq(vault, &plan.survey.store.vault) {
            return Err(Error::invalid("the plan was made for another repository"));
        }
        vault.check_may_delete()?;
        vault.observer.check_cancelled()?;
        vault.storage.remove_leftovers()?;
        let remove = || {
            // A new revision must be durable before the one that it replaces goes.
            vault.storage.sync(records::FOLDER, Reach::Folder)?;
            crate::parallel::for_each(vault.readers(), plan.files.chunks(REMOVED_AT_ONCE), |files| {
                if vault.observer.cancelled() { Ok(()) } else { spared::remove(&*vault.storage, files) }
            })
        };
        let announce = || vault.announce(Role::Keeper, &HashSet::new());
        let announcement = match announce() {
            Err(error) if error.is(ErrorKind::NoSpace) => reserve::release(vault)
                .and_then(|()| announce())
                .or_else(|_| remove().and_then(|()| announce()))?,
            announced => announced?,
        };
        announcement.covering(remove)?;
        if !plan.rivals.is_empty() && announcement.peers()?.iter().all(|peer| peer.role != Role::Writer) {
            announcement.covering(|| spared::remove(&*vault.storage, &plan.rivals))?;
        }
        vault.observer.check_cancelled()?;
        // One that was pinned or tagged after the plan was made has a new file, and stays.
        let files = spared::list(&*vault.storage, records::FOLDER)?;
        let staying: HashSet<_> = files.iter().map(|file| records::id_in(file)).collect();
        let doomed =
            plan.verdicts.iter().filter(|verdict| !verdict.keep()).map(|verdict| &verdict.snapshot.id);
        let removed_snapshots =
            doomed.chain(&plan.unreadable).filter(|id| !staying.contains(id)).count() as u64;

        let store = plan.survey.store.clone();
        let mut reclaimer = Reclaimer::new(&store, &announcement, plan.tolerance)?;
        // Acting on an outdated survey would be safe, but would retire a new snapshot's packs only to rescue them.
        let planned = (files == plan.kept_files).then_some((plan.survey, plan.layout));
        reclaimer.reclaim(planned)?;
        let tally = reclaimer.tally();
        Ok(PruneReport {
            removed_snapshots,
            deleted_packs: tally.deleted_packs,
            repacked_packs: tally.repacked_packs,
            deleted_bytes: tally.deleted_bytes,
            written_bytes: tally.written_bytes,
            waiting_bytes: tally.waiting_bytes,
        })
    }
}
