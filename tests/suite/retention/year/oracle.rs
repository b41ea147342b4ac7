//! Says whether a prune has lost anything. It knows what the machine really held each night, and
//! reads the files back. It uses nothing of retention: no verdict, and nothing that a record says
//! is missing.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use backup::{PruneOptions, SnapshotId};
use jiff::Timestamp;

use super::machine::{Files, Truth, content};
use crate::faults::disk::Disk;
use crate::faults::history::{Outcome, open, require};

/// The truth of each real snapshot, with the night on which it was taken.
pub type Ledger = HashMap<SnapshotId, (u32, Truth)>;

/// What one real snapshot gives back.
pub struct Held {
    pub id: SnapshotId,
    date: Timestamp,
    files: Files,
    is_hurt: bool,
}

/// The real snapshots of a repository by their nights.
pub type Inventory = BTreeMap<u32, Held>;

pub fn take_inventory(disk: &Disk, ledger: &Ledger) -> Outcome<Inventory> {
    // A copy, since reading damage retires packs, and that would help the prune.
    let repository = open(disk.fork().storage())?;
    let (browser, mut inventory) = (repository.browse()?, Inventory::new());
    for snapshot in repository.snapshots()?.snapshots {
        let Some((night, truth)) = ledger.get(&snapshot.id) else {
            continue;
        };
        let mut held = Held {
            id: snapshot.id,
            date: snapshot.time,
            files: Files::new(),
            is_hurt: false,
        };
        let mut walk = browser.walk(&browser.lookup(&snapshot, b"")?, b"");
        while let Some(entry) = walk.next() {
            let (path, mut bytes) = (Path::new(OsStr::from_bytes(walk.path())), Vec::new());
            match entry {
                Ok(folder) if folder.is_folder() => {}
                Ok(file) if browser.open(&file)?.read_to_end(&mut bytes).is_ok() => {
                    let version = truth
                        .readable
                        .get(path)
                        .filter(|version| content(path, **version) == bytes);
                    held.files.insert(
                        path.to_owned(),
                        *version.ok_or(format!("{path:?} has wrong content"))?,
                    );
                }
                _ => held.is_hurt = true,
            }
        }
        inventory.insert(*night, held);
    }
    Ok(inventory)
}

/// For a prune that has succeeded.
pub fn require_all_restore(before: &Inventory, after: &Inventory) -> Outcome {
    after.iter().try_for_each(|(night, held)| {
        require(!held.is_hurt && held.files == before[night].files, || {
            format!("night {night} does not restore")
        })
    })
}

/// For any prune, however it ended.
pub fn require_last_good_versions(
    before: &Inventory,
    after: &Inventory,
    ledger: &Ledger,
) -> Outcome {
    let Some(last) = before.values().last() else {
        return Ok(());
    };
    for path in &ledger[&last.id].1.sources {
        let Some(version) = before.values().rev().find_map(|held| held.files.get(path)) else {
            continue;
        };
        let is_kept = after
            .values()
            .any(|held| held.files.get(path) == Some(version));
        require(is_kept, || {
            format!("the last good version of {path:?} is gone")
        })?;
    }
    Ok(())
}

/// What the options promise on top of that, where no size overrules them.
pub fn require_as_asked(
    before: &Inventory,
    after: &Inventory,
    ledger: &Ledger,
    options: &PruneOptions,
) -> Outcome {
    let oldest = |inventory: &Inventory| inventory.values().map(|held| held.date).min();
    require(
        !options.retention.oldest || oldest(before) == oldest(after),
        || "the oldest is gone".into(),
    )?;

    // 1970 began on a Thursday.
    let week = |held: &Held| (held.date.as_second() / 86_400 + 3) / 7;
    let is_real = |held: &&Held| held.date <= options.now.timestamp();
    let has_complete = |inventory: &Inventory, wanted| {
        inventory
            .values()
            .filter(is_real)
            .filter(|held| week(held) == wanted)
            .any(|held| {
                let truth = &ledger[&held.id].1;
                truth.lacks_nothing && !held.is_hurt && held.files == truth.readable
            })
    };
    let mut weeks: Vec<_> = before.values().filter(is_real).map(week).collect();
    weeks.sort();
    weeks.dedup();
    for &wanted in weeks
        .iter()
        .rev()
        .take(options.retention.weekly.unwrap_or(0) as usize)
    {
        let is_kept = !has_complete(before, wanted) || has_complete(after, wanted);
        require(is_kept, || "a week has lost its complete snapshot".into())?;
    }
    Ok(())
}
