//! The files under `unfinished/`, which say when a writer ran that made no snapshot. A prune keeps
//! the packs of that time for a week, so that the next run need not send them again.
//!
//! A note is empty, and is named `ID-BEGAN-ENDED`: the writer ran from BEGAN to ENDED seconds
//! before the note was written. Notes only save work, so nothing depends on their being complete.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use super::age::has_age;
use super::traces::{Role, Trace};
use crate::crypto::keys::random;
use crate::error::{ErrorKind, Result};
use crate::format::paths::UNFINISHED;
use crate::storage::{Listed, Storage};

const KEPT_FOR: Duration = Duration::from_secs(7 * 24 * 3600);
/// Some storage keeps times to whole seconds, or to two.
const CLOCK_STEP: Duration = Duration::from_secs(2);

/// When a writer may have written packs, by the storage's clock.
pub(crate) type Period = RangeInclusive<SystemTime>;

fn is_expired(period: &Period, now: SystemTime) -> bool {
    has_age(*period.end(), KEPT_FOR, now)
}

/// Nothing, unless it is a writer that has not said that it is done.
fn period_of_trace(trace: &Trace) -> Option<Period> {
    let end = trace.last_sign().checked_add(trace.lease)?;
    (trace.role == Role::Writer && !trace.is_done()).then_some(trace.first_sign()..=end)
}

fn period_of_note(note: &Listed) -> Option<Period> {
    let before = |seconds: &str| {
        note.modified
            .checked_sub(Duration::from_secs(seconds.parse().ok()?))
    };
    let [_, began, ended] = note.name.split('-').collect::<Vec<_>>()[..] else {
        return None;
    };
    Some(before(began)?..=before(ended)?)
}

/// Keeps what a trace says of its writer's packs, before the trace is removed.
pub(crate) fn note(storage: &dyn Storage, trace: &Trace, now: SystemTime) -> Result<()> {
    let Some(period) = period_of_trace(trace).filter(|period| !is_expired(period, now)) else {
        return Ok(());
    };
    let ago = |time: &SystemTime| now.duration_since(*time).unwrap_or_default();
    // The note is written a little after `now`, which would move the beginning past the first
    // packs.
    let began =
        (ago(period.start()) + CLOCK_STEP + trace.lease.min(Duration::from_secs(60))).as_secs();
    let ended = ago(period.end()).as_secs();
    let name = format!(
        "{UNFINISHED}/{}-{began}-{ended}",
        hex::encode(random::<8>()?)
    );
    match storage.write(&name, &[]) {
        // With no room even for this, there is none for the packs.
        Err(error) if error.is(ErrorKind::NoSpace) => Ok(()),
        other => other,
    }
}

/// The periods whose packs are still kept: those of the notes, and of the writers that have none
/// yet.
pub(crate) fn periods(storage: &dyn Storage, now: SystemTime) -> Result<Vec<Period>> {
    // In this order, since a note is written before its trace is removed.
    let mut periods: Vec<_> = Trace::list(storage)?
        .values()
        .filter_map(period_of_trace)
        .collect();
    periods.extend(storage.list(UNFINISHED)?.iter().filter_map(period_of_note));
    periods.retain(|period| !is_expired(period, now));
    Ok(periods)
}

pub(crate) fn remove_expired(storage: &dyn Storage, now: SystemTime) -> Result<()> {
    remove_where(storage, |period| is_expired(period, now))
}

pub(crate) fn remove_all(storage: &dyn Storage) -> Result<()> {
    remove_where(storage, |_| true)
}

fn remove_where(storage: &dyn Storage, goes: impl Fn(&Period) -> bool) -> Result<()> {
    for note in storage.list(UNFINISHED)? {
        if period_of_note(&note).is_some_and(|period| goes(&period)) {
            storage.remove(&note.name)?;
        }
    }
    Ok(())
}
