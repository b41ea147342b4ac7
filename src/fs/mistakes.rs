//! Finds sources and patterns that do something other than what the user is likely to think.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::exclude::{Exclusions, FolderView, IGNORE_FILE, Rules, Scope, read_patterns};
use super::sources::{Source, Sources};
use crate::sys::kind::Kind;

use crate::error::{Error, Result};
use crate::remedy::Remedy;
use crate::text::{escape, escape_path};
use crate::tree::patterns::{Match, Patterns};
use crate::tree::walk::{names, push_name};

/// Of each kind of mistake, this many are spelled out.
const MOST_SHOWN: usize = 10;
/// Stands for whatever a wildcard matches. Only another wildcard matches it.
const ANY: &[u8] = b"\x01\x02\x03\x04\x05\x06\x07\x08\x01\x02\x03";
/// What lists of patterns for an entire system name, whether or not this machine has it.
const SYSTEM_FOLDERS: &str = "cdrom dev lost+found media mnt proc run snap swapfile sys tmp var";

/// The warnings that can be given before anything is read.
pub(crate) fn find(sources: &Sources, exclusions: &Exclusions) -> Result<Vec<Error>> {
    let rules = Rules::new(exclusions, sources.anchors())?;
    let each_source = || sources.present.iter();
    let mut warnings =
        first_few(each_source().filter_map(|source| excluded_source(source, &rules, exclusions)));
    warnings.extend(first_few(
        each_source().filter_map(|source| contentless_source(source, sources)),
    ));

    let recorded = sources.recorded.iter().filter(|path| path.is_absolute());
    let places = Places {
        sources: recorded.map(|path| path.as_os_str().as_bytes()).collect(),
        outer: vec![b"/", sources.root.as_os_str().as_bytes()],
        explain: &|path, is_folder| Some(rules.explain(path, is_folder)?.0),
    };
    warnings.extend(places.futile_exceptions(&exclusions.patterns));
    Ok(warnings)
}

fn first_few(mut warnings: impl Iterator<Item = Error>) -> Vec<Error> {
    let mut shown: Vec<_> = warnings.by_ref().take(MOST_SHOWN).collect();
    let more = warnings.count();
    shown.extend((more > 0).then(|| Error::invalid(format!("the same goes for {more} more"))));
    shown
}

fn excluded_source(source: &Source, rules: &Rules, exclusions: &Exclusions) -> Option<Error> {
    let is_file = !source.is_link && source.target.is_some_and(|target| target.is_file());
    let is_too_large = source
        .target
        .zip(exclusions.larger_than)
        .is_some_and(|(file, most)| file.size > most);
    let by = match rules.explain(source.path.as_os_str().as_bytes(), source.is_folder()) {
        Some((found, pattern)) if found.excludes => format!("the pattern '{}'", escape(pattern)),
        _ if is_file && is_too_large => "the limit on size".to_owned(),
        _ => return None,
    };
    let message = format!(
        "{} is stored although {by} excludes it, since it is named as a source",
        escape_path(&source.real)
    );
    Some(
        Error::invalid(message).with_hint("to leave it out, name the folder that holds it instead"),
    )
}

fn contentless_source(source: &Source, all: &Sources) -> Option<Error> {
    let is_alone = all.present.len() == 1;
    let problem = |what: &str| Error::invalid(format!("{} is {what}", escape_path(&source.real)));
    let warning = match source.target.map(|target| target.kind) {
        _ if source.is_read_as_stream => return None,
        _ if source.is_special() => {
            problem("a device or pipe, or leads to one, and its content is not stored")
                .with_remedy(Remedy::ReadSpecial)
        }
        _ if source.is_nested => return None,
        None => problem("a symlink that leads nowhere, so only the link is stored")
            .with_hint("check that the disk that it leads to is mounted"),
        Some(Kind::File) if source.is_link && is_alone => {
            problem("a symlink to a file, so only the link is stored")
                .with_hint("to store the content, name the file itself")
        }
        Some(Kind::Socket) if !source.is_link => {
            problem("a socket, which is not stored").with_remedy(Remedy::StoreOutput)
        }
        Some(_) => return None,
    };
    Some(warning)
}

/// Where a list of patterns applies.
struct Places<'a> {
    sources: Vec<&'a [u8]>,
    /// The other folders from which a pattern with a slash may start.
    outer: Vec<&'a [u8]>,
    explain: &'a dyn Fn(&[u8], bool) -> Option<Match>,
}

/// A pattern with `!`, taken apart.
struct Exception<'a> {
    line: usize,
    names: Vec<&'a [u8]>,
    /// It starts at a certain folder, as opposed to at any depth.
    is_anchored: bool,
    only_folders: bool,
}

impl<'a> Exception<'a> {
    /// Passes over patterns for which a path that matches is not easily made up.
    fn parse(line: usize, pattern: &'a [u8]) -> Option<Self> {
        let body = pattern.strip_prefix(b"!")?.trim_ascii_end();
        let only_folders = body.ends_with(b"/");
        let body = body.strip_suffix(b"/").unwrap_or(body);
        let floating = body.strip_prefix(b"**/");
        let names: Vec<_> = names(floating.unwrap_or(body)).collect();
        let is_plain = !names.is_empty() && !body.iter().any(|byte| b"[?\\".contains(byte));
        let is_anchored = floating.is_none() && body.contains(&b'/');
        is_plain.then_some(Self {
            line,
            names,
            is_anchored,
            only_folders,
        })
    }

    /// A path that it matches from `start` on, and the lengths of those folders on the way that
    /// every such path has.
    fn sample(&self, start: &[u8]) -> (Vec<u8>, Vec<usize>) {
        let (mut path, mut folders, mut is_literal) = (start.to_vec(), Vec::new(), true);
        if !self.is_anchored {
            push_name(&mut path, ANY);
        }
        for (index, name) in self.names.iter().enumerate() {
            is_literal &= !name.contains(&b'*');
            push_name(
                &mut path,
                &name
                    .split(|&byte| byte == b'*')
                    .collect::<Vec<_>>()
                    .join(ANY),
            );
            folders.extend((is_literal && index + 1 < self.names.len()).then_some(path.len()));
        }
        (path, folders)
    }
}

impl Places<'_> {
    fn futile_exceptions(&self, patterns: &[Vec<u8>]) -> Vec<Error> {
        let exceptions = patterns
            .iter()
            .enumerate()
            .filter_map(|(line, pattern)| Exception::parse(line, pattern));
        first_few(exceptions.filter_map(|exception| self.check(&exception, patterns)))
    }

    /// Gives a warning if something stands in the way of an exception from each place where it may
    /// start.
    fn check(&self, exception: &Exception, patterns: &[Vec<u8>]) -> Option<Error> {
        let in_source = |start: &&[u8]| {
            let (path, folders) = exception.sample(start);
            let holds = |source: &&&[u8]| {
                path.len() > source.len() && as_path(&path).starts_with(as_path(source))
            };
            let source = self.sources.iter().find(holds)?.len();
            // A source itself is never left out.
            Some((
                path,
                Vec::from_iter(folders.into_iter().filter(|&length| length > source)),
            ))
        };
        // One that spells out the way into a source is not meant to start within it.
        let mut samples: Vec<_> = self
            .outer
            .iter()
            .filter(|_| exception.is_anchored)
            .filter_map(in_source)
            .collect();
        if samples.is_empty() {
            samples = self
                .sources
                .iter()
                .map(|source| exception.sample(source))
                .collect();
        }
        let obstacles = samples
            .iter()
            .map(|(path, folders)| self.obstacle(exception, path, folders, patterns));
        let first = obstacles.collect::<Option<Vec<_>>>()?.into_iter().next()?;
        Some(first.context(format!(
            "the pattern '{}' can never apply",
            escape(&patterns[exception.line])
        )))
    }

    fn obstacle(
        &self,
        exception: &Exception,
        path: &[u8],
        folders: &[usize],
        patterns: &[Vec<u8>],
    ) -> Option<Error> {
        let excluding =
            |path: &[u8], is_folder| (self.explain)(path, is_folder).filter(|found| found.excludes);
        if let Some(found) = folders
            .iter()
            .find_map(|&length| excluding(&path[..length], true))
        {
            let message = format!(
                "'{}' excludes a folder above it, which is not entered",
                escape(&patterns[found.line])
            );
            return Some(
                Error::invalid(message)
                    .with_hint("exclude what the folder holds instead, as in 'FOLDER/*'"),
            );
        }
        let overruling =
            |is_folder| excluding(path, is_folder).filter(|found| found.line > exception.line);
        let found =
            overruling(true).filter(|_| exception.only_folders || overruling(false).is_some())?;
        let message = format!(
            "'{}' comes later and overrules it",
            escape(&patterns[found.line])
        );
        Some(
            Error::invalid(message)
                .with_hint("the last pattern that matches decides, so put exceptions last"),
        )
    }
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// Finds the mistakes that show only during a scan.
#[derive(Default)]
pub(super) struct Auditor {
    /// The patterns that have been found not to start at `/`.
    judged: HashSet<usize>,
    has_met_ignore_file: bool,
}

impl Auditor {
    /// Hears of a folder that has been listed.
    pub fn entered(&mut self, folder: &dyn FolderView, scope: &Scope) -> Vec<Error> {
        const TOP: &[u8] = b"/top";
        self.has_met_ignore_file |= scope.has_ignore_files();
        if scope.marker().is_some() || !folder.has(IGNORE_FILE.as_bytes()) {
            return Vec::new();
        }
        // Whatever is wrong with the file itself has been reported.
        let lines = read_patterns(folder, IGNORE_FILE).unwrap_or_default();
        let has_exception = lines.iter().any(|line| line.starts_with(b"!"));
        let Some(Ok(patterns)) = has_exception.then(|| Patterns::of_file(&lines, &drop)) else {
            return Vec::new();
        };
        let anchors = [TOP].into_iter().collect();
        let explain = |path: &[u8], is_folder| patterns.explain(&anchors, path, is_folder);
        let places = Places {
            sources: vec![TOP],
            outer: Vec::new(),
            explain: &explain,
        };
        places
            .futile_exceptions(&lines)
            .into_iter()
            .map(|warning| warning.context(IGNORE_FILE))
            .collect()
    }

    /// Hears of a path that is left out. `/dev` in a list for an entire system also matches `dev`
    /// in any other source.
    pub fn left_out(&mut self, rules: &Rules, path: &[u8], is_folder: bool) -> Option<Error> {
        let (found, pattern) = rules.explain(path, is_folder)?;
        if !found.excludes
            || found.start == 0
            || !pattern.starts_with(b"/")
            || !self.judged.insert(found.line)
        {
            return None;
        }
        let first = names(pattern.trim_ascii_end()).next()?;
        let is_at_root = || {
            std::fs::read_dir("/")
                .is_ok_and(|all| all.flatten().any(|it| it.file_name().as_bytes() == first))
        };
        (SYSTEM_FOLDERS
            .split(' ')
            .any(|name| name.as_bytes() == first)
            || is_at_root())
        .then(|| {
            let (pattern, path) = (escape(pattern), escape(path));
            Error::invalid(format!(
                "the pattern '{pattern}' also excludes {path}, since it starts at each source too"
            ))
            .with_hint(format!(
                "if that is meant, write '.{pattern}'; if not, drop it from this job"
            ))
        })
    }

    /// Hears that the scan is over. Exceptions that come before every other pattern can only
    /// overrule ignore files.
    pub fn finished(&self, exclusions: &Exclusions) -> Vec<Error> {
        let patterns = exclusions
            .patterns
            .iter()
            .filter(|line| !line.trim_ascii().is_empty() && !line.starts_with(b"#"));
        let leading =
            patterns.take_while(|pattern| pattern.starts_with(b"!") && !self.has_met_ignore_file);
        first_few(leading.map(|pattern| {
            Error::invalid(format!(
                "the pattern '{}' can never apply: none before it excludes anything",
                escape(pattern)
            ))
            .with_hint("'!' only takes back what an earlier pattern or an ignore file excludes")
        }))
    }
}
