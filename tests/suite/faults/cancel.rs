//! Cancelling ends each operation promptly, and leaves things sound.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use backup::storage::Storage;
use backup::{ErrorKind, Observer, Repository, RewriteOptions};

use super::commands::{self, Command};
use super::disk::{Disk, Tap, Verb};
use super::history::{self, History, SECRET, options, prune, require_sound, settings};
use crate::support::{World, check_all, noise};

/// Cancels once so many storage calls have been made.
struct Impatient {
    calls: AtomicUsize,
    patience: usize,
}

impl Observer for Impatient {
    fn cancelled(&self) -> bool {
        self.calls.load(Ordering::Relaxed) > self.patience
    }
}

/// Runs `work` with an impatient observer. Gives how many calls it made after it was cancelled, if
/// it was.
fn cancel_after(
    patience: usize,
    disk: &Disk,
    tap: &Tap,
    work: impl Fn(&backup::OpenOptions) -> backup::Result<()>,
) -> Option<(usize, bool)> {
    let observer = Arc::new(Impatient {
        calls: AtomicUsize::new(0),
        patience,
    });
    let (counter, mut options) = (observer.clone(), options());
    tap.rewire(disk, move |call, disk| {
        counter
            .calls
            .fetch_add(usize::from(call.verb != Verb::Sync), Ordering::Relaxed);
        disk.apply(call)
    });
    options.observer = observer.clone();
    let outcome = work(&options);
    assert!(
        outcome
            .as_ref()
            .err()
            .is_none_or(|error| error.kind() == ErrorKind::Interrupted),
        "{outcome:?}"
    );
    let late = observer
        .calls
        .load(Ordering::Relaxed)
        .checked_sub(patience + 1)?;
    Some((late, outcome.is_ok()))
}

#[test]
fn cancelling_at_any_call_leaves_things_sound() {
    let history = Arc::new(History::new());
    let all: [Command; 7] = [
        commands::repacking_prune(&history, 10),
        commands::snapshot(&history, 10),
        commands::revise(&history),
        commands::rewrite(&history, 0),
        commands::copy(&history, 0),
        commands::repair(&history, 0),
        commands::restore(&history),
    ];
    super::on_all_cores(all.into_iter(), |command| {
        for patience in 0.. {
            let disk = command.start.fork();
            let Some((_, has_succeeded)) =
                cancel_after(patience, &disk, &command.tap, &command.run)
            else {
                break;
            };
            let verify = || {
                assert_eq!(disk.names("running"), [""; 0]);
                (command.always)(&disk)?;
                if has_succeeded {
                    (command.done)(&disk)
                } else {
                    Ok(())
                }
            };
            verify().unwrap_or_else(|error| {
                panic!(
                    "{}, cancelled after {patience} calls: {error}",
                    command.name
                )
            });
        }
    });
}

/// However large the job, only the calls that finish a step and withdraw the announcement follow.
#[test]
fn cancelling_ends_large_jobs_within_a_few_calls() {
    const FEW: usize = 60;
    let (disk, empty) = (Disk::default().with_locks(true), Disk::default());
    let world = World::with(&settings(0), |_, _| disk.storage());
    (0..400)
        .for_each(|number| world.write(format!("{}/{number}", number % 100), noise(number, 2500)));
    let first = world.snapshot().snapshot;
    (0..400).step_by(2).for_each(|number| {
        world.write(
            format!("{}/{number}", number % 100),
            noise(1000 + number, 2500),
        )
    });
    (0..100).for_each(|number| world.write(format!("{number}/{SECRET}"), "x"));
    let second = world.snapshot().snapshot;
    let tiny = History::new();
    let mut doomed: Vec<_> = (0..70)
        .map(|_| tiny.snapshot(&world.repository, 0).unwrap().id)
        .collect();
    doomed.push(first.id);
    Repository::init(empty.storage(), &settings(0), &options()).unwrap();
    let source = history::open(disk.fork().storage()).unwrap();

    type Job<'a> = (
        &'a str,
        &'a Disk,
        &'a (dyn Fn(&Repository) -> backup::Result<()> + Sync),
    );
    let jobs: [Job; 7] = [
        ("prune", &disk, &|repository| {
            prune(repository, &doomed, 0.0).map(drop)
        }),
        ("snapshot", &empty, &|repository| {
            repository
                .snapshot(backup::SnapshotOptions::new([&world.source]))
                .map(drop)
        }),
        ("rewrite", &disk, &|repository| {
            repository
                .rewrite(&[second.id], &RewriteOptions::new([SECRET]))
                .map(drop)
        }),
        ("copy", &empty, &|repository| {
            source
                .copy_to(repository, std::slice::from_ref(&second))
                .map(drop)
        }),
        ("check", &disk, &|repository| {
            check_all(repository).map(drop)
        }),
        ("repair", &disk, &|repository| {
            repository.repair(None).map(drop)
        }),
        ("restore", &disk, &|repository| {
            History::restore_to(repository, &second, tiny.scratch().path()).map(drop)
        }),
    ];
    super::on_all_cores(jobs.into_iter(), |(name, start, job)| {
        let (tap, mut tries) = (start.storage(), 0);
        let location: Arc<dyn Storage> = tap.clone();
        loop {
            let (disk, patience) = (start.fork(), 5 + tries * (30 + 4 * tries));
            let run = |options: &_| job(&Repository::open(location.clone(), options)?);
            let Some((late, _)) = cancel_after(patience, &disk, &tap, run) else {
                require_sound(&history::open(disk.storage()).unwrap()).unwrap();
                break;
            };
            assert!(
                late <= FEW,
                "{name} made {late} more calls when cancelled after {patience}"
            );
            tries += 1;
        }
        assert!(tries > 3, "{name} is too small a job to tell");
    });
}
