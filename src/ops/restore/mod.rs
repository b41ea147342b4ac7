//! Restoring. One thread walks the tree and plans; workers then decode each block once and write its chunks to
//! wherever they belong. The plan is made and carried out a window at a time, which bounds its memory.

mod compare;
mod context;
mod deletion;
mod disks;
mod file;
mod finish;
mod folders;
mod implied;
mod left_alone;
mod links;
mod plan;
mod remnant;
mod salvage;
mod schedule;
mod spelling;
#[cfg(test)]
mod tests;
mod unlisted;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use self::context::{Context, HurtFiles};
use self::disks::Disks;
use self::left_alone::{LeftAlone, Meeting, Shelter};
pub use self::salvage::{SalvageReport, SalvagedFile};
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

/// Where a restore writes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum RestoreTarget {
    /// Inside this folder, which is created if need be.
    Folder(PathBuf),
    /// Where the files were.
    InPlace,
}

/// What to restore, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Where to.
    pub target: RestoreTarget,
    /// The file or folder to restore, as [`Browser::lookup`] takes it; empty for everything.
    pub path: Vec<u8>,
    /// If there are any, only what matches these patterns, with all below it.
    pub include: Vec<Vec<u8>>,
    /// Nothing that matches these patterns.
    pub exclude: Vec<Vec<u8>>,
    /// Replace what is there with other content. Otherwise it is left, and counts as not restored.
    pub overwrite: bool,
    /// In the folders that are restored, delete what is selected and not in the snapshot.
    pub delete: bool,
    /// Also delete what the snapshot's own exclusions left out, which is otherwise left alone since it is in no backup.
    pub delete_excluded: bool,
    /// Wait for the target's disks to store what was written, before anything is replaced or deleted and at the
    /// end. Some report a failed write only then.
    pub sync: bool,
    /// Go by the numbers of owners and groups, and not by their names.
    pub numeric_owner: bool,
    /// Report what would be done, and change nothing.
    pub dry_run: bool,
}

impl RestoreOptions {
    /// Options that restore everything, and replace and delete nothing.
    pub fn new(target: RestoreTarget) -> Self {
        Self {
            target,
            path: Vec::new(),
            include: Vec::new(),
            exclude: Vec::new(),
            overwrite: false,
            delete: false,
            delete_excluded: false,
            sync: true,
            numeric_owner: false,
            dry_run: false,
        }
    }
}

/// What a restore did, or would do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RestoreReport {
    /// Entries other than folders that were written.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// Folders.
    pub folders: u64,
    /// Entries that had the right content already.
    pub unchanged: u64,
    /// Files and folders deleted.
    pub deleted: u64,
    /// Files and folders that the snapshot lacks, but that were not deleted since it may have left them out.
    pub left_alone: u64,
    /// Paths that were not restored. The observer has heard of each.
    pub failed: u64,
}

impl Repository {
    /// Restores a snapshot or a part of it. Nothing outside the target is ever written, and a file gets its name
    /// only once it is whole. What cannot be restored is reported to the observer, and the rest still is.
    pub fn restore(&self, snapshot: &Snapshot, options: &RestoreOptions) -> Result<RestoreReport> {
        Ok(self.run_restore(snapshot, options, HurtFiles::LeftOut)?.restored)
    }

    /// Like [`restore`](Self::restore), but also writes each hurt file, with zeros for what is lost. It gets a name
    /// that says so, and replaces nothing.
    pub fn restore_salvaging(&self, snapshot: &Snapshot, options: &RestoreOptions) -> Result<SalvageReport> {
        self.run_restore(
            snapshot,
            options,
            if options.dry_run { HurtFiles::LeftOut } else { HurtFiles::Salvaged },
        )
    }

    fn run_restore(
        &self,
        snapshot: &Snapshot,
        options: &RestoreOptions,
        hurt_files: HurtFiles,
    ) -> Result<SalvageReport> {
        let relative = snapshot.relative_path(&options.path);
        let names: Vec<_> = names(&relative).collect();
        // In place, the way to the chosen entry is walked too. Otherwise it goes straight into the target.
        let (target, (skipped, walked)) = match &options.target {
            RestoreTarget::Folder(path) => (path, names.split_at(names.len().saturating_sub(1))),
            RestoreTarget::InPlace => (&snapshot.root, names.split_at(0)),
        };
        if target.as_os_str().is_empty() || (target.exists() && !target.is_dir()) {
            return Err(Error::invalid(format!("the target '{}' is not a folder", escape_path(target))));
        }
        // Before the index is read, which can take minutes.
        let disks = Disks::open(target)?;
        let browser = self.browse()?;
        let chosen = browser.lookup(snapshot, &options.path)?;
        let own = OwnFolders::of(&self.repo);
        refuse_own_folder(&own, target)?;
        let origin = absolute(snapshot, skipped);
        let anchors = snapshot.anchors(&[&origin, &absolute(snapshot, &names)]);
        let context = Context {
            store: &browser.store,
            observer: &*self.repo.observer,
            snapshot,
            options,
            hurt_files,
            applier: Applier::new(if options.numeric_owner { Owners::ByNumber } else { Owners::ByName }),
            selection: Selection::new(&options.include, &options.exclude, anchors)?,
            left_alone: LeftAlone::new(snapshot, &browser, options, is_same_folder(target, &origin))?,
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
        let total =
            if options.include.is_empty() { (chosen.contents.files.max(1), chosen.size()) } else { (0, 0) };
        context.observer.stage("Restoring", total.0, total.1);
        let undone = std::thread::scope(|scope| {
            let (context, (jobs, waiting)) = (&context, crossbeam_channel::unbounded());
            parallel::spawn_workers(scope, self.restore_workers(), move || file::work(context, waiting))?;
            Ok::<_, Error>(plan::Planner::run(context, jobs, &start, &shelter, walked))
        })?;
        finish::close_up(undone);
        context.conclude()
    }

    fn restore_workers(&self) -> usize {
        let open_files = limits::open_files().unwrap_or(u64::MAX);
        let most = open_files.saturating_sub(OPEN_FILES_BESIDES) / OPEN_FILES_A_WORKER;
        (self.repo.readers().max(self.repo.workers()) as u64).min(most).max(1) as usize
    }
}

/// Where the entry that `names` lead to was.
fn absolute(snapshot: &Snapshot, names: &[&[u8]]) -> Vec<u8> {
    let mut path = snapshot.root_bytes().to_vec();
    names.iter().for_each(|name| push_name(&mut path, name));
    path
}

fn is_same_folder(target: &Path, origin: &[u8]) -> bool {
    let [target, origin] =
        [target, Path::new(OsStr::from_bytes(origin))].map(|path| path.canonicalize().ok());
    target.is_some() && target == origin
}

fn refuse_own_folder(own: &OwnFolders, target: &Path) -> Result<()> {
    let is_own = |status: Status| {
        own.judge(CURRENT_FOLDER, target.as_os_str().as_bytes(), &status) != Ownership::Other
    };
    if Status::of_path(target).is_ok_and(is_own) {
        let message = format!("the target '{}' is the repository or its cache", escape_path(target));
        return Err(Error::new(ErrorKind::Refused, message).with_hint("restore into another folder"));
    }
    Ok(())
}

/// The folder that the target stands for, and the shelter that the folders above that one give.
fn descend(context: &Context, browser: &Browser, names: &[&[u8]]) -> Result<(Entry, Shelter)> {
    let snapshot = context.snapshot;
    let (mut entry, mut shelter) = (snapshot.top()?, Shelter::default());
    for depth in 0..names.len() {
        let path = absolute(snapshot, &names[..depth]);
        let above = Meeting { entry: &entry, path: &path, handle: None, is_other_file_system: false };
        shelter = context.shelter_of(&shelter, &above);
        entry =
            browser.child(&entry, names[depth])?.ok_or_else(|| Error::damaged("a listing has changed"))?;
    }
    Ok((entry, shelter))
}
