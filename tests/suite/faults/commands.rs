//! Each command as the crash tests run it: where it starts, what it does, and what it has promised.

use std::collections::HashMap;
use std::sync::Arc;

use backup::storage::{Distance, Reach, Storage};
use backup::{
    ErrorKind, OpenOptions, Password, Repository, Revision, RewriteOptions, Snapshot, SnapshotId,
};
use parking_lot::Mutex;

use super::disk::{Disk, Tap};
use super::history::{
    self, History, Outcome, SECRET, open, prune, require, require_sound, settings, version_of,
};
use crate::support::check_all;
use crate::upgrade::FENCE;

type Run = Box<dyn Fn(&OpenOptions) -> backup::Result<()> + Send + Sync>;
type Test = Box<dyn Fn(&Disk) -> Outcome + Send + Sync>;

pub struct Command {
    pub name: String,
    pub start: Disk,
    /// What `run` works through.
    pub tap: Arc<Tap>,
    pub run: Run,
    /// Holds wherever the command stopped.
    pub always: Test,
    /// Holds once it has reported success.
    pub done: Test,
    /// Finishes the work of a run that was stopped, as its user would.
    pub resume: Test,
    /// Each run derives a key, which takes a fifth of a second.
    pub is_costly: bool,
    /// Where no lock tells that the stopped run is dead, the next can finish only once its lease is
    /// over.
    pub awaits_lease: bool,
}

/// A command on a plain repository that is run again as it is, and must keep the snapshots in
/// `owed`.
fn plain(
    name: &str,
    history: &Arc<History>,
    start: Disk,
    owed: &[Snapshot],
    run: impl Fn(&Repository) -> backup::Result<()> + Send + Sync + 'static,
    done: impl Fn(&[Snapshot]) -> bool + Send + Sync + 'static,
) -> Command {
    let (history, tap, run) = (history.clone(), start.storage(), Arc::new(run));
    let (owed, again): (Vec<_>, _) = (
        owed.iter().map(|snapshot| snapshot.id).collect(),
        run.clone(),
    );
    let parity = open(start.storage()).unwrap().settings().unwrap().parity;
    Command {
        name: format!("{name}{}", if parity > 0 { " with parity" } else { "" }),
        tap: tap.clone(),
        run: Box::new(move |options| run(&Repository::open(tap.clone(), options)?)),
        always: Box::new(move |disk| {
            let repository = open(disk.storage())?;
            history.require_all_restore(&repository, &owed)?;
            require_sound(&repository)
        }),
        done: Box::new(move |disk| {
            require(done(&open(disk.storage())?.snapshots()?.snapshots), || {
                "the work is not done".into()
            })
        }),
        resume: Box::new(move |disk| Ok(again(&open(disk.storage())?)?)),
        start,
        is_costly: false,
        awaits_lease: false,
    }
}

/// Adds the demand that the stopped and the next run together store no data twice.
fn reusing_packs(mut command: Command) -> Command {
    let (clean, resume) = (command.start.fork(), command.resume);
    resume(&clean).unwrap();
    // Data packs are the large ones; listings and trailers come out a little differently each time.
    let most = clean.size_of("packs") + 3500;
    command.resume = Box::new(move |disk| {
        resume(disk)?;
        require(disk.size_of("packs") <= most, || {
            format!("packs take {}, not {most}", disk.size_of("packs"))
        })
    });
    command
}

fn has_versions(versions: &'static [usize]) -> impl Fn(&[Snapshot]) -> bool {
    move |snapshots| {
        versions
            .iter()
            .all(|&version| snapshots.iter().any(|found| version_of(found) == version))
    }
}

pub fn snapshot(history: &Arc<History>, parity: u8) -> Command {
    let ((start, earlier), source) = (history.disk(parity, &[0]), history.clone());
    let run = move |repository: &Repository| source.snapshot(repository, 1).map(drop);
    reusing_packs(plain(
        "snapshot",
        history,
        start,
        &earlier,
        run,
        has_versions(&[1]),
    ))
}

/// With a cache that outlives each crash, and so remembers packs that never were.
pub fn remote_snapshot(history: &Arc<History>) -> Command {
    let (mut command, cache) = (snapshot(history, 0), history.scratch());
    let (run, tap) = (Arc::new(command.run), command.tap.clone());
    tap.move_to(Distance::Remote);
    let cached: Arc<Run> = Arc::new(Box::new(move |options| {
        let mut options = options.clone();
        options.cache_dir = Some(cache.path().to_owned());
        run(&options)
    }));
    let again = cached.clone();
    command.run = Box::new(move |options| cached(options));
    command.resume = Box::new(move |disk| {
        tap.rewire(disk, |call, disk| disk.apply(call));
        Ok(again(&history::options())?)
    });
    Command {
        name: "remote snapshot".into(),
        start: command.start.with_locks(false),
        ..command
    }
}

pub fn repacking_prune(history: &Arc<History>, parity: u8) -> Command {
    let (start, snapshots) = history.disk(parity, &[0, 1]);
    let old = snapshots[0].id;
    assert!(
        prune(&open(start.fork().storage()).unwrap(), &[old], 0.0)
            .unwrap()
            .repacked_packs
            > 0
    );
    let run = move |repository: &Repository| {
        let listed = repository
            .snapshots()?
            .snapshots
            .into_iter()
            .map(|snapshot| snapshot.id);
        prune(
            repository,
            &Vec::from_iter(listed.filter(|id| *id == old)),
            0.0,
        )
        .map(drop)
    };
    plain("prune", history, start, &snapshots[1..], run, |snapshots| {
        snapshots.len() == 1
    })
}

pub fn tag_and_pin(repository: &Repository, id: SnapshotId) -> backup::Result<()> {
    let mut revision = Revision::default();
    (revision.add_tags, revision.pinned) = (vec!["kept".into()], Some(true));
    repository.revise(id, &revision).map(drop)
}

pub fn revise(history: &Arc<History>) -> Command {
    let (start, snapshots) = history.disk(0, &[0]);
    let id = snapshots[0].id;
    let done = |snapshots: &[Snapshot]| snapshots[0].pinned && snapshots[0].tags == ["kept"];
    plain(
        "tag and pin",
        history,
        start,
        &snapshots,
        move |repository| tag_and_pin(repository, id),
        done,
    )
}

pub fn rewrite(history: &Arc<History>, parity: u8) -> Command {
    let (start, snapshots) = history.disk(parity, &[0]);
    let id = snapshots[0].id;
    let run = move |repository: &Repository| {
        repository
            .rewrite(&[id], &RewriteOptions::new([SECRET]))
            .map(drop)
    };
    plain("rewrite", history, start, &snapshots, run, |snapshots| {
        snapshots[0].totals.files == super::history::FILES_BUT_THE_SECRET
    })
}

pub fn copy(history: &Arc<History>, parity: u8) -> Command {
    let ((start, earlier), (source, snapshots)) =
        (history.disk(parity, &[0]), history.disk(0, &[1]));
    let source = open(source.storage()).unwrap();
    let run = move |target: &Repository| source.copy_to(target, &snapshots).map(drop);
    reusing_packs(plain(
        "copy",
        history,
        start,
        &earlier,
        run,
        has_versions(&[1]),
    ))
}

pub fn check(history: &Arc<History>, parity: u8) -> Command {
    let (start, snapshots) = history.disk(parity, &[0]);
    // A failure to read must never pass for damage.
    let run = |repository: &Repository| {
        check_all(repository).map(|report| assert!(report.is_sound(), "{report:?}"))
    };
    plain("check", history, start, &snapshots, run, |_| true)
}

pub fn restore(history: &Arc<History>) -> Command {
    let ((start, snapshots), scratch) = (history.disk(0, &[0, 1]), history.clone());
    let snapshot = snapshots[1].clone();
    let sound = open(start.fork().storage()).unwrap();
    let run = move |repository: &Repository| {
        let target = scratch.scratch();
        let outcome = History::restore_to(repository, &snapshot, target.path());
        let is_whole = History::compare(&snapshot, target.path()).unwrap();
        assert!(is_whole || !matches!(outcome, Ok(0)));
        assert_eq!(
            History::restore_to(&sound, &snapshot, target.path()).unwrap(),
            0
        );
        assert!(History::compare(&snapshot, target.path()).unwrap());
        outcome.map(drop)
    };
    plain("restore", history, start, &snapshots, run, |_| true)
}

/// A snapshot's file is spoilt, and a pack that parity mends or else that another repository stands
/// in for.
pub fn repair(history: &Arc<History>, parity: u8) -> Command {
    let (start, snapshots) = history.disk(parity, &[0]);
    let other = open(start.fork().storage()).unwrap();
    start.spoil(&start.names("snapshots")[0]);
    start.spoil(
        &start
            .list("packs")
            .iter()
            .max_by_key(|pack| pack.size)
            .unwrap()
            .name,
    );
    let run = move |repository: &Repository| match repository
        .repair((parity == 0).then_some(&other))?
        .is_sound()
    {
        true => Ok(()),
        false => Err(backup::Error::new(
            ErrorKind::Other,
            "the repair says that damage remains",
        )),
    };
    let repository = open(start.fork().storage()).unwrap();
    let hurt_paths = |repository: &Repository| {
        Ok::<_, backup::Error>(
            check_all(repository)?
                .hurt
                .iter()
                .map(|hurt| hurt.count)
                .sum::<u64>(),
        )
    };
    let hurt_before = hurt_paths(&repository).unwrap();
    let command = plain("repair", history, start, &snapshots, run, |_| true);
    let always = move |disk: &Disk| {
        let repository = open(disk.fork().storage())?;
        require(repository.snapshots()?.snapshots == snapshots, || {
            "the snapshot is gone".into()
        })?;
        require(hurt_paths(&repository)? <= hurt_before, || {
            "more is hurt than before".into()
        })
    };
    Command {
        done: command.always,
        always: Box::new(always),
        awaits_lease: true,
        ..command
    }
}

/// Whether each copy of the config names the extensions.
fn upgraded_copies(disk: &Disk) -> [bool; 2] {
    ["config", "spare/config"].map(|name| {
        let file = disk.storage().read(name, 0, usize::MAX);
        file.is_ok_and(|file| String::from_utf8_lossy(&file).contains("delta-chains"))
    })
}

pub fn upgrade(history: &Arc<History>) -> Command {
    let (start, mut settings) = (Disk::default().with_locks(true), settings(0));
    settings.compatible = true;
    let repository = Repository::init(start.storage(), &settings, &history::options()).unwrap();
    let snapshots = [history.snapshot(&repository, 0).unwrap()];
    let run = |repository: &Repository| repository.upgrade().map(drop);
    let command = plain("upgrade", history, start.settled(), &snapshots, run, |_| {
        true
    });
    let keeps_snapshots = command.always;
    let always = move |disk: &Disk| {
        let [original, spare] = upgraded_copies(disk);
        let guards = [FENCE, "upgraded"].map(|name| disk.storage().read(name, 0, 1).is_ok());
        require(!spare || (original && guards == [true; 2]), || {
            "extensions are allowed before the first release is shut out".into()
        })?;
        keeps_snapshots(disk)
    };
    let done = |disk: &Disk| {
        require(upgraded_copies(disk) == [true; 2], || {
            "it is not upgraded".into()
        })
    };
    Command {
        always: Box::new(always),
        done: Box::new(done),
        ..command
    }
}

pub fn with_password(password: &str, options: &OpenOptions) -> OpenOptions {
    let mut options = options.clone();
    options.password = Some(Password::new(password).unwrap());
    options
}

/// Whether a password opens the repository. The answer is worked out once for each config and set
/// of keys.
fn opens(password: &'static str) -> impl Fn(&Disk) -> backup::Result<bool> + Clone {
    let known = Arc::new(Mutex::new(HashMap::new()));
    move |disk| {
        let keys = [disk.names("keys"), disk.names("spare/keys")].concat();
        let keys: std::collections::BTreeSet<_> =
            keys.iter().map(|name| name.replace("spare/", "")).collect();
        let state = (keys, disk.storage().read("config", 0, 1).is_ok());
        if let Some(&answer) = known.lock().get(&state) {
            return Ok(answer);
        }
        let answer = match Repository::open(
            disk.storage(),
            &with_password(password, &history::options()),
        ) {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::WrongPassword | ErrorKind::NoRepository
                ) =>
            {
                false
            }
            opened => opened.map(|_| true)?,
        };
        known.lock().insert(state, answer);
        Ok(answer)
    }
}

pub fn init(is_encrypted: bool) -> Command {
    let start = Disk::default().with_locks(true);
    let (tap, opens) = (start.storage(), opens("first"));
    // An unfinished encrypted repository is made again as a plain one, which must not inherit its
    // key.
    let exists = Arc::new(move |disk: &Disk| -> Outcome<bool> {
        match open(disk.storage()) {
            Err(error) if error.kind() == ErrorKind::NoRepository => Ok(false),
            Err(error) if error.kind() == ErrorKind::WrongPassword && is_encrypted => {
                let has_spares = disk.names("spare").len() == 2;
                require(opens(disk)? && has_spares, || {
                    "the repository is half made".into()
                })
                .map(|()| true)
            }
            opened => require_sound(&opened?).map(|()| true),
        }
    });
    let [always, done] = [exists.clone(), exists.clone()];
    Command {
        name: if is_encrypted {
            "encrypted init"
        } else {
            "init"
        }
        .into(),
        start,
        tap: tap.clone(),
        run: Box::new(move |options| {
            let options = if is_encrypted {
                with_password("first", options)
            } else {
                options.clone()
            };
            Repository::init(tap.clone(), &settings(0), &options).map(drop)
        }),
        always: Box::new(move |disk| always(disk).map(drop)),
        done: Box::new(move |disk| require(done(disk)?, || "there is no repository".into())),
        resume: Box::new(move |disk| match exists(disk)? {
            // The next `init` is refused, and promises nothing.
            true => Ok(disk.storage().sync("", Reach::Folder)?),
            false => Ok(
                Repository::init(disk.storage(), &settings(0), &history::options()).map(drop)?,
            ),
        }),
        is_costly: is_encrypted,
        awaits_lease: true,
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyChange {
    Add,
    Remove,
    Passwd,
}

pub fn key(history: &Arc<History>, change: KeyChange) -> Command {
    let (disk, history) = (Disk::default().with_locks(true), history.clone());
    let tap = disk.storage();
    let repository = Repository::init(
        tap.clone(),
        &settings(0),
        &with_password("first", &history::options()),
    )
    .unwrap();
    let owed = [history.snapshot(&repository, 0).unwrap().id];
    let first = disk.names("keys").remove(0);
    let second = Password::new("second").unwrap();
    let added = (change == KeyChange::Remove).then(|| repository.add_key(&second).unwrap());
    let (second_opens, start) = (opens("second"), disk.settled());
    let has = |disk: &Disk, key: &str| disk.names("keys").iter().any(|name| name == key);

    let (repository_, tap_, first_, opens_) = (
        repository.clone(),
        tap.clone(),
        first.clone(),
        second_opens.clone(),
    );
    let always = move |disk: &Disk| {
        tap_.rewire(disk, |call, disk| disk.apply(call));
        // A key file is named after its content, which the check compares.
        let opens = has(disk, &first_) || (change == KeyChange::Passwd && opens_(disk)?);
        require(opens, || "no password opens the repository".into())?;
        history.require_all_restore(&repository_, &owed)?;
        require_sound(&repository_)
    };
    let done = move |disk: &Disk| {
        let is_done = match change {
            KeyChange::Add => second_opens(disk)?,
            KeyChange::Remove => disk.names("keys") == [first.clone()],
            KeyChange::Passwd => !has(disk, &first) && second_opens(disk)?,
        };
        require(is_done, || "the keys are not as promised".into())
    };
    let run = Arc::new(move |_: &OpenOptions| match &added {
        Some(id) => repository.remove_key(id).map(drop),
        None if change == KeyChange::Add => repository.add_key(&second).map(drop),
        None => repository.change_password(&second).map(drop),
    });
    let (again, tap_) = (run.clone(), tap.clone());
    Command {
        name: format!("key {change:?}").to_lowercase(),
        start,
        tap,
        run: Box::new(move |options| run(options)),
        always: Box::new(always),
        done: Box::new(done),
        resume: Box::new(move |disk| {
            tap_.rewire(disk, |call, disk| disk.apply(call));
            match again(&history::options()) {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    Ok(disk.storage().sync("keys", Reach::Folder)?)
                }
                outcome => Ok(outcome?),
            }
        }),
        is_costly: change != KeyChange::Remove,
        awaits_lease: true,
    }
}
