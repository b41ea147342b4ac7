//! Decides which packs to delete and which to repack.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::marks::mark;
use super::survey::Survey;
use crate::error::Result;
use crate::store::pack::Kind;
use crate::store::{Pack, PackId};

/// Packs under this part of the usual size are merged, once there are this many of them.
const SMALL_PART: u64 = 32;
const MANY_SMALL: usize = 64;

/// How much space may stay unused.
#[derive(Clone, Copy)]
pub(crate) struct Tolerance {
    pub percent: f64,
    pub max_size: Option<u64>,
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
}

/// Marks the bases that no snapshot needs for themselves, where doing without them saves space, or everywhere
/// if `purge` says that nothing of pruned snapshots may remain. Gives each pack's savings.
fn mark_dispensable(survey: &mut Survey, purge: bool) -> Result<HashMap<PackId, u64>> {
    let mut savings = HashMap::new();
    let Some(dependants) = &survey.dependants else { return Ok(savings) };
    dependants.savings(|pack, slot, saved| {
        let marks = survey.marks.slot_mut(pack, slot);
        if let Some(marks) = marks.filter(|marks| **marks & mark::LIVE == mark::BASE && (purge || saved > 0))
        {
            *marks |= mark::DISPENSABLE;
            *savings.entry(pack).or_default() += saved.max(1) as u64;
        }
    })?;
    Ok(savings)
}

impl Layout {
    pub fn new(survey: &mut Survey, tolerance: Tolerance) -> Result<Self> {
        let purge = tolerance.percent == 0.0;
        let savings = mark_dispensable(survey, purge)?;
        let (mut layout, mut kept) = (Self::default(), Vec::new());
        for pack in survey.store.packs() {
            match survey.marks.of_pack(pack.id).filter(|marks| marks.live_count > 0) {
                None => layout.dead.push(pack),
                Some(marks) => {
                    let unused = (marks.dead_bytes() + savings.get(&pack.id).unwrap_or(&0)).min(pack.size);
                    kept.push((pack, unused));
                }
            }
        }
        let share = |(pack, unused): &(Arc<Pack>, u64)| *unused as f64 / pack.size as f64;
        kept.sort_by(|a, b| share(b).total_cmp(&share(a)));
        let small = survey.store.vault.config.pack_size as u64 / SMALL_PART;
        let count_small =
            |kind| kept.iter().filter(|(pack, _)| pack.kind == kind && pack.size < small).count();
        let merges = [Kind::Data, Kind::Metadata].map(|kind| count_small(kind) >= MANY_SMALL);

        let mut total: u64 = kept.iter().map(|(pack, _)| pack.size).sum();
        layout.left_unused = kept.iter().map(|(_, unused)| unused).sum();
        for (pack, unused) in kept {
            let too_much = layout.left_unused as f64 > total as f64 * tolerance.percent / 100.0
                || tolerance.max_size.is_some_and(|limit| total > limit);
            if (unused > 0 && too_much)
                || pack.is_retired()
                || (pack.size < small && merges[pack.kind as usize])
            {
                (total, layout.left_unused) = (total - unused, layout.left_unused - unused);
                layout.dissolving.insert(pack.id);
                layout.sparse.push((pack, unused));
            }
        }
        if purge {
            layout.add_outdated_deltas(survey)?;
        } else {
            layout.outdates_deltas = layout.dissolving.iter().any(|id| savings.contains_key(id));
        }
        Ok(layout)
    }

    /// Deltas that are stored anew leave their old copies unused, so those packs are repacked too.
    fn add_outdated_deltas(&mut self, survey: &Survey) -> Result<()> {
        let Some(dependants) = &survey.dependants else { return Ok(()) };
        let mut outdated = HashSet::new();
        for pack in self.dissolving.iter().filter_map(|id| survey.marks.of_pack(*id)) {
            for (slot, _) in
                pack.slots.iter().enumerate().filter(|(_, marks)| **marks & mark::DISPENSABLE != 0)
            {
                outdated.extend(dependants.packs_of(pack.pack.id, slot as u32)?);
            }
        }
        let more = outdated.difference(&self.dissolving).filter_map(|id| survey.marks.of_pack(*id));
        self.sparse.extend(more.map(|marks| (marks.pack.clone(), 0)));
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
        self.sparse.sort_by_key(|(pack, unused)| (*unused == 0, pack.size - unused));
        self.sparse.truncate(count);
        self.dissolve_only_sparse();
    }

    /// Every pack that is to be deleted, whether or not it is repacked first.
    pub fn going(&self) -> impl Iterator<Item = &Arc<Pack>> {
        self.dead.iter().chain(self.sparse.iter().map(|(pack, _)| pack))
    }

    /// The packs to repack, in the order in which they were written, which keeps neighbouring files together.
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
        self.dead.iter().map(|pack| pack.size).chain(self.sparse.iter().map(|(_, unused)| *unused)).sum()
    }

    pub fn repacked_bytes(&self) -> u64 {
        self.sparse.iter().map(|(pack, unused)| pack.size - unused).sum()
    }
}
