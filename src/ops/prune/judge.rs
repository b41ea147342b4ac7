//! Gives each snapshot the reasons for which it stays. One that has none goes.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use super::probation::Revisions;
use super::{PruneOptions, holders};
use crate::chunks::ChunkStore;
use crate::error::{Error, ErrorKind, Result};
use crate::remedy::Remedy;
use crate::tree::records::{Record, Records};
use crate::tree::{Reason, Snapshot, SnapshotId, Verdict};

/// Runs that overlap end in another order than they began. A clock that is further out than this
/// was wrong.
const CLOCK_SLACK: SignedDuration = SignedDuration::from_secs(600);

/// Refuses to remove by name a snapshot that is pinned, or that does not exist.
fn check_named(all: &[Revisions], records: &Records, options: &PruneOptions) -> Result<()> {
    let readable: HashMap<_, _> = all
        .iter()
        .map(|revisions| (revisions.id(), revisions))
        .collect();
    for id in &options.remove {
        let short = id.short();
        match readable.get(id) {
            Some(revisions) if revisions.lasting().any(|record| record.snapshot.pinned) => {
                return Err(
                    Error::new(ErrorKind::Refused, format!("snapshot {short} is pinned"))
                        .with_remedy(Remedy::Unpin { id: short }),
                );
            }
            None if !records.unreadable.iter().any(|record| record.id == *id) => {
                return Err(Error::new(
                    ErrorKind::NotFound,
                    format!("there is no snapshot {short}"),
                ));
            }
            _ => {}
        }
    }
    Ok(())
}

/// The verdicts that the records alone give, oldest first: one for each snapshot that is named, or
/// that the filter allows.
pub(super) fn by_rules(
    all: &[Revisions],
    records: &Records,
    options: &PruneOptions,
    hurt: &HashSet<SnapshotId>,
) -> Result<Vec<Verdict>> {
    check_named(all, records, options)?;
    let named: HashSet<_> = options.remove.iter().copied().collect();
    let is_judged = |revisions: &Revisions| {
        !named.contains(&revisions.id()) && options.filter.matches(revisions.shown())
    };
    let counting = all
        .iter()
        .filter(|revisions| is_judged(revisions))
        .filter_map(Revisions::trusted);
    let counting: Vec<_> = counting.map(|record| record.snapshot.clone()).collect();
    let ruled = options
        .retention
        .apply_if_any(&counting, &options.now, hurt)?;
    let mut reasons_of: HashMap<_, _> = ruled
        .into_iter()
        .map(|verdict| (verdict.snapshot.id, verdict.reasons))
        .collect();

    let mut verdicts = Vec::new();
    for revisions in all {
        let snapshot = revisions.shown().clone();
        if named.contains(&snapshot.id) {
            verdicts.push(Verdict {
                snapshot,
                reasons: Vec::new(),
            });
        } else if is_judged(revisions) {
            let mut reasons = reasons_of.remove(&snapshot.id).unwrap_or_default();
            reasons.extend(revisions.is_on_probation().then_some(Reason::Probation));
            verdicts.push(Verdict { snapshot, reasons });
        }
    }
    Ok(verdicts)
}

/// Adds the reasons that keep the last good copy of something. Rules and sizes thin out a history,
/// and stop here.
pub(super) fn keep_last_copies(
    store: &Arc<ChunkStore>,
    all: &[Revisions],
    options: &PruneOptions,
    hurt: &HashSet<SnapshotId>,
    verdicts: &mut [Verdict],
) -> Result<()> {
    let named: HashSet<_> = options.remove.iter().copied().collect();
    let judged: HashSet<_> = verdicts
        .iter()
        .map(|verdict| verdict.snapshot.series())
        .collect();
    // A filter by tag may hide the newest snapshot, and what that lacks counts all the same.
    let mut by_series = BTreeMap::<_, Vec<_>>::new();
    for record in all.iter().filter_map(Revisions::trusted) {
        if !named.contains(&record.snapshot.id) && judged.contains(&record.snapshot.series()) {
            by_series
                .entry(record.snapshot.series())
                .or_default()
                .push(record);
        }
    }
    let mut reasons_of = HashMap::<_, Vec<_>>::new();
    for series in by_series.into_values() {
        for (id, reason) in last_copies_in(store, &series, options, hurt)? {
            reasons_of.entry(id).or_default().push(reason);
        }
    }
    for verdict in verdicts {
        verdict
            .reasons
            .extend(reasons_of.remove(&verdict.snapshot.id).unwrap_or_default());
    }
    Ok(())
}

/// `series` is oldest first. A wrong clock can put it in another order than that in which it was
/// taken, and since nobody can say which of the two is right, both count.
fn last_copies_in(
    store: &Arc<ChunkStore>,
    series: &[&Record],
    options: &PruneOptions,
    hurt: &HashSet<SnapshotId>,
) -> Result<Vec<(SnapshotId, Reason)>> {
    let mut by_date: Vec<_> = series.iter().map(|record| &record.snapshot).collect();
    by_date.retain(|snapshot| snapshot.time <= options.now.timestamp());
    let mut as_taken = series.to_vec();
    as_taken.sort_by_key(|record| taken(record));
    let as_taken: Vec<_> = as_taken.iter().map(|record| &record.snapshot).collect();

    let mut held = holders::find(store, &by_date, hurt)?;
    if !as_taken
        .iter()
        .map(|snapshot| snapshot.id)
        .eq(by_date.iter().map(|snapshot| snapshot.id))
    {
        held.extend(holders::find(store, &as_taken, hurt)?);
    }
    let mut reasons: Vec<_> = held
        .into_iter()
        .map(|(id, path)| (id, Reason::LastGoodCopy(path)))
        .collect();
    if let Some((last, newest)) = as_taken.last().zip(by_date.last())
        && is_dated_well_before(last, newest)
    {
        reasons.push((last.id, Reason::TakenLast));
    }
    if let Some((first, oldest)) = as_taken.first().zip(by_date.first())
        && options.retention.oldest
        && is_dated_well_before(oldest, first)
    {
        reasons.push((first.id, Reason::Oldest));
    }
    Ok(reasons)
}

/// When a snapshot was taken, as well as can be told without trusting its machine's clock.
fn taken(record: &Record) -> Timestamp {
    let snapshot = &record.snapshot;
    // A date that the user set back is meant.
    let is_backdated = snapshot.time < snapshot.started;
    record
        .first_arrived()
        .filter(|_| !is_backdated)
        .unwrap_or(snapshot.time)
}

fn is_dated_well_before(one: &Snapshot, other: &Snapshot) -> bool {
    other.time.duration_since(one.time) > CLOCK_SLACK
}

/// Says why rules can remove nothing, where that is likely to be a mistake that fills the disk.
pub(super) fn why_rules_are_idle(all: &[Revisions], options: &PruneOptions) -> Option<Error> {
    let mut sizes = HashMap::<_, usize>::new();
    all.iter()
        .for_each(|revisions| *sizes.entry(revisions.shown().series()).or_default() += 1);
    let judged: Vec<_> = all
        .iter()
        .map(Revisions::shown)
        .filter(|shown| options.filter.matches(shown))
        .collect();
    let idle = |why: &str, remedy| {
        Some(Error::invalid(format!("the rules remove nothing, because {why}")).with_remedy(remedy))
    };
    if judged.is_empty() && !all.is_empty() {
        return idle(
            "no snapshot has that host, name and tags",
            Remedy::ListSeries,
        );
    }
    // A run that was repeated makes a series of two, and changes nothing about the rest.
    let alone = judged
        .iter()
        .filter(|snapshot| sizes[&snapshot.series()] == 1)
        .count();
    let are_most_alone = alone > 0 && 3 * alone >= 2 * judged.len();
    // The first snapshots of a new job or two are alone too.
    let has_crowd = sizes.values().filter(|&&size| size == 1).count() > 2;
    if are_most_alone && has_crowd {
        let which = if alone == judged.len() {
            "each"
        } else {
            "almost every"
        };
        return idle(
            &format!("{which} snapshot is a series of its own"),
            Remedy::FixSeries,
        );
    }
    None
}
