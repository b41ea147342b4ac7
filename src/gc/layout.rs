//! Decides which packs to delete and which to repack.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::marks::{PackMarks, mark};
use super::survey::Survey;
use crate::chunks::Pack;
use crate::crypto::PackId;
use crate::error::Result;
use crate::format::pack::Kind;

/// Packs under this part of the usual size are merged, once there are this many of them.
const SMALL_PART: u64 = 32;
const MANY_SMALL: usize = 64;

/// How small the packs have to get, whatever share of them is unused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SizeGoal {
    Any,
    AtMost(u64),
    Least,
}

/// How much space may stay unused.
#[derive(Clone)]
pub(crate) struct Tolerance {
    pub percent: f64,
    pub size: SizeGoal,
    /// Packs that stay as they are, for a snapshot that was interrupted.
    pub unfinished: HashSet<PackId>,
}

impl Tolerance {
    /// Whether nothing of the removed snapshots may remain, not even as a base.
    pub fn purges(&self) -> bool {
        self.percent == 0.0
    }

    fn is_exceeded(&self, unused: u64, total: u64) -> bool {
        let is_too_large = match self.size {
            SizeGoal::Any => false,
            SizeGoal::AtMost(limit) => total > limit,
            SizeGoal::Least => true,
        };
        is_too_large || unused as f64 > total as f64 * self.percent / 100.0
    }
}

#[derive(Clone, Default)]
pub(crate) struct Layout {
    /// Packs of which nothing is needed.
    pub dead: Vec<Arc<Pack>>,
    /// Packs to repack, the most rewarding first, each with its unused bytes.
    pub sparse: Vec<(Arc<Pack>, u64)>,
    /// Those of them whose dispensable bases are left behind.
    pub dissolving: HashSet<PackId>,
    /// Deltas are stored anew, and their old copies are left for a second round.
    pub outdates_deltas: bool,
    /// Unused bytes in the packs that stay.
    pub left_unused: u64,
    /// Unused bytes in the unfinished packs, on top of those.
    pub unfinished_bytes: u64,
}

/// Marks the bases that no snapshot needs for themselves, where doing without them saves space, or
/// everywhere for a purge. Gives each pack's savings.
fn mark_dispensable(survey: &mut Survey, tolerance: &Tolerance) -> Result<HashMap<PackId, u64>> {
    let mut savings = HashMap::new();
    let Some(dependants) = &survey.dependants else {
        return Ok(savings);
    };
    dependants.savings(|pack, slot, saved| {
        let Some(marks) = survey.marks.slot_mut(pack, slot) else {
            return;
        };
        let is_only_a_base = *marks & mark::LIVE == mark::BASE;
        if is_only_a_base && (saved > 0 || tolerance.purges()) {
            *marks |= mark::DISPENSABLE;
            *savings.entry(pack).or_default() += saved.max(1) as u64;
        }
    })?;
    Ok(savings)
}

/// The packs that are small, of each kind that has many such.
fn small_packs_to_merge(packs: &[(Arc<Pack>, u64)], pack_size: usize) -> HashSet<PackId> {
    let mut merged = HashSet::new();
    for kind in [Kind::Data, Kind::Metadata] {
        let is_small =
            |pack: &&Arc<Pack>| pack.kind == kind && pack.size < pack_size as u64 / SMALL_PART;
        let small: Vec<_> = packs
            .iter()
            .map(|(pack, _)| pack)
            .filter(is_small)
            .map(|pack| pack.id)
            .collect();
        if small.len() >= MANY_SMALL {
            merged.extend(small);
        }
    }
    merged
}

impl Layout {
    pub fn new(survey: &mut Survey, tolerance: &Tolerance) -> Result<Self> {
        let savings = mark_dispensable(survey, tolerance)?;
        let mut layout = Self::default();
        let mut in_use = Vec::new();
        for pack in survey.store.packs() {
            let marks = survey
                .marks
                .of_pack(pack.id)
                .filter(|marks| marks.live_count > 0);
            if tolerance.unfinished.contains(&pack.id) && !pack.is_retired() {
                layout.unfinished_bytes += marks.map_or(pack.size, PackMarks::dead_bytes);
            } else if let Some(marks) = marks {
                let unused =
                    (marks.dead_bytes() + savings.get(&pack.id).unwrap_or(&0)).min(pack.size);
                in_use.push((pack, unused));
            } else {
                layout.dead.push(pack);
            }
        }
        let to_merge = small_packs_to_merge(&in_use, survey.store.repo.config.pack_size);
        layout.choose_sparse(in_use, &to_merge, tolerance);
        if tolerance.purges() || tolerance.size == SizeGoal::Least {
            layout.add_outdated_deltas(survey)?;
        } else {
            layout.outdates_deltas = layout.dissolving.iter().any(|id| savings.contains_key(id));
        }
        Ok(layout)
    }

    /// Takes the emptiest packs until the rest is tolerable, and besides those the retired and the
    /// small ones.
    fn choose_sparse(
        &mut self,
        mut in_use: Vec<(Arc<Pack>, u64)>,
        to_merge: &HashSet<PackId>,
        tolerance: &Tolerance,
    ) {
        let unused_share = |(pack, unused): &(Arc<Pack>, u64)| *unused as f64 / pack.size as f64;
        in_use.sort_by(|a, b| unused_share(b).total_cmp(&unused_share(a)));
        let mut total: u64 = in_use.iter().map(|(pack, _)| pack.size).sum();
        self.left_unused = in_use.iter().map(|(_, unused)| unused).sum();
        for (pack, unused) in in_use {
            let frees_needed_space = unused > 0 && tolerance.is_exceeded(self.left_unused, total);
            if frees_needed_space || pack.is_retired() || to_merge.contains(&pack.id) {
                total -= unused;
                self.left_unused -= unused;
                self.dissolving.insert(pack.id);
                self.sparse.push((pack, unused));
            }
        }
    }

    /// Deltas that are stored anew leave their old copies unused, so those packs are repacked too.
    fn add_outdated_deltas(&mut self, survey: &Survey) -> Result<()> {
        let Some(dependants) = &survey.dependants else {
            return Ok(());
        };
        let mut outdated = HashSet::new();
        for pack in self
            .dissolving
            .iter()
            .filter_map(|id| survey.marks.of_pack(*id))
        {
            for (slot, _) in pack
                .slots
                .iter()
                .enumerate()
                .filter(|(_, marks)| **marks & mark::DISPENSABLE != 0)
            {
                outdated.extend(dependants.packs_of(pack.pack.id, slot as u32)?);
            }
        }
        let more = outdated
            .difference(&self.dissolving)
            .filter_map(|id| survey.marks.of_pack(*id));
        self.sparse
            .extend(more.map(|marks| (marks.pack.clone(), 0)));
        Ok(())
    }

    /// Leaves alone the packs that `keep` does not take.
    pub fn retain(&mut self, keep: impl Fn(&Pack) -> bool) {
        self.dead.retain(|pack| keep(pack));
        self.sparse.retain(|(pack, _)| keep(pack));
        self.dissolve_only_sparse();
    }

    /// Repacks no more than `count` packs: those that free space and need the least.
    pub fn repack_at_most(&mut self, count: usize) {
        self.sparse
            .sort_by_key(|(pack, unused)| (*unused == 0, pack.size - unused));
        self.sparse.truncate(count);
        self.dissolve_only_sparse();
    }

    /// Every pack that is to be deleted, whether or not it is repacked first.
    pub fn going(&self) -> impl Iterator<Item = &Arc<Pack>> {
        self.dead
            .iter()
            .chain(self.sparse.iter().map(|(pack, _)| pack))
    }

    /// The packs to repack, in the order in which they were written, which keeps neighbouring files
    /// together.
    pub fn sparse_oldest_first(&self) -> Vec<Arc<Pack>> {
        let mut packs: Vec<_> = self.sparse.iter().map(|(pack, _)| pack.clone()).collect();
        packs.sort_by_key(|pack| (pack.modified, pack.id));
        packs
    }

    fn dissolve_only_sparse(&mut self) {
        let sparse: HashSet<_> = self.sparse.iter().map(|(pack, _)| pack.id).collect();
        self.dissolving.retain(|id| sparse.contains(id));
    }

    pub fn freed_bytes(&self) -> u64 {
        self.dead
            .iter()
            .map(|pack| pack.size)
            .chain(self.sparse.iter().map(|(_, unused)| *unused))
            .sum()
    }

    pub fn repacked_bytes(&self) -> u64 {
        self.sparse
            .iter()
            .map(|(pack, unused)| pack.size - unused)
            .sum()
    }
}
