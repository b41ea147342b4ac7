//! Makes a copy of a tree without some of its entries.
//!
//! It goes by the pages of listings, and remembers what became of each. Snapshots share most of
//! their pages, so the work follows what is distinct in them, however many they are.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::options::RewriteOptions;
use crate::chunks::ChunkEncoder;
use crate::error::{Error, Result};
use crate::gc::survey::Survey;
use crate::ingest::{MAX_MISSING, MAX_UNREAD_BYTES};
use crate::observer::Event;
use crate::remedy::Remedy;
use crate::text::escape;
use crate::tree::listing::Page;
use crate::tree::patterns::{Selected, Selection};
use crate::tree::stream::{Role, Span, Spans, StreamBuilder};
use crate::tree::walk::{MAX_DEPTH, push_name, too_deep};
use crate::tree::{Contents, Entry, Snapshot, listing};

fn sum(a: Contents, b: Contents) -> Contents {
    Contents {
        files: a.files.saturating_add(b.files),
        folders: a.folders.saturating_add(b.folders),
        bytes: a.bytes.saturating_add(b.bytes),
    }
}

/// What has been taken out of a part of a tree.
#[derive(Clone, Default)]
pub(super) struct Omissions {
    pub removed: Contents,
    /// How many paths were hurt, and the first of them.
    pub hurt_count: u64,
    pub hurt_paths: Vec<PathBuf>,
}

impl Omissions {
    pub fn is_empty(&self) -> bool {
        self.removed == Contents::default() && self.hurt_count == 0
    }

    fn note_hurt(&mut self, path: &[u8]) {
        self.add(&Self {
            hurt_count: 1,
            hurt_paths: vec![OsStr::from_bytes(path).into()],
            ..Self::default()
        });
    }

    fn add(&mut self, more: &Self) {
        self.removed = sum(self.removed, more.removed);
        self.hurt_count = self.hurt_count.saturating_add(more.hurt_count);
        let room = MAX_MISSING.saturating_sub(self.hurt_paths.len());
        self.hurt_paths
            .extend(more.hurt_paths.iter().take(room).cloned());
    }
}

/// What became of some of a folder's entries: those of one page, or all of them.
#[derive(Default)]
struct Outcome {
    /// The pages that hold what is left.
    pages: Vec<Span>,
    kept: Contents,
    /// At any depth.
    omissions: Omissions,
    /// Whether an entry of the folder itself was taken out.
    lost_an_entry: bool,
    /// The names of those that were hurt.
    hurt_names: Vec<Vec<u8>>,
    /// Whether a part of the listing is lost, with names that nobody knows.
    lost_names: bool,
}

impl Outcome {
    fn add(&mut self, more: &Self) {
        self.pages.extend(&more.pages);
        self.kept = sum(self.kept, more.kept);
        self.omissions.add(&more.omissions);
        self.lost_an_entry |= more.lost_an_entry;
        self.hurt_names.extend(more.hurt_names.iter().cloned());
        self.lost_names |= more.lost_names;
    }
}

/// Stands for a page at a path, under the patterns' anchors. Only all three decide what becomes of
/// it.
type Key = blake3::Hash;

struct OpenPage {
    key: Key,
    span: Span,
    rest: Page,
    kept: Vec<Entry>,
    outcome: Outcome,
}

struct OpenFolder<'a> {
    entry: Entry,
    path: Vec<u8>,
    pages: Spans<'a>,
    page: Option<OpenPage>,
    outcome: Outcome,
}

/// What one step through a folder led to.
enum Step {
    Next,
    Enter(Box<Entry>, Vec<u8>),
    Leave,
}

pub(super) struct Filter<'a> {
    encoder: ChunkEncoder<'a>,
    survey: Survey,
    options: &'a RewriteOptions,
    outcomes: HashMap<Key, Outcome>,
}

impl<'a> Filter<'a> {
    pub fn new(encoder: ChunkEncoder<'a>, survey: Survey, options: &'a RewriteOptions) -> Self {
        Self {
            encoder,
            survey,
            options,
            outcomes: HashMap::new(),
        }
    }

    pub fn finish(self) -> Result<()> {
        self.encoder.finish()
    }

    /// The snapshot's new top folder, and what it no longer has.
    pub fn apply(&mut self, snapshot: &Snapshot) -> Result<(Entry, Omissions)> {
        let selection = Selection::new(&[], &self.options.exclude, snapshot.anchors(&[]))?;
        let mut anchors = blake3::Hasher::new();
        for anchor in snapshot.paths.iter().chain([&snapshot.root]) {
            anchors.update(anchor.as_os_str().as_bytes()).update(b"\0");
        }
        let anchors = anchors.finalize();

        let mut folders = vec![self.open(snapshot.top()?, snapshot.root_bytes().to_vec())];
        loop {
            self.encoder.store().repo.observer.check_cancelled()?;
            let depth = folders.len();
            let folder = folders
                .last_mut()
                .expect("the loop ends with the top folder");
            let step = match folder.page {
                Some(_) => self.next_entry(folder, &selection, depth)?,
                None => self.next_page(folder, anchors)?,
            };
            match step {
                Step::Next => {}
                Step::Enter(entry, path) => folders.push(self.open(*entry, path)),
                Step::Leave => {
                    let (entry, omissions) =
                        self.close(folders.pop().expect("it was just looked at"))?;
                    let Some(page) = folders.last_mut().and_then(|outer| outer.page.as_mut())
                    else {
                        return Ok((entry, omissions));
                    };
                    page.outcome.omissions.add(&omissions);
                    page.kept.push(entry);
                }
            }
        }
    }

    fn open(&self, entry: Entry, path: Vec<u8>) -> OpenFolder<'a> {
        let pages = entry
            .stream
            .spans_from(self.encoder.store(), Role::Listing, 0);
        OpenFolder {
            entry,
            path,
            pages,
            page: None,
            outcome: Outcome::default(),
        }
    }

    fn next_page(&mut self, folder: &mut OpenFolder, anchors: Key) -> Result<Step> {
        let span = match folder.pages.next() {
            None => return Ok(Step::Leave),
            Some(Ok((_, span))) => span,
            Some(Err(error)) => {
                return self.give_up_names(error, &folder.path, &mut folder.outcome);
            }
        };
        let mut key = blake3::Hasher::new_keyed(anchors.as_bytes());
        key.update(&span.chunk.map_or([0; 32], |id| id.0))
            .update(&span.length.to_le_bytes())
            .update(&folder.path);
        let key = key.finalize();
        if let Some(outcome) = self.outcomes.get(&key) {
            folder.outcome.add(outcome);
            return Ok(Step::Next);
        }
        match Page::read(self.encoder.store(), span) {
            Ok(rest) => {
                folder.page = Some(OpenPage {
                    key,
                    span,
                    rest,
                    kept: Vec::new(),
                    outcome: Outcome::default(),
                })
            }
            Err(error) => return self.give_up_names(error, &folder.path, &mut folder.outcome),
        }
        Ok(Step::Next)
    }

    fn next_entry(
        &mut self,
        folder: &mut OpenFolder,
        selection: &Selection,
        depth: usize,
    ) -> Result<Step> {
        let page = folder.page.as_mut().expect("a page is open");
        let entry = match page.rest.next() {
            None => return self.close_page(folder),
            Some(Ok(entry)) => entry,
            Some(Err(error)) => return self.give_up_names(error, &folder.path, &mut page.outcome),
        };
        let mut path = folder.path.clone();
        push_name(&mut path, &entry.name);
        let is_excluded = selection.decide(&path, entry.is_folder(), Selected::Yes) == Selected::No;
        if entry.is_folder() && !is_excluded {
            if depth > MAX_DEPTH {
                return self.give_up_names(
                    Error::damaged(too_deep().to_string()),
                    &folder.path,
                    &mut page.outcome,
                );
            }
            return Ok(Step::Enter(Box::new(entry), path));
        }
        let is_hurt = (is_excluded || self.options.hurt) && !self.survey.is_sound(&entry)?;
        if !is_excluded && !is_hurt {
            page.kept.push(entry);
            return Ok(Step::Next);
        }
        self.encoder.store().repo.observer.event(Event::Item {
            path: &path,
            action: "removed",
        });
        page.outcome.lost_an_entry = true;
        page.outcome.omissions.removed.add(&entry);
        if is_hurt {
            page.outcome.omissions.note_hurt(&path);
            page.outcome.hurt_names.push(entry.name);
        }
        Ok(Step::Next)
    }

    /// Goes on without a part of a listing that cannot be read, if hurt paths are to be given up.
    fn give_up_names(&self, error: Error, folder: &[u8], outcome: &mut Outcome) -> Result<Step> {
        if !(self.options.hurt && error.is_loss()) {
            return Err(error
                .context(format!("cannot list {}", escape(folder)))
                .with_remedy(Remedy::RepairOrGiveUpListing));
        }
        if !std::mem::replace(&mut outcome.lost_names, true) {
            self.encoder.store().repo.observer.event(Event::Item {
                path: folder,
                action: "removed",
            });
            outcome.omissions.note_hurt(folder);
        }
        Ok(Step::Next)
    }

    fn close_page(&mut self, folder: &mut OpenFolder) -> Result<Step> {
        let OpenPage {
            key,
            span,
            kept,
            mut outcome,
            ..
        } = folder.page.take().expect("a page is open");
        kept.iter().for_each(|entry| outcome.kept.add(entry));
        if outcome.omissions.is_empty() {
            outcome.pages.push(span);
        } else if !kept.is_empty() {
            outcome
                .pages
                .push(listing::replace_page(&mut self.encoder, span, &kept)?);
        }
        folder.outcome.add(&outcome);
        self.outcomes.insert(key, outcome);
        Ok(Step::Next)
    }

    fn close(&mut self, folder: OpenFolder) -> Result<(Entry, Omissions)> {
        let OpenFolder {
            mut entry, outcome, ..
        } = folder;
        if outcome.omissions.is_empty() {
            return Ok((entry, outcome.omissions));
        }
        let mut listing = StreamBuilder::new(Role::Listing);
        outcome
            .pages
            .iter()
            .try_for_each(|page| listing.push(&mut self.encoder, *page))?;
        (entry.stream, entry.contents) = (listing.finish(&mut self.encoder)?, outcome.kept);
        if outcome.lost_an_entry || outcome.lost_names {
            entry.unread = unread_names(&entry, &outcome);
            // A restore must not delete from the disk what the snapshot can no longer give back.
            entry.is_partial = true;
        }
        Ok((entry, outcome.omissions))
    }
}

/// The names that a folder now lacks, if all are known. What was excluded is not lacking, and is
/// not named.
fn unread_names(folder: &Entry, outcome: &Outcome) -> Option<Vec<Vec<u8>>> {
    if outcome.lost_names || (folder.is_partial && folder.unread.is_none()) {
        return None;
    }
    let mut names: Vec<_> = folder
        .unread
        .iter()
        .flatten()
        .chain(&outcome.hurt_names)
        .cloned()
        .collect();
    names.sort();
    names.dedup();
    (names.iter().map(|name| name.len() + 2).sum::<usize>() <= MAX_UNREAD_BYTES).then_some(names)
}
