//! Creating the default repository when it is first needed, but never in place of one that is away.

use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use backup::storage::MemoryStorage;
use backup::{ErrorKind, InitOptions, OpenOptions, Repository, Result, SnapshotOptions};

use crate::commands::init;
use crate::context::Context;
use crate::opener::Opener;

/// The first folder that a creation makes in a repository, to announce itself there.
const FIRST_FOLDER: &str = "running";

/// Creates the default repository on first use.
pub fn open_or_create_default(opener: &mut Opener, context: &Context) -> Result<Repository> {
    if !is_first_use(opener, context) {
        return opener.open();
    }
    let created = opener.create(&InitOptions::default());
    if created.is_err()
        && let Some(folder) = opener.storage.local_path()
    {
        // Left empty, it would look like a disk that is not mounted. This removes no other folder.
        let _ = fs::remove_dir(folder);
    }
    let repository = created?;
    context.out.note(init::announcement(&repository));
    Ok(repository)
}

/// The same, unless the snapshot will store nothing, and so should leave nothing behind.
pub fn open_or_create(
    opener: &mut Opener,
    options: &SnapshotOptions,
    context: &Context,
) -> Result<Repository> {
    let has_no_source =
        || options.streams.is_empty() && options.paths.iter().all(|path| is_absent(path));
    if is_first_use(opener, context) && (options.dry_run || has_no_source()) {
        opener.storage = Arc::new(MemoryStorage::default());
        opener.options.cache_dir = None;
        return opener.create(&InitOptions::default());
    }
    open_or_create_default(opener, context)
}

/// A folder that is there but empty may be a disk that is not mounted, so nothing is created in it.
fn is_first_use(opener: &Opener, context: &Context) -> bool {
    if context.access.repo.is_some() {
        return false;
    }
    let Some(folder) = opener.storage.local_path() else {
        return false;
    };
    is_absent(folder) || is_unfinished(folder, opener)
}

/// Whether a creation began in this folder, and ended before there was a repository.
fn is_unfinished(folder: &Path, opener: &Opener) -> bool {
    if folder.join("config").exists() || !folder.join(FIRST_FOLDER).is_dir() {
        return false;
    }
    // A repository that has only lost its config is still one. These options warn of nothing and
    // cache nothing.
    let opened = Repository::open(opener.storage.clone(), &OpenOptions::default());
    opened.is_err_and(|error| error.kind() == ErrorKind::NoRepository)
}

fn is_absent(path: &Path) -> bool {
    path.symlink_metadata()
        .is_err_and(|cause| cause.kind() == io::ErrorKind::NotFound)
}
