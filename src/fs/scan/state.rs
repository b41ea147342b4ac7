//! Where a scan is: the folders that it has entered, and whether their disks are still there.

use std::sync::Arc;

use super::found::Found;
use crate::error::Result;
use crate::fs::exclude::{Exclusions, Rules, Scope};
use crate::fs::folder::{Cursor, Folder};
use crate::fs::mistakes::Auditor;
use crate::fs::name_list::Names;
use crate::fs::nearby::Nearby;
use crate::fs::own::OwnFolders;
use crate::fs::sources::{Node, Source, Sources};
use crate::fs::spot::Spot;
use crate::fs::watch::{Watch, went_away};
use crate::observer::Observer;
use crate::sys::mounts::Mounts;
use crate::sys::status::Status;

#[derive(Default)]
pub(super) struct Level<'a> {
    /// Present if the folder is taken with all that it holds, and not only for the sources within
    /// it.
    pub folder: Option<Arc<Folder>>,
    pub node: Option<&'a Node>,
    pub status: Option<Status>,
    pub names: Names,
    pub next: usize,
    pub path_length: usize,
    pub is_partial: bool,
    pub scope: Scope,
    /// The source or mount that it lies in.
    pub watch: Option<Arc<Watch>>,
    /// What was mounted below it when the run began.
    pub mounts: Nearby<'a>,
    /// The id of the mount that it is on, if there are any below it.
    pub mount_id: Option<u64>,
    /// Names that it listed, but that were then not found.
    pub absent: Vec<Vec<u8>>,
}

/// A name that is being examined.
pub(super) struct Candidate<'a> {
    pub spot: Spot,
    pub node: Option<&'a Node>,
    pub source: Option<&'a Source>,
    /// What was mounted at or below it when the run began.
    pub mounts: Nearby<'a>,
    pub is_mount_point: bool,
}

pub(crate) struct Scan<'a> {
    pub(super) sources: &'a Sources,
    pub(super) exclusions: &'a Exclusions,
    pub(super) rules: Rules,
    pub(super) own: &'a OwnFolders,
    pub(super) observer: &'a dyn Observer,
    pub(super) auditor: Auditor,
    pub cursor: Cursor,
    /// For a source that is the top of the snapshot, what [`Found::Enter`] has for any other.
    pub top_watch: Option<Arc<Watch>>,
    pub(super) levels: Vec<Level<'a>>,
    /// The absolute path of what was last found, as the snapshot will have it.
    pub(super) path: Vec<u8>,
    /// Failures in the current folder that are yet to be told.
    pub(super) failures: Vec<Found>,
}

pub(super) fn full_path(path: &[u8]) -> Spot {
    Spot {
        folder: None,
        name: path.to_vec(),
        watch: None,
        is_special_source: false,
    }
}

impl<'a> Scan<'a> {
    pub(super) fn level(&self) -> &Level<'a> {
        self.levels.last().expect("a name comes from a level")
    }

    pub(super) fn level_mut(&mut self) -> &mut Level<'a> {
        self.levels.last_mut().expect("a name comes from a level")
    }

    /// A level within the current one that lists nothing yet.
    pub(super) fn inner_level(&self, node: Option<&'a Node>) -> Level<'a> {
        let outer = self.level();
        Level {
            node,
            scope: outer.scope.unmarked(),
            watch: outer.watch.clone(),
            ..Level::default()
        }
    }

    pub(super) fn enter_unseen(&mut self, name: &[u8], node: Option<&'a Node>) -> Found {
        self.push(self.inner_level(node));
        Found::Enter {
            name: name.to_vec(),
            status: None,
            xattrs: Vec::new(),
            led_to: None,
            watch: None,
            entire: None,
        }
    }

    pub(super) fn push(&mut self, mut level: Level<'a>) {
        if let Some(node) = level.node.filter(|node| !node.children.is_empty()) {
            node.children.keys().for_each(|name| level.names.push(name));
            level.names.sort();
        }
        level.is_partial |= level.folder.is_none();
        level.path_length = self.path.len();
        self.levels.push(level);
    }

    /// Whether one of these mounts that was to be stored has gone since the run began.
    pub(super) fn has_lost_mount(&self, mounts: &Nearby, holder: Option<u64>) -> bool {
        let mut wanted = mounts
            .held_by(holder)
            .filter(|_| !self.exclusions.one_file_system)
            .peekable();
        wanted.peek().is_some() && {
            let now = Mounts::read();
            wanted.any(|(_, mount)| !now.still_has(mount))
        }
    }

    /// Fails if a source or mount point, whose status is `now`, has lost its disk since the run
    /// began.
    pub(super) fn confirm(&self, candidate: &Candidate, now: &Status) -> Result<()> {
        if let Some(source) = candidate.source {
            return self.sources.confirm(source, now);
        }
        let mounts = || candidate.mounts.here();
        let is_as_it_was = mounts().any(|mount| mount.id == now.mount)
            && mounts().all(|mount| mount.parent != now.mount);
        if !candidate.is_mount_point || is_as_it_was || self.exclusions.one_file_system {
            return Ok(());
        }
        let table = Mounts::read();
        if mounts().all(|mount| table.still_has(mount)) {
            Ok(())
        } else {
            Err(went_away("unmounted"))
        }
    }
}
