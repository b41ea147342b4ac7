//! The limits that this process was given. `None` stands for no limit.

use std::io;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// How many files it may have open.
pub fn open_files() -> Option<u64> {
    getrlimit(Resource::Nofile).current
}

/// Raises a lower limit on open files to `wanted`, or as near to that as is allowed.
pub fn raise_open_files(wanted: u64) -> io::Result<()> {
    let limit = getrlimit(Resource::Nofile);
    if limit.current.is_some_and(|current| current < wanted) {
        let raised = limit.maximum.map_or(wanted, |most| most.min(wanted));
        setrlimit(
            Resource::Nofile,
            Rlimit {
                current: Some(raised),
                ..limit
            },
        )?;
    }
    Ok(())
}

/// The lower of `ulimit -v` and `ulimit -d`, in bytes. They count memory that is only reserved,
/// too.
pub fn memory() -> Option<u64> {
    let limits = [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current);
    limits.into_iter().flatten().min()
}
