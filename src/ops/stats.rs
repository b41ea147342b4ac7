//! What a repository holds, and what each way of saving space has saved.

use crate::chunks::{ChunkStore, Savings};
use crate::error::Result;
use crate::gc::survey::Survey;
use crate::remedy::Remedy;
use crate::repository::Repository;
use crate::tree::Snapshot;

/// What some snapshots take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// How many snapshots were counted.
    pub snapshots: u64,
    /// The sum of their files.
    pub files: u64,
    /// From the sum of their sizes down to the space that they need. Bases that only deltas need
    /// count from `after_deltas` on.
    pub savings: Savings,
    /// The part of what deltas save that is due to those whose bases are deltas too.
    pub saved_by_chains: u64,
    /// The part that is due to those which copy approximately, in a chain or not.
    pub saved_by_approximate_copies: u64,
    /// The chunks that they need, metadata and bases included.
    pub chunks: u64,
    /// How many of those are deltas.
    pub deltas: u64,
    /// The most deltas that are applied in a row for any of them.
    pub longest_chain: u8,
    /// Packs in the whole repository.
    pub packs: u64,
    /// The size of all the repository's files.
    pub repository_bytes: u64,
    /// About how many bytes of packs and parity these snapshots do not need.
    pub unused_bytes: u64,
}

impl Repository {
    /// Adds up what these snapshots need.
    pub fn stats(&self, snapshots: &[Snapshot]) -> Result<Stats> {
        let (repo, store) = (&self.repo, ChunkStore::open(&self.repo)?);
        let mut survey = Survey::new(&store);
        repo.observer
            .stage("Reading snapshots", snapshots.len() as u64, 0);
        for snapshot in snapshots {
            survey.visit(snapshot)?;
            repo.observer.advance(1, 0);
        }
        if !survey.hurt.is_empty() {
            let warning = crate::error::Error::damaged(format!(
                "{} of the snapshots are damaged, and count only in part",
                survey.hurt.len()
            ));
            repo.observer.warn(&warning.with_remedy(Remedy::Check));
        }
        let packs = store.packs();
        let unused = packs.iter().map(|pack| {
            survey
                .marks
                .of_pack(pack.id)
                .map_or(pack.size, |marks| marks.dead_bytes())
        });
        let unused_bytes = unused.sum::<u64>() * (100 + u64::from(repo.config.parity)) / 100;
        let repository_bytes: u64 = repo.storage.list("")?.iter().map(|file| file.size).sum();
        let overhead =
            repository_bytes.saturating_sub(unused_bytes + survey.savings.after_compression);
        Ok(Stats {
            snapshots: snapshots.len() as u64,
            files: snapshots
                .iter()
                .fold(0, |sum, snapshot| sum.saturating_add(snapshot.totals.files)),
            savings: Savings {
                overhead,
                ..survey.savings
            },
            saved_by_chains: survey.delta_savings.chained.max(0) as u64,
            saved_by_approximate_copies: survey.delta_savings.approximate.max(0) as u64,
            chunks: survey.chunks,
            deltas: survey.deltas,
            longest_chain: survey.longest_chain,
            packs: packs.len() as u64,
            repository_bytes,
            unused_bytes,
        })
    }
}
