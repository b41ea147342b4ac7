//! Searches snapshots by name. Each is compared with the next of its series, so only what differs
//! is read.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use super::content;
use super::losses::Losses;
use super::pairs::Pairs;
use crate::error::{Error, Result};
use crate::tree::patterns::Patterns;
use crate::tree::{Browser, Entry, Snapshot};

/// What to search for.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FindOptions {
    /// Globs, of which one must match. One without a slash matches a name, one that starts with a
    /// slash the full path where the file was, and any other the end of that path. A slash at the
    /// end asks for a folder.
    pub patterns: Vec<Vec<u8>>,
    /// Let upper and lower case match each other.
    pub ignore_case: bool,
    /// Give no more matches than this, and prefer those in newer snapshots.
    pub limit: Option<usize>,
}

/// A path that matches, for as long as its content stayed the same in one series.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Match<'a> {
    /// From the top of the snapshots.
    pub path: Vec<u8>,
    /// Its entry in `last`.
    pub entry: Entry,
    /// The oldest snapshot of the stretch.
    pub first: &'a Snapshot,
    /// The newest.
    pub last: &'a Snapshot,
    /// How many snapshots the stretch has.
    pub snapshots: usize,
}

/// What a search found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FindReport<'a> {
    /// By series, then by path, then oldest first.
    pub matches: Vec<Match<'a>>,
    /// Whether there are more than the limit.
    pub has_more: bool,
    /// How often damage hid part of a snapshot. The observer hears of each time.
    pub damaged: u64,
}

struct Matcher {
    patterns: Patterns,
    case: Case,
    needs_paths: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Case {
    Matters,
    Ignored,
}

fn fold_case(bytes: &[u8], case: Case) -> Cow<'_, [u8]> {
    if case == Case::Matters {
        return bytes.into();
    }
    let mut folded = Vec::with_capacity(bytes.len());
    for part in bytes.utf8_chunks() {
        // A letter at a time, since the case of a final sigma depends on what follows it.
        let letters = part
            .valid()
            .chars()
            .flat_map(char::to_lowercase)
            .map(|c| if c == 'ς' { 'σ' } else { c });
        folded.extend(
            letters
                .collect::<String>()
                .bytes()
                .chain(part.invalid().iter().copied()),
        );
    }
    folded.into()
}

impl Matcher {
    fn new(options: &FindOptions) -> Result<Self> {
        if options.patterns.is_empty()
            || options
                .patterns
                .iter()
                .any(|glob| glob.trim_ascii().is_empty())
        {
            return Err(Error::invalid("there is nothing to search for")
                .with_hint("give a name, or a glob such as '*.pdf'"));
        }
        let case = if options.ignore_case {
            Case::Ignored
        } else {
            Case::Matters
        };
        let has_slash = |glob: &[u8]| glob.strip_suffix(b"/").unwrap_or(glob).contains(&b'/');
        let as_ignore_line = |glob: &Vec<u8>| {
            let glob = fold_case(glob.strip_prefix(b"./").unwrap_or(glob), case);
            let prefix: &[u8] = match glob[..] {
                [b'/', ..] => b"",
                _ if has_slash(&glob) => b"**/",
                [b'#' | b'!', ..] => b"\\",
                _ => b"",
            };
            [prefix, &glob].concat()
        };
        let lines: Vec<_> = options.patterns.iter().map(as_ignore_line).collect();
        let needs_paths = lines.iter().any(|line| has_slash(line));
        Ok(Self {
            patterns: Patterns::new(&lines)?,
            case,
            needs_paths,
        })
    }

    fn matches(&self, snapshot: &Snapshot, path: &[u8], entry: &Entry) -> bool {
        let absolute = self
            .needs_paths
            .then(|| [snapshot.root_bytes(), path].join(&b'/'));
        let subject = absolute.as_deref().unwrap_or(&entry.name);
        let subject = &subject[subject.iter().take_while(|&&byte| byte == b'/').count()..];
        self.patterns
            .decide(&fold_case(subject, self.case), entry.is_folder())
            == Some(true)
    }
}

/// The snapshots of one series that have been searched, newest first.
#[derive(Default)]
struct Series<'a> {
    searched: Vec<&'a Snapshot>,
    /// The matches that reach back to the last of them: each one's number, and where in `searched`
    /// it began.
    open: HashMap<Vec<u8>, (usize, usize)>,
}

impl<'a> Series<'a> {
    fn close(&self, found: &mut Match<'a>, began: usize) {
        found.snapshots = self.searched.len() - began;
        found.first = self.searched[self.searched.len() - 1];
    }
}

struct Search<'a, 'b> {
    browser: &'b Browser,
    matcher: Matcher,
    limit: usize,
    losses: Losses<'b>,
    matches: Vec<Match<'a>>,
    has_more: bool,
}

impl<'a> Search<'a, '_> {
    fn step_back(&mut self, series: &mut Series<'a>, snapshot: &'a Snapshot) -> Result<()> {
        let store = &self.browser.store;
        let mut pairs = Pairs::new(store, b"");
        let newer = series
            .searched
            .last()
            .map(|newer| newer.top())
            .transpose()?;
        pairs.enter(Some(&snapshot.top()?), newer.as_ref())?;
        while !(self.has_more && series.open.is_empty())
            && let Some(pair) = pairs.next(&mut self.losses)?
        {
            let (path, old, new) = (pairs.path(), pair.old.as_ref(), pair.new.as_ref());
            let open = series.open.get(path).copied();
            let goes_on = match old.zip(new).filter(|_| open.is_some()) {
                Some((old, new)) => {
                    self.losses
                        .survive(path, content::is_same(store, old, new))?
                        == Some(true)
                }
                None => false,
            };
            if let Some((number, began)) = open.filter(|_| !goes_on) {
                series.close(&mut self.matches[number], began);
                series.open.remove(path);
            }
            if let Some(entry) =
                old.filter(|old| !goes_on && self.matcher.matches(snapshot, path, old))
            {
                self.has_more |= self.matches.len() >= self.limit;
                if !self.has_more {
                    series
                        .open
                        .insert(path.to_vec(), (self.matches.len(), series.searched.len()));
                    let (path, entry) = (path.to_vec(), entry.clone());
                    self.matches.push(Match {
                        path,
                        entry,
                        first: snapshot,
                        last: snapshot,
                        snapshots: 1,
                    });
                }
            }
            pairs.enter(old, new)?;
        }
        series.searched.push(snapshot);
        Ok(())
    }
}

impl Browser {
    /// Searches `snapshots`, which are oldest first.
    pub fn find<'a>(
        &self,
        snapshots: &'a [Snapshot],
        options: &FindOptions,
    ) -> Result<FindReport<'a>> {
        let mut search = Search {
            browser: self,
            matcher: Matcher::new(options)?,
            limit: options.limit.unwrap_or(usize::MAX),
            losses: Losses::new(&self.store),
            matches: Vec::new(),
            has_more: false,
        };
        let observer = &self.store.repo.observer;
        observer.stage("Searching", snapshots.len() as u64, 0);
        let series_of = |snapshot: &'a Snapshot| (&snapshot.host, &snapshot.name, &snapshot.root);
        let mut all_series = BTreeMap::<_, Series>::new();
        for snapshot in snapshots.iter().rev() {
            observer.check_cancelled()?;
            search.step_back(all_series.entry(series_of(snapshot)).or_default(), snapshot)?;
            observer.advance(1, 0);
        }
        for series in all_series.values() {
            series
                .open
                .values()
                .for_each(|&(number, began)| series.close(&mut search.matches[number], began));
        }
        let mut numbered: Vec<_> = search.matches.into_iter().enumerate().collect();
        numbered.sort_unstable_by(|(a_number, a), (b_number, b)| {
            (series_of(a.last), &a.path, Reverse(a_number)).cmp(&(
                series_of(b.last),
                &b.path,
                Reverse(b_number),
            ))
        });
        let matches = numbered.into_iter().map(|(_, found)| found).collect();
        Ok(FindReport {
            matches,
            has_more: search.has_more,
            damaged: search.losses.count,
        })
    }
}
