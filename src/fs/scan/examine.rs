//! Decides about one name: whether it is left out, missing, taken, or a folder to enter.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::found::{Entire, Found};
use super::state::{Candidate, Level, Scan, full_path};
use crate::error::{Doing, Error, Result};
use crate::fs::listing::listed_kind;
use crate::fs::own::Ownership;
use crate::fs::sources::{Origin, mounts_below};
use crate::fs::spot::{Loss, Spot, is_absence};
use crate::fs::watch::went_away;
use crate::fs::xattrs::read_xattrs;
use crate::sys::kind::Kind;
use crate::sys::metadata::Subject;
use crate::sys::open::CURRENT_FOLDER;
use crate::sys::status::Status;
use crate::tree::walk::{MAX_DEPTH, too_deep};

impl<'a> Scan<'a> {
    /// Looks at one name of the innermost level.
    pub(super) fn examine(&mut self, name: &[u8]) -> Result<Option<Found>> {
        let node = self.level().node.and_then(|node| node.children.get(name));
        let (spot, source) = match node.map(|node| &node.origin) {
            Some(&Origin::Stream(number)) => {
                return Ok(Some(Found::Stream {
                    name: name.to_vec(),
                    number,
                }));
            }
            Some(Origin::Invented) => return Ok(Some(self.enter_unseen(name, node))),
            Some(Origin::Passage(path)) => (full_path(path.as_os_str().as_bytes()), None),
            Some(&Origin::Source(number)) => {
                let source = &self.sources.present[number];
                (
                    Spot {
                        is_special_source: source.is_read_as_stream,
                        ..full_path(source.real_bytes())
                    },
                    Some(source),
                )
            }
            None => {
                let Level { folder, watch, .. } = self.level();
                (
                    Spot {
                        folder: folder.clone(),
                        watch: watch.clone(),
                        ..full_path(name)
                    },
                    None,
                )
            }
        };
        let mounts = match source {
            Some(source) if source.is_folder() && !source.is_nested => {
                mounts_below(&self.sources.mounts, source)
            }
            _ => self.level().mounts.within(name),
        };
        let is_mount_point = mounts
            .held_by(self.level().mount_id)
            .any(|(rest, _)| rest.is_empty());
        let candidate = Candidate {
            spot,
            node,
            source,
            mounts,
            is_mount_point,
        };

        // A mount whose server is gone may hang at the first call, so one that is not wanted gets
        // none.
        if is_mount_point && node.is_none() {
            let is_folder = self.is_listed_as_folder(&candidate.spot);
            if self.is_left_out_by_name(is_folder) {
                return Ok(None);
            }
            if is_folder && self.is_unwanted_remote(&candidate) {
                return Ok(Some(self.enter_unseen(name, None)));
            }
        }
        let Some(status) = self.status_of(&candidate)? else {
            return Ok(None);
        };
        self.take(name, candidate, status)
    }

    fn is_listed_as_folder(&mut self, spot: &Spot) -> bool {
        let kind = spot
            .open_folder(&mut self.cursor)
            .and_then(|folder| listed_kind(folder, &spot.name));
        !matches!(kind, Ok(Some(kind)) if !matches!(kind, Kind::Folder | Kind::Unknown))
    }

    fn is_left_out_by_name(&mut self, is_folder: bool) -> bool {
        let is_left_out = self
            .rules
            .leaves_out_by_name(&self.level().scope, &self.path, is_folder);
        if is_left_out {
            self.audit_left_out(is_folder);
        }
        is_left_out
    }

    fn audit_left_out(&mut self, is_folder: bool) {
        if let Some(warning) = self.auditor.left_out(&self.rules, &self.path, is_folder) {
            self.observer.warn(&warning);
        }
    }

    /// Of a local file system that is not entered, the mount point's mode and owner are safe to ask
    /// for.
    fn is_unwanted_remote(&self, candidate: &Candidate) -> bool {
        self.exclusions.one_file_system
            && candidate.mounts.here().any(|mount| !mount.is_local())
            && candidate
                .mounts
                .here()
                .any(|mount| self.sources.mounts.is_other_file_system(mount))
    }

    /// Gives nothing if it has no status, and the snapshot does not lack it for that.
    fn status_of(&mut self, candidate: &Candidate) -> Result<Option<Status>> {
        let spot = &candidate.spot;
        let mut ask = || match spot.is_special_source {
            true => Status::beyond(CURRENT_FOLDER, &spot.name),
            false => Status::at(spot.open_folder(&mut self.cursor)?, &spot.name),
        };
        // A file that is being replaced may be back at once.
        let cause = match ask().or_else(|cause| {
            if is_absence(&cause) {
                ask()
            } else {
                Err(cause)
            }
        }) {
            Ok(status) => return Ok(Some(status)),
            Err(cause) => cause,
        };
        if candidate.node.is_none() && self.is_left_out_unseen(spot) {
            return Ok(None);
        }
        match spot.loss(&cause) {
            Loss::Unreadable => return Err(Error::io("cannot read it", cause)),
            Loss::WithItsSource => self.level_mut().is_partial = true,
            Loss::Deleted if self.has_lost_mount(&candidate.mounts, self.level().mount_id) => {
                return Err(went_away("unmounted"));
            }
            Loss::Deleted => self.level_mut().absent.push(spot.name.clone()),
        }
        Ok(None)
    }

    /// Whether the current path is left out, for when it has no status.
    fn is_left_out_unseen(&mut self, spot: &Spot) -> bool {
        let [as_file, as_folder] = [false, true].map(|is_folder| {
            self.rules
                .leaves_out_by_name(&self.level().scope, &self.path, is_folder)
        });
        if as_file != as_folder && self.is_listed_as_folder(spot) {
            as_folder
        } else {
            as_file
        }
    }

    /// Decides about something whose status is known.
    fn take(
        &mut self,
        name: &[u8],
        candidate: Candidate<'a>,
        status: Status,
    ) -> Result<Option<Found>> {
        let Candidate {
            spot, node, source, ..
        } = &candidate;
        let is_link = node.is_some() && status.kind == Kind::Symlink;
        let beyond = is_link
            .then(|| Status::beyond(CURRENT_FOLDER, &spot.name).ok())
            .flatten()
            .filter(Status::is_folder);
        let status = beyond.unwrap_or(status);
        let level = self.level();
        let is_wanted = source.is_some()
            || (level.folder.is_some()
                && !self.rules.leaves_out(&level.scope, &self.path, &status));
        if !is_wanted && node.is_none() {
            self.audit_left_out(status.is_folder());
            return Ok(None);
        }
        if !status.is_folder() {
            if source.is_none() && node.is_some() {
                return Err(Error::invalid(
                    "it leads to a source, but is no longer a folder",
                ));
            }
            self.confirm(&candidate, &status)?;
            return Ok(Some(Found::Other {
                name: name.to_vec(),
                spot: candidate.spot,
                status,
            }));
        }
        let parent = spot
            .open_folder(&mut self.cursor)
            .doing(|| "cannot read it")?;
        let is_own = self.own.judge(parent, &spot.name, &status) == Ownership::Own;
        if is_own && source.is_some() {
            return Err(Error::invalid("it is the repository or its cache"));
        }
        if is_own && node.is_none() {
            return Ok(None);
        }
        if self.levels.len() > MAX_DEPTH {
            return Err(too_deep());
        }
        let is_elsewhere = self
            .level()
            .status
            .is_none_or(|outer| outer.identity.device != status.identity.device);
        let is_fenced_off = source.is_none() && self.exclusions.one_file_system && is_elsewhere;

        let mut level = Level {
            status: Some(status),
            mounts: candidate.mounts.clone(),
            ..self.inner_level(*node)
        };
        let (xattrs, watch) = if is_wanted && !is_fenced_off && !is_own {
            self.take_entire(&candidate, &mut level)?
        } else {
            let passing = node.and_then(|_| {
                read_xattrs(Subject::Named(
                    CURRENT_FOLDER,
                    &[&spot.name[..], b"/."].concat(),
                ))
                .ok()
            });
            (passing.unwrap_or_default(), None)
        };
        let entire = level.folder.clone().map(|folder| Entire {
            folder,
            is_mount_point: candidate.is_mount_point || status.is_mount_point,
        });
        self.push(level);
        let led_to = beyond.and_then(|_| std::fs::canonicalize(OsStr::from_bytes(&spot.name)).ok());
        let led_to = led_to.map(|path| path.into_os_string().into_vec());
        Ok(Some(Found::Enter {
            name: name.to_vec(),
            status: Some(status),
            xattrs,
            led_to,
            watch,
            entire,
        }))
    }
}
