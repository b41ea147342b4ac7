//! How a repository and each of its series stand.

use std::collections::BTreeMap;

use backup::{Result, Snapshot};
use jiff::{SignedDuration, Timestamp};

use crate::commands::run::state::Record;

/// Another machine's clock may be this far ahead without its snapshots counting as dated in the
/// future.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(10);

/// What is known of one repository.
pub struct Health {
    pub repo: String,
    pub series: Result<Vec<Series>>,
    pub runs: Vec<Record>,
}

pub struct Series {
    /// The newest snapshot that is not dated in the future, if there is one.
    pub newest: Snapshot,
    pub snapshots: u64,
    /// Seconds.
    pub age: u64,
    pub stale: bool,
}

/// `snapshots` are oldest first.
pub fn series(
    snapshots: Vec<Snapshot>,
    now: Timestamp,
    fresh_from: Option<Timestamp>,
) -> Vec<Series> {
    let is_real = |snapshot: &Snapshot| snapshot.time.duration_since(now) <= CLOCK_SKEW;
    let mut all = BTreeMap::<_, (Snapshot, u64)>::new();
    for snapshot in snapshots {
        let key = (snapshot.host.clone(), snapshot.name.clone());
        let (newest, count) = all.entry(key).or_insert_with(|| (snapshot.clone(), 0));
        *count += 1;
        if is_real(&snapshot) {
            *newest = snapshot;
        }
    }
    let judge = |(newest, snapshots): (Snapshot, u64)| Series {
        age: now
            .duration_since(newest.time)
            .as_secs()
            .try_into()
            .unwrap_or(0),
        stale: fresh_from.is_some_and(|limit| newest.time < limit || !is_real(&newest)),
        newest,
        snapshots,
    };
    all.into_values().map(judge).collect()
}
