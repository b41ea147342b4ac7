//! A year of a machine's life, by seeded chance: sources that come and go, unreadable files, wrong
//! clocks, damage, killed runs, forgeries, copies, and another retention every night. `YEARS=50`
//! plays more than one.

mod machine;
mod oracle;

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use backup::storage::Storage;
use backup::{
    ErrorKind, PruneOptions, Reason, Repository, Revision, SnapshotId, SnapshotOptions, Verdict,
};
use fastrand::Rng;
use jiff::Span;
use jiff::tz::TimeZone;
use machine::Machine;
use oracle::{Ledger, take_inventory};

use super::{DAY, time_on, without_privileges};
use crate::faults::disk::{Disk, Tap, injected};
use crate::faults::history::{Outcome, open, options, require, settings};
use crate::faults::on_all_cores;
use crate::support::{check_all, give_up_hurt};

/// A rule that is taken out, by removing what only it keeps.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Without {
    Nothing,
    HoldersOfUnreadPaths,
    HoldersOfHurtPaths,
    HoldersBeyondTheRecordsPaths,
    TheNewestBesideItsPeriod,
    TheOneTakenLast,
    PreferringTheComplete,
    TheOldest,
    Probation,
    MergingPins,
    KeepingCopiesWhole,
}

struct Year {
    random: Rng,
    without: Without,
    machine: Machine,
    disk: Disk,
    /// Where the snapshots are copied to.
    second: Disk,
    ledger: Ledger,
    night: u32,
    pinned_in_second: HashSet<SnapshotId>,
}

impl Year {
    fn play(seed: u64, without: Without) -> Outcome {
        without_privileges(|| {
            let mut random = Rng::with_seed(seed);
            let [disk, second] = [(); 2].map(|()| {
                let disk = Disk::default().with_locks(true);
                // So that the real clock, far behind the disks', is one that is wrong. Nights are
                // at three.
                let since_midnight = time_on(&disk).as_second() as u64 % 86_400;
                disk.pass(700 * DAY + Duration::from_secs(27 * 3600 - since_midnight));
                Repository::init(disk.storage(), &settings(0), &options()).unwrap();
                disk
            });
            let (machine, ledger, pinned_in_second) =
                (Machine::new(&mut random), Ledger::new(), HashSet::new());
            let mut year = Self {
                random,
                without,
                machine,
                disk,
                second,
                ledger,
                night: 0,
                pinned_in_second,
            };
            (1..=365).try_for_each(|night| {
                year.night = night;
                year.live_a_night()
                    .map_err(|error| format!("seed {seed}, night {night}: {error}").into())
            })
        })
    }

    fn one_in(&mut self, nights: u32) -> bool {
        self.random.u32(..nights) == 0
    }

    fn live_a_night(&mut self) -> Outcome {
        [&self.disk, &self.second]
            .iter()
            .for_each(|disk| disk.pass(DAY));
        self.machine.live_a_day(&mut self.random);
        self.snapshot()?;
        if self.one_in(8) {
            self.damage()?;
        }
        let junk = if self.one_in(30) {
            self.forge()?
        } else {
            Vec::new()
        };
        let mut rules = self.random_rules(&self.disk.clone());
        if !junk.is_empty() && self.without != Without::Probation {
            rules.probation = 14 * DAY;
        }
        self.prune(&self.disk.clone(), &rules)?;
        self.remove_junk(&junk)?;
        if self.one_in(7) {
            self.copy()?;
        }
        Ok(())
    }

    /// The repository, as a process sees it that is now and then killed.
    fn process(&mut self, disk: &Disk) -> backup::Result<Repository> {
        let (fatal, calls) = (
            if self.one_in(12) {
                self.random.usize(4..120)
            } else {
                usize::MAX
            },
            AtomicUsize::new(0),
        );
        open(Tap::new(disk, move |call, disk| {
            match calls.fetch_add(1, Ordering::Relaxed) < fatal {
                true => disk.apply(call),
                false => Err(injected(ErrorKind::Other)),
            }
        }))
    }

    fn snapshot(&mut self) -> Outcome {
        let (disk, mut options) = (
            self.disk.clone(),
            SnapshotOptions::new(self.machine.sources()),
        );
        options.name = Some("nightly".into());
        options.unpack = backup::UnpackMode::Always;
        options.time = match self.random.u8(..25) {
            0 => None,
            1 => Some(time_on(&disk).checked_add(self.random.u32(1..9) * DAY + DAY / 2)?),
            _ => Some(time_on(&disk)),
        };
        if let Err(error) = self
            .process(&disk)
            .and_then(|repository| repository.snapshot(options))
        {
            require(error.kind() == ErrorKind::Other, || {
                format!("the snapshot failed: {error}")
            })?;
        }
        // A run that was killed may have written its record.
        for snapshot in open(disk.storage())?.snapshots()?.snapshots {
            self.ledger
                .entry(snapshot.id)
                .or_insert_with(|| (self.night, self.machine.truth()));
        }
        Ok(())
    }

    /// Spoils or loses a pack, mostly a recent one, and has a check find that.
    fn damage(&mut self) -> Outcome {
        let mut packs = self.disk.list("packs");
        packs.sort_by_key(|pack| std::cmp::Reverse(pack.modified));
        packs.truncate(if self.random.bool() { 2 } else { usize::MAX });
        let Some(pack) = self.random.choice(packs) else {
            return Ok(());
        };
        if self.random.bool() {
            self.disk.spoil(&pack.name);
        } else {
            self.disk.storage().remove(&pack.name)?;
        }
        Ok(check_all(&open(self.disk.storage())?).map(drop)?)
    }

    /// Adds junk to the series, dated just after tonight's snapshot.
    fn forge(&mut self) -> Outcome<Vec<SnapshotId>> {
        let forge = |_| {
            let mut options = SnapshotOptions::default();
            options
                .streams
                .push(backup::StreamSource::new("junk", &b"junk"[..]));
            (options.name, options.time) = (Some("nightly".into()), Some(time_on(&self.disk)));
            Ok(open(self.disk.storage())?.snapshot(options)?.snapshot.id)
        };
        (0..3).map(forge).collect()
    }

    /// The owner notices, and removes the junk by name.
    fn remove_junk(&self, junk: &[SnapshotId]) -> Outcome {
        let records = [
            self.disk.names("spare/snapshots"),
            self.disk.names("snapshots"),
        ]
        .concat();
        let mut files = records
            .iter()
            .filter(|file| junk.iter().any(|id| file.contains(&id.to_string())));
        Ok(files.try_for_each(|file| self.disk.storage().remove(file))?)
    }

    fn random_rules(&mut self, disk: &Disk) -> PruneOptions {
        let mut options = PruneOptions::new(time_on(disk).to_zoned_datetime(TimeZone::UTC));
        while options.retention.is_empty() {
            let mut count = |most| (self.random.u8(..3) == 0).then(|| self.random.u32(1..=most));
            let rules = &mut options.retention;
            (rules.last, rules.daily, rules.weekly) = (count(3), count(6), count(3));
            (rules.monthly, rules.yearly) = (count(3), count(2));
            rules.within = count(4).map(|days| Span::new().days(days));
        }
        options.retention.oldest = self.one_in(3);
        options.max_size = self.one_in(10).then(|| self.random.u64(15_000..60_000));
        options.max_unused = self.random.choice([0.0, 5.0, 50.0]).unwrap();
        options
    }

    fn prune(&mut self, disk: &Disk, rules: &PruneOptions) -> Outcome {
        let before = take_inventory(disk, &self.ledger)?;
        let outcome = self
            .process(disk)
            .and_then(|repository| self.prune_as_told(&repository, rules));
        let after = take_inventory(disk, &self.ledger)?;
        oracle::require_last_good_versions(&before, &after, &self.ledger)?;
        match outcome.map_err(|error| (error.kind(), error)) {
            Ok(()) if rules.max_size.is_some() || !rules.probation.is_zero() => {
                oracle::require_all_restore(&before, &after)
            }
            Ok(()) => {
                oracle::require_all_restore(&before, &after)?;
                oracle::require_as_asked(&before, &after, &self.ledger, rules)
            }
            Err((ErrorKind::Other, _)) => Ok(()),
            Err((ErrorKind::Damaged, _)) => {
                require(before.keys().eq(after.keys()), || {
                    "a prune that failed has removed a snapshot".into()
                })?;
                // The owner follows the hint, or leaves it for another night.
                if self.random.u8(..3) > 0 {
                    give_up_hurt(&open(disk.storage())?)?;
                    let mended = take_inventory(disk, &self.ledger)?;
                    oracle::require_last_good_versions(&after, &mended, &self.ledger)?;
                    return self.prune(disk, rules);
                }
                Ok(())
            }
            Err((_, error)) => Err(format!("the prune failed: {error}").into()),
        }
    }

    fn prune_as_told(&self, repository: &Repository, rules: &PruneOptions) -> backup::Result<()> {
        let mut plan = repository.plan_prune(rules)?;
        if self.without != Without::Nothing {
            let mut by_name = PruneOptions::new(rules.now.clone());
            by_name.remove = self.going_without_the_rule(&plan.verdicts, rules)?;
            plan = repository.plan_prune(&by_name)?;
        }
        repository.prune(plan).map(drop)
    }

    fn going_without_the_rule(
        &self,
        verdicts: &[Verdict],
        rules: &PruneOptions,
    ) -> backup::Result<Vec<SnapshotId>> {
        let mut as_if_complete: Vec<_> = verdicts
            .iter()
            .map(|verdict| verdict.snapshot.clone())
            .collect();
        as_if_complete
            .iter_mut()
            .for_each(|snapshot| snapshot.totals.missing = 0);
        let by_date_alone = rules.retention.apply(&as_if_complete, &rules.now)?;
        let is_kept_by_date = |id| {
            by_date_alone
                .iter()
                .any(|verdict| verdict.snapshot.id == id && verdict.keep())
        };
        let last = verdicts
            .iter()
            .filter_map(|verdict| Some((self.ledger.get(&verdict.snapshot.id)?, verdict)));
        let Some(((_, truth), last)) = last.max_by_key(|((night, _), _)| *night) else {
            return Ok(Vec::new());
        };
        let was_read = |path: &std::path::Path| {
            truth
                .readable
                .keys()
                .any(|file| self.machine.path(file).starts_with(path))
        };
        let is_named = |path| {
            last.snapshot
                .missing
                .iter()
                .any(|missing| missing.path == path)
        };

        let is_taken_out = |reason: &Reason, id| match (self.without, reason) {
            (Without::HoldersOfUnreadPaths, Reason::LastGoodCopy(path)) => !was_read(path),
            (Without::HoldersOfHurtPaths, Reason::LastGoodCopy(path)) => was_read(path),
            (Without::HoldersBeyondTheRecordsPaths, Reason::LastGoodCopy(path)) => {
                last.snapshot.totals.missing > 100 && !is_named(path.clone())
            }
            (Without::PreferringTheComplete, Reason::Weekly) => !is_kept_by_date(id),
            (Without::TheNewestBesideItsPeriod, Reason::Newest)
            | (Without::TheOneTakenLast, Reason::TakenLast)
            | (Without::TheOldest, Reason::Oldest) => true,
            _ => false,
        };
        let goes = |verdict: &&Verdict| {
            verdict
                .reasons
                .iter()
                .all(|reason| is_taken_out(reason, verdict.snapshot.id))
        };
        Ok(verdicts
            .iter()
            .filter(goes)
            .map(|verdict| verdict.snapshot.id)
            .collect())
    }

    /// Copies everything, pins and tags a little on both sides, and prunes the copy too.
    fn copy(&mut self) -> Outcome {
        let (source, target) = (open(self.disk.storage())?, open(self.second.storage())?);
        let mut revision = Revision::default();
        revision.add_tags.push(format!("night {}", self.night));
        if let Some(snapshot) = self.random.choice(source.snapshots()?.snapshots) {
            source.revise(snapshot.id, &revision)?;
        }
        let (before, originals) = (
            take_inventory(&self.second, &self.ledger)?,
            source.snapshots()?.snapshots,
        );
        let report = source.copy_to(&target, &originals)?;
        for original in originals
            .iter()
            .filter(|original| !report.damaged.contains(&original.id))
        {
            self.overwrite_copy(&source, &target, original)?;
        }
        let mut after = take_inventory(&self.second, &self.ledger)?;
        after.retain(|night, _| before.contains_key(night));
        oracle::require_all_restore(&before, &after)
            .map_err(|error| format!("in the copy, {error}"))?;
        let copies = target.snapshots()?.snapshots;
        let pinned: HashSet<_> = copies
            .iter()
            .filter(|copy| copy.pinned)
            .map(|copy| copy.id)
            .collect();
        require(self.pinned_in_second.is_subset(&pinned), || {
            "a pin is undone".into()
        })?;

        // One pin at a time, or the copy would grow all year.
        revision = Revision::default();
        revision.pinned = Some(false);
        target.revise_all(&Vec::from_iter(self.pinned_in_second.drain()), &revision)?;
        revision.pinned = Some(true);
        self.pinned_in_second
            .extend(self.random.choice(copies).map(|copy| copy.id));
        target.revise_all(&Vec::from_iter(self.pinned_in_second.clone()), &revision)?;
        let rules = self.random_rules(&self.second.clone());
        self.prune(&self.second.clone(), &rules)
    }

    /// Without the rules for copies, an original's revision takes its copy's place.
    fn overwrite_copy(
        &self,
        source: &Repository,
        target: &Repository,
        original: &backup::Snapshot,
    ) -> Outcome {
        let copies = target.snapshots()?.snapshots;
        let is_replaced =
            copies
                .iter()
                .filter(|copy| copy.id == original.id)
                .any(|copy| match self.without {
                    Without::MergingPins => copy.pinned != original.pinned,
                    Without::KeepingCopiesWhole => copy.totals.files != original.totals.files,
                    _ => false,
                });
        if is_replaced {
            let records = [
                self.second.names("spare/snapshots"),
                self.second.names("snapshots"),
            ]
            .concat();
            for file in records
                .iter()
                .filter(|file| file.contains(&original.id.to_string()))
            {
                self.second.storage().remove(file)?;
            }
            source.copy_to(target, std::slice::from_ref(original))?;
        }
        Ok(())
    }
}

#[test]
fn no_prune_in_a_year_takes_a_last_good_version() {
    let years = std::env::var("YEARS").map_or(2, |years| years.parse().unwrap());
    on_all_cores(0..years, |seed| Year::play(seed, Without::Nothing).unwrap());
}

#[test]
fn the_year_fails_without_any_one_of_the_rules() {
    let cases = [
        (Without::HoldersOfUnreadPaths, "the last good version"),
        (Without::HoldersOfHurtPaths, "the last good version"),
        (
            Without::HoldersBeyondTheRecordsPaths,
            "the last good version",
        ),
        (Without::TheNewestBesideItsPeriod, "the last good version"),
        (Without::TheOneTakenLast, "the last good version"),
        (Without::Probation, "the last good version"),
        (
            Without::PreferringTheComplete,
            "a week has lost its complete snapshot",
        ),
        (Without::TheOldest, "the oldest is gone"),
        (Without::MergingPins, "a pin is undone"),
        (Without::KeepingCopiesWhole, "in the copy, night"),
    ];
    on_all_cores(cases.into_iter(), |(without, expected)| {
        // A year may pass without the mishap that a rule is for.
        let failure = (0..20).find_map(|seed| Year::play(seed, without).err());
        let failure = failure
            .unwrap_or_else(|| panic!("nothing fails without {without:?}"))
            .to_string();
        println!("without {without:?}: {failure}");
        assert!(failure.contains(expected), "without {without:?}: {failure}");
    });
}
