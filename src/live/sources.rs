//! Arranges the sources of a snapshot as a tree below their common parent.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use crate::error::{Doing, Error, ErrorKind, Result};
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
    /// A source, with its path on disk.
    Source(PathBuf),
    /// The stream with this number.
    Stream(usize),
}

#[derive(Default)]
pub(crate) struct Node {
    pub origin: Origin,
    pub children: BTreeMap<Vec<u8>, Node>,
}

pub(crate) struct Sources {
    pub root: PathBuf,
    pub top: Node,
    /// What the snapshot records as its sources.
    pub recorded: Vec<PathBuf>,
    /// Each source that is there: where it is on disk, and where in the snapshot. Sorted.
    pub present: Vec<(PathBuf, PathBuf)>,
    pub missing: Vec<(PathBuf, Error)>,
}

/// An absolute path without `.` and `..`. Symlinks are resolved only where a `..` depends on them.
fn tidy(path: &Path) -> Result<PathBuf> {
    if path.as_os_str().len() >= 4096 {
        return Err(
            Error::invalid("a source's path is longer than 4,095 bytes").with_hint("name a folder above it")
        );
    }
    let mut tidied = PathBuf::new();
    for part in
        std::path::absolute(path).doing(|| format!("cannot find '{}'", escape_path(path)))?.components()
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

/// A source that lies beyond a symlink within another would hide that link, so it goes by its real path.
fn untangle(paths: &BTreeSet<PathBuf>) -> BTreeSet<PathBuf> {
    let real = |path: &PathBuf| {
        let outermost = path.ancestors().filter(|above| paths.contains(*above)).last().unwrap_or(path);
        let mut between = path.ancestors().take_while(|above| *above != outermost);
        match between.any(|above| above.is_symlink() && above.is_dir()) {
            true if path.is_dir() => path.canonicalize().ok(),
            true => Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)),
            false => None,
        }
    };
    paths.iter().map(|path| real(path).unwrap_or_else(|| path.clone())).collect()
}

fn common_parent<'a>(paths: impl Iterator<Item = &'a PathBuf>) -> PathBuf {
    let parents = paths.map(|path| path.parent().unwrap_or(path));
    let common = parents.reduce(|common, parent| {
        common.ancestors().find(|above| parent.starts_with(above)).unwrap_or(common)
    });
    common.unwrap_or(Path::new("/")).to_owned()
}

impl Sources {
    /// With `as_path`, the one source is recorded as if it were there.
    pub fn new(paths: &[PathBuf], as_path: Option<&Path>, streams: &[PathBuf]) -> Result<Self> {
        let on_disk = untangle(&paths.iter().map(|path| tidy(path)).collect::<Result<_>>()?);
        let placed: Vec<_> = match as_path {
            None => on_disk.into_iter().map(|path| (path.clone(), path)).collect(),
            Some(_) if on_disk.len() != 1 => {
                return Err(Error::invalid("another path can stand in for exactly one source"));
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
        };
        for (real, path) in placed {
            match real.symlink_metadata() {
                Ok(_) => sources.add_path(real, path)?,
                Err(cause) => sources
                    .missing
                    .push((path, Error::io(format!("cannot read {}", escape_path(&real)), cause))),
            }
        }
        for (number, name) in streams.iter().enumerate() {
            sources.add_stream(number, name)?;
        }
        match sources.missing.first() {
            _ if !sources.present.is_empty() || !streams.is_empty() => Ok(sources),
            Some((_, error)) => Err(error
                .clone()
                .with_hint("check the path, and that its disk is mounted; no snapshot was made")),
            None => {
                Err(Error::invalid("there is nothing to back up")
                    .with_hint("name at least one file or folder"))
            }
        }
    }

    fn add_path(&mut self, real: PathBuf, path: PathBuf) -> Result<()> {
        if path == self.root && !real.is_dir() {
            return Err(Error::invalid("only a folder can stand for /"));
        }
        let (mut node, mut way) = (&mut self.top, self.root.clone());
        for name in path.strip_prefix(&self.root).unwrap_or(&path) {
            way.push(name);
            let passage = || Node { origin: Origin::Passage(way.clone()), children: BTreeMap::new() };
            node = node.children.entry(name.as_bytes().to_vec()).or_insert_with(passage);
        }
        node.origin = Origin::Source(real.clone());
        self.present.push((real, path));
        Ok(())
    }

    fn add_stream(&mut self, number: usize, name: &Path) -> Result<()> {
        let bad = |why: &str| {
            Error::new(ErrorKind::Invalid, format!("a stream cannot be named '{}': {why}", escape_path(name)))
        };
        let parts: Vec<_> = name
            .components()
            .filter(|part| !matches!(part, Component::RootDir | Component::CurDir))
            .collect();
        let is_name = |part: &Component| {
            part.as_os_str().len() <= 255 && crate::tree::entry::is_valid_name(part.as_os_str().as_bytes())
        };
        if parts.is_empty() || parts.len() > 100 || !parts.iter().all(is_name) {
            return Err(bad("it must be a file's name or a relative path"));
        }
        if matches!(&self.top.origin, Origin::Source(top) if top.join(parts[0]).symlink_metadata().is_ok()) {
            return Err(bad("a source has that name"));
        }
        let mut node = &mut self.top;
        for part in &parts {
            node = node.children.entry(part.as_os_str().as_bytes().to_vec()).or_default();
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

    /// Where patterns with a slash start.
    pub fn anchors(&self) -> Anchors {
        self.recorded.iter().chain([&self.root]).map(|path| path.as_os_str().as_bytes()).collect()
    }
}

/// The sources that lie within no other, or something shorter that covers them.
fn recorded(root: &Path, placed: &[(PathBuf, PathBuf)]) -> Vec<PathBuf> {
    let mut paths: Vec<_> = placed.iter().map(|(_, path)| path.clone()).collect();
    paths.dedup_by(|later, earlier| later.starts_with(earlier));
    if paths.len() > MAX_RECORDED {
        let depth = root.components().count() + 1;
        paths = paths.iter().map(|path| path.components().take(depth).collect()).collect();
        paths.dedup();
    }
    if paths.len() > MAX_RECORDED { vec![root.to_owned()] } else { paths }
}
