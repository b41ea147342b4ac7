//! Reads all the extended attributes of a file. On Linux they include ACLs and file capabilities.

use std::io;

use crate::sys::errno::Errno;
use crate::sys::metadata::Subject;
use crate::tree::entry::{MAX_ENTRY, Xattrs};

pub(crate) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

/// What an attribute is taken to add to its entry, beside its name and value.
const OVERHEAD: usize = 16;

/// Every attribute, sorted by name. A file system without them gives none.
pub(crate) fn read_xattrs(subject: Subject) -> io::Result<Xattrs> {
    let names = match subject.attribute_names() {
        Err(cause) if means_none(subject, &cause) => return Ok(Vec::new()),
        listed => listed?,
    };
    let mut xattrs = Vec::new();
    let mut size = 0;
    for name in names
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty())
    {
        let value = match subject.attribute(name) {
            // It was removed since it was listed, or is of a kind that is listed but not kept.
            Err(cause) if Errno::is_any(&cause, &[Errno::NoSuchAttribute, Errno::NotSupported]) => {
                continue;
            }
            value => value?,
        };
        size += name.len() + value.len() + OVERHEAD;
        if size > MAX_ENTRY / 2 {
            return Err(io::Error::other("they take more than 2 MiB"));
        }
        xattrs.push((name.to_vec(), value));
    }
    xattrs.sort();
    Ok(xattrs)
}

/// Whether a failure to list attributes only says that there are none to be had.
fn means_none(subject: Subject, cause: &io::Error) -> bool {
    if Errno::NoSuchFile.is(cause) {
        // A name may have gone, or be out of reach where the system shows no paths for descriptors.
        // But an open file is there, so its attributes may be too.
        return matches!(subject, Subject::Named(..));
    }
    Errno::is_any(
        cause,
        &[
            Errno::NotSupported,
            Errno::NoSuchCall,
            Errno::NoSuchAttribute,
        ],
    )
}
