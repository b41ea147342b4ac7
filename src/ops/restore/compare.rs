//! Decides whether what is in the target can stay.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use super::context::{Context, in_the_way};
use super::destination::Occupant;
use super::folders::Folders;
use super::links::FirstName;
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::fs::apply::Strays;
use crate::fs::{describe, existing};
use crate::remedy::Remedy;
use crate::sys::kind::Kind;
use crate::sys::metadata::Subject;
use crate::sys::status::{Identity, Status};
use crate::tree::Entry;
use crate::tree::stream::Role;

pub(super) struct Comparer<'a> {
    context: &'a Context<'a>,
    buffer: Vec<u8>,
    /// Files of which one name is being replaced. What becomes of the others must not depend on how
    /// soon it is.
    parted: HashSet<Identity>,
}

impl<'a> Comparer<'a> {
    pub fn new(context: &'a Context<'a>) -> Self {
        Self {
            context,
            buffer: Vec::new(),
            parted: HashSet::new(),
        }
    }

    /// Compares an entry with what has its name in the innermost folder. Gives what is to be
    /// replaced, or `None` if it can stay, in which case it now has the entry's metadata.
    pub fn compare(
        &mut self,
        folders: &mut Folders,
        entry: &Entry,
        first: Option<&FirstName>,
    ) -> Result<Option<Occupant>> {
        let Some(status) = folders.look(&entry.name)? else {
            return Ok(Some(Occupant::None));
        };
        let (context, folder) = (self.context, folders.innermost().folder.clone());
        if self.is_image_of(folders, entry, &status) {
            let message =
                "the device or pipe that it was read from is there, and is not replaced by a file";
            return Err(Error::new(ErrorKind::Refused, message).with_remedy(Remedy::WriteToDevice));
        }
        if let Some(action) = self.keep(folders, entry, &status, first)? {
            context.tell(&folder, &entry.name, action);
            return Ok(None);
        }
        if !status.is_folder() {
            if status.names > 1 {
                self.parted.insert(status.identity);
            }
            return Ok(Some(Occupant::Other));
        }
        let standing = folders.innermost().standing_of_occupant();
        if context.would_leave_some_alone(&mut folders.cursor, &folder, &entry.name, &standing) {
            let message =
                "a folder is there that holds something excluded or mounted, or the repository";
            return Err(Error::new(ErrorKind::Refused, message).with_hint("move the folder away"));
        }
        Ok(Some(Occupant::Folder))
    }

    /// Whether an entry is the content of a source that was a device or pipe, and `status` is that
    /// of one, or of a link to one. Replacing that would write nothing to the device, and hide it.
    fn is_image_of(&self, folders: &mut Folders, entry: &Entry, status: &Status) -> bool {
        let is_special = |status: &Status| {
            matches!(
                status.kind,
                Kind::BlockDevice | Kind::CharacterDevice | Kind::Fifo
            )
        };
        // A file that was read from a folder has its inode recorded.
        let was_streamed = entry.is_file() && entry.inode == 0;
        if !was_streamed || !(is_special(status) || status.kind == Kind::Symlink) {
            return false;
        }
        let parent = folders.innermost().folder.clone();
        let path = parent.path_from(&self.context.origin, &entry.name);
        let sources = &self.context.snapshot.paths;
        if !sources
            .iter()
            .any(|source| source.as_os_str().as_bytes() == path)
        {
            return false;
        }
        let beyond = folders
            .cursor
            .open(&parent)
            .and_then(|parent| Status::beyond(parent, &entry.name));
        is_special(status) || beyond.is_ok_and(|beyond| is_special(&beyond))
    }

    /// Keeps what is there if it can, and says how. It is an error if it can neither stay nor be
    /// replaced.
    fn keep(
        &mut self,
        folders: &mut Folders,
        entry: &Entry,
        status: &Status,
        first: Option<&FirstName>,
    ) -> Result<Option<&'static str>> {
        let (context, options) = (self.context, self.context.options);
        let linked_to = first.map(|first| first.identity(&mut folders.cursor));
        if linked_to == Some(Some(status.identity)) {
            return Ok(Some("unchanged"));
        }
        let differs = |error: Error| {
            if options.overwrite {
                Ok(None)
            } else {
                Err(error)
            }
        };
        let parent = folders.innermost().folder.clone();
        let folder = folders
            .cursor
            .open(&parent)
            .doing(|| "cannot open its folder")?;
        let kind = describe::kind(folder, &entry.name, status);
        let is_same_kind = kind.is_ok_and(|kind| kind.as_ref() == Some(&entry.kind));
        if !is_same_kind || (entry.is_file() && status.size != entry.size()) {
            return differs(in_the_way());
        }
        let opened = entry
            .is_file()
            .then(|| existing::open_own(folder, &entry.name, status, context.run()));
        let unreadable = |cause| {
            Error::io("cannot read the file that is there already", cause)
                .with_remedy(Remedy::Overwrite)
        };
        let file = match opened.transpose() {
            Ok(file) => file,
            Err(cause) => return differs(unreadable(cause)),
        };
        match file
            .as_ref()
            .map(|file| self.has_content(file, entry))
            .transpose()?
        {
            Some(Ok(false)) => return differs(in_the_way()),
            Some(Err(cause)) => return differs(unreadable(cause)),
            Some(Ok(true)) | None => {}
        }
        let subject = file
            .as_ref()
            .map_or(Subject::Named(folder, &entry.name), |file| {
                Subject::Open(file.as_fd())
            });
        let is_applied = context.applier.is_applied(subject, status, entry);
        // Its other names may lie outside the target, so it is replaced rather than changed.
        let is_shared = (status.names > 1 || self.parted.contains(&status.identity))
            && (!is_applied || (entry.link.is_none() && options.overwrite));
        // On another file system than the first name, it can only ever be a copy.
        let lacks_link = linked_to
            .is_some_and(|first| first.is_none_or(|first| first.device == status.identity.device));
        if is_shared || lacks_link {
            return Ok(None);
        }
        if !is_applied && !options.dry_run {
            // It may have been replaced between the look and the opening.
            let is_as_seen = |file: &File| {
                Status::of(file.as_fd()).is_ok_and(|now| now.identity == status.identity)
            };
            if !file.as_ref().is_none_or(is_as_seen) {
                return differs(in_the_way());
            }
            context.apply(subject, &parent, entry, Strays::Possible);
        }
        Ok(Some(if is_applied { "unchanged" } else { "updated" }))
    }

    /// Whether a file in the target has the entry's content. Only the target is read for that, and
    /// the inner error is the target's.
    fn has_content(&mut self, file: &File, entry: &Entry) -> Result<io::Result<bool>> {
        let store = self.context.store;
        for span in entry.stream.spans_from(store, Role::File, 0) {
            self.context.check()?;
            let (offset, span) = span?;
            let is_same = match span.chunk {
                Some(id) => {
                    self.buffer.resize(span.length as usize, 0);
                    if let Err(cause) = file.read_exact_at(&mut self.buffer, offset) {
                        return Ok(Err(cause));
                    }
                    store.repo.keys.chunk_id(&self.buffer) == id
                }
                None => existing::is_zero(file, offset..offset + span.length, &mut self.buffer),
            };
            if !is_same {
                return Ok(Ok(false));
            }
        }
        Ok(Ok(true))
    }
}
