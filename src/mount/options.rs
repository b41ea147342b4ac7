//! The choices that a mount is made with.

use jiff::tz::TimeZone;

use crate::tree::Filter;

/// What a mount shows, and to whom.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MountOptions {
    /// The zone of the dates in folder names.
    pub zone: TimeZone,
    /// Which snapshots to show.
    pub filter: Filter,
    /// Lets other users in, as far as the stored owners, modes and ACLs allow.
    pub allow_other: bool,
}

impl MountOptions {
    /// Every snapshot, for this user alone.
    pub fn new(zone: TimeZone) -> Self {
        Self {
            zone,
            filter: Filter::default(),
            allow_other: false,
        }
    }
}
