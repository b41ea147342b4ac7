//! Lists of paths and of patterns, from files and from flags.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use backup::Result;
use backup::text::{MAX_TEXT_BYTES, code_page_warning, escape_path, lines};

use super::{files, invalid};
use crate::terminal::Output;

/// One path a line. A line that names something is taken exactly; any other may be a comment, or be
/// untidy.
pub fn paths(list: &Path, out: &Output) -> Result<Vec<PathBuf>> {
    let path_of = |bytes: &[u8]| PathBuf::from(OsStr::from_bytes(bytes));
    let (mut paths, mut unknown) = (Vec::new(), Vec::new());
    for line in files::read("list of paths", list, MAX_TEXT_BYTES, lines)? {
        if path_of(&line).symlink_metadata().is_ok() {
            paths.push(path_of(&line));
        } else if !line.trim_ascii().starts_with(b"#") {
            paths.push(files::expand_home(&path_of(line.trim_ascii()))?);
            unknown.push(line);
        }
    }
    warn_of_code_page(&unknown, out);
    Ok(noting_if_empty(paths, list, out))
}

/// Paths that each end with a NUL byte.
pub fn raw_paths(list: &Path, out: &Output) -> Result<Vec<PathBuf>> {
    files::read("list of paths", list, MAX_TEXT_BYTES, |bytes| {
        let paths = bytes
            .split(|&byte| byte == 0)
            .filter(|path| !path.is_empty());
        Ok(noting_if_empty(
            paths.map(|path| OsStr::from_bytes(path).into()).collect(),
            list,
            out,
        ))
    })
}

/// An empty list is what a failed command leaves, and other sources would hide that.
fn noting_if_empty(paths: Vec<PathBuf>, list: &Path, out: &Output) -> Vec<PathBuf> {
    if paths.is_empty() {
        out.warn(&invalid(format!(
            "the list {} names no path",
            escape_path(list)
        )));
    }
    paths
}

fn warn_of_code_page(lines: &[Vec<u8>], out: &Output) {
    if let Some(warning) = code_page_warning(lines) {
        out.warn(&warning);
    }
}

/// The patterns of the files, then those that were given directly, which so have the last word.
pub fn patterns(given: &[OsString], lists: &[PathBuf], out: &Output) -> Result<Vec<Vec<u8>>> {
    let mut patterns = Vec::new();
    for list in lists {
        patterns.extend(files::read(
            "list of patterns",
            list,
            MAX_TEXT_BYTES,
            lines,
        )?);
    }
    warn_of_code_page(&patterns, out);
    patterns.extend(given.iter().map(|pattern| match pattern.as_bytes() {
        // Only a file has comments.
        pattern @ [b'#', ..] => [b"\\", pattern].concat(),
        pattern => pattern.to_vec(),
    }));
    Ok(patterns.into_iter().map(expand_home).collect())
}

fn expand_home(pattern: Vec<u8>) -> Vec<u8> {
    let (negation, body) = pattern.split_at(usize::from(pattern.starts_with(b"!")));
    let Some((rest, home)) = body
        .strip_prefix(b"~/")
        .and_then(|rest| Some((rest, files::home()?)))
    else {
        return pattern;
    };
    let mut expanded = negation.to_vec();
    for &byte in home.join("").as_os_str().as_bytes() {
        expanded.extend(br"\*?[]{}".contains(&byte).then_some(b'\\'));
        expanded.push(byte);
    }
    [&expanded, rest].concat()
}
