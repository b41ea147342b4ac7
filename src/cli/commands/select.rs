//! The arguments that choose snapshots, which most commands share.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use backup::{
    Browser, Entry, Error, ErrorKind, Filter, Repository, Result, Selector, Snapshot, SnapshotPath,
};
use jiff::ZonedDateTime;

use crate::settings::{files, values};
use crate::terminal::Output;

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

    /// The snapshot that `selector` names. The user is warned if snapshots from the future bear on
    /// that.
    pub fn choose<'a>(
        &self,
        repository: &Repository,
        snapshots: &'a [Snapshot],
        selector: &Selector,
    ) -> Result<&'a Snapshot> {
        repository.choose(selector, snapshots, &self.filter(), &ZonedDateTime::now())
    }

    /// Says which series `selector` has led to, if there are several.
    pub fn note_series(
        &self,
        snapshots: &[Snapshot],
        selector: &Selector,
        chosen: &Snapshot,
        out: &Output,
    ) {
        if let Some(doubt) = selector.doubt_about_series(chosen, snapshots, &self.filter()) {
            out.note(format!(
                "{doubt}; {}.",
                crate::terminal::remedy::hint(&doubt).unwrap_or_default()
            ));
        }
    }

    /// The snapshot that `selector` names for removal. Whoever sees one from the future at the end
    /// of the list may well mean that by `latest`, and a warning would come too late.
    pub fn one(&self, snapshots: &[Snapshot], selector: &str) -> Result<Snapshot> {
        let (selector, filter, now) = (
            selector.parse::<Selector>()?,
            self.filter(),
            ZonedDateTime::now(),
        );
        let chosen = selector.resolve(snapshots, &filter, &now)?;
        match selector.doubt_about_time(chosen, snapshots, &filter, &now) {
            Some(doubt) if !chosen.is_in_future(now.timestamp()) => {
                Err(Error::new(ErrorKind::Refused, doubt.to_string()).with_hint(
                    "nothing was removed; name the snapshot by its id, which `backup list` shows",
                ))
            }
            _ => Ok(chosen.clone()),
        }
    }

    /// The snapshots that are named, or else all that are allowed. Each comes once, oldest first.
    pub fn many(
        &self,
        repository: &Repository,
        selectors: &[String],
        out: &Output,
    ) -> Result<Vec<Snapshot>> {
        let mut snapshots = repository.snapshots()?.snapshots;
        let named = selectors.iter().map(|selector| {
            let selector = selector.parse()?;
            let chosen = self.choose(repository, &snapshots, &selector)?;
            self.note_series(&snapshots, &selector, chosen, out);
            Ok(chosen.id)
        });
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
    pub selector: Selector,
    pub snapshot: Snapshot,
    /// From the top of the snapshot.
    pub path: Vec<u8>,
    pub entry: Entry,
    pub browser: Browser,
}

impl Target {
    pub fn find(&self, repository: &Repository, out: &Output) -> Result<Found> {
        let snapshots = repository.snapshots()?.snapshots;
        let found = self.narrow.find(repository, &snapshots, &self.snapshot);
        let found = found.inspect_err(|_| self.note_series_searched(&snapshots, out))?;
        self.narrow
            .note_series(&snapshots, &found.selector, &found.snapshot, out);
        Ok(found)
    }

    /// A path is often absent only because the snapshot is of another series than the user had in
    /// mind.
    fn note_series_searched(&self, snapshots: &[Snapshot], out: &Output) {
        if let Ok(SnapshotPath { selector, .. }) =
            SnapshotPath::parse(self.snapshot.as_encoded_bytes())
            && let Ok(chosen) =
                selector.resolve(snapshots, &self.narrow.filter(), &ZonedDateTime::now())
        {
            self.narrow.note_series(snapshots, &selector, chosen, out);
        }
    }
}

/// The paths that the text after `SNAP:` may mean, in the order to try them.
pub fn spellings(target: &SnapshotPath) -> Vec<Vec<u8>> {
    let mut spellings = target.spellings();
    // The shell leaves a ~ after a colon alone.
    let at_home = files::expand_home(OsStr::from_bytes(&target.path).as_ref());
    spellings.extend(
        at_home
            .map(|path| path.into_os_string().into_vec())
            .ok()
            .filter(|path| *path != target.path),
    );
    spellings
}

impl Narrow {
    /// What `SNAP[:PATH]` names.
    pub fn find(
        &self,
        repository: &Repository,
        snapshots: &[Snapshot],
        target: &OsStr,
    ) -> Result<Found> {
        let target = SnapshotPath::parse(target.as_encoded_bytes())?;
        let snapshot = self
            .choose(repository, snapshots, &target.selector)?
            .clone();
        let browser = repository.browse()?;
        let look_up = |path: &[u8]| {
            Ok((
                browser.lookup(&snapshot, path)?,
                snapshot.relative_path(path),
            ))
        };
        let mut found: Result<_> = look_up(&target.path);
        for other in spellings(&target).into_iter().skip(1) {
            if found
                .as_ref()
                .is_err_and(|error| error.kind() == ErrorKind::NotFound)
            {
                found = look_up(&other).or(found);
            }
        }
        let (entry, path) = found?;
        Ok(Found {
            selector: target.selector,
            snapshot,
            path,
            entry,
            browser,
        })
    }
}
