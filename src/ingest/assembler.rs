//! Takes the steps of a tree in their order, and builds its streams and listings.

use super::pipeline::{Added, Built, Step, Worker};
use crate::chunks::ChunkEncoder;
use crate::error::Result;
use crate::tree::Entry;
use crate::tree::entry::is_valid_name;
use crate::tree::listing::ListingBuilder;
use crate::tree::stream::{Role, Stream, StreamBuilder};
use crate::tree::walk::push_name;

/// A folder's entry names what was not read of it, as long as the names take no more than this.
pub(crate) const MAX_UNREAD_BYTES: usize = 256 << 10;

/// A folder whose listing is being built.
struct OpenFolder {
    listing: ListingBuilder,
    path_length: usize,
    /// Something in it is not listed.
    lacks_some: bool,
    /// The names that were not read or have a flaw, unless they are unknown or too many.
    unread: Option<Vec<Vec<u8>>>,
    unread_bytes: usize,
}

impl OpenFolder {
    fn new(previous: Option<Stream>, path_length: usize) -> Self {
        let listing = ListingBuilder::new(previous);
        Self { listing, path_length, lacks_some: false, unread: Some(Vec::new()), unread_bytes: 0 }
    }

    /// Anything but a plain name stands for the folder as a whole.
    fn note_unread(&mut self, name: &[u8]) {
        self.unread_bytes += name.len() + 2;
        match &mut self.unread {
            Some(names) if is_valid_name(name) && self.unread_bytes <= MAX_UNREAD_BYTES => {
                names.push(name.to_vec())
            }
            _ => (self.unread, self.lacks_some) = (None, true),
        }
    }

    fn finish(self, encoder: &mut ChunkEncoder, mut entry: Entry) -> Result<Entry> {
        entry.is_partial |= self.lacks_some;
        match self.unread {
            Some(names) if names.is_empty() => {}
            Some(mut names) => {
                names.sort();
                names.dedup();
                entry.unread = Some(names);
            }
            None => entry.unread = None,
        }
        (entry.stream, entry.contents) = self.listing.finish(encoder)?;
        Ok(entry)
    }
}

pub(super) struct Assembler<'a> {
    pub worker: Worker<'a>,
    folders: Vec<OpenFolder>,
    path: Vec<u8>,
    file: StreamBuilder,
    added: Added<'a>,
    built: Built,
}

impl<'a> Assembler<'a> {
    /// `previous` is an earlier listing of the top folder, whose path is `root`.
    pub fn new(worker: Worker<'a>, root: &[u8], previous: Option<Stream>, added: Added<'a>) -> Self {
        Self {
            worker,
            folders: vec![OpenFolder::new(previous, root.len())],
            path: root.to_vec(),
            file: StreamBuilder::new(Role::File),
            added,
            built: Built::default(),
        }
    }

    pub fn take(&mut self, step: Step) -> Result<()> {
        let observer = &*self.worker.encoder.store().repo.observer;
        let folder = self.folders.last_mut().expect("the top folder is never left");
        self.path.truncate(folder.path_length);
        match step {
            Step::Enter { name, previous } => {
                push_name(&mut self.path, &name);
                self.folders.push(OpenFolder::new(previous, self.path.len()));
            }
            Step::Leave(entry) => {
                let folder = self.folders.pop().expect("it was just looked at");
                let entry = folder.finish(&mut self.worker.encoder, entry)?;
                let outer = self.folders.last_mut().expect("the top folder is never left");
                outer.listing.push(&mut self.worker.encoder, &entry)?;
            }
            Step::Add { entry, change, flaw } => {
                folder.listing.push(&mut self.worker.encoder, &entry)?;
                push_name(&mut self.path, &entry.name);
                (self.added)(&self.path, &entry, change);
                self.built.changes[change as usize] += 1;
                if let Some(flaw) = flaw {
                    folder.note_unread(&entry.name);
                    self.built.note_missing(observer, &self.path, &flaw);
                }
            }
            Step::Spans(spans) => {
                spans.into_iter().try_for_each(|span| self.file.push(&mut self.worker.encoder, span))?
            }
            Step::Restart => self.file = StreamBuilder::new(Role::File),
            Step::EndOfFile { mut entry, change, flaw } => {
                entry.stream = std::mem::replace(&mut self.file, StreamBuilder::new(Role::File))
                    .finish(&mut self.worker.encoder)?;
                self.take(Step::Add { entry, change, flaw })?;
            }
            Step::Unlisted(keep) => keep(
                std::mem::replace(&mut self.file, StreamBuilder::new(Role::File))
                    .finish(&mut self.worker.encoder)?,
            )?,
            Step::Missing { name, error } => {
                folder.lacks_some = true;
                folder.note_unread(&name);
                if !name.is_empty() {
                    push_name(&mut self.path, &name);
                }
                self.built.note_missing(observer, &self.path, &error);
            }
            Step::Doubt => folder.note_unread(b""),
            Step::Nothing => {}
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Built> {
        assert_eq!(self.folders.len(), 1, "every folder that was entered has been left");
        (self.built.listing, self.built.contents) =
            self.folders.swap_remove(0).listing.finish(&mut self.worker.encoder)?;
        self.worker.encoder.finish()?;
        Ok(self.built)
    }
}
