//! Walks the sources depth first, names in order, without recursion and without what is excluded.

use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;

use rustix::fs::{CWD, FileType, OFlags};

use super::exclude::{Exclusions, LiveFolder, Rules, Scope};
use super::folder::{Cursor, Folder, Names, open_quietly};
use super::listing::{listed_kind, read_names};
use super::mistakes::Auditor;
use super::mounts::{Mounts, Nearby, mount_id};
use super::own::{OwnFolders, Ownership};
use super::sources::{Node, Origin, Source, Sources, mounts_below};
pub(crate) use super::spot::Spot;
use super::spot::{CONTRADICTIONS, Loss, contradiction, is_absence};
use super::status::Status;
use super::watch::{Watch, went_away};
use super::xattrs::Subject;
use crate::error::{Doing, Error, Result};
use crate::observer::Observer;
use crate::text::escape;
use crate::tree::entry::Xattrs;
use crate::tree::walk::{MAX_DEPTH, names, push_name, too_deep};

pub(crate) enum Found {
    /// A folder, whose entries follow. One on the way to a stream has no status, nor has a mount that is not touched.
    Enter {
        name: Vec<u8>,
        status: Option<Status>,
        xattrs: Xattrs,
        led_to: Option<Vec<u8>>,
        /// If it is the top of a source or mount, to be confirmed once all that it holds has been read.
        watch: Option<Arc<Watch>>,
    },
    Leave {
        is_partial: bool,
    },
    /// Anything but a folder.
    Other {
        name: Vec<u8>,
        spot: Spot,
        status: Status,
    },
    Stream {
        name: Vec<u8>,
        number: usize,
    },
    /// An entry cannot be read; with an empty name, the folder just entered.
    Failed {
        name: Vec<u8>,
        error: Error,
    },
}

#[derive(Default)]
struct Level<'a> {
    /// Present if the folder is taken whole, and not only for the sources within it.
    folder: Option<Arc<Folder>>,
    node: Option<&'a Node>,
    status: Option<Status>,
    names: Names,
    next: usize,
    path_length: usize,
    is_partial: bool,
    scope: Scope,
    /// The source or mount that it lies in.
    watch: Option<Arc<Watch>>,
    /// What was mounted below it when the run began.
    mounts: Nearby<'a>,
    /// The id of the mount that it is on, if there are any below it.
    mount_id: Option<u64>,
    /// Names that it listed, but that were then not found.
    absent: Vec<Vec<u8>>,
}

/// A name that is being examined.
struct Candidate<'a> {
    spot: Spot,
    node: Option<&'a Node>,
    source: Option<&'a Source>,
    /// What was mounted at or below it when the run began.
    mounts: Nearby<'a>,
    is_mount_point: bool,
}

pub(crate) struct Scan<'a> {
    sources: &'a Sources,
    exclusions: &'a Exclusions,
    rules: Rules,
    own: &'a OwnFolders,
    observer: &'a dyn Observer,
    auditor: Auditor,
    pub cursor: Cursor,
    /// For a source that is the top of the snapshot, what [`Found::Enter`] has for any other.
    pub top_watch: Option<Arc<Watch>>,
    levels: Vec<Level<'a>>,
    /// The absolute path of what was last found, as the snapshot will have it.
    path: Vec<u8>,
    /// Failures in the current folder that are yet to be told.
    failures: Vec<Found>,
}

/// The attributes of something that the scan found. Failing to read them is no reason to go without it.
pub(crate) fn xattrs_or_error(subject: Subject) -> (Xattrs, Option<Error>) {
    match subject.xattrs() {
        Ok(xattrs) => (xattrs, None),
        Err(cause) => (Vec::new(), Some(Error::io("stored without its extended attributes", cause))),
    }
}

fn whole_path(path: &[u8]) -> Spot {
    Spot { folder: None, name: path.to_vec(), watch: None, is_special_source: false }
}

impl<'a> Scan<'a> {
    pub fn new(
        sources: &'a Sources,
        exclusions: &'a Exclusions,
        own: &'a OwnFolders,
        observer: &'a dyn Observer,
    ) -> Result<Self> {
        let mut scan = Self {
            sources,
            exclusions,
            rules: Rules::new(exclusions, sources.anchors())?,
            own,
            observer,
            auditor: Auditor::default(),
            cursor: Cursor::default(),
            top_watch: None,
            levels: Vec::new(),
            path: sources.root.as_os_str().as_bytes().to_vec(),
            failures: Vec::new(),
        };
        let mut level = Level { node: Some(&sources.top), ..Level::default() };
        if let Origin::Source(number) = sources.top.origin {
            let source = &sources.present[number];
            let status = Status::of_path(&source.real).doing(|| "cannot read the source")?;
            let candidate = Candidate {
                spot: whole_path(source.real_bytes()),
                node: level.node,
                source: Some(source),
                mounts: mounts_below(&sources.mounts, source),
                is_mount_point: false,
            };
            (level.status, level.mounts) = (Some(status), candidate.mounts.clone());
            (_, scan.top_watch) =
                scan.take_whole(&candidate, &mut level).map_err(|error| error.context("the source"))?;
        }
        scan.push(level);
        Ok(scan)
    }

    /// Passes over what the folder just entered holds.
    pub fn skip_folder(&mut self) {
        if let Some(level) = self.levels.last_mut() {
            level.names = Names::default();
        }
    }

    fn level(&self) -> &Level<'a> {
        self.levels.last().expect("a name comes from a level")
    }

    fn level_mut(&mut self) -> &mut Level<'a> {
        self.levels.last_mut().expect("a name comes from a level")
    }

    /// Looks at one name of the innermost level.
    fn examine(&mut self, name: &[u8]) -> Result<Option<Found>> {
        let node = self.level().node.and_then(|node| node.children.get(name));
        let (spot, source) = match node.map(|node| &node.origin) {
            Some(&Origin::Stream(number)) => return Ok(Some(Found::Stream { name: name.to_vec(), number })),
            Some(Origin::Invented) => return Ok(Some(self.enter_unseen(name, node))),
            Some(Origin::Passage(path)) => (whole_path(path.as_os_str().as_bytes()), None),
            Some(&Origin::Source(number)) => {
                let source = &self.sources.present[number];
                (
                    Spot { is_special_source: source.is_read_as_stream, ..whole_path(source.real_bytes()) },
                    Some(source),
                )
            }
            None => {
                let Level { folder, watch, .. } = self.level();
                (Spot { folder: folder.clone(), watch: watch.clone(), ..whole_path(name) }, None)
            }
        };
        let mounts = match source {
            Some(source) if source.is_folder() && !source.is_nested => {
                mounts_below(&self.sources.mounts, source)
            }
            _ => self.level().mounts.within(name),
        };
        let is_mount_point = mounts.held_by(self.level().mount_id).any(|(rest, _)| rest.is_empty());
        let candidate = Candidate { spot, node, source, mounts, is_mount_point };

        // A mount whose server is gone may hang at the first call, so one that is not wanted gets none.
        if is_mount_point && node.is_none() {
            let is_folder = self.is_listed_as_folder(&candidate.spot);
            if self.is_left_out_by_name(is_folder) {
                return Ok(None);
            }
            if is_folder && self.is_unwanted_remote(&candidate) {
                return Ok(Some(self.enter_unseen(name, None)));
            }
        }
        let Some(status) = self.status_of(&candidate)? else { return Ok(None) };
        self.take(name, candidate, status)
    }

    fn is_listed_as_folder(&mut self, spot: &Spot) -> bool {
        let kind = spot.open_folder(&mut self.cursor).and_then(|folder| listed_kind(folder, &spot.name));
        !matches!(kind, Ok(Some(kind)) if !matches!(kind, FileType::Directory | FileType::Unknown))
    }

    fn is_left_out_by_name(&mut self, is_folder: bool) -> bool {
        let is_left_out = self.rules.leaves_out_by_name(&self.level().scope, &self.path, is_folder);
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

    /// Of a local file system that is not entered, the mount point's mode and owner are safe to ask for.
    fn is_unwanted_remote(&self, candidate: &Candidate) -> bool {
        self.exclusions.one_file_system
            && candidate.mounts.here().any(|mount| !mount.is_local())
            && candidate.mounts.here().any(|mount| self.sources.mounts.is_other_file_system(mount))
    }

    /// Gives nothing if it has no status, and the snapshot does not lack it for that.
    fn status_of(&mut self, candidate: &Candidate) -> Result<Option<Status>> {
        let spot = &candidate.spot;
        let mut ask = || match spot.is_special_source {
            true => Status::beyond(CWD, &spot.name),
            false => Status::at(spot.open_folder(&mut self.cursor)?, &spot.name),
        };
        // A file that is being replaced may be back at once.
        let cause = match ask().or_else(|cause| if is_absence(&cause) { ask() } else { Err(cause) }) {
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
        let [as_file, as_folder] = [false, true]
            .map(|is_folder| self.rules.leaves_out_by_name(&self.level().scope, &self.path, is_folder));
        if as_file != as_folder && self.is_listed_as_folder(spot) { as_folder } else { as_file }
    }

    /// Whether one of these mounts that was to be stored has gone since the run began.
    fn has_lost_mount(&self, mounts: &Nearby, holder: Option<u64>) -> bool {
        let mut wanted = mounts.held_by(holder).filter(|_| !self.exclusions.one_file_system).peekable();
        wanted.peek().is_some() && {
            let now = Mounts::read();
            wanted.any(|(_, mount)| !now.still_has(mount))
        }
    }

    /// Decides about something whose status is known.
    fn take(&mut self, name: &[u8], candidate: Candidate<'a>, status: Status) -> Result<Option<Found>> {
        let Candidate { spot, node, source, .. } = &candidate;
        let is_link = node.is_some() && status.kind == FileType::Symlink;
        let beyond =
            is_link.then(|| Status::beyond(CWD, &spot.name).ok()).flatten().filter(Status::is_folder);
        let status = beyond.unwrap_or(status);
        let level = self.level();
        let is_wanted = source.is_some()
            || (level.folder.is_some() && !self.rules.leaves_out(&level.scope, &self.path, &status));
        if !is_wanted && node.is_none() {
            self.audit_left_out(status.is_folder());
            return Ok(None);
        }
        if !status.is_folder() {
            if source.is_none() && node.is_some() {
                return Err(Error::invalid("it leads to a source, but is no longer a folder"));
            }
            self.confirm(&candidate, &status)?;
            return Ok(Some(Found::Other { name: name.to_vec(), spot: candidate.spot, status }));
        }
        let parent = spot.open_folder(&mut self.cursor).doing(|| "cannot read it")?;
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
        let is_elsewhere =
            self.level().status.is_none_or(|outer| outer.identity.device != status.identity.device);
        let is_fenced_off = source.is_none() && self.exclusions.one_file_system && is_elsewhere;

        let mut level =
            Level { status: Some(status), mounts: candidate.mounts.clone(), ..self.inner_level(*node) };
        let (xattrs, watch) = if is_wanted && !is_fenced_off && !is_own {
            self.take_whole(&candidate, &mut level)?
        } else {
            let passing =
                node.and_then(|_| Subject::Named(CWD, &[&spot.name[..], b"/."].concat()).xattrs().ok());
            (passing.unwrap_or_default(), None)
        };
        self.push(level);
        let led_to = beyond.and_then(|_| std::fs::canonicalize(OsStr::from_bytes(&spot.name)).ok());
        let led_to = led_to.map(|path| path.into_os_string().into_vec());
        Ok(Some(Found::Enter { name: name.to_vec(), status: Some(status), xattrs, led_to, watch }))
    }

    /// Fails if a source or mount point, whose status is `now`, has lost its disk since the run began.
    fn confirm(&self, candidate: &Candidate, now: &Status) -> Result<()> {
        if let Some(source) = candidate.source {
            return self.sources.confirm(source, now);
        }
        let mounts = || candidate.mounts.here();
        let is_as_it_was =
            mounts().any(|mount| mount.id == now.mount) && mounts().all(|mount| mount.parent != now.mount);
        if !candidate.is_mount_point || is_as_it_was || self.exclusions.one_file_system {
            return Ok(());
        }
        let table = Mounts::read();
        if mounts().all(|mount| table.still_has(mount)) { Ok(()) } else { Err(went_away("unmounted")) }
    }

    /// A level within the current one that lists nothing yet.
    fn inner_level(&self, node: Option<&'a Node>) -> Level<'a> {
        let outer = self.level();
        Level { node, scope: outer.scope.unmarked(), watch: outer.watch.clone(), ..Level::default() }
    }

    fn enter_unseen(&mut self, name: &[u8], node: Option<&'a Node>) -> Found {
        self.push(self.inner_level(node));
        Found::Enter { name: name.to_vec(), status: None, xattrs: Vec::new(), led_to: None, watch: None }
    }

    fn push(&mut self, mut level: Level<'a>) {
        if let Some(node) = level.node.filter(|node| !node.children.is_empty()) {
            node.children.keys().for_each(|name| level.names.push(name));
            level.names.sort();
        }
        level.is_partial |= level.folder.is_none();
        level.path_length = self.path.len();
        self.levels.push(level);
    }

    /// Fills a level with all that its folder holds. Gives its attributes, and its watch if it has one of its own.
    fn take_whole(
        &mut self,
        candidate: &Candidate,
        level: &mut Level<'a>,
    ) -> Result<(Xattrs, Option<Arc<Watch>>)> {
        let spot = &candidate.spot;
        let folder = match &spot.folder {
            Some(parent) => parent.child(&spot.name),
            None => Folder::at(&spot.name),
        };
        let watch = self.watch(candidate, &folder, level.status)?;
        level.watch = watch.clone().or(level.watch.take());
        let xattrs = self.list(spot, &folder, level).unwrap_or_else(|cause| {
            level.is_partial = true;
            if spot.loss(&cause) == Loss::Unreadable {
                self.failures
                    .push(Found::Failed { name: Vec::new(), error: Error::io("cannot list it", cause) });
            }
            Vec::new()
        });
        level.folder = Some(folder);
        Ok((xattrs, watch))
    }

    /// Starts to watch a folder, if it is the top of a source or mount.
    fn watch(
        &mut self,
        candidate: &Candidate,
        folder: &Arc<Folder>,
        status: Option<Status>,
    ) -> Result<Option<Arc<Watch>>> {
        let outer = self.levels.last().and_then(|outer| outer.watch.as_ref());
        let is_top = candidate.is_mount_point
            || !outer.zip(status).is_some_and(|(outer, status)| outer.covers(&status));
        if !is_top && candidate.source.is_none() {
            return Ok(None);
        }
        // Opening it has an automounter mount it, so only now is its status the one that counts.
        let entered = self.cursor.open(folder).and_then(Status::of).doing(|| "cannot list it")?;
        self.confirm(candidate, &entered)?;
        if !is_top {
            return Ok(None);
        }
        let watch =
            Watch::new(folder.clone(), entered, candidate.mounts.paths().map(<[u8]>::to_vec).collect());
        if candidate.source.is_some_and(|source| source.holds_files == Some(true)) {
            watch.expect_files();
        }
        Ok(Some(Arc::new(watch)))
    }

    fn list(&mut self, spot: &Spot, folder: &Arc<Folder>, level: &mut Level<'a>) -> io::Result<Xattrs> {
        let (opened, names) = spot.insist(&mut self.cursor, |cursor| {
            let opened = open_quietly(cursor.open(folder)?, b".", OFlags::DIRECTORY)?;
            read_names(opened.as_fd()).map(|names| (opened, names))
        })?;
        let (xattrs, flaw) = xattrs_or_error(Subject::Open(opened.as_fd()));
        self.failures.extend(flaw.map(|error| Found::Failed { name: Vec::new(), error }));

        let view = LiveFolder { handle: opened.as_fd(), names: &names };
        let warn = |error: Error| self.observer.warn(&error.context(escape(&self.path)));
        level.scope = self.rules.enter(&level.scope, &self.path, &view, &warn);
        self.auditor.entered(&view, &level.scope).into_iter().for_each(warn);
        level.names = level.scope.marker().map_or(names, |marker| Names::from_iter([marker]));
        if !level.mounts.is_empty() {
            level.mount_id = mount_id(opened.as_fd());
            self.add_lost_mounts(level);
        }
        Ok(xattrs)
    }

    /// A mount point may have been removed together with its mount. Its name is examined all the same, to be missed.
    fn add_lost_mounts(&self, level: &mut Level) {
        let ways = level.mounts.held_by(level.mount_id).filter_map(|(rest, _)| names(rest).next());
        let mut lost: Vec<_> = ways.filter(|name| !level.names.contains(name)).collect();
        lost.retain(|name| self.has_lost_mount(&level.mounts.within(name), level.mount_id));
        if !lost.is_empty() {
            lost.into_iter().for_each(|name| level.names.push(name));
            level.names.sort();
        }
    }

    /// Reports those names that were not found, but that the folder goes on listing. Shares and foreign disks do
    /// that with names that they cannot convert.
    fn report_contradictions(&mut self) {
        let level = self.level_mut();
        let (mut absent, Some(folder)) = (std::mem::take(&mut level.absent), level.folder.clone()) else {
            return;
        };
        for _ in 0..CONTRADICTIONS {
            // A folder that can no longer be listed has been deleted too, or else its watch will tell.
            let Ok(handle) = self.cursor.open(&folder) else { return };
            let Ok(listed) = Names::list(handle) else { return };
            absent.retain(|name| listed.contains(name) && Status::at(handle, name).is_err());
            if absent.is_empty() {
                return;
            }
        }
        let failed = |name| Found::Failed { name, error: Error::io("cannot read it", contradiction()) };
        self.failures.extend(absent.into_iter().rev().map(failed));
    }

    fn leave(&mut self) -> Option<Found> {
        let is_partial = self.levels.pop()?.is_partial;
        if self.levels.is_empty() {
            self.auditor.finished(self.exclusions).iter().for_each(|warning| self.observer.warn(warning));
            return None;
        }
        Some(Found::Leave { is_partial })
    }
}

impl Iterator for Scan<'_> {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        loop {
            if let Some(failure) = self.failures.pop() {
                return Some(failure);
            }
            let level = self.levels.last_mut()?;
            self.path.truncate(level.path_length);
            let Some(name) = level.names.get(level.next).map(<[u8]>::to_vec) else {
                if level.absent.is_empty() {
                    return self.leave();
                }
                self.report_contradictions();
                continue;
            };
            level.next += 1;
            push_name(&mut self.path, &name);
            match self.examine(&name) {
                Ok(None) => {}
                Ok(found) => return found,
                Err(error) => return Some(Found::Failed { name, error }),
            }
        }
    }
}
