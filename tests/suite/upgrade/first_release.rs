//! The first release itself, started before or after an upgrade, or after one that was killed.

use std::sync::atomic::{AtomicUsize, Ordering};

use backup::ErrorKind;
use backup::storage::{LocalStorage, Storage};

use super::machines::{Machines, REFUSAL};
use crate::cli::sandbox::Exits;
use crate::faults::disk::{Disk, Tap, injected};
use crate::faults::history::open;

#[test]
fn it_uses_a_repository_that_todays_program_writes_to_and_prunes() {
    let Some(mut machines) = Machines::in_use_or_skip() else {
        return;
    };
    for _ in 0..4 {
        machines.new_night();
    }
    machines.assert_old_restores();

    machines.home.ok("prune --keep-last 3 --max-unused 0");
    machines.taken.drain(..3);
    machines.home.ok("repair");
    machines.assert_old_restores();

    machines.old_night();
    machines.old_ok("prune --keep-last 2 --max-unused 0");
    machines.taken.drain(..2);
    machines.new_night();
    machines.assert_old_restores();
    machines.assert_new_restores();
}

#[test]
fn it_uses_a_compatible_copy_of_a_new_repository_but_not_the_new_one() {
    let Some(mut machines) = Machines::or_skip() else {
        return;
    };
    for _ in 0..4 {
        machines.new_night();
    }
    machines.assert_old_is_refused("list");
    machines.home.ok("init -r copy --compatible");
    machines.home.ok("copy --to copy");
    std::fs::remove_dir_all(machines.in_repo("")).unwrap();
    std::fs::rename(machines.home.path("copy"), machines.in_repo("")).unwrap();
    machines.assert_old_restores();
}

#[test]
fn it_is_refused_by_name_after_an_upgrade_whichever_copy_of_the_config_is_left() {
    let Some(mut machines) = Machines::in_use_or_skip() else {
        return;
    };
    machines.home.ok("upgrade");
    machines.new_night();
    for words in [
        "list",
        "snapshot data",
        "prune --keep-last 1",
        "check",
        "repair",
    ] {
        machines.assert_old_is_refused(words);
    }
    for lost in ["config", "spare/config"] {
        std::fs::remove_file(machines.in_repo(lost)).unwrap();
        machines.assert_old_is_refused("repair");
        machines.home.ok("repair");
    }
    for name in ["config", "spare/config"] {
        std::fs::remove_file(machines.in_repo(name)).unwrap();
    }
    machines.home.ok("repair");
    machines.assert_old_is_refused("list");
    machines.assert_new_restores();
}

#[test]
fn no_extension_is_written_while_the_spare_would_let_it_in() {
    let Some(mut machines) = Machines::in_use_or_skip() else {
        return;
    };
    let folder = LocalStorage::new(machines.in_repo(""));
    let old = folder.read("config", 0, usize::MAX).unwrap();
    machines.home.ok("upgrade");
    folder.write("spare/config", &old).unwrap();
    // Any other writer would finish the upgrade.
    for _ in 0..3 {
        machines.night(machines.home.command("snapshot data --json --append-only"));
    }
    folder.write("config", &old).unwrap();
    machines.assert_old_restores();
}

fn replace_files(from: &dyn Storage, to: &dyn Storage) {
    for file in to.list("").unwrap() {
        to.remove(&file.name).unwrap();
    }
    for file in from.list("").unwrap() {
        let bytes = from.read(&file.name, 0, usize::MAX).unwrap();
        to.write(&file.name, &bytes).unwrap();
    }
}

/// What is left of `start` after an upgrade that is killed at each of its changes in turn, and
/// after the power is then cut too.
fn killed_upgrades(start: &Disk) -> Vec<Disk> {
    let mut disks = Vec::new();
    for changes_allowed in 0.. {
        let (disk, changes) = (start.fork(), AtomicUsize::new(0));
        let mortal = Tap::new(&disk, move |call, disk| {
            if call.changes() && changes.fetch_add(1, Ordering::Relaxed) >= changes_allowed {
                return Err(injected(ErrorKind::Other));
            }
            disk.apply(call)
        });
        if open(mortal).unwrap().upgrade().is_ok() {
            break;
        }
        disks.extend([disk.fork().cut_power(|_| false), disk]);
    }
    disks
}

#[test]
fn after_a_crash_at_any_step_it_works_in_full_or_is_refused() {
    let Some(mut machines) = Machines::in_use_or_skip() else {
        return;
    };
    let (folder, start) = (LocalStorage::new(machines.in_repo("")), Disk::default());
    replace_files(&folder, &*start.storage());
    let taken = machines.taken.clone();
    let (mut seen, mut worked, mut refused) = (Vec::new(), 0, 0);
    for disk in killed_upgrades(&start.settled()) {
        let files = disk.list("").into_iter();
        let files = Vec::from_iter(files.map(|file| (file.name, file.size)));
        if seen.contains(&files) {
            continue;
        }
        seen.push(files);
        replace_files(&*disk.storage(), &folder);
        machines.taken.clone_from(&taken);

        let listing = machines.old("list").output().unwrap();
        if listing.status.success() {
            worked += 1;
            machines.old_night();
            let mut prune = machines.old("prune --keep-last 2 --max-unused 0 --json");
            assert_eq!(prune.exits(0).summary()["waiting_bytes"], 0);
            machines.taken.remove(0);
            machines.assert_old_restores();
        } else {
            refused += 1;
            assert!(String::from_utf8_lossy(&listing.stderr).contains(REFUSAL));
        }
        machines.home.ok("check");
        machines.home.ok("upgrade");
        machines.assert_old_is_refused("list");
        machines.assert_new_restores();
    }
    assert_eq!((worked, refused), (1, 4));
}
