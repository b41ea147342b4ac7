//! Finds the previous version of a file or folder whose name carries a date, version or number.
//!
//! What it finds serves only as a source of bases, so a wrong guess costs nothing but space.

use super::entry::Entry;
use super::listing::{Page, page_for};
use super::stream::{Role, Stream};
use crate::chunks::ChunkStore;
use crate::error::{Result, unless_lost};

/// How many like names on either side of a new one are compared with it.
pub(crate) const RIVALS: usize = 64;
/// How many bytes of a listing are searched on either side of a name: some 1,500 entries.
const REACH: u64 = 128 << 10;
/// Stands for a variable in a pattern. No name holds it.
const VARIABLE: u8 = b'/';
/// What joins the numbers of one date or version.
const JOINERS: &[u8] = b".-_:, T";
/// A word of this many hexadecimal digits is taken for a hash, as git abbreviates them.
const SHORTEST_HASH: usize = 7;
const CALENDAR: &str = "monday tuesday wednesday thursday friday saturday sunday january february \
    march april may june july august september october november december";

/// A name, split into what stays from one version to the next and what varies. Names are alike if
/// their patterns are equal, and then sort as their numbers do.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Shape {
    pub pattern: Vec<u8>,
    variables: Vec<Vec<u8>>,
}

impl Shape {
    pub fn of(name: &[u8]) -> Self {
        let mut shape = Self::default();
        for word in name.chunk_by(|a, b| a.is_ascii_alphanumeric() == b.is_ascii_alphanumeric()) {
            if is_hash(word) || is_day_or_month(word) {
                shape.push_variable(word);
                continue;
            }
            for run in word.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
                if run[0].is_ascii_digit() {
                    shape.push_variable(run);
                } else {
                    shape.pattern.extend(run);
                }
            }
        }
        shape
    }

    pub fn has_variables(&self) -> bool {
        !self.variables.is_empty()
    }

    /// `5.1` and `5.1.2` are one variable each, but `db1-2026` has two.
    fn push_variable(&mut self, text: &[u8]) {
        let goes_on = match self.pattern[..] {
            [.., before, VARIABLE, _] if before.is_ascii_alphabetic() => false,
            [.., VARIABLE, joiner] => JOINERS.contains(&joiner),
            _ => false,
        };
        if goes_on {
            self.pattern.pop();
        } else {
            self.pattern.push(VARIABLE);
            self.variables.push(Vec::new());
        }
        // With its length before it, 10 sorts after 9.
        let variable = self.variables.last_mut().expect("one was just begun");
        variable.push(text.len().min(255) as u8);
        variable.extend(text);
    }

    /// Which of some sorted shapes this one most likely follows: the one that has most variables in
    /// common with it, then the nearest before it, then the nearest after it.
    pub fn predecessor<'a, T>(&self, sorted: &'a [(Shape, T)]) -> Option<&'a T> {
        let (before, after) = sorted.split_at(sorted.partition_point(|(old, _)| old <= self));
        let is_alike = |(old, _): &&(Shape, T)| old.pattern == self.pattern;
        // With a single variable, the nearest is the best.
        let rivals = if self.variables.len() > 1 { RIVALS } else { 1 };
        let before = before.iter().rev().take(rivals).take_while(is_alike);
        let after = after.iter().take(rivals).take_while(is_alike);
        let differences = |(old, _): &&(Shape, T)| {
            let pairs = old.variables.iter().zip(&self.variables);
            pairs.filter(|(old, new)| old != new).count()
        };
        let (_, best) = before.chain(after).min_by_key(differences)?;
        Some(best)
    }
}

fn is_hash(word: &[u8]) -> bool {
    word.len() >= SHORTEST_HASH
        && word.iter().all(u8::is_ascii_hexdigit)
        && word.iter().any(u8::is_ascii_digit)
}

/// In English, in full or by three letters, as `date` writes them.
fn is_day_or_month(word: &[u8]) -> bool {
    (3..=9).contains(&word.len())
        && CALENDAR
            .split(' ')
            .map(str::as_bytes)
            .any(|name| word.eq_ignore_ascii_case(name) || word.eq_ignore_ascii_case(&name[..3]))
}

/// Searches an earlier listing of a folder for the same or like names, which must come in order.
///
/// Only the pages around a name are read, and only when asked. They serve the next names too.
pub(crate) struct Namesakes<'a> {
    store: &'a ChunkStore,
    listing: Stream,
    view: Option<View>,
}

/// The entries of some consecutive pages, sorted by their shapes.
#[derive(Default)]
struct View {
    files: Vec<(Shape, Entry)>,
    folders: Vec<(Shape, Entry)>,
    /// The name from which on it does not reach far enough, if there is one.
    serves_until: Option<Vec<u8>>,
}

impl<'a> Namesakes<'a> {
    pub fn new(store: &'a ChunkStore, listing: Option<&Stream>) -> Self {
        Self {
            store,
            listing: listing.cloned().unwrap_or_default(),
            view: None,
        }
    }

    /// The content of the file that had this name or a like one.
    pub fn file(&mut self, name: &[u8]) -> Result<Option<Stream>> {
        Ok(stream_before(name, &self.view_around(name)?.files))
    }

    /// The listing of the folder that had this name or a like one.
    pub fn folder(&mut self, name: &[u8]) -> Result<Option<Stream>> {
        Ok(stream_before(name, &self.view_around(name)?.folders))
    }

    fn view_around(&mut self, name: &[u8]) -> Result<&View> {
        let serves = |view: &View| view.serves_until.as_deref().is_none_or(|end| name < end);
        let view = match self.view.take().filter(serves) {
            Some(view) => view,
            None => unless_lost(self.read_around(name))?.unwrap_or_default(),
        };
        Ok(self.view.insert(view))
    }

    fn read_around(&self, name: &[u8]) -> Result<View> {
        let middle = page_for(self.store, &self.listing, name)?;
        let first = middle.saturating_sub(REACH);
        let mut view = View::default();
        for page in self.listing.spans_from(self.store, Role::Listing, first) {
            let (start, span) = page?;
            if start > middle + 2 * REACH {
                break;
            }
            for entry in Page::read(self.store, span)? {
                let entry = entry?;
                if start > middle + REACH && view.serves_until.is_none() {
                    view.serves_until = Some(entry.name.clone());
                }
                if entry.is_folder() {
                    view.folders.push((Shape::of(&entry.name), entry));
                } else if entry.is_file() && entry.size() > 0 {
                    view.files.push((Shape::of(&entry.name), entry));
                }
            }
        }
        view.files.sort_by(|(a, _), (b, _)| a.cmp(b));
        view.folders.sort_by(|(a, _), (b, _)| a.cmp(b));
        Ok(view)
    }
}

fn stream_before(name: &[u8], sorted: &[(Shape, Entry)]) -> Option<Stream> {
    if sorted.is_empty() {
        return None;
    }
    let entry = Shape::of(name).predecessor(sorted)?;
    Some(entry.stream.clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn predecessor<'a>(name: &str, old: &[&'a str]) -> Option<&'a str> {
        let shaped = |name: &&'a str| (Shape::of(name.as_bytes()), *name);
        let mut sorted: Vec<_> = old.iter().map(shaped).collect();
        sorted.sort();
        Shape::of(name.as_bytes()).predecessor(&sorted).copied()
    }

    #[test]
    fn the_likeliest_of_the_like_names_is_chosen() {
        // The first of the old names is the one to be chosen.
        for (name, old) in [
            ("d-2026-02-01.gz", ["d-2026-01-31.gz", "d-2026-01-01.gz"]),
            ("app-5.1.10.jar", ["app-5.1.9.jar", "app-5.1.1.jar"]),
            ("app-5.1.1.jar", ["app-5.1.jar", "app-5.1.1.pom"]),
            ("0102-db1.sql", ["0101-db1.sql", "0101-db2.sql"]),
            ("db2-0101.sql", ["db2-1231.sql", "db1-1231.sql"]),
            ("log.1.gz", ["log.2.gz", "log.3.gz"]),
            ("site-3fa9c01.zip", ["site-b7710ee.zip", "site-default.zip"]),
            ("dump-Tue.sql", ["dump-Mon.sql", "dump-Top.sql"]),
            ("a1", ["a1", "a0"]),
        ] {
            assert_eq!(predecessor(name, &old), Some(old[0]), "{name}");
        }
    }

    #[test]
    fn names_that_differ_in_their_words_are_not_alike() {
        let old = ["orders-01.sql.gz", "users-01.sql", "users.sql.gz"];
        assert_eq!(predecessor("users-02.sql.gz", &old), None);
    }
}
