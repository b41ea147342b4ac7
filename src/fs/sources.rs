//! Arranges the sources of a snapshot as a tree below their common parent.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::nearby::Nearby;
use super::watch::went_away;
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::sys::errno::Errno;
use crate::sys::kind::Kind;
use crate::sys::mounts::Mounts;
use crate::sys::open;
use crate::sys::status::Status;
use crate::text::escape_path;
use crate::tree::patterns::Anchors;

/// A snapshot with more sources than this records only the folders at its top that hold them.
const MAX_RECORDED: usize = 1000;

#[derive(Default)]
pub(crate) enum Origin {
    /// A folder on the way to a stream.
    #[default]
    Invented,
    /// A folder on the way to a source, with its path on disk.
    Passage(PathBuf),
    /// The source with this number.
    Source(usize),
    /// The stream with this number.
    Stream(usize),
}

#[derive(Default)]
pub(crate) struct Node {
    pub origin: Origin,
    pub children: BTreeMap<Vec<u8>, Node>,
}

/// A source, as it was when the run began.
pub(crate) struct Source {
    /// Where it is on disk.
    pub real: PathBuf,
    /// Where it is in the snapshot.
    pub path: PathBuf,
    pub is_link: bool,
    /// Of whatever it leads to. A symlink may lead nowhere.
    pub target: Option<Status>,
    /// Whether it is a folder with a file in it, if [`Sources::look_inside`] has found out.
    pub holds_files: Option<bool>,
    /// It lies within another source.
    pub is_nested: bool,
    /// It is a device or pipe whose content is wanted.
    pub is_read_as_stream: bool,
}

impl Source {
    fn find(real: &Path, path: &Path, is_nested: bool) -> io::Result<Self> {
        let is_link = real.symlink_metadata()?.is_symlink();
        let target = match Status::of_path(real) {
            Ok(status) => Some(status),
            Err(cause) if is_link && (is_nested || leads_nowhere(&cause)) => None,
            Err(cause) => return Err(cause),
        };
        let (real, path) = (real.to_owned(), path.to_owned());
        Ok(Self {
            real,
            path,
            is_link,
            target,
            holds_files: None,
            is_nested,
            is_read_as_stream: false,
        })
    }

    /// Whether it leads to content that its own entry would not hold.
    pub fn is_special(&self) -> bool {
        self.target.is_some_and(|target| match target.kind {
            Kind::BlockDevice | Kind::CharacterDevice | Kind::Fifo => true,
            Kind::Folder => false,
            _ => self.is_link && open::names_descriptor(&self.real),
        })
    }

    pub fn is_folder(&self) -> bool {
        self.target.is_some_and(|target| target.is_folder())
    }

    pub fn real_bytes(&self) -> &[u8] {
        self.real.as_os_str().as_bytes()
    }
}

/// Any other failure to follow a symlink is that of a disk or server, which may well have a folder
/// there.
fn leads_nowhere(cause: &io::Error) -> bool {
    const DEAD_ENDS: [Errno; 5] = [
        Errno::NoSuchFile,
        Errno::NotAFolder,
        Errno::Symlink,
        Errno::NameTooLong,
        Errno::AccessDenied,
    ];
    Errno::is_any(cause, &DEAD_ENDS)
}

pub(crate) struct Sources {
    pub root: PathBuf,
    pub top: Node,
    /// What the snapshot records as its sources.
    pub recorded: Vec<PathBuf>,
    /// Each source that is there, sorted.
    pub present: Vec<Source>,
    pub missing: Vec<(PathBuf, Error)>,
    /// As they were when the run began.
    pub mounts: Mounts,
    /// The ids of the mounts below the sources in which [`Sources::look_inside`] has found a file.
    pub filled_mounts: BTreeSet<u64>,
}

/// An absolute path without `.` and `..`. Symlinks are resolved only where a `..` depends on them.
fn tidy(path: &Path) -> Result<PathBuf> {
    if path.as_os_str().len() >= 4096 {
        return Err(Error::invalid("a source's path is longer than 4,095 bytes")
            .with_hint("name a folder above it"));
    }
    let mut tidied = PathBuf::new();
    for part in std::path::absolute(path)
        .doing(|| format!("cannot find '{}'", escape_path(path)))?
        .components()
    {
        if part == Component::ParentDir {
            if tidied.is_symlink() {
                tidied = tidied.canonicalize().unwrap_or(tidied);
            }
            tidied.pop();
        } else {
            tidied.push(part);
        }
    }
    Ok(tidied)
}

/// A source that lies beyond a symlink within another would hide that link, so it goes by its real
/// path.
fn untangle(paths: &BTreeSet<PathBuf>) -> BTreeSet<PathBuf> {
    let real = |path: &PathBuf| {
        let outermost = path
            .ancestors()
            .filter(|above| paths.contains(*above))
            .last()
            .unwrap_or(path);
        let mut between = path.ancestors().take_while(|above| *above != outermost);
        match between.any(|above| above.is_symlink() && above.is_dir()) {
            true if path.is_dir() => path.canonicalize().ok(),
            true => Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)),
            false => None,
        }
    };
    paths
        .iter()
        .map(|path| real(path).unwrap_or_else(|| path.clone()))
        .collect()
}

fn common_parent<'a>(paths: impl Iterator<Item = &'a PathBuf>) -> PathBuf {
    let parents = paths.map(|path| path.parent().unwrap_or(path));
    let common = parents.reduce(|common, parent| {
        common
            .ancestors()
            .find(|above| parent.starts_with(above))
            .unwrap_or(common)
    });
    common.unwrap_or(Path::new("/")).to_owned()
}

impl Sources {
    /// With `as_path`, the one source is recorded as if it were there.
    pub fn new(paths: &[PathBuf], as_path: Option<&Path>, streams: &[PathBuf]) -> Result<Self> {
        let on_disk = untangle(&paths.iter().map(|path| tidy(path)).collect::<Result<_>>()?);
        let placed: Vec<_> = match as_path {
            None => on_disk
                .into_iter()
                .map(|path| (path.clone(), path))
                .collect(),
            Some(_) if on_disk.len() != 1 => {
                return Err(Error::invalid(
                    "another path can stand in for exactly one source",
                ));
            }
            Some(as_path) => on_disk.into_iter().zip([tidy(as_path)?]).collect(),
        };
        let root = common_parent(placed.iter().map(|(_, path)| path));
        let mut sources = Self {
            recorded: recorded(&root, &placed),
            root,
            top: Node::default(),
            present: Vec::new(),
            missing: Vec::new(),
            mounts: Mounts::default(),
            filled_mounts: BTreeSet::new(),
        };
        let mut outermost: Option<PathBuf> = None;
        for (real, path) in placed {
            let is_nested = outermost
                .as_ref()
                .is_some_and(|outer| path.starts_with(outer));
            if !is_nested {
                outermost = Some(path.clone());
            }
            match Source::find(&real, &path, is_nested) {
                Ok(source) => sources.add_path(source)?,
                Err(cause) => sources.missing.push((
                    path,
                    Error::io(format!("cannot read {}", escape_path(&real)), cause),
                )),
            }
        }
        // Only now, since looking at a source may have had an automounter mount it.
        sources.mounts = Mounts::read();
        for (number, name) in streams.iter().enumerate() {
            sources.add_stream(number, name)?;
        }
        match sources.missing.first() {
            _ if !sources.present.is_empty() || !streams.is_empty() => Ok(sources),
            Some((_, error)) => Err(error
                .clone()
                .with_hint("check the path, and that its disk is mounted; no snapshot was made")),
            None => Err(Error::invalid("there is nothing to back up")
                .with_hint("name at least one file or folder")),
        }
    }

    fn add_path(&mut self, source: Source) -> Result<()> {
        if source.path == self.root && !source.is_folder() {
            return Err(Error::invalid("only a folder can stand for /"));
        }
        let (mut node, mut way) = (&mut self.top, self.root.clone());
        for name in source.path.strip_prefix(&self.root).unwrap_or(&source.path) {
            way.push(name);
            let passage = || Node {
                origin: Origin::Passage(way.clone()),
                children: BTreeMap::new(),
            };
            node = node
                .children
                .entry(name.as_bytes().to_vec())
                .or_insert_with(passage);
        }
        node.origin = Origin::Source(self.present.len());
        self.present.push(source);
        Ok(())
    }

    fn add_stream(&mut self, number: usize, name: &Path) -> Result<()> {
        let bad = |why: &str| {
            Error::new(
                ErrorKind::Invalid,
                format!("a stream cannot be named '{}': {why}", escape_path(name)),
            )
        };
        let parts: Vec<_> = name
            .components()
            .filter(|part| !matches!(part, Component::RootDir | Component::CurDir))
            .collect();
        let is_name = |part: &Component| {
            part.as_os_str().len() <= 255
                && crate::tree::entry::is_valid_name(part.as_os_str().as_bytes())
        };
        if parts.is_empty() || parts.len() > 100 || !parts.iter().all(is_name) {
            return Err(bad("it must be a file's name or a relative path"));
        }
        let is_taken = |top: &Source| top.real.join(parts[0]).symlink_metadata().is_ok();
        if matches!(self.top.origin, Origin::Source(top) if is_taken(&self.present[top])) {
            return Err(bad("a source has that name"));
        }
        let mut node = &mut self.top;
        for part in &parts {
            node = node
                .children
                .entry(part.as_os_str().as_bytes().to_vec())
                .or_default();
            if !matches!(node.origin, Origin::Invented) {
                return Err(bad("a source or another stream has that name"));
            }
        }
        if !node.children.is_empty() {
            return Err(bad("another stream lies below that name"));
        }
        node.origin = Origin::Stream(number);
        self.recorded.push(parts.iter().collect());
        Ok(())
    }

    /// Has the content of devices and pipes read, in place of what they are.
    pub fn read_special(&mut self) {
        for source in &mut self.present {
            source.is_read_as_stream = source.is_special();
        }
    }

    /// Fails if a source, whose status is `now`, is no longer on the disk that it was on when the
    /// run began.
    pub(super) fn confirm(&self, source: &Source, now: &Status) -> Result<()> {
        let Some(first) = source.target else {
            return Ok(());
        };
        if first.is_folder() && !now.is_folder() {
            return Err(went_away("unmounted or replaced"));
        }
        // A symlink that is stored as such is not where its target is.
        let is_as_it_was = first.is_on_same_mount(now) || first.kind != now.kind;
        if is_as_it_was
            || self
                .mounts
                .by_id(first.mount)
                .is_some_and(|mount| Mounts::read().still_has(mount))
        {
            return Ok(());
        }
        Err(went_away("unmounted"))
    }

    /// Where patterns with a slash start.
    pub fn anchors(&self) -> Anchors {
        self.recorded
            .iter()
            .chain([&self.root])
            .map(|path| path.as_os_str().as_bytes())
            .collect()
    }
}

pub(super) fn mounts_below<'a>(mounts: &'a Mounts, source: &Source) -> Nearby<'a> {
    let real = source.real.canonicalize();
    real.map(|real| Nearby::below(mounts, real.as_os_str().as_bytes()))
        .unwrap_or_default()
}

/// The sources that lie within no other, or something shorter that covers them.
fn recorded(root: &Path, placed: &[(PathBuf, PathBuf)]) -> Vec<PathBuf> {
    let mut paths: Vec<_> = placed.iter().map(|(_, path)| path.clone()).collect();
    paths.dedup_by(|later, earlier| later.starts_with(earlier));
    if paths.len() > MAX_RECORDED {
        let depth = root.components().count() + 1;
        paths = paths
            .iter()
            .map(|path| path.components().take(depth).collect())
            .collect();
        paths.dedup();
    }
    if paths.len() > MAX_RECORDED {
        vec![root.to_owned()]
    } else {
        paths
    }
}
