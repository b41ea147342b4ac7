//! What differs between a snapshot and the disk, which is scanned just as for the next snapshot.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;

use super::content;
use super::diff::{DiffOptions, DiffReport, Difference, Reporter, in_neither};
use super::pairs::Side;
use super::patch::MAX_TEXT;
use crate::error::{Error, ErrorKind, Result};
use crate::fs::accounts::Accounts;
use crate::fs::describe;
use crate::fs::folder::Cursor;
use crate::fs::own::OwnFolders;
use crate::fs::scan::{Found, Scan, Spot};
use crate::fs::source_file::SourceFile;
use crate::fs::sources::Sources;
use crate::fs::xattrs::read_xattrs;
use crate::observer::Event;
use crate::sys::metadata::Subject;
use crate::sys::status::Status;
use crate::tree::segment::{Got, Input};
use crate::tree::walk::push_name;
use crate::tree::{Browser, Entry, EntryKind, FileTime, Snapshot};

const BUFFER: usize = 256 << 10;

/// A folder on the disk, and what is left of the stored one.
struct Level<'a> {
    stored: Side<'a>,
    path_length: usize,
    /// Reading it gave an error, so it may hold more than the scan finds.
    has_failed: bool,
}

struct Comparison<'a> {
    reporter: Reporter<'a>,
    snapshot: &'a Snapshot,
    /// Only this path and those below it are compared.
    wanted: Vec<u8>,
    has_met_wanted: bool,
    levels: Vec<Level<'a>>,
    path: Vec<u8>,
    accounts: Accounts,
    now: FileTime,
    buffer: Vec<u8>,
}

/// Whether `path` is `folder` or lies below it.
fn is_within(path: &[u8], folder: &[u8]) -> bool {
    path.strip_prefix(folder)
        .is_some_and(|rest| folder.is_empty() || matches!(rest, [] | [b'/', ..]))
}

fn open(cursor: &mut Cursor, spot: &Spot) -> io::Result<SourceFile> {
    SourceFile::open(spot.open_folder(cursor)?, &spot.name)
}

fn read_text(mut file: SourceFile, buffer: &mut [u8]) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    while text.len() as u64 <= MAX_TEXT {
        match file.get(buffer)? {
            Got::Bytes(length) => text.extend_from_slice(&buffer[..length]),
            Got::Hole(length) => text.resize(text.len() + length.min(MAX_TEXT + 1) as usize, 0),
            Got::End => return Ok(text),
        }
    }
    Err(io::Error::other("it grew while it was read"))
}

fn note_unreadable(reporter: &mut Reporter, path: &[u8], error: &Error) {
    reporter.report.unreadable += 1;
    reporter
        .browser
        .store
        .repo
        .observer
        .event(Event::Skipped { path, error });
}

impl Comparison<'_> {
    fn is_wanted(&mut self) -> bool {
        let is_wanted = is_within(&self.path, &self.wanted);
        self.has_met_wanted |= is_wanted;
        is_wanted
    }

    fn enter(&mut self, folder: Option<&Entry>) {
        let stored = Side::new(&self.reporter.browser.store, folder);
        self.levels.push(Level {
            stored,
            path_length: self.path.len(),
            has_failed: false,
        });
    }

    /// Reports as removed what is stored before `name`, or up to the folder's end, and moves the
    /// path to `name`. Gives the stored entry of that name, or nothing at all if damage hides
    /// whether there is one.
    fn reach(&mut self, name: Option<&[u8]>) -> Result<Option<Option<Entry>>> {
        while let Some(level) = self.levels.last_mut() {
            self.path.truncate(level.path_length);
            let next = level
                .stored
                .next_name(&self.path, &mut self.reporter.losses)?;
            let is_passed = next.is_some_and(|next| name.is_none_or(|name| next < name));
            if !is_passed {
                let is_match = next.is_some() && next == name;
                push_name(&mut self.path, name.unwrap_or_default());
                return Ok(if is_match {
                    Some(level.stored.take())
                } else {
                    (!level.stored.has_gap).then_some(None)
                });
            }
            if let Some(entry) = level.stored.take() {
                push_name(&mut self.path, &entry.name);
                self.report_removed(&entry)?;
            }
        }
        Ok(None)
    }

    fn report_removed(&mut self, entry: &Entry) -> Result<()> {
        // A stream is recorded by its bare name, and never was on the disk.
        let path = Path::new(OsStr::from_bytes(&self.path));
        if self
            .snapshot
            .paths
            .iter()
            .any(|source| source.is_relative() && source.starts_with(path))
        {
            return Ok(());
        }
        if self.is_wanted() {
            return self.reporter.compare_trees(&self.path, Some(entry), None);
        }
        if is_within(&self.wanted, &self.path)
            && let Some(wanted) = self
                .reporter
                .browser
                .lookup_if_there(self.snapshot, &self.wanted)?
        {
            self.has_met_wanted = true;
            self.reporter
                .compare_trees(&self.wanted, Some(&wanted), None)?;
        }
        Ok(())
    }

    /// Whatever the snapshot still has in this folder is not on disk.
    fn leave(&mut self) -> Result<()> {
        self.reach(None)?;
        self.levels.pop();
        Ok(())
    }

    /// Leaves a folder that was not listed in full. If listing it failed, nothing is known to be
    /// gone.
    fn leave_partial(&mut self) -> Result<()> {
        if self.levels.last().is_some_and(|level| level.has_failed) {
            self.levels.pop();
            return Ok(());
        }
        self.leave()
    }

    fn fail(&mut self, name: &[u8], error: &Error) -> Result<()> {
        if !name.is_empty() {
            self.reach(Some(name))?;
        } else if let Some(level) = self.levels.last_mut() {
            level.has_failed = true;
        }
        if self.is_wanted() || is_within(&self.wanted, &self.path) {
            self.has_met_wanted = true;
            note_unreadable(&mut self.reporter, &self.path, error);
        }
        Ok(())
    }

    /// Says whether to go into it.
    fn compare_folder(&mut self, new: &Entry, known: Known) -> Result<bool> {
        let old = self.reach(Some(&new.name))?;
        let is_of_interest =
            old.is_some() && (self.is_wanted() || is_within(&self.wanted, &self.path));
        let old = old.flatten().filter(|_| is_of_interest);
        let may_differ = known == Known::All || !old.as_ref().is_some_and(Entry::is_folder);
        if is_of_interest
            && self.is_wanted()
            && may_differ
            && let Some(difference) = Difference::between(&self.path, old.as_ref(), Some(new), true)
        {
            self.reporter
                .tell(difference, old.as_ref(), |_| Ok(Some(Vec::new())))?;
        }
        self.enter(old.as_ref());
        Ok(is_of_interest)
    }

    fn compare_other(
        &mut self,
        cursor: &mut Cursor,
        name: Vec<u8>,
        spot: &Spot,
        status: &Status,
    ) -> Result<()> {
        let Some(old) = self.reach(Some(&name))? else {
            return Ok(());
        };
        self.reporter.browser.store.repo.observer.advance(1, 0);
        let started = self.snapshot.started.into();
        if old
            .as_ref()
            .is_some_and(|old| describe::is_unchanged(status, old, started, self.now))
        {
            self.is_wanted();
            return Ok(());
        }
        if !self.is_wanted() {
            return old.map_or(Ok(()), |old| self.report_removed(&old));
        }
        let examined = self.examine(cursor, name, spot, status, old.as_ref());
        let (new, has_same_bytes) = match self.reporter.losses.survive(&self.path, examined)? {
            Some(Ok(Some(examined))) => examined,
            Some(Err(cause)) if cause.kind() != io::ErrorKind::NotFound => {
                note_unreadable(
                    &mut self.reporter,
                    &self.path,
                    &Error::io("cannot read it", cause),
                );
                return Ok(());
            }
            Some(_) => return old.map_or(Ok(()), |old| self.report_removed(&old)),
            None => return Ok(()),
        };
        let Self {
            reporter,
            path,
            buffer,
            ..
        } = self;
        if let Some(mut difference) =
            Difference::between(path, old.as_ref(), Some(&new), has_same_bytes)
        {
            difference.new_size = new.is_file().then_some(status.size);
            reporter.tell(difference, old.as_ref(), |reporter| {
                let text = new
                    .is_file()
                    .then(|| read_text(open(cursor, spot)?, buffer));
                let text = text.unwrap_or(Ok(Vec::new()));
                Ok(text
                    .map_err(|cause| {
                        note_unreadable(reporter, path, &Error::io("cannot read it", cause))
                    })
                    .ok())
            })?;
        }
        // A folder that became something else has lost all that it held.
        self.enter(old.as_ref());
        self.leave()
    }

    /// The entry that a snapshot would make, without content, and whether its bytes are those of
    /// `old`.
    fn examine(
        &mut self,
        cursor: &mut Cursor,
        name: Vec<u8>,
        spot: &Spot,
        status: &Status,
        old: Option<&Entry>,
    ) -> Result<io::Result<Option<(Entry, bool)>>> {
        let described = spot.open_folder(cursor).and_then(|folder| {
            let Some(kind) = describe::kind(folder, &spot.name, status)? else {
                return Ok(None);
            };
            let xattrs = old
                .map(|_| read_xattrs(Subject::Named(folder, &spot.name)))
                .transpose()?;
            Ok(Some(Entry {
                xattrs: xattrs.unwrap_or_default(),
                ..describe::entry(name, kind, status, &self.accounts)
            }))
        });
        let may_be_same =
            old.filter(|old| old.is_file() && status.is_file() && old.size() == status.size);
        let has_same_bytes = match may_be_same.map(|old| (old, open(cursor, spot))) {
            Some((old, Ok(mut file))) => content::matches_input(
                &self.reporter.browser.store,
                old,
                &mut file,
                &mut self.buffer,
            )?,
            Some((_, Err(cause))) => Err(cause),
            None => Ok(false),
        };
        Ok(has_same_bytes.and_then(|is_same| Ok(described?.map(|entry| (entry, is_same)))))
    }

    fn follow(&mut self, mut scan: Scan) -> Result<()> {
        while let Some(found) = scan.next() {
            self.reporter
                .browser
                .store
                .repo
                .observer
                .check_cancelled()?;
            match found {
                Found::Enter {
                    name,
                    status,
                    xattrs,
                    ..
                } => {
                    let entry = match status {
                        Some(status) => {
                            describe::entry(name, EntryKind::Folder, &status, &self.accounts)
                        }
                        None => Entry::new(name, EntryKind::Folder),
                    };
                    let known = if status.is_some() {
                        Known::All
                    } else {
                        Known::OnlyKind
                    };
                    if !self.compare_folder(&Entry { xattrs, ..entry }, known)? {
                        scan.skip_folder();
                    }
                }
                Found::Leave { is_partial: true } => self.leave_partial()?,
                Found::Leave { is_partial: false } => self.leave()?,
                Found::Other { name, spot, status } => {
                    self.compare_other(&mut scan.cursor, name, &spot, &status)?
                }
                Found::Failed { name, error } => self.fail(&name, &error)?,
                Found::Stream { .. } => {}
            }
        }
        Ok(())
    }
}

/// How much is known of a folder on disk. A mount point that is left out may not have been looked
/// at.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Known {
    All,
    OnlyKind,
}

impl Browser {
    /// Like [`diff`](Self::diff), where the new side is what a snapshot of the same sources would
    /// hold now.
    ///
    /// A file is read only if its size is the same and its times leave a doubt. Streams are not
    /// compared.
    pub fn diff_with_disk(
        &self,
        snapshot: &Snapshot,
        options: &DiffOptions,
        found: &mut dyn FnMut(Difference) -> Result<()>,
    ) -> Result<DiffReport> {
        if options.new_path.is_some() {
            return Err(Error::invalid(
                "the disk is compared at the paths that the snapshot has",
            ));
        }
        let sources = self.sources_of(snapshot)?;
        let mut comparison = Comparison {
            reporter: Reporter::new(self, options, found),
            snapshot,
            wanted: snapshot.relative_path(&options.path),
            has_met_wanted: false,
            levels: Vec::new(),
            path: Vec::new(),
            accounts: Accounts::default(),
            now: Timestamp::now().into(),
            buffer: vec![0; BUFFER],
        };
        comparison.enter(Some(&snapshot.top()?));
        let repo = &self.store.repo;
        comparison.follow(Scan::new(
            &sources,
            &options.exclusions,
            &OwnFolders::of(repo),
            &*repo.observer,
        )?)?;
        comparison.leave_partial()?;
        if !comparison.has_met_wanted
            && !comparison.wanted.is_empty()
            && comparison.reporter.losses.count == 0
        {
            return Err(in_neither(&options.path));
        }
        Ok(comparison.reporter.finish())
    }

    fn sources_of(&self, snapshot: &Snapshot) -> Result<Sources> {
        let refuse = |why: &str| {
            let message = format!(
                "cannot compare snapshot {} with the disk: {why}",
                snapshot.id.short()
            );
            Error::new(ErrorKind::Other, message)
                .with_hint("name a second snapshot to compare it with")
        };
        let mut paths: Vec<PathBuf> = snapshot
            .paths
            .iter()
            .filter(|path| path.is_absolute())
            .cloned()
            .collect();
        if paths == [snapshot.root.as_path()] && snapshot.root.parent().is_some() {
            // There were too many sources to record, but its top names them.
            let names = self.list(&snapshot.top()?).map(|entry| Ok(entry?.name));
            let names = names.collect::<Result<Vec<_>>>()?;
            paths = names
                .iter()
                .map(|name| snapshot.root.join(OsStr::from_bytes(name)))
                .collect();
        }
        if paths.is_empty() {
            return Err(refuse("it was not taken from files"));
        }
        let sources = Sources::new(&paths, None, &[])
            .map_err(|error| refuse(&error.to_string()).with_source(error))?;
        // One that is gone was removed, but of one that is out of reach nothing is known.
        match sources
            .missing
            .iter()
            .find(|(_, error)| !error.is(ErrorKind::NotFound))
        {
            Some((_, error)) => Err(refuse(&error.to_string()).with_source(error.clone())),
            None if sources.root != snapshot.root => Err(refuse("its sources now lead elsewhere")),
            None => Ok(sources),
        }
    }
}
