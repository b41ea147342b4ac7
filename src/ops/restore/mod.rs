//! Restoring. One thread walks the tree and plans; workers then decode each block once and write its chunks to
//! wherever they belong. The plan is made and carried out a window at a time, which bounds its memory.

mod compare;
mod file;
mod finish;
mod folders;
mod links;
mod plan;
mod schedule;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::error::{Error, ErrorKind, Result};
use crate::live::apply::Applier;
use crate::live::folder::{Cursor, Folder};
use crate::live::removal::{Fate, Removal};
use crate::live::status::{Identity, Status};
use crate::observer::{Event, Observer};
use crate::store::Store;
use crate::text::escape_path;
use crate::tree::patterns::{Selected, Selection};
use crate::tree::walk::{names, push_name};
use crate::{Browser, Repository, Snapshot};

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
    /// Paths that were not restored. The observer has heard of each.
    pub failed: u64,
}

/// What the threads of one restore share.
struct Context<'a> {
    store: &'a Store,
    observer: &'a dyn Observer,
    snapshot: &'a Snapshot,
    options: &'a RestoreOptions,
    applier: Applier,
    selection: Selection,
    /// The folder written to, and the absolute path that it stands for in the snapshot.
    target: Vec<u8>,
    origin: Vec<u8>,
    protected: Vec<Identity>,
    report: Mutex<RestoreReport>,
    /// Some path failed because of damage.
    is_damaged: AtomicBool,
    /// A failure that ends the whole restore.
    outcome: Mutex<Result<()>>,
}

impl Context<'_> {
    fn check(&self) -> Result<()> {
        self.observer.check_cancelled()?;
        self.outcome.lock().clone()
    }

    fn tell(&self, folder: &Arc<Folder>, name: &[u8], action: &'static str) {
        self.observer.event(Event::Item { path: &folder.path_from(&self.target, name), action });
    }

    fn note_restored(&self, folder: &Arc<Folder>, entry: &crate::Entry, replaces: bool) {
        self.tell(folder, &entry.name, if replaces { "replaced" } else { "restored" });
        self.observer.advance(1, 0);
        let mut report = self.report.lock();
        (report.files, report.bytes) = (report.files + 1, report.bytes.saturating_add(entry.size()));
    }

    fn fail(&self, folder: &Arc<Folder>, name: &[u8], error: Error) {
        self.fail_at(&folder.path_from(&self.target, name), error);
    }

    /// Reports a path that is not restored. Some failures would hit every other path too, and end the run.
    fn fail_at(&self, path: &[u8], error: Error) {
        if error.is(ErrorKind::NoSpace) {
            let hint = "the target's disk is full; free some space and run the command again, which goes on where it stopped";
            return self.abort(error.context(crate::text::escape(path)).with_hint(hint));
        }
        self.is_damaged.fetch_or(error.is(ErrorKind::Damaged), Ordering::Relaxed);
        self.report.lock().failed += 1;
        self.observer.event(Event::Skipped { path, error: &error });
    }

    fn abort(&self, error: Error) {
        let mut outcome = self.outcome.lock();
        if outcome.is_ok() {
            *outcome = Err(error);
        }
    }

    /// Removes what is selected at and below `name`, but never the repository or the cache.
    fn remove(&self, cursor: &mut Cursor, folder: &Arc<Folder>, name: &[u8], parent: Selected) {
        let hear = |path: &[u8], fate| {
            let (mut shown, below) = (self.target.clone(), &path[self.origin.len()..]);
            push_name(&mut shown, below.strip_prefix(b"/").unwrap_or(below));
            match fate {
                Fate::Removed => {
                    self.observer.event(Event::Item { path: &shown, action: "deleted" });
                    self.report.lock().deleted += 1;
                }
                Fate::Failed(cause) => self.fail_at(&shown, Error::io("cannot delete it", cause)),
                Fate::Spared => {}
            }
        };
        self.run_removal(cursor, (folder, name), parent, self.options.dry_run, &hear);
    }

    /// Whether [`remove`](Self::remove) would leave something of a selected folder on purpose.
    fn would_spare_some(&self, cursor: &mut Cursor, folder: &Arc<Folder>, name: &[u8]) -> bool {
        let spares = Cell::new(false);
        let hear = |_: &[u8], fate| spares.set(spares.get() || matches!(fate, Fate::Spared));
        self.run_removal(cursor, (folder, name), Selected::Yes, true, &hear);
        spares.get()
    }

    fn run_removal(
        &self,
        cursor: &mut Cursor,
        (folder, name): (&Arc<Folder>, &[u8]),
        parent: Selected,
        dry_run: bool,
        hear: &dyn Fn(&[u8], Fate),
    ) {
        let decide = |path: &[u8], status: &Status, parent| match self.protected.contains(&status.identity) {
            true => Selected::No,
            false => self.selection.decide(path, status.is_folder(), parent),
        };
        let removal = Removal { decide: &decide, hear, is_stopped: &|| self.check().is_err(), dry_run };
        removal.run(cursor, folder, name, &folder.path_from(&self.origin, b""), parent);
    }
}

fn in_the_way() -> Error {
    Error::new(ErrorKind::Refused, "something different is there already")
        .with_hint("--overwrite replaces it")
}

impl Repository {
    /// Restores a snapshot or a part of it. Nothing outside the target is ever written, and a file gets its name
    /// only once it is whole. What cannot be restored is reported to the observer, and the rest still is.
    pub fn restore(&self, snapshot: &Snapshot, options: &RestoreOptions) -> Result<RestoreReport> {
        let browser: Browser = self.browse()?;
        let chosen = browser.lookup(snapshot, &options.path)?;
        let relative = snapshot.relative_path(&options.path);
        let names: Vec<_> = names(&relative).collect();
        // In place, the way to the chosen entry is walked too. Otherwise it goes straight into the target.
        let (target, skipped) = match &options.target {
            RestoreTarget::Folder(path) => (path.clone(), names.len().saturating_sub(1)),
            RestoreTarget::InPlace => (snapshot.root.clone(), 0),
        };
        if target.as_os_str().is_empty() || (target.exists() && !target.is_dir()) {
            return Err(Error::invalid(format!("the target '{}' is not a folder", escape_path(&target))));
        }
        let protected = super::snapshot::own_folders(&self.vault);
        if Status::of_path(&target).is_ok_and(|status| protected.contains(&status.identity)) {
            let message = format!("the target '{}' is the repository or its cache", escape_path(&target));
            return Err(Error::new(ErrorKind::Refused, message).with_hint("restore into another folder"));
        }
        let absolute = |names: &[&[u8]]| {
            let mut path = snapshot.root_bytes().to_vec();
            names.iter().for_each(|name| push_name(&mut path, name));
            path
        };
        let (origin, start) =
            (absolute(&names[..skipped]), browser.lookup(snapshot, &names[..skipped].join(&b'/'))?);
        let context = Context {
            store: &browser.store,
            observer: &*self.vault.observer,
            snapshot,
            options,
            applier: Applier::new(options.numeric_owner),
            selection: Selection::new(
                &options.include,
                &options.exclude,
                snapshot.anchors(&[&origin, &absolute(&names)]),
            )?,
            target: target.as_os_str().as_bytes().to_vec(),
            origin,
            protected,
            report: Mutex::default(),
            is_damaged: AtomicBool::new(false),
            outcome: Mutex::new(Ok(())),
        };
        let total =
            if options.include.is_empty() { (chosen.contents.files.max(1), chosen.size()) } else { (0, 0) };
        context.observer.stage("Restoring", total.0, total.1);
        let undone = std::thread::scope(|scope| {
            let (jobs, waiting) = crossbeam_channel::unbounded();
            let workers = self.vault.readers().max(self.vault.workers());
            for waiting in std::iter::repeat_n(waiting, workers) {
                scope.spawn(|| file::work(&context, waiting));
            }
            plan::Planner::run(&context, jobs, &start, &names[skipped..])
        });
        finish::close_up(undone);
        context.outcome.into_inner()?;
        context.applier.summary().inspect(|warning| context.observer.warn(warning));
        Ok(context.report.into_inner())
    }
}
