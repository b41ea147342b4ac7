//! An archive's members, which come in any order, kept in a scratch database until they can be
//! listed in order.

use rusqlite::{Connection, OptionalExtension};

use super::errors::scratch_failed;
use crate::chunks::scratch_database;
use crate::error::{Error, ErrorKind, Result};
use crate::tree::entry::{HardLink, is_valid_name};
use crate::tree::walk::{MAX_DEPTH, too_deep};
use crate::tree::{Entry, walk};

/// A path that stays below the top. Its names are joined by NUL, so that paths sort as a walk
/// visits them.
#[derive(Clone, Default)]
pub(super) struct Place(Vec<u8>);

impl Place {
    /// An absolute path starts at the top too.
    pub fn new(path: &[u8]) -> Result<Self> {
        let refuse = |why| Err(Error::new(ErrorKind::Refused, why));
        let names: Vec<_> = walk::names(path).collect();
        match names.iter().find(|name| !is_valid_name(name)) {
            Some(&b"..") => refuse("its path holds '..', which could lead anywhere"),
            Some(_) => refuse("a name in its path is too long or holds a NUL byte"),
            None if names.len() > MAX_DEPTH => Err(too_deep()),
            None => Ok(Self(names.join(&0))),
        }
    }

    pub fn is_top(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn names(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.0.split(|&byte| byte == 0)
    }

    pub fn path(&self) -> Vec<u8> {
        self.0
            .iter()
            .map(|&byte| if byte == 0 { b'/' } else { byte })
            .collect()
    }
}

/// A row has an `entry`, or else is a hard link whose `target` had not come when the member of this
/// `number` did. The names of one file have the same `inode`.
const SCHEMA: &str = "
    CREATE TABLE member (place BLOB PRIMARY KEY, entry BLOB, inode INTEGER, target BLOB, number INTEGER) WITHOUT ROWID;
    CREATE INDEX waiting ON member (number) WHERE number IS NOT NULL;
    CREATE TABLE file (inode INTEGER PRIMARY KEY, names INTEGER)";

#[derive(Default)]
struct Row {
    entry: Option<Vec<u8>>,
    inode: Option<i64>,
    target: Option<Vec<u8>>,
}

pub(super) struct Members {
    db: Connection,
    /// Counts hard links.
    links: i64,
}

impl Members {
    pub fn new() -> Result<Self> {
        let db = scratch_database().and_then(|db| db.execute_batch(SCHEMA).map(|()| db));
        Ok(Self {
            db: db.map_err(scratch_failed)?,
            links: 0,
        })
    }

    /// Adds a member, in place of any earlier one of its path.
    pub fn add(&mut self, place: &Place, mut entry: Entry) -> Result<()> {
        let mut record = Vec::new();
        // An entry must have a name. The real one is in its place, and differs for each hard link.
        entry.name = b"-".to_vec();
        entry.encode(&mut record);
        self.put(
            place,
            Row {
                entry: Some(record),
                ..Row::default()
            },
        )
        .map_err(scratch_failed)
    }

    /// Adds another name for what is at `target` now, or if there is nothing, for what will be.
    pub fn link(&mut self, place: &Place, target: &Place) -> Result<()> {
        let waiting = || Row {
            target: Some(target.0.clone()),
            ..Row::default()
        };
        self.share(target)
            .and_then(|row| self.put(place, row.unwrap_or_else(waiting)))
            .map_err(scratch_failed)
    }

    fn put(&self, place: &Place, row: Row) -> rusqlite::Result<()> {
        let number = row.target.as_ref().map(|_| self.links);
        let mut put = self
            .db
            .prepare_cached("REPLACE INTO member VALUES (?, ?, ?, ?, ?)")?;
        put.execute((&place.0, row.entry, row.inode, row.target, number))
            .map(drop)
    }

    /// The row of a member that is about to get another name.
    fn share(&mut self, place: &Place) -> rusqlite::Result<Option<Row>> {
        self.links += 1;
        let mut share = self.db.prepare_cached(
            "UPDATE member SET inode = coalesce(inode, ?) WHERE place = ? RETURNING entry, \
             inode, target",
        )?;
        let read = |row: &rusqlite::Row| {
            Ok(Row {
                entry: row.get(0)?,
                inode: row.get(1)?,
                target: row.get(2)?,
            })
        };
        share.query_row((self.links, &place.0), read).optional()
    }

    /// Resolves the links that came before their files. Their numbers serve as a stack: a link that
    /// another leads to is moved to the top, but only once, so that a ring of links comes to an
    /// end.
    fn resolve_links(&mut self) -> rusqlite::Result<()> {
        const LAST: &str = "SELECT place, target FROM member WHERE number IS NOT NULL ORDER BY \
                            number DESC LIMIT 1";
        let read = |row: &rusqlite::Row| Ok((Place(row.get(0)?), Place(row.get(1)?)));
        const RAISE: &str = "UPDATE member SET number = ? WHERE place = ? AND number <= ?";
        let highest = self.links;
        loop {
            let last = self
                .db
                .prepare_cached(LAST)?
                .query_row([], read)
                .optional()?;
            let Some((place, target)) = last else { break };
            let row = self.share(&target)?.filter(|row| row.entry.is_some());
            if self
                .db
                .prepare_cached(RAISE)?
                .execute((self.links, &target.0, highest))?
                == 0
            {
                self.put(&place, row.unwrap_or_default())?;
            }
        }
        self.db.execute_batch(
            "INSERT INTO file SELECT inode, count(*) FROM member WHERE inode IS NOT NULL GROUP \
             BY 1 HAVING count(*) > 1",
        )
    }

    /// Goes through the members in the order of a walk. A hard link that leads to no file has no
    /// entry.
    pub fn for_each(
        &mut self,
        mut take: impl FnMut(&Place, Option<Entry>) -> Result<()>,
    ) -> Result<()> {
        const ALL: &str = "SELECT place, entry, file.inode, names FROM member LEFT JOIN file \
                           USING (inode) ORDER BY place";
        self.resolve_links().map_err(scratch_failed)?;
        let mut all = self.db.prepare(ALL).map_err(scratch_failed)?;
        let rows = all
            .query_map([], |row| row.try_into())
            .map_err(scratch_failed)?;
        for row in rows {
            let (place, record, inode, names): (_, Option<Vec<u8>>, Option<i64>, Option<u32>) =
                row.map_err(scratch_failed)?;
            let place = Place(place);
            let mut entry = record.as_deref().map(Entry::decode).transpose()?;
            if let Some(entry) = &mut entry {
                entry.name = place.names().next_back().unwrap_or_default().to_vec();
                if let Some((inode, names)) = inode.zip(names).filter(|_| !entry.is_folder()) {
                    entry.inode = inode as u64;
                    entry.link = Some(HardLink { device: 0, names });
                }
            }
            take(&place, entry)?;
        }
        Ok(())
    }
}
