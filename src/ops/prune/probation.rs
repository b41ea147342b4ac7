//! Which revision of each snapshot a prune goes by.
//!
//! A machine that can only add files can still add junk with any date, and higher revisions of real
//! records. The one time that it cannot set is that of their arrival, so records that arrived
//! recently are not believed yet.

use std::time::{Duration, SystemTime};

use crate::error::{Error, ErrorKind};
use crate::repo::age::has_age;
use crate::tree::records::{Record, Records};
use crate::tree::{Snapshot, SnapshotId};

/// The readable records of one snapshot. There is at least one.
pub(super) struct Revisions<'a> {
    /// Those that are past their probation, the one that counts last.
    trusted: Vec<&'a Record>,
    on_probation: Vec<&'a Record>,
}

impl<'a> Revisions<'a> {
    /// Of each snapshot, oldest first.
    pub fn of_all(records: &'a Records, probation: Duration, now: SystemTime) -> Vec<Self> {
        let part = |revisions: &'a [Record]| {
            let (trusted, on_probation) = revisions
                .iter()
                .partition(|record| has_age(record.arrived, probation, now));
            Self {
                trusted,
                on_probation,
            }
        };
        let mut all: Vec<_> = records.revisions().map(part).collect();
        all.sort_by_key(|revisions| (revisions.shown().time, revisions.shown().started));
        all
    }

    /// The revision that the rules judge, if any is past its probation.
    pub fn trusted(&self) -> Option<&'a Record> {
        self.trusted.last().copied()
    }

    /// The revision that stands for the snapshot in a plan.
    pub fn shown(&self) -> &'a Snapshot {
        &self
            .trusted
            .last()
            .or(self.on_probation.last())
            .expect("a snapshot has a record")
            .snapshot
    }

    pub fn id(&self) -> SnapshotId {
        self.shown().id
    }

    pub fn is_on_probation(&self) -> bool {
        !self.on_probation.is_empty()
    }

    /// The records that stay if the snapshot does.
    pub fn lasting(&self) -> impl Iterator<Item = &'a Record> {
        self.trusted()
            .into_iter()
            .chain(self.on_probation.iter().copied())
    }

    /// Revisions that were made at the same time as the one that counts, whose maker may yet merge
    /// them.
    pub fn rivals(&self) -> impl Iterator<Item = &'a Record> {
        let counting = self.trusted().map(|record| record.snapshot.revision);
        let earlier = self.trusted.iter().rev().skip(1).copied();
        earlier.filter(move |record| Some(record.snapshot.revision) == counting)
    }

    /// A warning for each new revision that takes something from the trusted one. An honest one has
    /// removed that.
    pub fn suspicions(&self) -> impl Iterator<Item = Error> {
        let trusted = self.trusted();
        let suspect = self.on_probation.iter().filter(move |new| {
            trusted.is_some_and(|trusted| new.snapshot.takes_something_from(&trusted.snapshot))
        });
        suspect.map(|Record { file, snapshot, .. }| {
            let message = format!(
                "a new record of snapshot {} changes what it holds or what \
                                   keeps it",
                snapshot.id.short()
            );
            Error::new(ErrorKind::Refused, message).with_hint(format!(
                "if you did not make that change, delete {file} and spare/{file} from the \
                 storage before its probation ends"
            ))
        })
    }
}
