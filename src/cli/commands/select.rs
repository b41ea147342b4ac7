//! The arguments that choose snapshots, which most commands share.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use backup::{Browser, Entry, ErrorKind, Filter, Repository, Result, Selector, Snapshot, SnapshotPath};
use jiff::ZonedDateTime;

use crate::settings::{files, values};

const HEADING: &str = "Choosing snapshots";

/// `--host`, `--name` and `--tag`.
#[derive(clap::Args)]
pub struct Narrow {
    /// Only snapshots from this host
    #[arg(short = 'H', long, value_parser = values::label, help_heading = HEADING)]
    host: Vec<String>,
    /// Only snapshots of the series with this name
    #[arg(long, value_parser = values::label, help_heading = HEADING)]
    name: Vec<String>,
    /// Only snapshots with this tag; a,b asks for both
    #[arg(long, value_parser = values::label, help_heading = HEADING)]
    tag: Vec<String>,
}

impl Narrow {
    pub fn filter(&self) -> Filter {
        let mut filter = Filter::default();
        filter.hosts = self.host.clone();
        filter.names = self.name.clone();
        filter.tags = self.tag.clone();
        filter
    }

    /// The snapshot that `selector` names.
    pub fn one(&self, snapshots: &[Snapshot], selector: &str) -> Result<Snapshot> {
        selector.parse::<Selector>()?.resolve(snapshots, &self.filter(), &ZonedDateTime::now()).cloned()
    }

    /// The snapshots that are named, or else all that are allowed. Each comes once, oldest first.
    pub fn many(&self, repository: &Repository, selectors: &[String]) -> Result<Vec<Snapshot>> {
        let mut snapshots = repository.snapshots()?.snapshots;
        let named = selectors.iter().map(|selector| Ok(self.one(&snapshots, selector)?.id));
        let (named, filter) = (named.collect::<Result<HashSet<_>>>()?, self.filter());
        snapshots.retain(|snapshot| {
            filter.matches(snapshot) && (named.is_empty() || named.contains(&snapshot.id))
        });
        Ok(snapshots)
    }
}

/// `SNAP[:PATH]`, with the flags that narrow it.
#[derive(clap::Args)]
pub struct Target {
    /// The start of an id, latest, latest~N or @TIME, and perhaps a path inside it
    #[arg(value_name = "SNAP[:PATH]")]
    snapshot: OsString,
    #[command(flatten)]
    narrow: Narrow,
}

/// What a [`Target`] names.
pub struct Found {
    pub snapshot: Snapshot,
    /// From the top of the snapshot.
    pub path: Vec<u8>,
    pub entry: Entry,
    pub browser: Browser,
}

impl Target {
    pub fn find(&self, repository: &Repository) -> Result<Found> {
        self.narrow.find(repository, &repository.snapshots()?.snapshots, &self.snapshot)
    }
}

/// The paths that the text after `SNAP:` may mean, in the order to try them.
pub fn spellings(target: &SnapshotPath) -> Vec<Vec<u8>> {
    let mut spellings = target.spellings();
    // The shell leaves a ~ after a colon alone.
    let at_home = files::expand_home(OsStr::from_bytes(&target.path).as_ref());
    spellings.extend(
        at_home.map(|path| path.into_os_string().into_vec()).ok().filter(|path| *path != target.path),
    );
    spellings
}

impl Narrow {
    /// What `SNAP[:PATH]` names.
    pub fn find(&self, repository: &Repository, snapshots: &[Snapshot], target: &OsStr) -> Result<Found> {
        let target = SnapshotPath::parse(target.as_encoded_bytes())?;
        let snapshot = target.selector.resolve(snapshots, &self.filter(), &ZonedDateTime::now())?.clone();
        let browser = repository.browse()?;
        let look_up = |path: &[u8]| Ok((browser.lookup(&snapshot, path)?, snapshot.relative_path(path)));
        let mut found: Result<_> = look_up(&target.path);
        for other in spellings(&target).into_iter().skip(1) {
            if found.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                found = look_up(&other).or(found);
            }
        }
        let (entry, path) = found?;
        Ok(Found { snapshot, path, entry, browser })
    }
}
