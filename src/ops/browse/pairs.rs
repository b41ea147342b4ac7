//! Walks two stored trees side by side, without recursion, and without reading the pages that they
//! share.

use std::cmp::Ordering;
use std::iter::Peekable;

use super::losses::Losses;
use crate::chunks::ChunkStore;
use crate::error::{Error, Result};
use crate::tree::Entry;
use crate::tree::listing::Page;
use crate::tree::stream::{Role, Span, Spans, Stream};
use crate::tree::walk::{MAX_DEPTH, push_name, too_deep};

/// A position in the listing of one folder.
pub(super) struct Side<'a> {
    store: &'a ChunkStore,
    pages: Peekable<Spans<'a>>,
    page: Option<Peekable<Page>>,
    head: Option<Entry>,
    /// Entries just before the head were lost, so a name that is not found may still have been
    /// there.
    pub has_gap: bool,
}

impl<'a> Side<'a> {
    /// Anything but a folder is empty.
    pub fn new(store: &'a ChunkStore, folder: Option<&Entry>) -> Self {
        let listing = folder.map_or(Stream::empty(), Entry::listing);
        let pages = listing.spans_from(store, Role::Listing, 0).peekable();
        Self {
            store,
            pages,
            page: None,
            head: None,
            has_gap: false,
        }
    }

    /// The next page, if nothing is left of the last one.
    fn unread_page_ahead(&mut self) -> Option<Span> {
        let is_between =
            self.head.is_none() && self.page.as_mut().is_none_or(|page| page.peek().is_none());
        self.pages
            .peek()
            .filter(|_| is_between)?
            .as_ref()
            .ok()
            .map(|(_, span)| *span)
    }

    fn read_entry(&mut self) -> Result<Option<Entry>> {
        loop {
            if let Some(entry) = self.page.as_mut().and_then(Iterator::next) {
                return entry.map(Some);
            }
            let Some((_, span)) = self.pages.next().transpose()? else {
                return Ok(None);
            };
            let observer = &self.store.repo.observer;
            observer.check_cancelled()?;
            self.page = Some(Page::read(self.store, span)?.peekable());
            observer.advance(0, span.length);
        }
    }

    /// The name of the next entry that can be read. `path` is the folder's.
    pub fn next_name(&mut self, path: &[u8], losses: &mut Losses) -> Result<Option<&[u8]>> {
        while self.head.is_none() {
            match losses.survive(path, self.read_entry())? {
                Some(None) => break,
                Some(entry) => self.head = entry,
                None => self.has_gap = true,
            }
        }
        Ok(self.head.as_ref().map(|entry| &entry.name[..]))
    }

    /// The entry that [`next_name`](Self::next_name) has named.
    pub fn take(&mut self) -> Option<Entry> {
        self.has_gap = false;
        self.head.take()
    }
}

/// What two folders have under one name.
pub(super) struct Pair {
    pub old: Option<Entry>,
    pub new: Option<Entry>,
    /// One of them is absent only as far as its damaged listing can tell.
    pub is_doubtful: bool,
}

struct Level<'a> {
    old: Side<'a>,
    new: Side<'a>,
    path_length: usize,
    shared: Shared,
}

/// What becomes of the pages that both listings have.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shared {
    Skipped,
    Visited,
}

/// Gives the names of the folders that it is told to enter, depth first and in order.
pub(super) struct Pairs<'a> {
    store: &'a ChunkStore,
    levels: Vec<Level<'a>>,
    path: Vec<u8>,
    /// For the old tree and the new, folders to pass through before it begins, the outermost last.
    approaches: [Vec<Entry>; 2],
}

impl<'a> Pairs<'a> {
    /// Paths start with `path`.
    pub fn new(store: &'a ChunkStore, path: &[u8]) -> Self {
        Self {
            store,
            levels: Vec::new(),
            path: path.to_vec(),
            approaches: Default::default(),
        }
    }

    /// Makes each of these the only entry of the next folder that is entered on its side, the last
    /// first.
    pub fn approach_through(&mut self, approaches: [Vec<Entry>; 2]) {
        self.approaches = approaches;
    }

    /// The path of the pair just returned.
    pub fn path(&self) -> &[u8] {
        &self.path
    }

    /// How many folders are open around the pair just returned.
    pub fn depth(&self) -> usize {
        self.levels.len()
    }

    /// Goes into the pair just returned, as far as they are folders. Entries that are equal may be
    /// left out.
    pub fn enter(&mut self, old: Option<&Entry>, new: Option<&Entry>) -> Result<()> {
        let is_shared = old
            .zip(new)
            .is_some_and(|(old, new)| old.listing() == new.listing());
        let is_approaching = self.approaches.iter().any(|folders| !folders.is_empty());
        if is_shared && !is_approaching {
            Ok(())
        } else {
            self.open(old, new, Shared::Skipped)
        }
    }

    /// Like [`enter`](Self::enter), but leaves nothing out.
    pub fn enter_all(&mut self, old: Option<&Entry>, new: Option<&Entry>) -> Result<()> {
        self.open(old, new, Shared::Visited)
    }

    fn open(&mut self, old: Option<&Entry>, new: Option<&Entry>, shared: Shared) -> Result<()> {
        if !old.into_iter().chain(new).any(Entry::is_folder) {
            return Ok(());
        }
        if self.levels.len() > 2 * MAX_DEPTH {
            return Err(Error::damaged(too_deep().to_string()));
        }
        let [old, new] = [(old, 0), (new, 1)].map(|(folder, side)| {
            match folder.and_then(|_| self.approaches[side].pop()) {
                None => Side::new(self.store, folder),
                head => Side {
                    head,
                    ..Side::new(self.store, None)
                },
            }
        });
        self.levels.push(Level {
            old,
            new,
            path_length: self.path.len(),
            shared,
        });
        Ok(())
    }

    pub fn next(&mut self, losses: &mut Losses) -> Result<Option<Pair>> {
        while let Some(Level {
            old,
            new,
            path_length,
            shared,
        }) = self.levels.last_mut()
        {
            self.path.truncate(*path_length);
            while *shared == Shared::Skipped
                && old
                    .unread_page_ahead()
                    .is_some_and(|page| new.unread_page_ahead() == Some(page))
            {
                old.pages.next();
                new.pages.next();
            }
            let order = match (
                old.next_name(&self.path, losses)?,
                new.next_name(&self.path, losses)?,
            ) {
                (Some(old), Some(new)) => old.cmp(new),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (None, None) => {
                    self.levels.pop();
                    continue;
                }
            };
            let pair = Pair {
                is_doubtful: (order.is_lt() && new.has_gap) || (order.is_gt() && old.has_gap),
                old: order.is_le().then(|| old.take()).flatten(),
                new: order.is_ge().then(|| new.take()).flatten(),
            };
            if let Some(entry) = pair.new.as_ref().or(pair.old.as_ref()) {
                push_name(&mut self.path, &entry.name);
            }
            return Ok(Some(pair));
        }
        Ok(None)
    }
}
