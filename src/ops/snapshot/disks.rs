//! Notices that a disk which the parent snapshot found mounted is away.
//!
//! Its files would look deleted, and retention would in time drop every snapshot that has them. So
//! its folder counts as missing, from one record to the next, until the disk is back, the folder is
//! excluded, or a snapshot is forced.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::options::SnapshotOptions;
use crate::error::{Error, ErrorKind, Result};
use crate::fs::scan::Entire;
use crate::fs::sources::{Origin, Source, Sources};
use crate::observer::Observer;
use crate::remedy::Remedy;
use crate::sys::mounts;
use crate::text::escape_path;
use crate::tree::Snapshot;

/// A record names no more mounts that are there than this, so that it stays small.
const MAX_MOUNTS: usize = 1000;

/// What the new record is to say.
#[derive(Default)]
pub(super) struct Mounts {
    pub present: Vec<PathBuf>,
    pub absent: Vec<PathBuf>,
}

/// What is known of a folder once the scan has left it.
#[derive(Default)]
pub(super) struct Findings<'a> {
    /// Something is mounted on it, or should be.
    pub is_mount: bool,
    /// Why it counts as missing, if its own disk is away.
    pub absence: Option<Error>,
    /// The mount points that have gone from it, by their paths from there.
    pub vanished: Vec<(Vec<u8>, Error)>,
    /// The source that it is, if that was read without a fault and gave no file.
    pub empty_source: Option<&'a Source>,
}

/// A folder that the scan is in.
#[derive(Default)]
struct Level {
    /// It is taken with all that it holds.
    is_entire: bool,
    is_expected: bool,
    is_mounted: bool,
    /// The expected mounts below it that the scan has not come to.
    ahead: Vec<PathBuf>,
    /// It could not be listed in full, and that has been reported.
    is_unlisted: bool,
    /// These two reach to any depth.
    has_files: bool,
    lacks_some: bool,
}

/// Follows the scan.
pub(super) struct Disks<'a> {
    sources: &'a Sources,
    options: &'a SnapshotOptions,
    observer: &'a dyn Observer,
    path: PathBuf,
    levels: Vec<Level>,
    mounts: Mounts,
    /// The system's mounts, read when the first is met.
    table: OnceCell<mounts::Mounts>,
}

impl<'a> Disks<'a> {
    pub fn new(
        sources: &'a Sources,
        options: &'a SnapshotOptions,
        observer: &'a dyn Observer,
        parent: Option<&Snapshot>,
    ) -> Self {
        let expected = parent
            .into_iter()
            .flat_map(|old| old.mounts.iter().chain(&old.absent_mounts));
        let mut mounts = Mounts::default();
        let mut top = Level {
            is_entire: matches!(sources.top.origin, Origin::Source(_)),
            ..Level::default()
        };
        for mount in expected {
            // A source that is missing has been reported, and the scan will not come to it.
            if sources
                .missing
                .iter()
                .any(|(source, _)| mount.starts_with(source))
            {
                mounts.absent.push(mount.clone());
            } else if mount.starts_with(&sources.root) {
                top.ahead.push(mount.clone());
            }
        }
        Self {
            sources,
            options,
            observer,
            path: sources.root.clone(),
            levels: vec![top],
            mounts,
            table: OnceCell::new(),
        }
    }

    fn level(&mut self) -> &mut Level {
        self.levels.last_mut().expect("the top is left last")
    }

    /// Takes the expected mounts at and below one name of the current folder.
    fn reach(&mut self, name: &[u8]) -> Vec<PathBuf> {
        if self.level().ahead.is_empty() {
            return Vec::new();
        }
        let path = self.path.join(OsStr::from_bytes(name));
        self.level()
            .ahead
            .extract_if(.., |mount| mount.starts_with(&path))
            .collect()
    }

    fn source(&self) -> Option<&'a Source> {
        let present = &self.sources.present;
        let number = present
            .binary_search_by(|source| source.path.cmp(&self.path))
            .ok()?;
        Some(&present[number])
    }

    pub fn enter(&mut self, name: &[u8], entire: Option<&Entire>) {
        let mut ahead = self.reach(name);
        self.path.push(OsStr::from_bytes(name));
        let was_mount = ahead.contains(&self.path);
        ahead.retain(|mount| *mount != self.path);
        let mut level = Level {
            ahead,
            ..Level::default()
        };
        if let Some(folder) = entire {
            level.is_entire = true;
            level.is_expected = was_mount && (self.crosses_mounts() || self.source().is_some());
            level.is_mounted =
                folder.is_mount_point || (level.is_expected && folder.is_mounted_now());
        }
        self.levels.push(level);
    }

    fn crosses_mounts(&self) -> bool {
        !self.options.exclusions.one_file_system
    }

    /// Hears of anything but a folder. One that has taken a mount point's place was put there on
    /// purpose.
    pub fn found_file(&mut self, name: &[u8]) {
        self.level().has_files = true;
        self.reach(name);
    }

    /// Hears of a name that cannot be read; if it is empty, of the current folder.
    pub fn failed(&mut self, name: &[u8]) {
        self.level().lacks_some = true;
        if name.is_empty() {
            self.level().is_unlisted = true;
        } else {
            let unreached = self.reach(name);
            self.mounts.absent.extend(unreached);
        }
    }

    /// Hears that names may be lacking from the current folder, for a reason that is reported
    /// elsewhere.
    pub fn doubt(&mut self) {
        // A folder that only leads to sources is partial by nature.
        if self.level().is_entire {
            self.level().lacks_some = true;
        }
    }

    pub fn leave(&mut self) -> Result<Findings<'a>> {
        let mut level = self
            .levels
            .pop()
            .expect("the scan leaves only what it has entered");
        let mut findings = Findings {
            is_mount: level.is_mounted,
            ..Findings::default()
        };

        let is_away = level.is_expected && !(level.is_mounted && level.has_files);
        if is_away && self.options.force && !level.is_unlisted {
            self.warn_of_end(&self.path);
        } else if is_away {
            findings.is_mount = true;
            findings.absence = why_away(&level);
            level.lacks_some = true;
            self.mounts.absent.push(self.path.clone());
            // They were on the disk that is away.
            self.mounts.absent.append(&mut level.ahead);
        } else if level.is_mounted && level.has_files && self.is_worth_expecting() {
            self.mounts.present.push(self.path.clone());
        }

        findings.vanished = self.find_vanished(&mut level)?;
        if level.is_entire && !level.has_files && !level.lacks_some {
            findings.empty_source = self.source();
        }
        self.path.pop();
        if let Some(outer) = self.levels.last_mut() {
            outer.has_files |= level.has_files;
            outer.lacks_some |= level.lacks_some;
        }
        Ok(findings)
    }

    /// Whether the next snapshot should miss what is mounted on the current folder.
    fn is_worth_expecting(&self) -> bool {
        let table = self.table.get_or_init(mounts::Mounts::read);
        self.mounts.present.len() < MAX_MOUNTS
            && !table.has_passing_at(self.path.as_os_str().as_bytes())
    }

    /// The expected mounts in the current folder that the scan never came to, although they are not
    /// excluded.
    fn find_vanished(&mut self, level: &mut Level) -> Result<Vec<(Vec<u8>, Error)>> {
        let mut vanished = Vec::new();
        if !level.is_entire || !self.crosses_mounts() {
            return Ok(vanished);
        }
        for mount in std::mem::take(&mut level.ahead) {
            if !self.sources.would_take(&self.options.exclusions, &mount)? {
                continue;
            }
            if self.options.force {
                self.warn_of_end(&mount);
                continue;
            }
            let below = mount.strip_prefix(&self.path).unwrap_or(&mount);
            let error =
                away("it has gone, and the disk that earlier snapshots found here is not mounted");
            vanished.push((below.as_os_str().as_bytes().to_vec(), error));
            level.lacks_some = true;
            self.mounts.absent.push(mount);
        }
        Ok(vanished)
    }

    fn warn_of_end(&self, mount: &Path) {
        let message = format!(
            "{} no longer counts as a disk that is away, so retention may now remove the last \
             copy of its files",
            escape_path(mount)
        );
        self.observer.warn(&Error::new(ErrorKind::Other, message));
    }

    /// To be called once the top has been left too.
    pub fn into_mounts(self) -> Mounts {
        self.mounts
    }
}

/// Nothing, if the folder has been reported as missing already.
fn why_away(level: &Level) -> Option<Error> {
    if level.is_unlisted {
        None
    } else if level.is_mounted {
        Some(away(
            "what is mounted here holds no files, but did in earlier snapshots",
        ))
    } else {
        Some(away(
            "the disk that earlier snapshots found here is not mounted",
        ))
    }
}

fn away(why: &str) -> Error {
    Error::new(ErrorKind::Unavailable, why).with_remedy(Remedy::MountOrForget)
}
