//! Restoring. One thread walks the tree and plans; workers then decode each block once and write
//! its chunks to wherever they belong. The plan is made and carried out a window at a time, which
//! bounds its memory.
//!
//! `plan` decides, `worker` and `file` write, `publish` gives names, and `finish` does what has to
//! wait, deleting last of all. It uses `fs` and `sys` for the target, and `tree` and `chunks` for
//! the snapshot. It never writes to the repository.

mod compare;
mod context;
mod deletion;
mod destination;
mod disks;
mod file;
mod finish;
mod folders;
mod implied;
mod left_alone;
mod links;
mod options;
mod plan;
mod publish;
mod remnant;
mod report;
mod salvage;
mod salvaged_name;
mod schedule;
mod spelling;
#[cfg(test)]
mod tests;
mod unlisted;
mod worker;

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use self::context::{Context, HurtFiles};
use self::disks::Disks;
use self::left_alone::{LeftAlone, Meeting, Shelter};
pub use self::options::{RestoreOptions, RestoreTarget};
pub use self::report::{RestoreReport, SalvageReport, SalvagedFile};
use crate::error::{Error, ErrorKind, Result};
use crate::fs::apply::{Applier, Owners};
use crate::fs::own::{OwnFolders, Ownership};
use crate::parallel;
use crate::repository::Repository;
use crate::sys::limits;
use crate::sys::open::CURRENT_FOLDER;
use crate::sys::status::Status;
use crate::text::escape_path;
use crate::tree::patterns::Selection;
use crate::tree::walk::{names, push_name};
use crate::tree::{Browser, Entry, Snapshot};

/// How many files a worker may have open, and how many the rest of a restore may.
const OPEN_FILES_A_WORKER: u64 = 8;
const OPEN_FILES_BESIDES: u64 = 40;

impl Repository {
    /// Restores a snapshot or a part of it. Nothing outside the target is ever written, and a file
    /// gets its name only once all of it is written. What cannot be restored is reported to the
    /// observer, and the rest still is.
    pub fn restore(&self, snapshot: &Snapshot, options: &RestoreOptions) -> Result<RestoreReport> {
        Ok(self
            .run_restore(snapshot, options, HurtFiles::LeftOut)?
            .restored)
    }

    /// Like [`restore`](Self::restore), but also writes each hurt file, with zeros for what is
    /// lost. It gets a name that says so, and replaces nothing.
    pub fn restore_salvaging(
        &self,
        snapshot: &Snapshot,
        options: &RestoreOptions,
    ) -> Result<SalvageReport> {
        let hurt_files = if options.dry_run {
            HurtFiles::LeftOut
        } else {
            HurtFiles::Salvaged
        };
        self.run_restore(snapshot, options, hurt_files)
    }

    fn run_restore(
        &self,
        snapshot: &Snapshot,
        options: &RestoreOptions,
        hurt_files: HurtFiles,
    ) -> Result<SalvageReport> {
        let relative = snapshot.relative_path(&options.path);
        let names: Vec<_> = names(&relative).collect();
        // In place, the way to the chosen entry is walked too. Otherwise it goes straight into the
        // target.
        let (target, skipped_count) = match &options.target {
            RestoreTarget::Folder(path) => (path, names.len().saturating_sub(1)),
            RestoreTarget::InPlace => (&snapshot.root, 0),
        };
        let (skipped, walked) = names.split_at(skipped_count);
        if target.as_os_str().is_empty() || (target.exists() && !target.is_dir()) {
            return Err(Error::invalid(format!(
                "the target '{}' is not a folder",
                escape_path(target)
            )));
        }
        // Before the index is read, which can take minutes.
        let disks = Disks::open(target)?;
        let browser = self.browse()?;
        let chosen = browser.lookup(snapshot, &options.path)?;
        let own = OwnFolders::of(&self.repo);
        refuse_own_folder(&own, target)?;
        let origin = absolute(snapshot, skipped);
        let anchors = snapshot.anchors(&[&origin, &absolute(snapshot, &names)]);
        let owners = if options.numeric_owner {
            Owners::ByNumber
        } else {
            Owners::ByName
        };
        let context = Context {
            store: &browser.store,
            observer: &*self.repo.observer,
            snapshot,
            options,
            hurt_files,
            applier: Applier::new(owners),
            selection: Selection::new(&options.include, &options.exclude, anchors)?,
            left_alone: LeftAlone::new(snapshot, &browser, options, target, &origin)?,
            target: target.as_os_str().as_bytes().to_vec(),
            origin,
            disks,
            own,
            report: Mutex::default(),
            casualties: Mutex::default(),
            salvaged: Mutex::default(),
            is_damaged: AtomicBool::new(false),
            outcome: Mutex::new(Ok(())),
        };
        let (start, shelter) = descend(&context, &browser, skipped)?;
        // How much a selection holds is not known beforehand.
        let (files, bytes) = if options.include.is_empty() {
            (chosen.contents.files.max(1), chosen.size())
        } else {
            (0, 0)
        };
        context.observer.stage("Restoring", files, bytes);
        let undone = std::thread::scope(|scope| {
            let context = &context;
            let (jobs, waiting) = crossbeam_channel::unbounded();
            parallel::spawn_workers(scope, self.restore_workers(), move || {
                worker::work(context, waiting)
            })?;
            Ok::<_, Error>(plan::Planner::run(context, jobs, &start, &shelter, walked))
        })?;
        finish::close_up(undone);
        context.conclude()
    }

    fn restore_workers(&self) -> usize {
        let open_files = limits::open_files().unwrap_or(u64::MAX);
        let most = open_files.saturating_sub(OPEN_FILES_BESIDES) / OPEN_FILES_A_WORKER;
        (self.repo.readers().max(self.repo.workers()) as u64)
            .min(most)
            .max(1) as usize
    }
}

/// Where the entry that `names` lead to was.
fn absolute(snapshot: &Snapshot, names: &[&[u8]]) -> Vec<u8> {
    let mut path = snapshot.root_bytes().to_vec();
    names.iter().for_each(|name| push_name(&mut path, name));
    path
}

fn refuse_own_folder(own: &OwnFolders, target: &Path) -> Result<()> {
    let is_own = |status: Status| {
        own.judge(CURRENT_FOLDER, target.as_os_str().as_bytes(), &status) != Ownership::Other
    };
    if Status::of_path(target).is_ok_and(is_own) {
        let message = format!(
            "the target '{}' is the repository or its cache",
            escape_path(target)
        );
        return Err(
            Error::new(ErrorKind::Refused, message).with_hint("restore into another folder")
        );
    }
    Ok(())
}

/// The folder that the target stands for, and the shelter that the folders above that one give.
fn descend(context: &Context, browser: &Browser, names: &[&[u8]]) -> Result<(Entry, Shelter)> {
    let snapshot = context.snapshot;
    let (mut entry, mut shelter) = (snapshot.top()?, Shelter::default());
    for depth in 0..names.len() {
        let path = absolute(snapshot, &names[..depth]);
        let above = Meeting {
            entry: &entry,
            path: &path,
            handle: None,
            is_other_file_system: false,
            is_mounted_on: false,
        };
        shelter = context.shelter_of(&shelter, &above);
        entry = browser
            .child(&entry, names[depth])?
            .ok_or_else(|| Error::damaged("a listing has changed"))?;
    }
    Ok((entry, shelter))
}
