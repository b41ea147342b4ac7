//! Deleting from the target: what may go, and who hears of it.

use std::cell::Cell;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::context::Context;
use super::left_alone::{Meeting, Shelter, Standing, is_ignore_file};
use crate::error::Error;
use crate::fs::existing::Run;
use crate::fs::folder::{Cursor, Folder};
use crate::fs::own::Ownership;
use crate::fs::removal::{Fate, Judge, Removal, Verdict};
use crate::observer::Event;
use crate::sys::status::Status;
use crate::tree::patterns::Selected;
use crate::tree::walk::push_name;

impl Judge for Context<'_> {
    type Standing = Standing;

    fn has_mount_at(&self, path: &[u8]) -> bool {
        self.disks.mount_at(self.below_origin(path)).is_some()
    }

    fn judge(
        &self,
        standing: &Standing,
        folder: BorrowedFd,
        name: &[u8],
        path: &[u8],
        status: &Status,
    ) -> Verdict {
        let selected = self
            .selection
            .decide(path, status.is_folder(), standing.selected);
        if selected == Selected::No || self.own.judge(folder, name, status) != Ownership::Other {
            Verdict::OutOfBounds
        } else if self
            .left_alone
            .includes(&standing.shelter, folder, path, status)
        {
            Verdict::Excluded
        } else if selected == Selected::Yes {
            Verdict::Goes
        } else {
            Verdict::Searched
        }
    }

    fn enter(&self, outer: &Standing, folder: BorrowedFd, path: &[u8]) -> Standing {
        let (shelter, failure) = self.left_alone.enter_extra(&outer.shelter, path, folder);
        if let Some(error) = failure {
            self.warn_of_shelter(path, error);
        }
        Standing {
            selected: self.selection.decide(path, true, outer.selected),
            shelter,
        }
    }

    fn comes_last(&self, name: &[u8]) -> bool {
        is_ignore_file(name)
    }

    fn is_stopped(&self) -> bool {
        self.check().is_err()
    }
}

impl Context<'_> {
    /// Removes what is selected at and below each of `names`, but for what is left alone.
    pub(super) fn remove<'n>(
        &self,
        cursor: &mut Cursor,
        folder: &Arc<Folder>,
        names: impl IntoIterator<Item = &'n [u8]>,
        standing: &Standing,
    ) {
        let hear = |path: &[u8], fate| {
            let path = &self.in_target(path);
            match fate {
                Fate::Removed => {
                    self.observer.event(Event::Item {
                        path,
                        action: "deleted",
                    });
                    self.report.lock().deleted += 1;
                }
                Fate::Excluded => {
                    self.observer.event(Event::Item {
                        path,
                        action: "left-alone",
                    });
                    self.report.lock().left_alone += 1;
                }
                Fate::Failed(cause) => self.fail_at(path, Error::io("cannot delete it", cause)),
                Fate::OutOfBounds => {}
            }
        };
        let removal = Removal {
            judge: self,
            hear: &hear,
            run: self.run(),
        };
        removal.remove(
            cursor,
            folder,
            &folder.path_from(&self.origin, b""),
            names,
            standing,
        );
    }

    /// Whether [`remove`](Self::remove) would leave something of a folder on purpose.
    pub(super) fn would_leave_some_alone(
        &self,
        cursor: &mut Cursor,
        folder: &Arc<Folder>,
        name: &[u8],
        standing: &Standing,
    ) -> bool {
        let some_stay = Cell::new(false);
        let hear = |_: &[u8], fate| {
            if matches!(fate, Fate::Excluded | Fate::OutOfBounds) {
                some_stay.set(true);
            }
        };
        let removal = Removal {
            judge: self,
            hear: &hear,
            run: Run::Dry,
        };
        removal.remove(
            cursor,
            folder,
            &folder.path_from(&self.origin, b""),
            [name],
            standing,
        );
        some_stay.get()
    }

    /// The shelter of a folder that the snapshot has.
    pub(super) fn shelter_of(&self, outer: &Shelter, folder: &Meeting) -> Shelter {
        let (shelter, failure) = self.left_alone.enter_stored(outer, folder);
        if let Some(error) = failure {
            self.warn_of_shelter(folder.path, error);
        }
        shelter
    }

    /// Says that all of a folder is left alone, since what it excludes is not known.
    fn warn_of_shelter(&self, path: &[u8], error: Error) {
        if self.options.delete {
            let path = crate::text::escape(&self.in_target(path));
            self.observer
                .warn(&error.context(format!("nothing in {path} is deleted")));
        }
    }

    /// Where a path of the snapshot lies in the target.
    fn in_target(&self, path: &[u8]) -> Vec<u8> {
        let mut shown = self.target.clone();
        push_name(&mut shown, self.below_origin(path));
        shown
    }

    /// The way from the target to a path of the snapshot.
    pub(super) fn below_origin<'p>(&self, path: &'p [u8]) -> &'p [u8] {
        let below = path.get(self.origin.len()..).unwrap_or_default();
        below.strip_prefix(b"/").unwrap_or(below)
    }
}
