//! Takes the steps of a tree in their order, and builds its streams and listings.

use super::built::Built;
use super::step::{Change, Step};
use super::worker::Worker;
use crate::chunks::ChunkEncoder;
use crate::error::{Error, Result};
use crate::tree::Entry;
use crate::tree::entry::is_valid_name;
use crate::tree::listing::ListingBuilder;
use crate::tree::stream::{Role, Stream, StreamBuilder};
use crate::tree::walk::push_name;

/// A folder's entry names what was not read of it, as long as the names take no more than this.
pub(crate) const MAX_UNREAD_BYTES: usize = 256 << 10;

/// Hears of each entry other than a folder, with its path, once all of it is stored.
pub(super) type Added<'a> = &'a (dyn Fn(&[u8], &Entry, Change) + Sync);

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
        Self {
            listing,
            path_length,
            lacks_some: false,
            unread: Some(Vec::new()),
            unread_bytes: 0,
        }
    }

    /// Anything but a plain name stands for the entire folder.
    fn note_unread(&mut self, name: &[u8]) {
        self.unread_bytes += name.len() + 2;
        match &mut self.unread {
            Some(names) if is_valid_name(name) && self.unread_bytes <= MAX_UNREAD_BYTES => {
                names.push(name.to_vec())
            }
            _ => {
                self.unread = None;
                self.lacks_some = true;
            }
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
        let (stream, contents) = self.listing.finish(encoder)?;
        entry.stream = stream;
        entry.contents = contents;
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
    pub fn new(
        worker: Worker<'a>,
        root: &[u8],
        previous: Option<Stream>,
        added: Added<'a>,
    ) -> Self {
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
        // The last step may have left a name at the end.
        let path_length = innermost(&mut self.folders).path_length;
        self.path.truncate(path_length);
        match step {
            Step::Enter { name, previous } => self.enter(&name, previous),
            Step::Leave(entry) => self.leave(entry)?,
            Step::Add {
                entry,
                change,
                flaw,
            } => self.add(&entry, change, flaw)?,
            Step::Spans(spans) => {
                for span in spans {
                    self.file.push(&mut self.worker.encoder, span)?;
                }
            }
            Step::Restart => self.file = StreamBuilder::new(Role::File),
            Step::EndOfFile {
                mut entry,
                change,
                flaw,
            } => {
                entry.stream = self.finish_file()?;
                self.add(&entry, change, flaw)?;
            }
            Step::Unlisted(keep) => keep(self.finish_file()?)?,
            Step::Missing { name, error } => self.miss(&name, &error),
            Step::Doubt => innermost(&mut self.folders).note_unread(b""),
            Step::Nothing => {}
        }
        Ok(())
    }

    fn enter(&mut self, name: &[u8], previous: Option<Stream>) {
        push_name(&mut self.path, name);
        self.folders
            .push(OpenFolder::new(previous, self.path.len()));
    }

    fn leave(&mut self, entry: Entry) -> Result<()> {
        let encoder = &mut self.worker.encoder;
        let folder = self.folders.pop().expect("the top folder is never left");
        let entry = folder.finish(encoder, entry)?;
        innermost(&mut self.folders).listing.push(encoder, &entry)
    }

    fn add(&mut self, entry: &Entry, change: Change, flaw: Option<Error>) -> Result<()> {
        let folder = innermost(&mut self.folders);
        folder.listing.push(&mut self.worker.encoder, entry)?;
        push_name(&mut self.path, &entry.name);
        (self.added)(&self.path, entry, change);
        self.built.changes[change as usize] += 1;
        if let Some(flaw) = flaw {
            folder.note_unread(&entry.name);
            self.report_missing(&flaw);
        }
        Ok(())
    }

    fn miss(&mut self, name: &[u8], error: &Error) {
        let folder = innermost(&mut self.folders);
        folder.lacks_some = true;
        folder.note_unread(name);
        if !name.is_empty() {
            push_name(&mut self.path, name);
        }
        self.report_missing(error);
    }

    fn report_missing(&mut self, error: &Error) {
        let observer = &*self.worker.encoder.store().repo.observer;
        self.built.note_missing(observer, &self.path, error);
    }

    /// The stream of the spans so far. The next spans are another file's.
    fn finish_file(&mut self) -> Result<Stream> {
        let file = std::mem::replace(&mut self.file, StreamBuilder::new(Role::File));
        file.finish(&mut self.worker.encoder)
    }

    pub fn finish(mut self) -> Result<Built> {
        assert_eq!(
            self.folders.len(),
            1,
            "every folder that was entered has been left"
        );
        let top = self.folders.swap_remove(0);
        let (listing, contents) = top.listing.finish(&mut self.worker.encoder)?;
        self.worker.encoder.finish()?;
        Ok(Built {
            listing,
            contents,
            ..self.built
        })
    }
}

fn innermost(folders: &mut [OpenFolder]) -> &mut OpenFolder {
    folders.last_mut().expect("the top folder is never left")
}
