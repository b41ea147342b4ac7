//! What the threads of one restore share, and how they report what became of each path.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::destination::{Casualty, Occupant};
use super::disks::Disks;
use super::left_alone::LeftAlone;
use super::options::RestoreOptions;
use super::report::{RestoreReport, SalvageReport, SalvagedFile};
use crate::chunks::ChunkStore;
use crate::error::{Error, ErrorKind, Result};
use crate::fs::apply::{Applier, Strays};
use crate::fs::existing::Run;
use crate::fs::folder::Folder;
use crate::fs::own::OwnFolders;
use crate::observer::{Event, Observer};
use crate::remedy::Remedy;
use crate::sys::errno::retry_interrupted;
use crate::sys::metadata::Subject;
use crate::sys::syncing::sync_if_able;
use crate::tree::patterns::Selection;
use crate::tree::{Entry, Snapshot};

/// What becomes of a file of which a part is lost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum HurtFiles {
    LeftOut,
    Salvaged,
}

pub(super) struct Context<'a> {
    pub store: &'a ChunkStore,
    pub observer: &'a dyn Observer,
    pub snapshot: &'a Snapshot,
    pub options: &'a RestoreOptions,
    pub hurt_files: HurtFiles,
    pub applier: Applier,
    pub selection: Selection,
    pub left_alone: LeftAlone<'a>,
    /// The folder written to, and the absolute path that it stands for in the snapshot.
    pub target: Vec<u8>,
    pub origin: Vec<u8>,
    pub disks: Disks,
    pub own: OwnFolders,
    pub report: Mutex<RestoreReport>,
    /// The files that wait to be salvaged, and those that have been.
    pub casualties: Mutex<Vec<Casualty>>,
    pub salvaged: Mutex<Vec<SalvagedFile>>,
    /// Some path failed because of damage.
    pub is_damaged: AtomicBool,
    /// A failure that ends the entire restore.
    pub outcome: Mutex<Result<()>>,
}

impl Context<'_> {
    pub fn check(&self) -> Result<()> {
        self.observer.check_cancelled()?;
        self.outcome.lock().clone()
    }

    pub fn run(&self) -> Run {
        if self.options.dry_run {
            Run::Dry
        } else {
            Run::Real
        }
    }

    pub fn tell(&self, folder: &Arc<Folder>, name: &[u8], action: &'static str) {
        self.observer.event(Event::Item {
            path: &folder.path_from(&self.target, name),
            action,
        });
    }

    pub fn note_restored(&self, folder: &Arc<Folder>, entry: &Entry, occupant: Occupant) {
        let action = if occupant == Occupant::None {
            "restored"
        } else {
            "replaced"
        };
        self.tell(folder, &entry.name, action);
        self.observer.advance(1, 0);
        let mut report = self.report.lock();
        report.files += 1;
        report.bytes = report.bytes.saturating_add(entry.size());
    }

    /// Gives something in `folder` its entry's metadata. A failure is reported, but is no reason to
    /// withhold the content.
    pub fn apply(&self, subject: Subject, folder: &Arc<Folder>, entry: &Entry, strays: Strays) {
        if let Err(cause) = self.applier.apply(subject, entry, strays) {
            self.fail(
                folder,
                &entry.name,
                Error::io("cannot set its owner, mode, time or attributes", cause),
            );
        }
    }

    /// Reports an entry that is not restored, or queues it to be salvaged if that may help.
    pub fn give_up(&self, casualty: Casualty) {
        let Casualty {
            entry,
            destination,
            error,
            ..
        } = &casualty;
        let is_hurt = entry.is_file() && error.is(ErrorKind::Damaged);
        let is_blocked = entry.is_file() && error.is(ErrorKind::Refused);
        if self.hurt_files == HurtFiles::Salvaged && (is_hurt || is_blocked) {
            return self.casualties.lock().push(casualty);
        }
        let error = if is_hurt {
            error.clone().with_remedy(Remedy::Salvage)
        } else {
            error.clone()
        };
        self.fail(&destination.folder, &entry.name, error);
    }

    pub fn fail(&self, folder: &Arc<Folder>, name: &[u8], error: Error) {
        self.fail_at(&folder.path_from(&self.target, name), error);
    }

    /// Reports a path that is not restored. Some failures would hit every other path too, and end
    /// the run.
    pub fn fail_at(&self, path: &[u8], error: Error) {
        if error.is(ErrorKind::NoSpace) {
            let hint = "the target's disk is full; free some space and run the command again, \
                        which goes on where it stopped";
            return self.abort(error.context(crate::text::escape(path)).with_hint(hint));
        }
        if let Err(gone) = self.disks.confirm() {
            return self.abort(gone);
        }
        if error.is(ErrorKind::Damaged) {
            self.note_damage();
        }
        self.report.lock().failed += 1;
        self.observer.event(Event::Skipped {
            path,
            error: &error,
        });
    }

    pub fn note_damage(&self) {
        self.is_damaged.store(true, Ordering::Relaxed);
    }

    pub fn abort(&self, error: Error) {
        let mut outcome = self.outcome.lock();
        if outcome.is_ok() {
            *outcome = Err(error);
        }
    }

    pub fn sync_file(&self, file: BorrowedFd) -> io::Result<()> {
        if self.options.sync {
            retry_interrupted(|| sync_if_able(file))
        } else {
            Ok(())
        }
    }

    /// Syncs the file system that a folder is on, if that is wanted and any file has been written.
    pub fn sync(&self, folder: &Arc<Folder>) -> Result<()> {
        let has_written = !self.options.dry_run && self.report.lock().files > 0;
        if self.options.sync && has_written {
            self.disks.sync(folder)
        } else {
            Ok(())
        }
    }

    /// The restore's result, once all its threads have ended.
    pub fn conclude(self) -> Result<SalvageReport> {
        self.outcome.lock().clone()?;
        let synced = self.sync(&self.disks.top());
        // A disk that has gone is the better explanation of a sync that failed.
        self.disks.confirm()?;
        synced?;
        if let Some(warning) = self.applier.summary() {
            self.observer.warn(&warning);
        }
        let mut salvaged = self.salvaged.into_inner();
        salvaged.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(SalvageReport {
            restored: self.report.into_inner(),
            salvaged,
        })
    }
}

pub(super) fn in_the_way() -> Error {
    Error::new(ErrorKind::Refused, "something different is there already")
        .with_remedy(Remedy::Overwrite)
}
