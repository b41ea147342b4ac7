//! Lists of paths and of patterns, from files and from flags.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use backup::Result;
use backup::text::{MAX_TEXT_BYTES, escape, lines};

use super::{files, invalid};
use crate::terminal::Output;

/// One path a line. A line that names something is taken exactly; any other may be a comment, or be untidy.
pub fn paths(list: &Path) -> Result<Vec<PathBuf>> {
    let path_of = |bytes: &[u8]| PathBuf::from(OsStr::from_bytes(bytes));
    let mut paths = Vec::new();
    for line in files::read("list of paths", list, MAX_TEXT_BYTES, lines)? {
        if path_of(&line).symlink_metadata().is_ok() {
            paths.push(path_of(&line));
        } else if !line.trim_ascii().starts_with(b"#") {
            paths.push(files::expand_home(&path_of(line.trim_ascii()))?);
        }
    }
    Ok(paths)
}

/// Paths that each end with a NUL byte.
pub fn raw_paths(list: &Path) -> Result<Vec<PathBuf>> {
    files::read("list of paths", list, MAX_TEXT_BYTES, |bytes| {
        let paths = bytes.split(|&byte| byte == 0).filter(|path| !path.is_empty());
        Ok(paths.map(|path| OsStr::from_bytes(path).into()).collect())
    })
}

/// The patterns of the files, then those that were given directly, which so have the last word.
pub fn patterns(given: &[OsString], lists: &[PathBuf]) -> Result<Vec<Vec<u8>>> {
    let mut patterns = Vec::new();
    for list in lists {
        patterns.extend(files::read("list of patterns", list, MAX_TEXT_BYTES, lines)?);
    }
    patterns.extend(given.iter().map(|pattern| match pattern.as_bytes() {
        // Only a file has comments.
        pattern @ [b'#', ..] => [b"\\", pattern].concat(),
        pattern => pattern.to_vec(),
    }));
    Ok(patterns.into_iter().map(expand_home).collect())
}

/// Bytes that are not UTF-8 may be meant, but more often an editor saved the list in a legacy code page.
pub fn warn_of_code_page(patterns: &[Vec<u8>], out: &Output) {
    if let Some(odd) = patterns.iter().find(|line| !line.starts_with(b"#") && str::from_utf8(line).is_err()) {
        let message =
            format!("the pattern '{}' is not UTF-8, and matches only those very bytes", escape(odd));
        out.warn(&invalid(message).with_hint("if it comes from a file, save that as UTF-8"));
    }
}

fn expand_home(pattern: Vec<u8>) -> Vec<u8> {
    let (negation, body) = pattern.split_at(usize::from(pattern.starts_with(b"!")));
    let Some((rest, home)) = body.strip_prefix(b"~/").and_then(|rest| Some((rest, files::home()?))) else {
        return pattern;
    };
    let mut expanded = negation.to_vec();
    for &byte in home.join("").as_os_str().as_bytes() {
        expanded.extend(br"\*?[]{}".contains(&byte).then_some(b'\\'));
        expanded.push(byte);
    }
    [&expanded, rest].concat()
}
