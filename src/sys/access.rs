//! Asking whether something would be allowed, without trying it.

use std::io;
use std::path::Path;

use rustix::fs::{Access, AtFlags, CWD};

/// Fails if this process may not add files to a folder and remove them, by its rights or because
/// the file system is read-only.
pub(crate) fn check_may_change(folder: &Path) -> io::Result<()> {
    Ok(rustix::fs::accessat(
        CWD,
        folder,
        Access::WRITE_OK | Access::EXEC_OK,
        AtFlags::EACCESS,
    )?)
}
