//! The series' previous snapshot, copied into a scratch database so that paths can be looked up in
//! any order.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rusqlite::{Connection, OptionalExtension};

use super::errors::scratch_failed;
use crate::chunks::{ChunkStore, scratch_database};
use crate::error::Result;
use crate::tree::walk::push_name;
use crate::tree::{Entry, Snapshot, Walk};

/// A longer path is not looked up, since doing so for each folder on it would take quadratic time.
const MAX_PATH: usize = 8 << 10;

pub(super) struct Parent {
    db: Connection,
    /// The new snapshot's root, and the parent's.
    roots: [Vec<u8>; 2],
    /// The name of the only entry at the parent's top.
    only_name: Option<Vec<u8>>,
}

/// Two paths with one key cost at most a worse delta.
fn key(path: &[u8]) -> i64 {
    let hash = blake3::hash(path);
    i64::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index]))
}

impl Parent {
    /// Whatever is lost of the snapshot is taken to be absent.
    pub fn load(store: &ChunkStore, snapshot: &Snapshot, root: &Path) -> Result<Self> {
        let db = scratch_database().map_err(scratch_failed)?;
        db.execute_batch("CREATE TABLE entry (key INTEGER PRIMARY KEY, record BLOB)")
            .map_err(scratch_failed)?;
        let mut insert = db
            .prepare("REPLACE INTO entry VALUES (?, ?)")
            .map_err(scratch_failed)?;
        let mut walk = Walk::new(store, &snapshot.top()?, b"");
        let mut record = Vec::new();
        let mut top_names = Vec::new();
        while let Some(entry) = walk.next() {
            store.repo.observer.check_cancelled()?;
            let entry = match entry {
                Err(error) if error.is_loss() => continue,
                entry => entry?,
            };
            record.clear();
            entry.encode(&mut record);
            insert
                .execute((key(walk.path()), &record))
                .map_err(scratch_failed)?;
            if walk.path() == entry.name && top_names.len() < 2 {
                top_names.push(entry.name);
            }
        }
        drop(insert);
        let roots = [root, &snapshot.root].map(|root| {
            let mut root = root.as_os_str().as_bytes().to_vec();
            push_name(&mut root, b"");
            root
        });
        let only_name = if top_names.len() == 1 {
            top_names.pop()
        } else {
            None
        };
        Ok(Self {
            db,
            roots,
            only_name,
        })
    }

    /// The previous version of what is at a path: at the same place on the disk, at the same place
    /// in the snapshot, or there below a top folder whose name carries another version or date.
    pub fn find(&self, path: &[u8]) -> Result<Option<Entry>> {
        let absolute = [&self.roots[0], path].concat();
        let on_disk = absolute
            .strip_prefix(&self.roots[1][..])
            .filter(|on_disk| *on_disk != path);
        let below_top = &path[path
            .iter()
            .position(|&byte| byte == b'/')
            .unwrap_or(path.len())..];
        let renamed = self
            .only_name
            .as_ref()
            .map(|name| [name, below_top].concat());
        let mut find = self
            .db
            .prepare_cached("SELECT record FROM entry WHERE key = ?")
            .map_err(scratch_failed)?;
        for path in [on_disk, Some(path), renamed.as_deref()]
            .into_iter()
            .flatten()
        {
            let record = find
                .query_row([key(path)], |row| row.get::<_, Vec<u8>>(0))
                .optional();
            if let Some(record) = record.map_err(scratch_failed)? {
                return Entry::decode(&record).map(Some);
            }
        }
        Ok(None)
    }
}

/// The previous version of what is at a path, if there is a parent.
pub(super) fn previous(parent: Option<&Parent>, path: &[u8]) -> Result<Option<Entry>> {
    parent
        .filter(|_| path.len() <= MAX_PATH)
        .map_or(Ok(None), |parent| parent.find(path))
}
