//! Which snapshots to keep, and why. This only decides; pruning acts on the verdicts.

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::path::PathBuf;

use jiff::{Span, Timestamp, ZonedDateTime};

use super::selector::{age_order, has_tags};
use super::{Snapshot, SnapshotId};
use crate::error::{Error, ErrorKind, Result};
use crate::remedy::Remedy;
use crate::text::quoted;

/// Rules for keeping snapshots. They apply to each series by itself, and any one of them keeps a
/// snapshot.
///
/// The rules for hours to years keep one snapshot in each of that many periods: the newest, unless
/// an earlier one lacks less. Periods without a snapshot do not count.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Retention {
    /// The newest snapshots.
    pub last: Option<u32>,
    /// Hours.
    pub hourly: Option<u32>,
    /// Days.
    pub daily: Option<u32>,
    /// ISO weeks, which start on Monday.
    pub weekly: Option<u32>,
    /// Months.
    pub monthly: Option<u32>,
    /// Years.
    pub yearly: Option<u32>,
    /// Everything this close to the series' newest snapshot, not counting any dated in the future.
    pub within: Option<Span>,
    /// Everything with one of these tags. A value such as `a,b` asks for both.
    pub tags: Vec<String>,
    /// Also each series' first snapshot. This is no rule by itself, and so removes nothing.
    pub oldest: bool,
}

/// What the rules decided about one snapshot.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verdict {
    /// The snapshot.
    pub snapshot: Snapshot,
    /// Everything that keeps it.
    pub reasons: Vec<Reason>,
}

impl Verdict {
    /// Whether the snapshot stays.
    pub fn keep(&self) -> bool {
        !self.reasons.is_empty()
    }
}

/// Why a snapshot is kept.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// [`Retention::last`].
    Last,
    /// [`Retention::hourly`].
    Hourly,
    /// [`Retention::daily`].
    Daily,
    /// [`Retention::weekly`].
    Weekly,
    /// [`Retention::monthly`].
    Monthly,
    /// [`Retention::yearly`].
    Yearly,
    /// [`Retention::within`].
    Within,
    /// This one of [`Retention::tags`].
    Tag(String),
    /// It is pinned.
    Pinned,
    /// It is dated in the future, so a clock was wrong and its age is unknown.
    Future,
    /// It is the newest complete one, and the newer ones that are kept lack files.
    LastComplete,
    /// No rule was given.
    NoRule,
    /// [`Retention::oldest`].
    Oldest,
    /// It is the newest, though its period is kept by an earlier one that lacks less.
    Newest,
    /// It has the last good copy of this absolute path, which the newer snapshots could not read or
    /// have hurt.
    LastGoodCopy(PathBuf),
    /// It reached the storage after those with later dates, so a clock was wrong and it may be the
    /// newest.
    TakenLast,
    /// [`PruneOptions::probation`](crate::PruneOptions::probation).
    Probation,
}

impl Reason {
    /// Whether it keeps a part of the history, which a size limit may overrule, and not one
    /// snapshot in particular.
    pub(crate) fn is_by_age(&self) -> bool {
        use Reason::*;
        matches!(
            self,
            Last | Hourly | Daily | Weekly | Monthly | Yearly | Within | NoRule
        )
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Last => "last",
            Self::Hourly => "hourly",
            Self::Daily => "daily",
            Self::Weekly => "weekly",
            Self::Monthly => "monthly",
            Self::Yearly => "yearly",
            Self::Within => "within",
            Self::Tag(tag) => return write!(f, "tag {}", crate::text::escape(tag.as_bytes())),
            Self::Pinned => "pinned",
            Self::Future => "dated in the future",
            Self::LastComplete => "last complete",
            Self::NoRule => "no rule given",
            Self::Oldest => "oldest",
            Self::Newest => "newest",
            Self::LastGoodCopy(path) => {
                return write!(f, "last good copy of {}", crate::text::escape_path(path));
            }
            Self::TakenLast => "taken last",
            Self::Probation => "on probation",
        })
    }
}

/// Gives equal values for times in the same period.
type PeriodOf = fn(&ZonedDateTime) -> [i32; 4];

impl Retention {
    /// Whether no rule is given. A count of zero is a rule, which keeps nothing.
    pub fn is_empty(&self) -> bool {
        self.last.is_none()
            && self.within.is_none()
            && self.tags.is_empty()
            && self
                .periodic_rules()
                .iter()
                .all(|(count, ..)| count.is_none())
    }

    /// One verdict for each snapshot, oldest first. Periods are those of the zone of `now`.
    ///
    /// It goes by the records alone. [`plan_prune`](crate::Repository::plan_prune) also looks at
    /// the trees, and keeps the last good copy of each path.
    ///
    /// Fails with [`ErrorKind::Refused`] when the rules would keep nothing of a series, as empty
    /// rules would.
    pub fn apply(&self, snapshots: &[Snapshot], now: &ZonedDateTime) -> Result<Vec<Verdict>> {
        by_series(snapshots, |series| {
            self.judge_series(series, now, &HashSet::new())
        })
    }

    /// Like [`apply`](Self::apply), but it knows which snapshots are hurt, and empty rules keep
    /// everything.
    pub(crate) fn apply_if_any(
        &self,
        snapshots: &[Snapshot],
        now: &ZonedDateTime,
        hurt: &HashSet<SnapshotId>,
    ) -> Result<Vec<Verdict>> {
        by_series(snapshots, |series| {
            if !self.is_empty() {
                return self.judge_series(series, now, hurt);
            }
            for Verdict { snapshot, reasons } in series.iter_mut() {
                reasons.push(if snapshot.pinned {
                    Reason::Pinned
                } else {
                    Reason::NoRule
                });
            }
            self.keep_oldest(series);
            Ok(())
        })
    }

    fn judge_series(
        &self,
        series: &mut [Verdict],
        now: &ZonedDateTime,
        hurt: &HashSet<SnapshotId>,
    ) -> Result<()> {
        let real_count = series.partition_point(|verdict| verdict.snapshot.time <= now.timestamp());
        self.keep_by_age(&mut series[..real_count], now, hurt);
        for Verdict { snapshot, reasons } in series.iter_mut() {
            reasons.extend(
                self.tags
                    .iter()
                    .filter(|tags| has_tags(snapshot, tags))
                    .cloned()
                    .map(Reason::Tag),
            );
        }
        // Judged before pins are, so that one pin does not let a mistyped rule remove all the rest.
        let real = &mut series[..real_count];
        if !real.iter().any(Verdict::keep)
            && let Some(doomed) = real.iter().find(|verdict| !verdict.snapshot.pinned)
        {
            return Err(keeps_nothing(&doomed.snapshot));
        }
        let lacks_nothing = |Verdict { snapshot, .. }: &Verdict| {
            snapshot.is_complete() && !hurt.contains(&snapshot.id)
        };
        if let Some(complete) = real.iter().rposition(lacks_nothing)
            && !real[complete].keep()
            && real[complete..].iter().any(Verdict::keep)
        {
            real[complete].reasons.push(Reason::LastComplete);
        }
        self.keep_oldest(series);
        for (index, Verdict { snapshot, reasons }) in series.iter_mut().enumerate() {
            reasons.extend(snapshot.pinned.then_some(Reason::Pinned));
            reasons.extend((index >= real_count).then_some(Reason::Future));
        }
        Ok(())
    }

    fn keep_oldest(&self, series: &mut [Verdict]) {
        if let Some(oldest) = series.first_mut().filter(|_| self.oldest) {
            oldest.reasons.push(Reason::Oldest);
        }
    }

    fn keep_by_age(&self, series: &mut [Verdict], now: &ZonedDateTime, hurt: &HashSet<SnapshotId>) {
        let local = |verdict: &Verdict| {
            verdict
                .snapshot
                .time
                .to_zoned_datetime(now.time_zone().clone())
        };
        for verdict in series
            .iter_mut()
            .rev()
            .take(self.last.unwrap_or(0) as usize)
        {
            verdict.reasons.push(Reason::Last);
        }
        for (count, reason, period_of) in self.periodic_rules() {
            let periods = series.chunk_by_mut(|a, b| period_of(&local(a)) == period_of(&local(b)));
            for period in periods.rev().take(count.unwrap_or(0) as usize) {
                let newest_first = period.iter_mut().rev();
                let better = |best: &Verdict, earlier: &Verdict| {
                    lacks_less(&earlier.snapshot, &best.snapshot, hurt)
                };
                let best = newest_first
                    .reduce(|best, earlier| if better(best, earlier) { earlier } else { best });
                best.expect("a period has a snapshot")
                    .reasons
                    .push(reason.clone());
            }
        }
        if let (Some(span), Some(newest)) = (self.within, series.last()) {
            let limit = local(newest)
                .checked_sub(span.abs())
                .map_or(Timestamp::MIN, |time| time.timestamp());
            for verdict in series
                .iter_mut()
                .filter(|verdict| verdict.snapshot.time >= limit)
            {
                verdict.reasons.push(Reason::Within);
            }
        }
        // However much it lacks, it has the only copy of the latest work.
        let keeps_any = series.iter().any(Verdict::keep);
        if let Some(newest) = series
            .last_mut()
            .filter(|newest| keeps_any && !newest.keep())
        {
            newest.reasons.push(Reason::Newest);
        }
    }

    fn periodic_rules(&self) -> [(Option<u32>, Reason, PeriodOf); 5] {
        [
            // The offset tells apart the two hours that share a name when the clocks go back.
            (self.hourly, Reason::Hourly, |time| {
                [
                    time.year().into(),
                    time.day_of_year().into(),
                    time.hour().into(),
                    time.offset().seconds(),
                ]
            }),
            (self.daily, Reason::Daily, |time| {
                [time.year().into(), time.day_of_year().into(), 0, 0]
            }),
            (self.weekly, Reason::Weekly, |time| {
                let date = time.iso_week_date();
                [date.year().into(), date.week().into(), 0, 0]
            }),
            (self.monthly, Reason::Monthly, |time| {
                [time.year().into(), time.month().into(), 0, 0]
            }),
            (self.yearly, Reason::Yearly, |time| {
                [time.year().into(), 0, 0, 0]
            }),
        ]
    }
}

/// Lets `judge` give reasons to each series, which it gets oldest first.
fn by_series(
    snapshots: &[Snapshot],
    judge: impl Fn(&mut [Verdict]) -> Result<()>,
) -> Result<Vec<Verdict>> {
    let mut by_series = BTreeMap::<_, Vec<_>>::new();
    for snapshot in snapshots {
        let verdict = Verdict {
            snapshot: snapshot.clone(),
            reasons: Vec::new(),
        };
        by_series
            .entry(snapshot.series())
            .or_default()
            .push(verdict);
    }
    let mut verdicts = Vec::with_capacity(snapshots.len());
    for mut series in by_series.into_values() {
        series.sort_by_key(|verdict| age_order(&verdict.snapshot));
        judge(&mut series)?;
        verdicts.append(&mut series);
    }
    verdicts.sort_by_key(|verdict| age_order(&verdict.snapshot));
    Ok(verdicts)
}

/// Whether `one` lacks only a part of what `other` does. On a real machine every snapshot lacks
/// some trifle, so being complete is too much to ask. One that is hurt lacks most, since it holds
/// up every prune while it is kept.
fn lacks_less(one: &Snapshot, other: &Snapshot, hurt: &HashSet<SnapshotId>) -> bool {
    let is_other_hurt = hurt.contains(&other.id);
    if hurt.contains(&one.id) != is_other_hurt {
        return is_other_hurt;
    }
    let other_lacks = |path: &PathBuf| other.missing.iter().any(|missing| missing.path == *path);
    one.totals.missing < other.totals.missing
        && one.totals.missing <= one.missing.len() as u64
        && one.missing.iter().all(|missing| other_lacks(&missing.path))
}

fn keeps_nothing(snapshot: &Snapshot) -> Error {
    let (name, host) = (quoted(&snapshot.name), quoted(&snapshot.host));
    Error::new(
        ErrorKind::Refused,
        format!("these rules would keep no snapshot of {name} on {host}"),
    )
    .with_remedy(Remedy::KeepSomething)
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;

    fn series(times: &[&str]) -> Vec<Snapshot> {
        let make =
            |time| Snapshot::new(format!("{time}:00Z").parse().unwrap(), "desk", "docs").unwrap();
        times.iter().map(make).collect()
    }

    /// Each snapshot's reasons, judged in central Europe in June 2027.
    fn reasons(rules: &Retention, snapshots: &[Snapshot]) -> Result<Vec<String>> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now = "2027-06-01T00:00:00Z"
            .parse::<Timestamp>()
            .unwrap()
            .to_zoned_datetime(zone);
        let joined = |verdict: &Verdict| {
            verdict
                .reasons
                .iter()
                .map(Reason::to_string)
                .collect::<Vec<_>>()
                .join("+")
        };
        Ok(rules.apply(snapshots, &now)?.iter().map(joined).collect())
    }

    fn last(count: u32) -> Retention {
        Retention {
            last: Some(count),
            ..Retention::default()
        }
    }

    #[test]
    fn each_series_is_judged_alone_and_shows_every_rule() {
        let mut snapshots = series(&[
            "2026-03-04T12:00",
            "2026-03-03T12:00",
            "2026-02-02T12:00",
            "2026-01-01T12:00",
        ]);
        snapshots[3].host = "laptop".into();
        let rules = Retention {
            monthly: Some(2),
            yearly: Some(5),
            ..last(1)
        };
        let all = "last+monthly+yearly";
        assert_eq!(
            reasons(&rules, &snapshots).unwrap(),
            [all, "monthly", "", all]
        );
    }

    #[test]
    fn days_and_hours_follow_the_zone_when_clocks_go_back() {
        // Local times: 23:30 on the 24th; 00:30, 02:30, 02:30 again and 23:30 on the 25th.
        let snapshots = series(&[
            "2026-10-24T21:30",
            "2026-10-24T22:30",
            "2026-10-25T00:30",
            "2026-10-25T01:30",
            "2026-10-25T22:30",
        ]);
        let rules = Retention {
            hourly: Some(3),
            daily: Some(9),
            ..Retention::default()
        };
        assert_eq!(
            reasons(&rules, &snapshots).unwrap(),
            ["daily", "", "hourly", "hourly", "hourly+daily"]
        );
    }

    #[test]
    fn week_53_spans_the_new_year() {
        let snapshots = series(&[
            "2026-12-27T12:00",
            "2026-12-31T12:00",
            "2027-01-03T12:00",
            "2027-01-04T12:00",
        ]);
        let rules = Retention {
            weekly: Some(9),
            ..Retention::default()
        };
        assert_eq!(
            reasons(&rules, &snapshots).unwrap(),
            ["weekly", "", "weekly", "weekly"]
        );
    }

    #[test]
    fn rules_that_keep_nothing_are_refused_even_beside_a_pin() {
        let mut snapshots = series(&[
            "2026-01-01T12:00",
            "2026-01-02T12:00",
            "2026-01-03T12:00",
            "2099-01-01T00:00",
        ]);
        snapshots[0].pinned = true;
        snapshots[1].tags = vec!["good".into()];
        let tagged = |tag: &str| Retention {
            tags: vec![tag.into()],
            ..Retention::default()
        };
        for rules in [last(0), tagged("goood"), Retention::default()] {
            assert_eq!(
                reasons(&rules, &snapshots).unwrap_err().kind(),
                ErrorKind::Refused
            );
        }
        assert!(!last(0).is_empty() && Retention::default().is_empty());
        assert_eq!(
            reasons(&tagged("good"), &snapshots).unwrap(),
            ["pinned", "tag good", "", "dated in the future"]
        );
    }

    #[test]
    fn age_counts_from_the_newest_real_snapshot() {
        let snapshots = series(&[
            "2025-01-01T12:00",
            "2025-02-01T12:00",
            "2025-02-20T12:00",
            "2099-01-01T00:00",
        ]);
        let rules = Retention {
            within: Some(Span::new().days(30)),
            ..last(1)
        };
        assert_eq!(
            reasons(&rules, &snapshots).unwrap(),
            ["", "within", "last+within", "dated in the future"]
        );
    }

    #[test]
    fn incomplete_snapshots_do_not_displace_the_last_complete_one() {
        let mut snapshots = series(&[
            "2026-01-01T12:00",
            "2026-01-02T12:00",
            "2026-01-03T12:00",
            "2026-01-04T12:00",
        ]);
        snapshots[2].totals.missing = 1;
        snapshots[3].totals.missing = 1;
        assert_eq!(
            reasons(&last(1), &snapshots).unwrap(),
            ["", "last complete", "", "last"]
        );
    }
}
