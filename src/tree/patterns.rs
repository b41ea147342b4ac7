//! Patterns in gitignore syntax, matched against paths that are bytes.

use std::borrow::Cow;
use std::collections::HashSet;

use ignore::Match;
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::error::{Error, Result};
use crate::text::escape;

/// The matcher takes only UTF-8, so each stray byte becomes a private-use character, in pattern and path alike.
fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    std::str::from_utf8(bytes).map(Cow::Borrowed).unwrap_or_else(|_| {
        let stand_in = |byte: &u8| char::from_u32(0x10_fe00 + u32::from(*byte));
        bytes
            .utf8_chunks()
            .flat_map(|part| part.valid().chars().chain(part.invalid().iter().filter_map(stand_in)))
            .collect()
    })
}

/// A list of patterns, of which the last that matches decides.
pub(crate) struct Patterns {
    matcher: Gitignore,
    /// Some pattern has a slash within it, and so matches from a certain folder on.
    has_paths: bool,
}

impl Patterns {
    pub fn new(lines: &[impl AsRef<[u8]>]) -> Result<Self> {
        let mut builder = GitignoreBuilder::new(".");
        let mut has_paths = false;
        for line in lines.iter().map(AsRef::as_ref) {
            let text = as_text(line);
            // Git would let `./x` match nothing, which nobody means.
            let text = text.strip_prefix('.').filter(|rest| rest.starts_with('/')).unwrap_or(&text);
            has_paths |= text.trim_end().trim_end_matches('/').contains('/');
            builder.add_line(None, text).map_err(|cause| {
                Error::invalid(format!(
                    "'{}' is not a pattern: {}",
                    escape(line),
                    escape(cause.to_string().as_bytes())
                ))
            })?;
        }
        let matcher =
            builder.build().map_err(|_| Error::invalid("there are too many patterns, or one is too long"))?;
        Ok(Self { matcher, has_paths })
    }

    pub fn is_empty(&self) -> bool {
        self.matcher.is_empty()
    }

    /// Whether a relative path matches; `Some(false)` if a pattern with `!` has the last word.
    pub fn decide(&self, path: &[u8], is_folder: bool) -> Option<bool> {
        if self.is_empty() {
            return None;
        }
        let name = || path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
        match self.matcher.matched(&*as_text(if self.has_paths { path } else { name() }), is_folder) {
            Match::None => None,
            matched => Some(matched.is_ignore()),
        }
    }

    /// Like [`decide`](Self::decide) for an absolute path, which is tried from each anchor, the deepest first.
    pub fn decide_from(&self, anchors: &Anchors, path: &[u8], is_folder: bool) -> Option<bool> {
        if !self.has_paths {
            return self.decide(path, is_folder);
        }
        let slashes = (0..path.len().min(anchors.longest + 1)).rev().filter(|&index| path[index] == b'/');
        slashes
            .filter(|&slash| slash == 0 || anchors.folders.contains(&path[..slash]))
            .find_map(|slash| self.decide(&path[slash + 1..], is_folder))
    }
}

/// The folders from which a pattern with a slash may start, beside `/`: the sources and their common parent.
#[derive(Default)]
pub(crate) struct Anchors {
    folders: HashSet<Vec<u8>>,
    longest: usize,
}

impl<P: AsRef<[u8]>> FromIterator<P> for Anchors {
    fn from_iter<I: IntoIterator<Item = P>>(folders: I) -> Self {
        let folders: HashSet<_> = folders.into_iter().map(|folder| folder.as_ref().to_vec()).collect();
        Self { longest: folders.iter().map(Vec::len).max().unwrap_or(0), folders }
    }
}

/// Which paths of a snapshot an operation is about.
pub(crate) struct Selection {
    include: Patterns,
    exclude: Patterns,
    anchors: Anchors,
}

/// Where one path stands in a selection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Selected {
    Yes,
    /// Not itself, but something below it may be.
    Maybe,
    No,
}

impl Selection {
    pub fn new(include: &[Vec<u8>], exclude: &[Vec<u8>], anchors: Anchors) -> Result<Self> {
        Ok(Self { include: Patterns::new(include)?, exclude: Patterns::new(exclude)?, anchors })
    }

    /// Where the folder above everything stands.
    pub fn top(&self) -> Selected {
        if self.include.is_empty() { Selected::Yes } else { Selected::Maybe }
    }

    pub fn decide(&self, path: &[u8], is_folder: bool, parent: Selected) -> Selected {
        let matches = |patterns: &Patterns| patterns.decide_from(&self.anchors, path, is_folder);
        if parent == Selected::No || matches(&self.exclude) == Some(true) {
            Selected::No
        } else if matches(&self.include).unwrap_or(parent == Selected::Yes) {
            Selected::Yes
        } else if is_folder {
            Selected::Maybe
        } else {
            Selected::No
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_with_a_slash_starts_at_a_source_its_parent_or_the_root() {
        let anchors = Anchors::from_iter(["/home/me", "/home/me/data"]);
        let decide = |pattern: &[u8], path: &[u8]| {
            Patterns::new(&[pattern]).unwrap().decide_from(&anchors, path, true)
        };
        for pattern in ["a/b", "/a/b", "./a/b", "data/a/b", "/home/me/data/a/b", "b", "b/", "**/a/b"] {
            assert_eq!(decide(pattern.as_bytes(), b"/home/me/data/a/b"), Some(true), "{pattern}");
        }
        assert_eq!(decide(b"a/b", b"/home/me/data/x/a/b"), None);
        assert_eq!(decide(b"\xff*", b"/home/me/data/\xffx"), Some(true));
        assert_eq!(decide(b"\xff*", b"/home/me/data/\xfex"), None);
    }
}
