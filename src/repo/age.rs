//! How old a file is, by the storage's clock.

use std::time::{Duration, SystemTime};

/// Whether something that was written at `written` is at least this old. Everything is at least
/// zero old, however coarse the storage's clock.
pub(crate) fn has_age(written: SystemTime, age: Duration, now: SystemTime) -> bool {
    now.duration_since(written).unwrap_or_default() >= age
}
