//! The series' previous snapshot, copied into a scratch database so that paths can be looked up in
//! any order.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rusqlite::{Connection, OptionalExtension};

use super::errors::scratch_failed;
use crate::chunks::{ChunkStore, scratch_database};
use crate::error::Result;
use crate::tree::likeness::{RIVALS, Shape};
use crate::tree::stream::Stream;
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

/// What the like names in one folder share. `folder` ends in a slash unless it is the top.
fn family(folder: &[u8], shape: &Shape) -> i64 {
    key(&[folder, b"\0", &shape.pattern].concat())
}

const SCHEMA: &str = "
    CREATE TABLE entry (key INTEGER PRIMARY KEY, record BLOB);
    CREATE TABLE namesake (family INTEGER, name BLOB, PRIMARY KEY (family, name)) WITHOUT ROWID";
const NEAREST_NAMESAKES: &str = "
    SELECT * FROM
        (SELECT name FROM namesake WHERE family = ?1 AND name <= ?2 ORDER BY name DESC LIMIT ?3)
    UNION ALL SELECT * FROM
        (SELECT name FROM namesake WHERE family = ?1 AND name > ?2 ORDER BY name LIMIT ?3)";

impl Parent {
    /// Whatever is lost of the snapshot is taken to be absent.
    pub fn load(store: &ChunkStore, snapshot: &Snapshot, root: &Path) -> Result<Self> {
        let db = scratch_database().map_err(scratch_failed)?;
        db.execute_batch(SCHEMA).map_err(scratch_failed)?;
        let mut insert = db
            .prepare("REPLACE INTO entry VALUES (?, ?)")
            .map_err(scratch_failed)?;
        let mut insert_namesake = db
            .prepare("REPLACE INTO namesake VALUES (?, ?)")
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
            let shape = Shape::of(&entry.name);
            if shape.has_variables() {
                let folder = &walk.path()[..walk.path().len() - entry.name.len()];
                insert_namesake
                    .execute((family(folder, &shape), &entry.name))
                    .map_err(scratch_failed)?;
            }
            if walk.path() == entry.name && top_names.len() < 2 {
                top_names.push(entry.name);
            }
        }
        drop((insert, insert_namesake));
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
        for path in [on_disk, Some(path), renamed.as_deref()]
            .into_iter()
            .flatten()
        {
            if let Some(entry) = self.entry_at(path)? {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    fn entry_at(&self, path: &[u8]) -> Result<Option<Entry>> {
        let mut find = self
            .db
            .prepare_cached("SELECT record FROM entry WHERE key = ?")
            .map_err(scratch_failed)?;
        let record = find.query_row([key(path)], |row| row.get::<_, Vec<u8>>(0));
        let record = record.optional().map_err(scratch_failed)?;
        record.map(|record| Entry::decode(&record)).transpose()
    }

    /// What a path leads to if each name that the parent lacks is replaced by a like one.
    fn find_alike(&self, path: &[u8]) -> Result<Option<Entry>> {
        let (mut folder, mut found) = (Vec::new(), None);
        for name in path.split(|&byte| byte == b'/') {
            found = self.entry_at(&[&folder, name].concat())?;
            if found.is_none()
                && let Some(name) = self.namesake(&folder, name).map_err(scratch_failed)?
            {
                found = self.entry_at(&[&folder[..], &name].concat())?;
            }
            let Some(entry) = &found else { break };
            folder.extend(&entry.name);
            folder.push(b'/');
        }
        Ok(found)
    }

    fn namesake(&self, folder: &[u8], name: &[u8]) -> rusqlite::Result<Option<Vec<u8>>> {
        let shape = Shape::of(name);
        if !shape.has_variables() {
            return Ok(None);
        }
        let mut select = self.db.prepare_cached(NEAREST_NAMESAKES)?;
        let wanted = (family(folder, &shape), name, RIVALS as i64);
        let mut rivals = Vec::new();
        for name in select.query_map(wanted, |row| row.get::<_, Vec<u8>>(0))? {
            let name = name?;
            rivals.push((Shape::of(&name), name));
        }
        rivals.sort();
        Ok(shape.predecessor(&rivals).cloned())
    }
}

/// The content of a file's previous version, which may have had a like name.
pub(super) fn previous_content(parent: Option<&Parent>, path: &[u8]) -> Result<Option<Stream>> {
    let Some(parent) = parent.filter(|_| path.len() <= MAX_PATH) else {
        return Ok(None);
    };
    let old = match parent.find(path)? {
        Some(old) => Some(old),
        None => parent.find_alike(path)?,
    };
    Ok(old.filter(Entry::is_file).map(|old| old.stream))
}

/// The previous version of what is at a path, if there is a parent.
pub(super) fn previous(parent: Option<&Parent>, path: &[u8]) -> Result<Option<Entry>> {
    parent
        .filter(|_| path.len() <= MAX_PATH)
        .map_or(Ok(None), |parent| parent.find(path))
}
