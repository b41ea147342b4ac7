//! Finds a zip's members in its previous version, by their names.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::io::{self, Read};
use std::ops::Range;

use bytes::{Buf, Bytes};

use crate::chunks::ChunkStore;
use crate::tree::likeness::Shape;
use crate::tree::stream::{Role, Span, Spans, Stream, read_chunk};
use crate::zip::{Directory, HeaderKind, LARGEST_TAIL, Listed, Members};

/// Further members find their bases as the chunks of any file do. This many take about 15 MB.
const MOST_MEMBERS: usize = 200_000;
/// Most archives have no comment and nothing after them, so this much of the end is tried first.
const USUAL_TAIL: usize = 256;

#[derive(Default)]
pub(super) struct OldMembers {
    listed: Vec<Listed>,
    /// By the hash of a name. Two names with one hash cost at most a worse delta.
    by_name: HashMap<u64, u32>,
}

impl OldMembers {
    /// Whatever cannot be read of the archive's directory is taken to be absent.
    pub fn of(store: &ChunkStore, archive: &Stream) -> Self {
        let mut members = Self::default();
        let tails = [USUAL_TAIL, LARGEST_TAIL];
        let Some(mut directory) = tails.iter().find_map(|&it| locate(store, archive, it)) else {
            return members;
        };
        let mut file = StoredFile::new(store, archive, directory.entries.start);
        while members.listed.len() < MOST_MEMBERS
            && let Some((name, listed)) = directory.next(&mut file)
        {
            let number = members.listed.len() as u32;
            members.listed.push(listed);
            members.by_name.insert(members.key(name), number);
            if let Some(name) = without_version(name) {
                members.by_name.insert(members.key(&name), number);
            }
        }
        members
    }

    fn key(&self, name: &[u8]) -> u64 {
        self.by_name.hasher().hash_one(name)
    }

    pub fn find(&self, name: &[u8]) -> Option<&Listed> {
        let number = |name: &[u8]| self.by_name.get(&self.key(name));
        let found = number(name).or_else(|| number(&without_version(name)?))?;
        self.listed.get(*found as usize)
    }

    /// The stretches of the old archive that hold what a group does, in the group's order.
    pub fn ranges_of(&self, group: &[u8]) -> Vec<Range<u64>> {
        let mut ranges = Vec::new();
        for member in Members::of(group) {
            let Some(old) = self.find(member.name) else {
                continue;
            };
            // Of a large member, the group has only the header.
            let length = (member.data.end - member.start) as u64;
            ranges.push(match member.header.kind {
                HeaderKind::Local => {
                    old.member.start..old.member.end.min(old.member.start + length)
                }
                HeaderKind::Central => old.entry..old.entry + length,
            });
        }
        ranges
    }
}

/// An old chunk, and how many of its bytes are of interest.
pub(super) struct Overlap {
    pub span: Span,
    pub bytes: u64,
    start: u64,
}

/// The chunks that hold some ranges of a file, in the order in which the ranges reach them.
pub(super) fn overlaps(store: &ChunkStore, file: &Stream, ranges: &[Range<u64>]) -> Vec<Overlap> {
    let mut found: Vec<Overlap> = Vec::new();
    for range in ranges {
        let mut position = range.start;
        while position < range.end {
            let holds = |it: &Overlap| (it.start..it.start + it.span.length).contains(&position);
            let index = found.iter().rposition(holds).unwrap_or(found.len());
            if index == found.len() {
                let Some(Ok((start, span))) = file.spans_from(store, Role::File, position).next()
                else {
                    break;
                };
                found.push(Overlap {
                    span,
                    bytes: 0,
                    start,
                });
            }
            let overlap = &mut found[index];
            let end = range.end.min(overlap.start + overlap.span.length);
            overlap.bytes += end - position;
            position = end;
        }
    }
    found
}

/// A name with the version or date taken out of its top folder, as of `app-1.2/setup.py`.
fn without_version(name: &[u8]) -> Option<Vec<u8>> {
    let (top, rest) = name.split_at(memchr::memchr(b'/', name).unwrap_or(name.len()));
    let shape = Shape::of(top);
    shape
        .has_variables()
        .then(|| [&shape.pattern, rest].concat())
}

fn locate(store: &ChunkStore, archive: &Stream, tail_length: usize) -> Option<Directory> {
    let offset = archive.size().saturating_sub(tail_length as u64);
    let mut tail = Vec::new();
    StoredFile::new(store, archive, offset)
        .read_to_end(&mut tail)
        .ok()?;
    Directory::locate(&tail, offset)
}

/// Reads a stored file from an offset on, up to its end or its next hole.
struct StoredFile<'a> {
    store: &'a ChunkStore,
    spans: Spans<'a>,
    from: u64,
    chunk: Bytes,
}

impl<'a> StoredFile<'a> {
    fn new(store: &'a ChunkStore, file: &Stream, from: u64) -> Self {
        Self {
            store,
            spans: file.spans_from(store, Role::File, from),
            from,
            chunk: Bytes::new(),
        }
    }
}

impl Read for StoredFile<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.is_empty()
            && let Some(Ok((start, span))) = self.spans.next()
            && let Some(id) = span.chunk
        {
            self.chunk = read_chunk(self.store, id, span.length).map_err(io::Error::other)?;
            self.chunk.advance(self.from.saturating_sub(start) as usize);
        }
        let length = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..length]);
        Ok(length)
    }
}
