//! The distinct versions of one path.

use std::cmp::Ordering;
use std::collections::HashMap;

use super::content;
use super::losses::Losses;
use crate::error::Result;
use crate::tree::stream::Stream;
use crate::tree::walk::names;
use crate::tree::{Browser, Entry, EntryKind, Snapshot};

/// One content that a path has had.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Version<'a> {
    /// Its entry in the first of the snapshots.
    pub entry: Entry,
    /// The snapshots that have it, oldest first. There is at least one.
    pub snapshots: Vec<&'a Snapshot>,
}

/// What has become of a path.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct History<'a> {
    /// In the order in which they first appear.
    pub versions: Vec<Version<'a>>,
    /// How often damage hid the path or its content. The observer hears of each time.
    pub damaged: u64,
}

/// The last way that led to the path in one series. A snapshot that joins it need go no further.
#[derive(Default)]
struct Trail {
    /// The listing of each folder on the way, by the number of names that were left there.
    listings: HashMap<usize, Stream>,
    end: Option<Entry>,
}

impl Trail {
    fn follow(
        &mut self,
        browser: &Browser,
        snapshot: &Snapshot,
        way: &[&[u8]],
    ) -> Result<Option<&Entry>> {
        let (mut listings, mut reached) = (HashMap::new(), Some(snapshot.top()?));
        for (left, name) in (1..=way.len()).rev().zip(way) {
            let Some(folder) = &reached else { break };
            if self.listings.get(&left) == Some(folder.listing()) {
                self.listings.extend(listings);
                return Ok(self.end.as_ref());
            }
            listings.insert(left, folder.listing().clone());
            browser.store.repo.observer.advance(1, 0);
            reached = browser.child(folder, name)?;
        }
        *self = Self {
            listings,
            end: reached,
        };
        Ok(self.end.as_ref())
    }
}

/// Sorts entries into versions.
#[derive(Default)]
struct Versions<'a> {
    found: Vec<Version<'a>>,
    by_chunks: HashMap<(EntryKind, Stream), usize>,
    /// Those that are regular files, in the order of their content, so that a few comparisons place
    /// another.
    by_bytes: Vec<usize>,
}

impl Versions<'_> {
    /// The version with the same bytes as a file, or else where in `by_bytes` the file belongs.
    fn search(&self, browser: &Browser, file: &Entry) -> Result<Result<usize, usize>> {
        let (mut low, mut high) = (0, self.by_bytes.len());
        while low < high {
            let middle = low.midpoint(high);
            match content::order(
                &browser.store,
                &self.found[self.by_bytes[middle]].entry,
                file,
            )? {
                Ordering::Less => low = middle + 1,
                Ordering::Greater => high = middle,
                Ordering::Equal => return Ok(Ok(self.by_bytes[middle])),
            }
        }
        Ok(Err(low))
    }

    fn number_of(
        &mut self,
        browser: &Browser,
        entry: &Entry,
        path: &[u8],
        losses: &mut Losses,
    ) -> Result<usize> {
        let (key, mut number) = ((entry.kind.clone(), entry.stream.clone()), self.found.len());
        if let Some(&known) = self.by_chunks.get(&key) {
            return Ok(known);
        }
        if entry.is_file() {
            match losses.survive(path, self.search(browser, entry))? {
                Some(Ok(known)) => number = known,
                Some(Err(place)) => self.by_bytes.insert(place, number),
                None => {}
            }
        }
        if number == self.found.len() {
            self.found.push(Version {
                entry: entry.clone(),
                snapshots: Vec::new(),
            });
        }
        self.by_chunks.insert(key, number);
        Ok(number)
    }
}

impl Browser {
    /// The versions of a path among `snapshots`, which are oldest first. An absolute path is where
    /// the file was, and any other starts at the top of each snapshot.
    ///
    /// Files are one version if they have the same bytes. Folders are if nothing at all in them
    /// differs.
    pub fn history<'a>(&self, snapshots: &'a [Snapshot], path: &[u8]) -> Result<History<'a>> {
        let observer = &self.store.repo.observer;
        observer.stage("Searching", 0, 0);
        let all_names: Vec<_> = names(path).collect();
        let (mut versions, mut losses) = (Versions::default(), Losses::new(&self.store));
        let mut trails = HashMap::<_, Trail>::new();
        for snapshot in snapshots {
            observer.check_cancelled()?;
            let root: Vec<_> = names(snapshot.root_bytes())
                .filter(|_| path.starts_with(b"/"))
                .collect();
            let Some(way) = all_names.strip_prefix(&root[..]) else {
                continue;
            };
            let trail = trails.entry((&snapshot.host, &snapshot.name)).or_default();
            let followed = trail.follow(self, snapshot, way);
            let followed = followed
                .map_err(|error| error.context(format!("in snapshot {}", snapshot.id.short())));
            if let Some(entry) = losses.survive(path, followed)?.flatten() {
                let number = versions.number_of(self, entry, path, &mut losses)?;
                versions.found[number].snapshots.push(snapshot);
            }
        }
        Ok(History {
            versions: versions.found,
            damaged: losses.count,
        })
    }
}
