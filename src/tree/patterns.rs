//! Patterns in gitignore syntax, matched against paths that are bytes.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::HashSet;
use std::ops::Not;

use ignore::gitignore::{Gitignore, GitignoreBuilder, Glob};
use serde::{Deserialize, Serialize};

use super::escaped::escaped_list;
use crate::error::{Error, Result};
use crate::text::escape;

/// The matcher takes only UTF-8, so each stray byte becomes a private-use character, in pattern and
/// path alike.
fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    std::str::from_utf8(bytes)
        .map(Cow::Borrowed)
        .unwrap_or_else(|_| {
            let stand_in = |byte: &u8| char::from_u32(0x10_fe00 + u32::from(*byte));
            bytes
                .utf8_chunks()
                .flat_map(|part| {
                    part.valid()
                        .chars()
                        .chain(part.invalid().iter().filter_map(stand_in))
                })
                .collect()
        })
}

/// A line as the matcher must see it to do what Git does, to which braces are ordinary characters.
fn translate(line: &[u8]) -> String {
    let text = as_text(line);
    let (negation, body) = text.split_at(usize::from(text.starts_with('!')));
    // Git would let `./x` match nothing, which nobody means.
    let body = body
        .strip_prefix('.')
        .filter(|rest| rest.starts_with('/'))
        .unwrap_or(body);
    let (mut translated, mut is_quoted) = (negation.to_owned(), false);
    for character in body.chars() {
        translated.extend((matches!(character, '{' | '}') && !is_quoted).then_some('\\'));
        translated.push(character);
        is_quoted = character == '\\' && !is_quoted;
    }
    translated
}

fn has_path(pattern: &str) -> bool {
    pattern.trim_end().trim_end_matches('/').contains('/')
}

/// Compiles the lines that are `wanted`. Each is labelled with its number, so that matches can be
/// ranked.
fn compile(
    lines: &[impl AsRef<[u8]>],
    wanted: impl Fn(&str) -> bool,
    malformed: impl Fn(Error) -> Result<()>,
) -> Result<Gitignore> {
    let mut builder = GitignoreBuilder::new(".");
    for (number, line) in lines.iter().map(AsRef::as_ref).enumerate() {
        let pattern = translate(line);
        if wanted(&pattern)
            && let Err(cause) = builder.add_line(Some(format!("{number:020}").into()), &pattern)
        {
            let cause = escape(cause.to_string().as_bytes());
            malformed(Error::invalid(format!(
                "'{}' is not a pattern: {cause}",
                escape(line)
            )))?;
        }
    }
    builder
        .build()
        .map_err(|_| Error::invalid("there are too many patterns, or one is too long"))
}

/// A list of patterns, of which the last that matches decides.
pub(crate) struct Patterns {
    matcher: Gitignore,
    /// Those that can spell out an absolute path. The others must not match the folders above the
    /// sources.
    absolute: Gitignore,
    /// Some pattern has a slash within it, and so matches from a certain folder on.
    has_paths: bool,
}

impl Patterns {
    pub fn new(lines: &[impl AsRef<[u8]>]) -> Result<Self> {
        let is_absolute =
            |pattern: &str| has_path(pattern) && !pattern.trim_start_matches('!').starts_with('*');
        Ok(Self {
            absolute: compile(lines, is_absolute, Err)?,
            ..Self::relative(lines, Err)?
        })
    }

    /// The patterns of an ignore file, without those that are malformed.
    pub fn of_file(lines: &[Vec<u8>], warn: &dyn Fn(Error)) -> Result<Self> {
        Self::relative(lines, |error| {
            warn(error);
            Ok(())
        })
    }

    fn relative(
        lines: &[impl AsRef<[u8]>],
        malformed: impl Fn(Error) -> Result<()>,
    ) -> Result<Self> {
        let has_paths = lines.iter().any(|line| has_path(&as_text(line.as_ref())));
        Ok(Self {
            matcher: compile(lines, |_| true, malformed)?,
            absolute: Gitignore::empty(),
            has_paths,
        })
    }

    /// Whether a relative path matches; `Some(false)` if a pattern with `!` has the last word.
    pub fn decide(&self, path: &[u8], is_folder: bool) -> Option<bool> {
        let name = || path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
        let last = last_match(
            &self.matcher,
            if self.has_paths { path } else { name() },
            is_folder,
        );
        last.map(|pattern| !pattern.is_whitelist())
    }

    /// Like [`decide`](Self::decide) for an absolute path, which is tried from each anchor.
    pub fn decide_from(&self, anchors: &Anchors, path: &[u8], is_folder: bool) -> Option<bool> {
        if !self.has_paths {
            return self.decide(path, is_folder);
        }
        self.last_from(anchors, path, is_folder)
            .map(|(pattern, _)| !pattern.is_whitelist())
    }

    /// Like [`decide_from`](Self::decide_from), but tells which pattern decides, and how.
    pub fn explain(&self, anchors: &Anchors, path: &[u8], is_folder: bool) -> Option<Match> {
        let (pattern, start) = self.last_from(anchors, path, is_folder)?;
        Some(Match {
            line: pattern.from()?.to_str()?.parse().ok()?,
            excludes: !pattern.is_whitelist(),
            start,
        })
    }

    /// The last pattern that matches, and the outermost place from which it does.
    fn last_from(&self, anchors: &Anchors, path: &[u8], is_folder: bool) -> Option<(&Glob, usize)> {
        let from = |slash: usize| {
            let is_anchor = anchors.folders.contains(&path[..slash.max(1)]);
            let matcher = is_anchor
                .then_some(&self.matcher)
                .or((slash == 0).then_some(&self.absolute))?;
            Some((last_match(matcher, &path[slash + 1..], is_folder)?, slash))
        };
        let slashes = (0..path.len().min(anchors.longest + 1)).filter(|&index| path[index] == b'/');
        slashes
            .filter_map(from)
            .max_by_key(|&(pattern, slash)| (pattern.from(), Reverse(slash)))
    }
}

/// The pattern that decides about a path.
pub(crate) struct Match {
    /// Its index in the list.
    pub line: usize,
    pub excludes: bool,
    /// The length of the path of the folder from which it matches; zero for `/`.
    pub start: usize,
}

fn last_match<'a>(matcher: &'a Gitignore, path: &[u8], is_folder: bool) -> Option<&'a Glob> {
    if matcher.is_empty() {
        None
    } else {
        matcher.matched(&*as_text(path), is_folder).inner().copied()
    }
}

/// The folders from which a pattern with a slash may start, beside `/`: the sources and their
/// common parent.
#[derive(Default)]
pub(crate) struct Anchors {
    folders: HashSet<Vec<u8>>,
    longest: usize,
}

impl<P: AsRef<[u8]>> FromIterator<P> for Anchors {
    fn from_iter<I: IntoIterator<Item = P>>(folders: I) -> Self {
        let folders: HashSet<_> = folders
            .into_iter()
            .map(|folder| folder.as_ref().to_vec())
            .collect();
        Self {
            longest: folders.iter().map(Vec::len).max().unwrap_or(0),
            folders,
        }
    }
}

/// The exclusions that a snapshot was taken with. Patterns with a slash start at its `paths`, its
/// `root` or `/`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RecordedExclusions {
    #[serde(with = "escaped_list", skip_serializing_if = "Vec::is_empty")]
    pub patterns: Vec<Vec<u8>>,
    #[serde(with = "escaped_list", skip_serializing_if = "Vec::is_empty")]
    pub if_present: Vec<Vec<u8>>,
    #[serde(skip_serializing_if = "Not::not")]
    pub caches: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub larger_than: Option<u64>,
    #[serde(skip_serializing_if = "Not::not")]
    pub gitignore: bool,
    #[serde(skip_serializing_if = "Not::not")]
    pub one_file_system: bool,
    /// The two lists were too long to record, so any path may have been left out.
    #[serde(skip_serializing_if = "Not::not")]
    pub too_long: bool,
}

/// Which paths of a snapshot an operation is about.
pub(crate) struct Selection {
    /// Without it, everything is included. Patterns that are blank or comments include nothing.
    include: Option<Patterns>,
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
        let include = (!include.is_empty())
            .then(|| Patterns::new(include))
            .transpose()?;
        Ok(Self {
            include,
            exclude: Patterns::new(exclude)?,
            anchors,
        })
    }

    /// Where the folder above everything stands.
    pub fn top(&self) -> Selected {
        if self.include.is_none() {
            Selected::Yes
        } else {
            Selected::Maybe
        }
    }

    pub fn decide(&self, path: &[u8], is_folder: bool, parent: Selected) -> Selected {
        let matches = |patterns: &Patterns| patterns.decide_from(&self.anchors, path, is_folder);
        if parent == Selected::No || matches(&self.exclude) == Some(true) {
            Selected::No
        } else if self
            .include
            .as_ref()
            .and_then(matches)
            .unwrap_or(parent == Selected::Yes)
        {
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
            Patterns::new(&[pattern])
                .unwrap()
                .decide_from(&anchors, path, true)
        };
        for pattern in [
            "a/b",
            "/a/b",
            "./a/b",
            "data/a/b",
            "/home/me/data/a/b",
            "b",
            "b/",
            "**/a/b",
        ] {
            assert_eq!(
                decide(pattern.as_bytes(), b"/home/me/data/a/b"),
                Some(true),
                "{pattern}"
            );
        }
        assert_eq!(decide(b"a/b", b"/home/me/data/x/a/b"), None);
        assert_eq!(decide(b"\xff*", b"/home/me/data/\xffx"), Some(true));
        assert_eq!(decide(b"\xff*", b"/home/me/data/\xfex"), None);
    }
}
