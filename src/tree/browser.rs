//! Looking inside snapshots.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::entry::Entry;
use super::listing::Entries;
use super::stream::{Role, Span, Spans, Stream, read_chunk};
use super::walk::{Walk, names};
use super::{Snapshot, listing};
use crate::chunks::ChunkStore;
use crate::error::{Error, ErrorKind, Result};
use crate::remedy::Remedy;
use crate::text::{escape, escape_path};

/// Reads the folders and files of any snapshot of one repository. Clones share an index and caches.
#[derive(Clone)]
pub struct Browser {
    pub(crate) store: Arc<ChunkStore>,
}

impl Snapshot {
    /// A path as [`Browser::lookup`] takes it, made relative to the top and tidied.
    ///
    /// The root and the folders above it stand for the top. Other absolute paths outside the root
    /// are taken to start at the top.
    pub fn relative_path(&self, path: &[u8]) -> Vec<u8> {
        let root: Vec<_> = names(self.root_bytes()).collect();
        let given: Vec<_> = names(path).collect();
        let is_absolute =
            path.starts_with(b"/") && (given.starts_with(&root) || root.starts_with(&given));
        given
            .get(if is_absolute { root.len() } else { 0 }..)
            .unwrap_or_default()
            .join(&b'/')
    }
}

impl Browser {
    /// Takes note of what other processes have stored since this was made.
    pub fn refresh(&self) -> Result<()> {
        self.store.refresh()
    }

    /// The entry at a path, which is relative to the snapshot's top or is where the file was. The
    /// empty path is the top.
    pub fn lookup(&self, snapshot: &Snapshot, path: &[u8]) -> Result<Entry> {
        let mut entry = snapshot.top()?;
        for name in names(&snapshot.relative_path(path)) {
            entry = self.child(&entry, name)?.ok_or_else(|| {
                let (id, root) = (snapshot.id.short(), escape_path(&snapshot.root));
                Error::new(
                    ErrorKind::NotFound,
                    format!("snapshot {id} has no '{}'", escape(path)),
                )
                .with_remedy(Remedy::ListPaths { id, root })
            })?;
        }
        Ok(entry)
    }

    /// The entry of this name, if `folder` is a folder and has one.
    pub fn child(&self, folder: &Entry, name: &[u8]) -> Result<Option<Entry>> {
        listing::find(&self.store, folder.listing(), name)
    }

    /// A folder's entries. Anything else has none.
    pub fn list(&self, folder: &Entry) -> Entries<'_> {
        Entries::new(&self.store, folder.listing())
    }

    /// Everything below a folder, with paths that start with `path`.
    pub fn walk(&self, folder: &Entry, path: &[u8]) -> Walk<'_> {
        Walk::new(&self.store, folder, path)
    }

    /// Reads a regular file.
    pub fn open(&self, file: &Entry) -> Result<FileReader<'_>> {
        if !file.is_file() {
            return Err(Error::invalid(format!(
                "'{}' is not a regular file",
                escape(&file.name)
            )));
        }
        Ok(FileReader {
            store: &self.store,
            stream: file.stream.clone(),
            position: 0,
            spans: None,
            current: None,
        })
    }
}

/// A stored file. Nothing is returned that has not been checked; an I/O error holds this library's
/// [`Error`].
pub struct FileReader<'a> {
    store: &'a ChunkStore,
    stream: Stream,
    position: u64,
    /// The spans after the current one.
    spans: Option<Spans<'a>>,
    /// A span with its offset and, unless it is a hole, its content.
    current: Option<(u64, Span, Bytes)>,
}

impl FileReader<'_> {
    /// Reads from `offset`: at least a byte unless the file ends there or the buffer is empty.
    pub fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let covered = self
            .current
            .as_ref()
            .map(|(start, span, _)| *start..start + span.length);
        if !covered
            .as_ref()
            .is_some_and(|covered| covered.contains(&offset))
        {
            self.current = None;
            let onward = self
                .spans
                .take()
                .filter(|_| covered.is_some_and(|covered| covered.end == offset));
            let spans = self.spans.insert(
                onward.unwrap_or_else(|| self.stream.spans_from(self.store, Role::File, offset)),
            );
            let Some((start, span)) = spans.next().transpose()? else {
                return Ok(0);
            };
            let content = span
                .chunk
                .map(|id| read_chunk(self.store, id, span.length))
                .transpose()?;
            self.current = Some((start, span, content.unwrap_or_default()));
        }
        let Some((start, span, content)) = &self.current else {
            return Ok(0);
        };
        let length = (start + span.length - offset).min(buffer.len() as u64) as usize;
        match span.chunk {
            Some(_) => {
                buffer[..length].copy_from_slice(&content[(offset - start) as usize..][..length])
            }
            None => buffer[..length].fill(0),
        }
        Ok(length)
    }
}

impl io::Read for FileReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self
            .read_at(self.position, buffer)
            .map_err(io::Error::other)?;
        self.position += length as u64;
        Ok(length)
    }
}

impl io::Seek for FileReader<'_> {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        let position = match to {
            io::SeekFrom::Start(position) => Some(position),
            io::SeekFrom::End(distance) => self.stream.size().checked_add_signed(distance),
            io::SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
