//! Stops every command at every storage call, in every way.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use backup::ErrorKind;
use parking_lot::Mutex;

use super::commands::{self, Command, KeyChange};
use super::disk::{Disk, Verb, area, injected};
use super::history::{History, Outcome, open, options, require_sound, require_space_comes_back};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    /// The one call fails.
    Error,
    /// It takes effect, and fails all the same.
    LostReply,
    /// It fails, and so does each later write of more than nothing.
    NoSpace,
    /// It fails, and so does every later call.
    Kill,
}

/// `FAULTS=all` spares no time on the commands that derive keys, and tries more power cuts.
fn is_thorough() -> bool {
    std::env::var("FAULTS").is_ok_and(|value| value == "all")
}

/// Requires all that is promised after a command has stopped.
fn recover(command: &Command, disk: Disk, has_succeeded: bool) -> Outcome {
    (command.always)(&disk)?;
    if has_succeeded {
        (command.done)(&disk)?;
    }
    if command.is_costly && command.name.starts_with("key") && !is_thorough() {
        return Ok(());
    }
    if command.awaits_lease && !disk.has_locks() {
        disk.age(|name| name.starts_with("running/"));
    }
    if !has_succeeded {
        (command.resume)(&disk).map_err(|error| format!("the next run: {error}"))?;
    }
    // What the next run has taken over from the stopped one must be durable now too.
    let after_cut = disk.fork().cut_power(|_| false);
    (command.always)(&after_cut)
        .and_then(|()| (command.done)(&after_cut))
        .map_err(|error| format!("after the next run and a power cut: {error}"))?;
    match open(disk.storage()) {
        Err(error) if error.kind() == ErrorKind::WrongPassword => Ok(()),
        opened => {
            let repository = opened?;
            require_space_comes_back(&repository, &disk)
                .map_err(|error| format!("the next prune: {error}"))?;
            // The prune has cleared away what explained a missing spare, and that may last where
            // less does.
            let unsynced = disk.unsynced();
            let after_cut = disk.cut_power(|number| area(&unsynced[number]) == "running");
            Ok(require_sound(&open(after_cut.storage())?)
                .map_err(|error| format!("after the next prune: {error}"))?)
        }
    }
}

/// Runs a command undisturbed. Gives the disk as it is after each change, and the number of calls.
fn record(command: &Command, unsynced_area: Option<&'static str>) -> (Vec<Disk>, usize) {
    let recording = Arc::new(Mutex::new((Vec::new(), 0)));
    let (shared, disk) = (recording.clone(), command.start.fork());
    command.tap.rewire(&disk, move |call, disk| {
        let (states, calls) = &mut *shared.lock();
        *calls += 1;
        if call.verb == Verb::Sync && unsynced_area == Some(area(call.name)) {
            return Ok(Default::default());
        }
        let unsynced = disk.unsynced();
        let reply = disk.apply(call);
        states.extend((disk.unsynced() != unsynced).then(|| disk.fork()));
        reply
    });
    (command.run)(&options()).unwrap();
    let (mut states, calls) = recording.lock().clone();
    states.push(disk.fork());
    (states, calls)
}

/// Cuts the power after each change. Of what is not synced there survives all, nothing, only the
/// last, only what is in the folder of the last, or a seeded part. Gives how many different disks
/// that made.
fn cut_power_everywhere(command: &Command, unsynced_area: Option<&'static str>) -> Outcome<usize> {
    let (states, _) = record(command, unsynced_area);
    let (mut seen, mut random) = (HashSet::new(), fastrand::Rng::with_seed(1));
    for (point, state) in states.iter().enumerate() {
        let (unsynced, has_succeeded) = (state.unsynced(), point + 1 == states.len());
        let (count, last) = (unsynced.len(), unsynced.last().map(|name| area(name)));
        let mut choices: Vec<Vec<bool>> = vec![
            vec![false; count],
            (1..=count).map(|number| number == count).collect(),
            unsynced
                .iter()
                .map(|name| Some(area(name)) == last)
                .collect(),
        ];
        choices.extend(
            (0..if is_thorough() { 30 } else { 2 })
                .map(|_| (0..count).map(|_| random.bool()).collect()),
        );
        let cuts = choices
            .iter()
            .map(|survives| state.fork().cut_power(|number| survives[number]));
        // A lock says nothing of a process under an earlier kernel.
        let cuts = cuts.map(|disk| disk.with_locks(false));
        for (choice, disk) in [state.fork()].into_iter().chain(cuts).enumerate() {
            let files: Vec<_> = disk
                .list("")
                .into_iter()
                .map(|file| (file.name, file.modified))
                .collect();
            if seen.insert((files, disk.unsynced(), has_succeeded)) {
                recover(command, disk, has_succeeded).map_err(|error| {
                    format!(
                        "{}, change {point}, cut {choice} of {unsynced:?}: {error}",
                        command.name
                    )
                })?;
            }
        }
    }
    Ok(seen.len())
}

/// Fails each call in each way. Gives how many calls there are, and how many runs met their fault.
fn fail_every_call(command: &Command) -> (usize, usize) {
    let faults = [Fault::Error, Fault::LostReply, Fault::NoSpace, Fault::Kill];
    let (calls, mut runs, mut seen) = (record(command, None).1, 0, HashSet::new());
    for (target, fault) in (0..calls).flat_map(|target| faults.map(|fault| (target, fault))) {
        if command.is_costly && !is_thorough() && fault != faults[target % faults.len()] {
            continue;
        }
        let (disk, count, changes) = (
            command.start.fork(),
            Arc::new(AtomicUsize::new(0)),
            Arc::new(Mutex::new(Vec::new())),
        );
        let (counter, log) = (count.clone(), changes.clone());
        command.tap.rewire(&disk, move |call, disk| {
            let number = counter.fetch_add(1, Ordering::Relaxed);
            let fails = match fault {
                Fault::Error | Fault::LostReply => number == target,
                Fault::NoSpace => {
                    number == target && call.changes() || number > target && !call.bytes.is_empty()
                }
                Fault::Kill => number >= target,
            };
            let error = injected(if fault == Fault::NoSpace {
                ErrorKind::NoSpace
            } else {
                ErrorKind::Other
            });
            if fails && fault != Fault::LostReply {
                return Err(error);
            }
            log.lock().extend(
                call.changes()
                    .then(|| (call.verb, area(call.name).to_owned())),
            );
            let reply = disk.apply(call);
            if fails { Err(error) } else { reply }
        });
        let outcome = (command.run)(&options());
        runs += usize::from(count.load(Ordering::Relaxed) > target);
        let context = format!("{}, {fault:?} at call {target}, {outcome:?}", command.name);
        if let Err(error) = &outcome {
            assert!(
                matches!(error.kind(), ErrorKind::Other | ErrorKind::NoSpace),
                "{context}"
            );
        }
        // Runs that failed after the same changes leave the same disk, but for the names.
        let mut changes = changes.lock().clone();
        changes.sort();
        if outcome.is_ok() || seen.insert(changes) {
            recover(command, disk.fork(), outcome.is_ok())
                .unwrap_or_else(|error| panic!("{context}: {error}"));
        }
    }
    (calls, runs)
}

fn survives_everything(commands: impl IntoIterator<Item = Command, IntoIter: Send>) {
    super::on_all_cores(commands.into_iter(), |command| {
        let cuts = cut_power_everywhere(&command, None).unwrap_or_else(|error| panic!("{error}"));
        let (calls, runs) = fail_every_call(&command);
        assert!(calls >= 8 && runs >= calls / 2 && cuts > 0);
        println!(
            "{}: {calls} calls, {runs} failed runs, {cuts} crashed disks",
            command.name
        );
    });
}

fn with_and_without_parity(command: fn(&Arc<History>, u8) -> Command) {
    let history = Arc::new(History::new());
    survives_everything([command(&history, 0), command(&history, 10)]);
}

#[test]
fn init() {
    survives_everything([commands::init(false), commands::init(true)]);
}

#[test]
fn snapshot() {
    with_and_without_parity(commands::snapshot);
    survives_everything([commands::remote_snapshot(&Arc::new(History::new()))]);
}

#[test]
fn prune() {
    with_and_without_parity(commands::repacking_prune);
}

#[test]
fn tag_pin_and_rewrite() {
    with_and_without_parity(commands::rewrite);
    survives_everything([commands::revise(&Arc::new(History::new()))]);
}

#[test]
fn copy() {
    with_and_without_parity(commands::copy);
}

#[test]
fn repair() {
    with_and_without_parity(commands::repair);
}

#[test]
fn check_and_restore() {
    with_and_without_parity(commands::check);
    survives_everything([commands::restore(&Arc::new(History::new()))]);
}

#[test]
fn upgrade() {
    survives_everything([commands::upgrade(&Arc::new(History::new()))]);
}

#[test]
fn key_changes() {
    let history = Arc::new(History::new());
    survives_everything(
        [KeyChange::Passwd, KeyChange::Add, KeyChange::Remove]
            .map(|change| commands::key(&history, change)),
    );
}

#[test]
fn a_power_cut_does_harm_without_the_syncs_of_any_one_folder() {
    let history = Arc::new(History::new());
    let (snapshot, prune) = (
        commands::snapshot(&history, 10),
        commands::repacking_prune(&history, 10),
    );
    let (init, revise, key) = (
        commands::init(false),
        commands::revise(&history),
        commands::key(&history, KeyChange::Remove),
    );
    let upgrade = commands::upgrade(&history);
    let cases: [(&Command, &[&str]); 6] = [
        (
            &snapshot,
            &["packs", "parity", "snapshots", "spare/snapshots", "running"],
        ),
        (
            &prune,
            &["packs", "parity", "snapshots", "spare/snapshots", "running"],
        ),
        (&revise, &["snapshots", "spare/snapshots", "running"]),
        (&init, &["", "spare"]),
        (&upgrade, &["", "running", "spare"]),
        (&key, &["keys", "spare/keys", "running"]),
    ];
    for (command, folders) in cases {
        for &folder in folders {
            let harm = cut_power_everywhere(command, Some(folder)).err();
            let harm =
                harm.unwrap_or_else(|| panic!("{} needs no sync of '{folder}'", command.name));
            println!("without syncing '{folder}': {harm}");
        }
    }
}
