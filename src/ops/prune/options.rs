//! What a caller asks of a prune.

use std::time::{Duration, SystemTime};

use jiff::ZonedDateTime;

use crate::tree::{Filter, Retention, SnapshotId};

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
    /// Also remove the oldest snapshots until the repository takes no more than this many bytes.
    /// Only those go that nothing but their age keeps, and never a series' newest. If that cannot
    /// reach the size, none goes.
    pub max_size: Option<u64>,
    /// How many percent of the repository may stay unused, to save repacking. At 0, nothing remains
    /// of the removed snapshots, not even as the base of a delta, and nothing of interrupted ones.
    pub max_unused: f64,
    /// A record that reached the storage less than this long ago is kept, counts for no rule and no
    /// size, and replaces no earlier revision. This guards against a machine that forges snapshots.
    pub probation: Duration,
    /// How long a retired pack waits before it is deleted, if not twice the longest
    /// [`listing_lag`](crate::storage::Storage::listing_lag) of any process that uses the
    /// repository.
    pub settle: Option<Duration>,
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
            probation: Duration::ZERO,
            settle: None,
        }
    }

    /// Whether anything but a snapshot's being named can remove it.
    pub(super) fn has_rules(&self) -> bool {
        !self.retention.is_empty() || self.max_size.is_some()
    }

    /// `now`, to compare with the times of the storage's files.
    pub(super) fn system_time(&self) -> SystemTime {
        SystemTime::try_from(self.now.timestamp()).unwrap_or(SystemTime::UNIX_EPOCH)
    }
}
