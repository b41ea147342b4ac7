//! Removing the oldest snapshots until the repository fits a size, by what the prune will really
//! leave.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::PruneOptions;
use super::probation::Revisions;
use crate::chunks::ChunkStore;
use crate::crypto::PackId;
use crate::error::{Error, ErrorKind, Result};
use crate::format::paths;
use crate::gc::dependants::{Dependants, Notes};
use crate::gc::layout::{Layout, SizeGoal, Tolerance};
use crate::gc::repack::measure_repack;
use crate::gc::reserve;
use crate::gc::survey::Survey;
use crate::repo::age::has_age;
use crate::repo::small_files;
use crate::text::{format_size, quoted};
use crate::tree::records::Record;
use crate::tree::{Reason, SnapshotId, Verdict, records};

/// A warning names this many of the series that take the room.
const LARGEST_NAMED: usize = 3;

/// How a size limit is met.
pub(super) struct Fit {
    pub tolerance: Tolerance,
    /// Why it is not, if so.
    pub warning: Option<Error>,
}

/// Takes their reasons from as few of the oldest snapshots as will do, and from none if no number
/// will.
pub(super) fn fit(
    scales: &Scales,
    verdicts: &mut [Verdict],
    options: &PruneOptions,
) -> Result<Fit> {
    let candidates = candidates(verdicts, options);
    let going: Vec<_> = verdicts
        .iter()
        .filter(|verdict| !verdict.keep())
        .map(|verdict| verdict.snapshot.id)
        .collect();
    let without = |count: usize| {
        going
            .iter()
            .chain(&candidates[..count])
            .copied()
            .collect::<HashSet<_>>()
    };

    // Mostly few have to go, so try 0, 1, 2, 4 and so on, and then narrow it down.
    let (mut too_few, mut count) = (None, 0);
    let (mut enough, mut tolerance) = loop {
        match scales.weigh(&without(count))? {
            Weight::Fits(tolerance) => break (count, tolerance),
            Weight::AtLeast(size) if count == candidates.len() => {
                let warning = scales.out_of_reach(&without(count), size)?;
                return Ok(Fit {
                    tolerance: scales.without_unfinished(SizeGoal::Any),
                    warning: Some(warning),
                });
            }
            Weight::AtLeast(_) => {
                (too_few, count) = (Some(count), (count * 2).clamp(1, candidates.len()))
            }
        }
    };
    while let Some(middle) = too_few
        .filter(|too_few| enough - too_few > 1)
        .map(|too_few| too_few.midpoint(enough))
    {
        match scales.weigh(&without(middle))? {
            Weight::Fits(fitting) => (enough, tolerance) = (middle, fitting),
            Weight::AtLeast(_) => too_few = Some(middle),
        }
    }
    let removed = without(enough);
    for verdict in verdicts
        .iter_mut()
        .filter(|verdict| removed.contains(&verdict.snapshot.id))
    {
        verdict.reasons.clear();
    }
    Ok(Fit {
        tolerance,
        warning: None,
    })
}

/// The snapshots that a size may remove, oldest first: those that only their age keeps.
fn candidates(verdicts: &[Verdict], options: &PruneOptions) -> Vec<SnapshotId> {
    let is_real = |verdict: &&Verdict| {
        verdict.keep()
            && verdict.snapshot.time <= options.now.timestamp()
            && verdict.reasons != [Reason::Probation]
    };
    let (mut newest, mut newest_complete) = (HashMap::new(), HashMap::new());
    for Verdict { snapshot, .. } in verdicts.iter().filter(is_real) {
        newest.insert(snapshot.series(), snapshot.id);
        if snapshot.is_complete() {
            newest_complete.insert(snapshot.series(), snapshot.id);
        }
    }
    let safe: HashSet<_> = newest
        .into_values()
        .chain(newest_complete.into_values())
        .collect();
    let by_age = verdicts
        .iter()
        .filter(is_real)
        .filter(|verdict| verdict.reasons.iter().all(Reason::is_by_age));
    by_age
        .map(|verdict| verdict.snapshot.id)
        .filter(|id| !safe.contains(id))
        .collect()
}

enum Weight {
    /// A prune with this tolerance leaves no more than the limit.
    Fits(Tolerance),
    AtLeast(u64),
}

/// Tells how large the repository is without some snapshots.
pub(super) struct Scales<'a> {
    store: &'a Arc<ChunkStore>,
    /// Those past their probation. Forged ones must not push out real ones by their size either.
    records: Vec<&'a Record>,
    usual: Tolerance,
    notes: Notes,
    limit: u64,
    /// The sizes of both copies of each record.
    record_sizes: HashMap<String, u64>,
    /// The size of each pack with its parity.
    pack_sizes: HashMap<PackId, u64>,
    /// The config, the keys and the reserve.
    other_bytes: u64,
}

impl<'a> Scales<'a> {
    pub fn new(
        store: &'a Arc<ChunkStore>,
        all: &[Revisions<'a>],
        usual: Tolerance,
        notes: Notes,
        limit: u64,
        options: &PruneOptions,
    ) -> Result<Self> {
        let repo = &store.repo;
        // Junk of any kind must not push out real snapshots, so no file counts while it is on
        // probation.
        let counted = |size: u64, written| {
            if has_age(written, options.probation, options.system_time()) {
                size
            } else {
                0
            }
        };
        let size_of = |folder| -> Result<u64> {
            Ok(repo
                .storage
                .list(folder)?
                .iter()
                .map(|file| counted(file.size, file.modified))
                .sum())
        };
        let packs = repo.list_packs()?;
        let mut pack_sizes: HashMap<_, _> = packs
            .iter()
            .map(|pack| (pack.id, counted(pack.size, pack.modified)))
            .collect();
        // A pack that the store has not seen belongs to a snapshot that is still running.
        let unindexed: HashSet<_> = store
            .damaged_trailers()
            .iter()
            .map(|pack| pack.file.id)
            .collect();
        pack_sizes.retain(|id, _| store.pack(*id).is_some() || unindexed.contains(id));
        for parity in repo.list_parity()? {
            pack_sizes
                .entry(parity.id)
                .and_modify(|size| *size += counted(parity.size, parity.modified));
        }
        let record_sizes = repo
            .storage
            .list(records::FOLDER)?
            .into_iter()
            .map(|file| (file.name, 2 * file.size));
        let keys = size_of(paths::KEYS)?;
        let config = small_files::read(&*repo.storage, paths::CONFIG)?
            .bytes
            .len() as u64;
        let reserve =
            size_of(reserve::FOLDER)?.max(reserve::wanted_size(repo, &store.pack_sizes()));
        Ok(Self {
            store,
            records: all.iter().filter_map(Revisions::trusted).collect(),
            usual,
            notes,
            limit,
            record_sizes: record_sizes.collect(),
            pack_sizes,
            other_bytes: 2 * (keys + config) + reserve,
        })
    }

    fn without_unfinished(&self, size: SizeGoal) -> Tolerance {
        Tolerance {
            percent: self.usual.percent,
            size,
            unfinished: HashSet::new(),
        }
    }

    fn staying(&self, going: &HashSet<SnapshotId>) -> impl DoubleEndedIterator<Item = &'a Record> {
        self.records
            .iter()
            .copied()
            .filter(|record| !going.contains(&record.snapshot.id))
    }

    /// Tries ever more thorough prunes, since repacking is a smaller loss than a snapshot.
    fn weigh(&self, going: &HashSet<SnapshotId>) -> Result<Weight> {
        let mut survey = Survey::without_paths(self.store);
        survey.dependants = Some(Dependants::new(self.notes)?);
        let mut small_files = self.other_bytes;
        for record in self.staying(going).rev() {
            survey.visit(&record.snapshot)?;
            small_files += self.record_sizes.get(&record.file).unwrap_or(&0);
        }
        let room = self.limit.saturating_sub(small_files);
        let without_parity = room / (100 + u64::from(self.store.repo.config.parity)) * 100;
        let goals = [SizeGoal::AtMost(without_parity), SizeGoal::Least]
            .map(|goal| self.without_unfinished(goal));
        let mut size = 0;
        for tolerance in [self.usual.clone()].into_iter().chain(goals) {
            let layout = Layout::new(&mut survey, &tolerance)?;
            size = small_files + self.packs_left(&survey, &layout, room)?;
            if size <= self.limit {
                return Ok(Weight::Fits(tolerance));
            }
        }
        Ok(Weight::AtLeast(size))
    }

    /// What the packs take after a layout is carried out. Where a bound already shows on which side
    /// of `room` that is, it gives the bound, and saves reading them.
    fn packs_left(&self, survey: &Survey, layout: &Layout, room: u64) -> Result<u64> {
        let size_of = |id: &PackId| self.pack_sizes.get(id).copied().unwrap_or(0);
        let going: u64 = layout.going().map(|pack| size_of(&pack.id)).sum();
        let untouched = self.pack_sizes.values().sum::<u64>() - going;
        // Twice their size, since chunks may compress worse in other company.
        let at_most = untouched
            + 2 * layout
                .sparse
                .iter()
                .map(|(pack, _)| size_of(&pack.id))
                .sum::<u64>();
        if untouched > room {
            return Ok(untouched);
        }
        if at_most <= room {
            return Ok(at_most);
        }
        // Damage changes the store's stamp, and then the whole plan is made again.
        let written = measure_repack(survey, layout)?.map_or(0, |written| written.stored());
        Ok(untouched + written + self.allowance(written))
    }

    /// For what differs from run to run, which is how threads fill the blocks, and for the
    /// checksums of parity.
    fn allowance(&self, written: u64) -> u64 {
        let for_parity = if self.store.repo.config.parity > 0 {
            (written / 30).min(32 << 10) + 4096
        } else {
            0
        };
        written / 500 + for_parity
    }

    fn out_of_reach(&self, going: &HashSet<SnapshotId>, size: u64) -> Result<Error> {
        let mut survey = Survey::without_paths(self.store);
        let mut by_series = HashMap::<_, u64>::new();
        for Record { snapshot, .. } in self.staying(going).rev() {
            let before = survey.live_bytes;
            survey.visit(snapshot)?;
            *by_series.entry(snapshot.series()).or_default() += survey.live_bytes - before;
        }
        let named = |((host, name), bytes): ((&str, &str), u64)| {
            (bytes, format!("{} on {}", quoted(name), quoted(host)))
        };
        let mut shares: Vec<_> = by_series.into_iter().map(named).collect();
        shares.push((self.other_bytes, "the settings and the reserve".to_owned()));
        shares.sort_by(|a, b| b.cmp(a));
        let largest = shares
            .iter()
            .take(LARGEST_NAMED)
            .map(|(bytes, what)| format!("{} for {what}", format_size(*bytes)));
        let message = format!(
            "no snapshot is removed for its size, because what must stay takes at least {}, which is more than the \
             size allowed: {}",
            format_size(size),
            largest.collect::<Vec<_>>().join(", "),
        );
        Ok(Error::new(ErrorKind::Refused, message).with_hint(
            "allow more, or remove snapshots by id; other series, pins and last good copies all \
             stay",
        ))
    }
}
