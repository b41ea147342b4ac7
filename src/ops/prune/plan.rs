//! Works out what a prune will do, and tries all that could stop it, while nothing has been removed
//! yet.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::lost::LostFile;
use super::probation::Revisions;
use super::size::Scales;
use super::{PruneOptions, judge, lost, size};
use crate::chunks::{ChunkStore, Pack};
use crate::crypto::PackId;
use crate::error::{Error, ErrorKind, Result};
use crate::format::paths;
use crate::gc::dependants::{Dependants, Notes};
use crate::gc::layout::{Layout, SizeGoal, Tolerance};
use crate::gc::reading::Reading;
use crate::gc::refusal::{refuse_hurt, refuse_unreadable, refuse_unsettled};
use crate::gc::retry::{ATTEMPTS, too_busy};
use crate::gc::survey::Survey;
use crate::gc::{reserve, verify};
use crate::repo::age::has_age;
use crate::repo::retirements::Retirements;
use crate::repo::small_files;
use crate::repo::{RepoFiles, unfinished};
use crate::sys::access::check_may_change;
use crate::text::escape_path;
use crate::tree::records::{Record, Records};
use crate::tree::{SnapshotId, Verdict};

/// What a prune would do. Making it removes nothing.
#[non_exhaustive]
pub struct PrunePlan {
    /// Each snapshot that the filter allows or that was named, oldest first, and why it stays.
    pub verdicts: Vec<Verdict>,
    /// The unreadable snapshots that go.
    pub unreadable: Vec<SnapshotId>,
    /// About how many bytes come free at once.
    pub freed_bytes: u64,
    /// About how many bytes are copied into new packs for that.
    pub repacked_bytes: u64,
    /// About how many unused bytes remain.
    pub unused_bytes: u64,
    /// Bytes of the packs that a later prune deletes, once their retirements have settled.
    pub settling_bytes: u64,
    /// About how many bytes stay for a snapshot that was interrupted, or is still running.
    pub unfinished_bytes: u64,
    pub(super) files: RecordFiles,
    pub(super) survey: Survey,
    pub(super) layout: Layout,
    pub(super) tolerance: Tolerance,
    pub(super) settle: Duration,
    /// Why it cannot be carried out.
    pub(super) obstacle: Result<()>,
}

impl PrunePlan {
    /// Calls `found` with each version of a file that only the snapshots to be removed hold.
    pub fn lost_files(&self, mut found: impl FnMut(LostFile)) -> Result<()> {
        let doomed: Vec<_> = self
            .verdicts
            .iter()
            .filter(|verdict| !verdict.keep())
            .map(|verdict| &verdict.snapshot)
            .collect();
        lost::find(&self.survey, &doomed, &mut found)
    }

    /// Fails if the plan is a draft that cannot be carried out.
    #[doc(hidden)]
    pub fn check(&self) -> Result<()> {
        self.obstacle.clone()
    }
}

/// What becomes of each file under `snapshots/`.
pub(super) struct RecordFiles {
    pub staying: BTreeSet<String>,
    /// They go once no writer is left who may merge them.
    pub rivals: Vec<String>,
    pub going: Vec<String>,
}

impl RecordFiles {
    fn new(records: &Records, staying: &[&Revisions]) -> Self {
        let file = |record: &Record| record.file.clone();
        let rivals: Vec<_> = staying
            .iter()
            .flat_map(|revisions| revisions.rivals())
            .map(file)
            .collect();
        let staying: BTreeSet<_> = staying
            .iter()
            .flat_map(|revisions| revisions.lasting())
            .map(file)
            .collect();
        let mut going = records.files_of(|_| true);
        going.retain(|file| !staying.contains(file) && !rivals.contains(file));
        Self {
            staying,
            rivals,
            going,
        }
    }
}

/// A plan that may have an obstacle.
pub(super) fn draft(repo: &Arc<RepoFiles>, options: &PruneOptions) -> Result<PrunePlan> {
    if !(0.0..=100.0).contains(&options.max_unused) {
        return Err(Error::invalid(
            "the share that may stay unused must be from 0 to 100 percent",
        ));
    }
    repo.check_may_delete()?;
    repo.check_has_config()?;
    // Rules that make no sense are refused before the long part.
    let records = Records::read_cached(repo)?;
    let all = Revisions::of_all(&records, options.probation, options.system_time());
    judge::by_rules(&all, &records, options, &HashSet::new())?;

    let store = ChunkStore::open_afresh(repo)?;
    let retirements = Retirements::list(repo)?;
    let (plan, warnings) = Notes::Spilling.or_in_memory(|notes| {
        let settle = options.settle.unwrap_or_else(|| retirements.settle());
        let now = options.system_time();
        Planner {
            store: &store,
            options,
            notes,
            retirements: &retirements,
            settle,
            now,
            hurt: HashSet::new(),
        }
        .plan()
    })?;
    warnings
        .iter()
        .for_each(|warning| repo.observer.warn(warning));
    Ok(plan)
}

struct Planner<'a> {
    store: &'a Arc<ChunkStore>,
    options: &'a PruneOptions,
    notes: Notes,
    retirements: &'a Retirements,
    settle: Duration,
    now: SystemTime,
    /// The snapshots that are known to be hurt, whether they are to stay or not.
    hurt: HashSet<SnapshotId>,
}

impl Planner<'_> {
    /// What is hurt decides what is kept, and what is kept decides what is read. So this goes round
    /// until reading brings no more news.
    fn plan(&mut self) -> Result<(PrunePlan, Vec<Error>)> {
        let mut attempts = 0;
        while attempts < ATTEMPTS {
            let damage_known = self.store.damage_found();
            if let Some(planned) = self.attempt()? {
                return Ok(planned);
            }
            // Finding more damage is progress, and comes to an end.
            attempts += usize::from(self.store.damage_found() == damage_known);
        }
        Err(too_busy())
    }

    /// Gives the plan and its warnings, or nothing if it rests on something that has turned out
    /// otherwise.
    fn attempt(&mut self) -> Result<Option<(PrunePlan, Vec<Error>)>> {
        let (store, options) = (self.store, self.options);
        // In this order, every pack that a listed snapshot needs is listed too.
        let records = Records::read(&store.repo)?;
        store.refresh()?;
        let stamp = store.stamp();
        let all = Revisions::of_all(&records, options.probation, self.now);
        let mut warnings: Vec<_> = all.iter().flat_map(Revisions::suspicions).collect();

        let mut verdicts = judge::by_rules(&all, &records, options, &self.hurt)?;
        if options.has_rules() {
            judge::keep_last_copies(store, &all, options, &self.hurt, &mut verdicts)?;
        }
        let mut survey = self.survey(&staying(&all, &verdicts))?;
        let Some(everything) = self.survey_the_rest(&survey, &all, &verdicts, &records)? else {
            return Ok(None);
        };
        let mut tolerance = self.usual_tolerance(&everything)?;
        drop(everything);

        if let Some(limit) = options.max_size {
            let going_by_rules = going_ids(&verdicts);
            let fit = size::fit(
                &Scales::new(store, &all, tolerance, self.notes, limit, options)?,
                &mut verdicts,
                options,
            )?;
            tolerance = fit.tolerance;
            warnings.extend(fit.warning);
            if going_ids(&verdicts) != going_by_rules {
                survey = self.survey(&staying(&all, &verdicts))?;
            }
        }
        if options.has_rules() && verdicts.iter().all(Verdict::keep) {
            warnings.extend(judge::why_rules_are_idle(&all, options));
        }

        let staying = staying(&all, &verdicts);
        let layout = Layout::new(&mut survey, &tolerance)?;
        let obstacle = self
            .obstacle(&records, &survey)
            .and_then(|()| check_rights(&store.repo, &layout));
        if obstacle.is_ok() && self.rehearse(&survey, &layout, &staying)? == Reading::Incomplete {
            return Ok(None);
        }
        if stamp != store.stamp() {
            return Ok(None);
        }
        let settling_bytes = layout
            .going()
            .filter(|pack| !self.has_settled(pack))
            .map(|pack| pack.size)
            .sum();
        let plan = PrunePlan {
            files: RecordFiles::new(&records, &staying),
            verdicts,
            unreadable: records.unreadable.iter().map(|record| record.id).collect(),
            freed_bytes: layout.freed_bytes().saturating_sub(settling_bytes),
            repacked_bytes: layout.repacked_bytes(),
            unused_bytes: layout.left_unused,
            settling_bytes,
            unfinished_bytes: layout.unfinished_bytes,
            survey,
            layout,
            tolerance,
            settle: self.settle,
            obstacle,
        };
        Ok(Some((plan, warnings)))
    }

    fn survey(&self, staying: &[&Revisions]) -> Result<Survey> {
        let mut survey = Survey::new(self.store);
        survey.dependants = Some(Dependants::new(self.notes)?);
        survey.visit_all(&lasting_snapshots(staying))?;
        Ok(survey)
    }

    /// Goes on to the snapshots that are to go, and reads what any snapshot needs of packs that may
    /// be damaged. Gives nothing if that shows other snapshots hurt than were judged to be.
    fn survey_the_rest(
        &mut self,
        of_staying: &Survey,
        all: &[Revisions],
        verdicts: &[Verdict],
        records: &Records,
    ) -> Result<Option<Survey>> {
        let going = going_ids(verdicts);
        let going: Vec<_> = all
            .iter()
            .filter(|revisions| going.contains(&revisions.id()))
            .collect();
        let mut everything = of_staying.continued();
        everything.visit_all(&lasting_snapshots(&going))?;
        let reading = verify::retired_copies(&everything)?;
        let hurt: HashSet<_> = everything.hurt.iter().map(|hurt| hurt.snapshot).collect();
        let is_as_judged = hurt == self.hurt;
        self.hurt = hurt;
        let is_current =
            reading == Reading::Complete && is_as_judged && !everything.may_be_outdated(records)?;
        Ok(is_current.then_some(everything))
    }

    fn usual_tolerance(&self, everything: &Survey) -> Result<Tolerance> {
        let mut tolerance = Tolerance {
            percent: self.options.max_unused,
            size: SizeGoal::Any,
            unfinished: HashSet::new(),
        };
        if !tolerance.purges() && !reserve::is_space_short(&self.store.repo) {
            tolerance.unfinished = self.unfinished_packs(everything)?;
        }
        Ok(tolerance)
    }

    /// The packs with chunks that belong to no snapshot, from a time when a writer ran that has
    /// made none.
    fn unfinished_packs(&self, everything: &Survey) -> Result<HashSet<PackId>> {
        let periods = unfinished::periods(&*self.store.repo.storage, self.now)?;
        let is_unfinished = |pack: &&Arc<Pack>| {
            let has_unclaimed = everything
                .marks
                .of_pack(pack.id)
                .is_none_or(|marks| marks.dead_bytes() > 0);
            // Where listings lag, the writer of a young pack may not be listed at all.
            let is_young = !has_age(pack.modified, self.settle, self.now);
            has_unclaimed
                && (is_young || periods.iter().any(|period| period.contains(&pack.modified)))
        };
        Ok(self
            .store
            .packs()
            .iter()
            .filter(is_unfinished)
            .map(|pack| pack.id)
            .collect())
    }

    fn obstacle(&self, records: &Records, survey: &Survey) -> Result<()> {
        let unreadable = records.unreadable.iter().map(|record| record.id);
        refuse_unreadable(unreadable.filter(|id| !self.options.remove.contains(id)))?;
        refuse_unsettled(records, &survey.hurt, self.settle, self.now)?;
        refuse_hurt(&survey.hurt)
    }

    /// Reads all that the prune will read. Damage that only came to light there would stop it with
    /// records gone, and one of those might have been the last good copy.
    fn rehearse(
        &self,
        survey: &Survey,
        layout: &Layout,
        staying: &[&Revisions],
    ) -> Result<Reading> {
        let reading = verify::copies_to_repack(survey, layout)?;
        let doomed: HashSet<_> = layout.going().map(|pack| pack.id).collect();
        if reading == Reading::Incomplete || doomed.is_empty() || !survey.has_twins {
            return Ok(reading);
        }
        let mut as_swept = Survey::without_paths(self.store);
        as_swept.risks.doomed = doomed;
        as_swept.visit_all(&lasting_snapshots(staying))?;
        verify::doubted_copies(&as_swept)
    }

    fn has_settled(&self, pack: &Pack) -> bool {
        let retired = self
            .retirements
            .retired
            .get(&pack.id)
            .copied()
            .unwrap_or(self.now);
        has_age(retired, self.settle, self.now)
    }
}

/// On this machine, the rights to every folder that the prune will change can be asked for
/// beforehand. Elsewhere, a lack of them shows when it announces itself or removes the first
/// record.
fn check_rights(repo: &RepoFiles, layout: &Layout) -> Result<()> {
    let Some(top) = repo.storage.local_path() else {
        return Ok(());
    };
    let spares = small_files::spare_of(paths::SNAPSHOTS);
    let usual = [
        paths::RUNNING,
        paths::SNAPSHOTS,
        &spares,
        paths::RETIRED,
        paths::PACKS,
        paths::PARITY,
    ];
    let mut folders: BTreeSet<_> = usual.iter().map(|folder| top.join(folder)).collect();
    for file in layout
        .going()
        .flat_map(|pack| [pack.id.file(), pack.id.parity_file()])
    {
        folders.extend(top.join(file).parent().map(Path::to_owned));
    }
    for folder in folders {
        // Any other answer is left for the real call to give.
        let refusal = check_may_change(&folder)
            .map_err(|cause| Error::io(format!("cannot change {}", escape_path(&folder)), cause));
        if refusal
            .as_ref()
            .is_err_and(|error| error.is(ErrorKind::Denied))
        {
            return refusal;
        }
    }
    Ok(())
}

fn going_ids(verdicts: &[Verdict]) -> HashSet<SnapshotId> {
    verdicts
        .iter()
        .filter(|verdict| !verdict.keep())
        .map(|verdict| verdict.snapshot.id)
        .collect()
}

/// Also those that have no verdict, because the filter passes over them.
fn staying<'a, 'r>(all: &'a [Revisions<'r>], verdicts: &[Verdict]) -> Vec<&'a Revisions<'r>> {
    let going = going_ids(verdicts);
    all.iter()
        .filter(|revisions| !going.contains(&revisions.id()))
        .collect()
}

fn lasting_snapshots<'r>(snapshots: &[&Revisions<'r>]) -> Vec<&'r crate::tree::Snapshot> {
    snapshots
        .iter()
        .flat_map(|revisions| revisions.lasting())
        .map(|record| &record.snapshot)
        .collect()
}
