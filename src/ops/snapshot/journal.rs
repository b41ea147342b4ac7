//! Notes in the cache of what a run has read so far, so that the next one can go on from there if
//! it is cut short.
//!
//! A note says which chunks make up one stretch of one version of a file. It is used only for a
//! file that is still that version, and only if the repository has those chunks. Notes that are
//! lost or damaged cost only reading.

use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use rusqlite::Connection;

use super::options::SnapshotOptions;
use crate::chunks::{ChunkStore, scratch_database};
use crate::error::Result;
use crate::format::wire::{Fields, Put};
use crate::fs::describe::Evidence;
use crate::ingest::length_of;
use crate::sys::status::Status;
use crate::tree::Snapshot;
use crate::tree::stream::{Span, Stream};

const FOLDER: &str = "resume";
const MAX_PART: usize = 1 << 20;
/// A list of spans that can be decoded has no more.
const MAX_SPANS: usize = 512;
/// A killed run loses the notes on about this share of what it has read, which keeps the parts few.
const SHARE_AT_RISK: u64 = 64;
/// Notes of a job that is not run again go after this long.
const MAX_AGE: Duration = Duration::from_secs(30 * 24 * 3600);
/// The kernel's own files state this size and take no space, and their content changes while their
/// times do not.
const MAX_KERNEL_FILE: u64 = 64 << 10;

/// Stands for one version of the file at one path.
#[derive(Clone, Copy)]
pub(super) struct Version([u8; 16]);

/// The notes that are yet to be written.
#[derive(Default)]
struct Part {
    notes: Vec<u8>,
    /// How much content they cover, and how much the earlier parts do.
    covered: u64,
    covered_before: u64,
}

pub(super) struct Journal<'a> {
    store: &'a ChunkStore,
    evidence: Evidence,
    /// How the names of this series' parts start.
    prefix: String,
    is_kept: bool,
    part: Mutex<Part>,
    /// The notes of earlier runs.
    earlier: Option<Mutex<Connection>>,
}

impl<'a> Journal<'a> {
    pub fn open(store: &'a ChunkStore, snapshot: &Snapshot, options: &SnapshotOptions) -> Self {
        let mut journal = Self {
            store,
            evidence: options.evidence(),
            prefix: format!(
                "{FOLDER}/{}-",
                super::known_packs::series_name(store, snapshot)
            ),
            is_kept: store.repo.cache.is_some() && !options.dry_run,
            part: Mutex::default(),
            earlier: None,
        };
        // What is read by force takes the place of what was read before.
        if options.force {
            journal.clear();
        } else {
            journal.earlier = journal.load().map(Mutex::new);
        }
        journal
    }

    fn load(&self) -> Option<Connection> {
        let cache = self.store.repo.cache.as_ref()?;
        let mut names = Vec::new();
        // Old parts of every series go, while those of this one are collected.
        cache.retain(FOLDER, |name, file| {
            let age = file.modified().ok().and_then(|time| time.elapsed().ok());
            let is_fresh = age.is_none_or(|age| age < MAX_AGE);
            if is_fresh && name.starts_with(&self.prefix) {
                names.push(name.to_owned());
            }
            is_fresh
        });
        if names.is_empty() {
            return None;
        }
        let db = scratch_database().ok()?;
        db.execute_batch("CREATE TABLE note (version BLOB, start INTEGER, spans BLOB)")
            .ok()?;
        for name in names
            .iter()
            .take_while(|_| !self.store.repo.observer.cancelled())
        {
            if let Some(notes) = cache
                .read(name)
                .filter(|notes| *name == self.name_of(notes))
            {
                insert(&db, &notes)?;
            }
        }
        db.execute_batch("CREATE INDEX place ON note (version, start)")
            .ok()?;
        Some(db)
    }

    /// The name shows any damage to a part.
    fn name_of(&self, notes: &[u8]) -> String {
        format!(
            "{}{}",
            self.prefix,
            hex::encode(&self.store.repo.keys.chunk_id(notes).0[..16])
        )
    }

    /// The version of a file that has just been opened, unless an edit could leave its status as it
    /// is.
    pub fn version(&self, path: &[u8], status: &Status) -> Option<Version> {
        let now = Timestamp::now().into();
        let is_on_disk = status.allocated > 0 || status.size > MAX_KERNEL_FILE;
        let is_of_use = self.is_kept || self.earlier.is_some();
        if !is_of_use || !is_on_disk || !self.evidence.had_settled(status, now, now) {
            return None;
        }
        let mut facts = Vec::with_capacity(path.len() + 64);
        facts.put_bytes(path);
        facts.extend([self.evidence.inode, self.evidence.change_time].map(u8::from));
        facts.put_number(status.size);
        facts.put_number(if self.evidence.inode {
            status.identity.inode
        } else {
            0
        });
        for time in [
            Some(status.modified),
            self.evidence.change_time.then_some(status.changed),
        ]
        .into_iter()
        .flatten()
        {
            facts.put_signed(time.seconds);
            facts.put_number(time.nanoseconds.into());
        }
        self.store
            .repo
            .keys
            .chunk_id(&facts)
            .0
            .first_chunk()
            .copied()
            .map(Version)
    }

    /// Notes the spans that a version has from an offset on. Their chunks need not be in the
    /// repository yet.
    pub fn note(&self, version: Version, mut offset: u64, spans: &[Span]) {
        if !self.is_kept {
            return;
        }
        let mut part = self.part.lock();
        for spans in spans.chunks(MAX_SPANS) {
            part.notes.extend(version.0);
            part.notes.put_number(offset);
            part.notes.put_bytes(
                &Stream {
                    depth: 0,
                    spans: spans.to_vec(),
                }
                .to_bytes(),
            );
            offset += length_of(spans);
        }
        part.covered += spans
            .iter()
            .filter(|span| span.chunk.is_some())
            .map(|span| span.length)
            .sum::<u64>();
        let due =
            (self.store.repo.config.pack_size as u64 / 2).max(part.covered_before / SHARE_AT_RISK);
        if part.covered >= due || part.notes.len() >= MAX_PART {
            self.write(&mut part);
        }
    }

    fn write(&self, part: &mut Part) {
        if let Some(cache) = self
            .store
            .repo
            .cache
            .as_ref()
            .filter(|_| !part.notes.is_empty())
        {
            cache.write(&self.name_of(&part.notes), &part.notes);
        }
        part.notes.clear();
        part.covered_before += std::mem::take(&mut part.covered);
    }

    /// Some spans that a version has from an offset on, whose chunks a new snapshot may rely on.
    pub fn recall(&self, version: Version, offset: u64) -> Result<Option<Vec<Span>>> {
        let Some(db) = &self.earlier else {
            return Ok(None);
        };
        let noted = select(&db.lock(), version, offset).unwrap_or_default();
        for stream in noted
            .iter()
            .filter_map(|spans| Stream::decode(&mut Fields::new(spans, "note")).ok())
        {
            if stream.depth == 0 && stream.size() > 0 && stream.is_reliable(self.store)? {
                return Ok(Some(stream.spans));
            }
        }
        Ok(None)
    }

    /// Drops the series' notes, as when its snapshot is committed.
    pub fn clear(&self) {
        if let Some(cache) = self.store.repo.cache.as_ref().filter(|_| self.is_kept) {
            self.part.lock().notes.clear();
            cache.retain(FOLDER, |name, _| !name.starts_with(&self.prefix));
        }
    }
}

impl Drop for Journal<'_> {
    fn drop(&mut self) {
        self.write(&mut self.part.lock());
    }
}

fn insert(db: &Connection, notes: &[u8]) -> Option<()> {
    let mut insert = db
        .prepare_cached("INSERT INTO note VALUES (?, ?, ?)")
        .ok()?;
    let mut fields = Fields::new(notes, "note");
    while !fields.is_empty() {
        let version: [u8; 16] = fields.array().ok()?;
        insert
            .execute((version, fields.number().ok()? as i64, fields.bytes().ok()?))
            .ok()?;
    }
    Some(())
}

fn select(db: &Connection, version: Version, offset: u64) -> rusqlite::Result<Vec<Vec<u8>>> {
    let mut select = db.prepare_cached("SELECT spans FROM note WHERE version = ? AND start = ?")?;
    select
        .query_map((version.0, offset as i64), |row| row.get(0))?
        .collect()
}
