//! Lists a folder that is taken with all that it holds, and makes sure that the list can be
//! believed.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use super::found::{Found, xattrs_or_error};
use super::state::{Candidate, Level, Scan};
use crate::error::{Doing, Error, Result};
use crate::fs::exclude::ListedFolder;
use crate::fs::folder::Folder;
use crate::fs::listing::read_names;
use crate::fs::name_list::Names;
use crate::fs::spot::{CONTRADICTIONS, Loss, Spot, contradiction, is_absence};
use crate::fs::watch::Watch;
use crate::sys::metadata::Subject;
use crate::sys::mounts::mount_id;
use crate::sys::open;
use crate::sys::status::Status;
use crate::text::escape;
use crate::tree::entry::Xattrs;
use crate::tree::walk::names;

impl<'a> Scan<'a> {
    /// Fills a level with all that its folder holds. Gives its attributes, and its watch if it has
    /// one of its own.
    pub(super) fn take_entire(
        &mut self,
        candidate: &Candidate,
        level: &mut Level<'a>,
    ) -> Result<(Xattrs, Option<Arc<Watch>>)> {
        let spot = &candidate.spot;
        let folder = match &spot.folder {
            Some(parent) => parent.child(&spot.name),
            None => Folder::at(&spot.name),
        };
        let watch = self.watch(candidate, &folder, level.status)?;
        level.watch = watch.clone().or(level.watch.take());
        let xattrs = self.list(spot, &folder, level).unwrap_or_else(|cause| {
            level.is_partial = true;
            if spot.loss(&cause) == Loss::Unreadable {
                self.failures.push(Found::Failed {
                    name: Vec::new(),
                    error: Error::io("cannot list it", cause),
                });
            }
            Vec::new()
        });
        level.folder = Some(folder);
        Ok((xattrs, watch))
    }

    /// Starts to watch a folder, if it is the top of a source or mount.
    fn watch(
        &mut self,
        candidate: &Candidate,
        folder: &Arc<Folder>,
        status: Option<Status>,
    ) -> Result<Option<Arc<Watch>>> {
        let outer = self.levels.last().and_then(|outer| outer.watch.as_ref());
        let is_top = candidate.is_mount_point
            || !outer
                .zip(status)
                .is_some_and(|(outer, status)| outer.covers(&status));
        if !is_top && candidate.source.is_none() {
            return Ok(None);
        }
        // Opening it has an automounter mount it, so only now is its status the one that counts.
        let entered = self
            .cursor
            .open(folder)
            .and_then(Status::of)
            .doing(|| "cannot list it")?;
        self.confirm(candidate, &entered)?;
        if !is_top {
            return Ok(None);
        }
        let watch = Watch::new(folder.clone(), entered, candidate.mounts.paths());
        let is_filled_mount = candidate
            .mounts
            .here()
            .any(|mount| self.sources.filled_mounts.contains(&mount.id));
        if is_filled_mount
            || candidate
                .source
                .is_some_and(|source| source.holds_files == Some(true))
        {
            watch.expect_files();
        }
        Ok(Some(Arc::new(watch)))
    }

    fn list(
        &mut self,
        spot: &Spot,
        folder: &Arc<Folder>,
        level: &mut Level<'a>,
    ) -> io::Result<Xattrs> {
        let (opened, names) = spot.insist(&mut self.cursor, |cursor| {
            let opened = open::folder_quietly(cursor.open(folder)?, b".")?;
            read_names(opened.as_fd()).map(|names| (opened, names))
        })?;
        let (xattrs, flaw) = xattrs_or_error(Subject::Open(opened.as_fd()));
        self.failures.extend(flaw.map(|error| Found::Failed {
            name: Vec::new(),
            error,
        }));

        let view = ListedFolder {
            handle: opened.as_fd(),
            names: &names,
        };
        let warn = |error: Error| self.observer.warn(&error.context(escape(&self.path)));
        level.scope = self.rules.enter(&level.scope, &self.path, &view, &warn);
        self.auditor
            .entered(&view, &level.scope)
            .into_iter()
            .for_each(warn);
        level.names = level
            .scope
            .marker()
            .map_or(names, |marker| Names::from_iter([marker]));
        if !level.mounts.is_empty() {
            level.mount_id = mount_id(opened.as_fd());
            self.add_lost_mounts(level);
        }
        Ok(xattrs)
    }

    /// A mount point may have been removed together with its mount. Its name is examined all the
    /// same, to be missed.
    fn add_lost_mounts(&self, level: &mut Level) {
        let ways = level
            .mounts
            .held_by(level.mount_id)
            .filter_map(|(rest, _)| names(rest).next());
        let mut lost: Vec<_> = ways.filter(|name| !level.names.contains(name)).collect();
        lost.retain(|name| self.has_lost_mount(&level.mounts.within(name), level.mount_id));
        if !lost.is_empty() {
            lost.into_iter().for_each(|name| level.names.push(name));
            level.names.sort();
        }
    }

    /// Reports those names that were not found, but that the folder goes on listing. Shares and
    /// foreign disks do that with names that they cannot convert.
    pub(super) fn report_contradictions(&mut self) {
        let level = self.level_mut();
        let (mut absent, Some(folder)) = (std::mem::take(&mut level.absent), level.folder.clone())
        else {
            return;
        };
        for _ in 0..CONTRADICTIONS {
            let listed = self.cursor.open(&folder).and_then(|handle| {
                let names = read_names(open::folder_quietly(handle, b".")?.as_fd())?;
                Ok((handle, names))
            });
            match listed {
                Ok((handle, names)) => {
                    absent.retain(|name| names.contains(name) && Status::at(handle, name).is_err())
                }
                // The folder has been deleted too, or else its watch will tell.
                Err(cause)
                    if is_absence(&cause) || cause.kind() == io::ErrorKind::NotADirectory =>
                {
                    return;
                }
                Err(cause) => {
                    let error = Error::io("cannot list it", cause);
                    return self.failures.push(Found::Failed {
                        name: Vec::new(),
                        error,
                    });
                }
            }
            if absent.is_empty() {
                return;
            }
        }
        let failed = |name| Found::Failed {
            name,
            error: Error::io("cannot read it", contradiction()),
        };
        self.failures.extend(absent.into_iter().rev().map(failed));
    }
}
