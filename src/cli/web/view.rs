//! The snapshots that one request works with.

use backup::{Browser, Filter, Result, Selector, Snapshot, SnapshotList};
use jiff::ZonedDateTime;

/// The repository as one request sees it.
pub struct View<'a> {
    pub browser: &'a Browser,
    pub list: &'a SnapshotList,
}

impl<'a> View<'a> {
    /// Takes whatever names a snapshot on the command line.
    pub fn snapshot(&self, selector: &str) -> Result<&'a Snapshot> {
        selector.parse::<Selector>()?.resolve(
            &self.list.snapshots,
            &Filter::default(),
            &ZonedDateTime::now(),
        )
    }

    /// The series that a snapshot belongs to, oldest first.
    pub fn series(&self, snapshot: &Snapshot) -> Vec<&'a Snapshot> {
        let all = self.list.snapshots.iter();
        all.filter(|other| (&other.host, &other.name) == (&snapshot.host, &snapshot.name))
            .collect()
    }
}
