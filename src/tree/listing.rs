//! A folder's listing: a stream of pages, each of whole entries, sorted by name.
//!
//! Names alone decide where a page ends, so a change to one entry changes one page, and a name is
//! found by binary search however large the folder is.

use bytes::Bytes;

use super::entry::{Contents, Entry, MAX_ENTRY, is_valid_name};
use super::stream::{Role, Span, Spans, Stream, StreamBuilder, wrong_length};
use crate::chunks::{ChunkEncoder, ChunkStore, Hint};
use crate::crypto::ChunkId;
use crate::error::{Error, Result};
use crate::format::pack::Kind;
use crate::format::wire::{Fields, Put};
use crate::text::escape;

/// The first byte of a page.
const PAGE: u8 = b'P';
const MEAN_ENTRIES: u32 = 128;
const MIN_PAGE: usize = 2 << 10;
const MAX_PAGE: usize = 64 << 10;

/// The entries of one page.
pub(crate) struct Page(Bytes);

impl Page {
    pub fn new(chunk: Bytes, span: Span) -> Result<Self> {
        match chunk.first() {
            _ if chunk.len() as u64 != span.length => Err(wrong_length()),
            Some(&PAGE) if chunk.len() > 1 => Ok(Self(chunk.slice(1..))),
            _ => Err(Error::damaged("malformed listing")),
        }
    }

    pub fn read(store: &ChunkStore, span: Span) -> Result<Self> {
        Self::new(
            store.read(
                span.chunk
                    .ok_or_else(|| Error::damaged("a listing has a hole"))?,
            )?,
            span,
        )
    }

    fn first_name(&self) -> Result<&[u8]> {
        Fields::new(Fields::new(&self.0, "listing").bytes()?, "entry").bytes()
    }
}

impl Iterator for Page {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        if self.0.is_empty() {
            return None;
        }
        let mut fields = Fields::new(&self.0, "listing");
        let record = fields
            .at_most(MAX_ENTRY)
            .and_then(|length| fields.take(length));
        let used = self.0.len()
            - if record.is_ok() {
                fields.rest().len()
            } else {
                0
            };
        let entry = record.and_then(Entry::decode);
        bytes::Buf::advance(&mut self.0, used);
        Some(entry)
    }
}

/// The entries of a folder, sorted by name. After an error it goes on beyond the part that was
/// lost.
pub struct Entries<'a> {
    store: &'a ChunkStore,
    pages: Spans<'a>,
    page: Page,
    last_name: Vec<u8>,
}

impl<'a> Entries<'a> {
    pub(crate) fn new(store: &'a ChunkStore, listing: &Stream) -> Self {
        Self::from_offset(store, listing, 0)
    }

    fn from_offset(store: &'a ChunkStore, listing: &Stream, offset: u64) -> Self {
        Self {
            store,
            pages: listing.spans_from(store, Role::Listing, offset),
            page: Page(Bytes::new()),
            last_name: Vec::new(),
        }
    }

    /// The entries from the page that holds `name`, or would, on.
    pub(crate) fn near(store: &'a ChunkStore, listing: &Stream, name: &[u8]) -> Result<Self> {
        Ok(Self::from_offset(
            store,
            listing,
            page_for(store, listing, name)?,
        ))
    }
}

impl Iterator for Entries<'_> {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        loop {
            match self.page.next() {
                // A name that came twice could be a symlink first and a folder afterwards.
                Some(Ok(entry)) if entry.name <= self.last_name => {
                    return Some(Err(Error::damaged(format!(
                        "a listing has '{}' out of order",
                        escape(&entry.name)
                    ))));
                }
                Some(entry) => {
                    return Some(entry.inspect(|entry| self.last_name.clone_from(&entry.name)));
                }
                None => match self
                    .pages
                    .next()?
                    .and_then(|(_, span)| Page::read(self.store, span))
                {
                    Ok(page) => self.page = page,
                    Err(error) => return Some(Err(error)),
                },
            }
        }
    }
}

/// The offset of the page that holds `name`, or would.
pub(super) fn page_for(store: &ChunkStore, listing: &Stream, name: &[u8]) -> Result<u64> {
    let (mut found, mut low, mut high) = (0, 0, listing.size());
    while low < high {
        let middle = listing
            .spans_from(store, Role::Listing, low + (high - low) / 2)
            .next();
        let (start, span) = middle.expect("the offset lies within the stream")?;
        if start == 0 || Page::read(store, span)?.first_name()? <= name {
            (found, low) = (start, start + span.length);
        } else {
            high = start;
        }
    }
    Ok(found)
}

pub(crate) fn find(store: &ChunkStore, listing: &Stream, name: &[u8]) -> Result<Option<Entry>> {
    let mut entries = Entries::near(store, listing, name)?;
    let reached =
        entries.find(|entry| entry.as_ref().map_or(true, |entry| &entry.name[..] >= name));
    Ok(reached.transpose()?.filter(|entry| entry.name == name))
}

/// Follows a listing in step with names that come in order. Whatever is lost of it is taken to be
/// absent.
pub(crate) struct Follower<'a>(std::iter::Peekable<Entries<'a>>);

impl<'a> Follower<'a> {
    pub fn new(store: &'a ChunkStore, listing: Option<&Stream>) -> Self {
        Self(Entries::new(store, listing.unwrap_or(Stream::empty())).peekable())
    }

    pub fn find(&mut self, name: &[u8]) -> Result<Option<Entry>> {
        while let Some(entry) = self
            .0
            .next_if(|entry| entry.as_ref().map_or(true, |entry| &entry.name[..] <= name))
        {
            match entry {
                Ok(entry) if entry.name == name => return Ok(Some(entry)),
                Err(error) if !error.is_loss() => return Err(error),
                _ => {}
            }
        }
        Ok(None)
    }
}

/// Builds a listing from entries that come in order.
pub(crate) struct ListingBuilder {
    stream: StreamBuilder,
    page: Vec<u8>,
    record: Vec<u8>,
    first_name: Vec<u8>,
    last_name: Vec<u8>,
    contents: Contents,
    /// The folder's previous listing, whose pages are the bases of deltas.
    previous: Option<Stream>,
}

fn ends_page(name: &[u8]) -> bool {
    let hash = name.iter().fold(0x811c_9dc5_u32, |hash, &byte| {
        (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
    });
    hash.wrapping_mul(0x9e37_79b1) < u32::MAX / MEAN_ENTRIES
}

impl ListingBuilder {
    pub fn new(previous: Option<Stream>) -> Self {
        Self {
            stream: StreamBuilder::new(Role::Listing),
            page: Vec::new(),
            record: Vec::new(),
            first_name: Vec::new(),
            last_name: Vec::new(),
            contents: Contents::default(),
            previous,
        }
    }

    pub fn push(&mut self, encoder: &mut ChunkEncoder, entry: &Entry) -> Result<()> {
        self.record.clear();
        entry.encode(&mut self.record);
        // What would not be read back must not be written.
        if !is_valid_name(&entry.name)
            || entry.name <= self.last_name
            || self.record.len() > MAX_ENTRY
        {
            return Err(Error::invalid(format!(
                "'{}' cannot be listed: it is misnamed, repeated or too large",
                escape(&entry.name)
            )));
        }
        if self.page.is_empty() {
            self.page.push(PAGE);
            self.first_name.clone_from(&entry.name);
        }
        self.page.put_bytes(&self.record);
        self.last_name.clone_from(&entry.name);
        self.contents.add(entry);
        let is_full =
            self.page.len() >= MAX_PAGE || (self.page.len() >= MIN_PAGE && ends_page(&entry.name));
        if is_full {
            self.close_page(encoder)
        } else {
            Ok(())
        }
    }

    /// The previous listing's pages that cover the same names as the page being built.
    fn previous_pages(&self, store: &ChunkStore) -> Result<Vec<ChunkId>> {
        let Some(listing) = &self.previous else {
            return Ok(Vec::new());
        };
        let (first, last) = (
            page_for(store, listing, &self.first_name)?,
            page_for(store, listing, &self.last_name)?,
        );
        let pages = listing.spans_from(store, Role::Listing, first).flatten();
        Ok(pages
            .take_while(|(start, _)| *start <= last)
            .take(4)
            .filter_map(|(_, span)| span.chunk)
            .collect())
    }

    fn close_page(&mut self, encoder: &mut ChunkEncoder) -> Result<()> {
        let store = encoder.store();
        let (id, _) = encoder.put(
            Kind::Metadata,
            &self.page,
            Hint::Near(&|| self.previous_pages(store).unwrap_or_default()),
        )?;
        self.stream.push(
            encoder,
            Span {
                chunk: Some(id),
                length: self.page.len() as u64,
            },
        )?;
        self.page.clear();
        Ok(())
    }

    pub fn finish(mut self, encoder: &mut ChunkEncoder) -> Result<(Stream, Contents)> {
        if !self.page.is_empty() {
            self.close_page(encoder)?;
        }
        Ok((self.stream.finish(encoder)?, self.contents))
    }
}

/// Stores a page that takes the place of `old` in a listing. `entries` are some of the old one's,
/// in order.
pub(crate) fn replace_page(
    encoder: &mut ChunkEncoder,
    old: Span,
    entries: &[Entry],
) -> Result<Span> {
    let mut page = vec![PAGE];
    let mut record = Vec::new();
    for entry in entries {
        record.clear();
        entry.encode(&mut record);
        if record.len() > MAX_ENTRY {
            return Err(Error::invalid(format!(
                "'{}' is too large to be listed",
                escape(&entry.name)
            )));
        }
        page.put_bytes(&record);
    }
    let (id, _) = encoder.put(
        Kind::Metadata,
        &page,
        Hint::Near(&|| Vec::from_iter(old.chunk)),
    )?;
    Ok(Span {
        chunk: Some(id),
        length: page.len() as u64,
    })
}
