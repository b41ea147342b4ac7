//! The one error type: what kind of failure it is, what failed and why, and what to try next.

use std::fmt;
use std::io;
use std::sync::Arc;

use crate::remedy::Remedy;
use crate::sys::errno::Errno;

/// The result of anything in this library that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a caller can tell apart and act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument or setting is malformed or impossible.
    Invalid,
    /// A file, snapshot or path that was asked for does not exist.
    NotFound,
    /// There is no repository at the location.
    NoRepository,
    /// The password is missing or opens no key.
    WrongPassword,
    /// Stored data is missing, or is not what was written.
    Damaged,
    /// The repository needs a newer version of this library, or this build lacks a feature.
    Unsupported,
    /// Going on could lose data, so nothing was done.
    Refused,
    /// The storage is full.
    NoSpace,
    /// The storage or file system denied access.
    Denied,
    /// The storage failed in a way that may pass.
    Unavailable,
    /// The observer asked for the work to stop.
    Interrupted,
    /// Any other failure.
    Other,
}

/// A failure. It displays as one line with its cause; the hint is separate. The cause itself is its
/// [`source`](std::error::Error::source).
#[derive(Clone, Debug)]
pub struct Error(Arc<Details>);

#[derive(Clone, Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    hint: Option<String>,
    remedy: Option<Remedy>,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    /// An error whose message says what failed and why.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Arc::new(Details {
            kind,
            message: message.into(),
            hint: None,
            remedy: None,
            source: None,
        }))
    }

    /// An error from the operating system, after a description such as "cannot read x".
    pub fn io(what: impl fmt::Display, cause: impl Into<io::Error>) -> Self {
        let cause = cause.into();
        let kind = match cause.kind() {
            io::ErrorKind::NotFound => ErrorKind::NotFound,
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorKind::NoSpace,
            io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem => {
                ErrorKind::Denied
            }
            _ => ErrorKind::Other,
        };
        let system_error = innermost(&cause);
        let is_out_of_files = Errno::TooManyOpenFiles.is(system_error);
        let text = system_error.to_string();
        let text = text.split(" (os error ").next().unwrap_or_default();
        let error = Self::new(kind, format!("{what}: {text}")).with_source(cause);
        if is_out_of_files {
            error.with_remedy(Remedy::AllowMoreFiles)
        } else {
            error
        }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(crate) fn damaged(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Damaged, message)
    }

    pub(crate) fn interrupted() -> Self {
        Self::new(ErrorKind::Interrupted, "interrupted")
    }

    /// Adds what the user could try next.
    #[must_use]
    pub fn with_hint(mut self, hint: impl Into<String>) -> Self {
        let details = Arc::make_mut(&mut self.0);
        details.hint = Some(hint.into());
        details.remedy = None;
        self
    }

    /// Adds a next step that takes another operation or option.
    #[must_use]
    pub(crate) fn with_remedy(mut self, remedy: Remedy) -> Self {
        let details = Arc::make_mut(&mut self.0);
        details.hint = Some(remedy.in_words());
        details.remedy = Some(remedy);
        self
    }

    /// Keeps the error that led to this one. The message should say what that was already.
    #[must_use]
    #[doc(hidden)]
    pub fn with_source(mut self, cause: impl std::error::Error + Send + Sync + 'static) -> Self {
        Arc::make_mut(&mut self.0).source = Some(Arc::new(cause));
        self
    }

    /// The step that the hint describes, for a program that has its own words for it.
    #[doc(hidden)]
    pub fn remedy(&self) -> Option<&Remedy> {
        self.0.remedy.as_ref()
    }

    /// Puts what was being done in front of the message.
    #[must_use]
    pub fn context(mut self, what: impl fmt::Display) -> Self {
        let details = Arc::make_mut(&mut self.0);
        details.message = format!("{what}: {}", details.message);
        self
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// What the user could try next.
    pub fn hint(&self) -> Option<&str> {
        self.0.hint.as_deref()
    }

    pub(crate) fn is(&self, kind: ErrorKind) -> bool {
        self.kind() == kind
    }

    /// Whether something stored is gone or changed, as opposed to out of reach for now.
    pub(crate) fn is_loss(&self) -> bool {
        matches!(self.kind(), ErrorKind::NotFound | ErrorKind::Damaged)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(self.0.source.as_deref()?)
    }
}

// The released type was safe across a panic. A cause is only ever read, so it still is.
impl std::panic::UnwindSafe for Details {}
impl std::panic::RefUnwindSafe for Details {}

/// Libraries wrap the system's error in one that may only repeat the path, and leave the cause as
/// its source.
fn innermost(error: &io::Error) -> &io::Error {
    let sources = std::iter::successors(std::error::Error::source(error), |source| source.source());
    sources
        .filter_map(|source| source.downcast_ref())
        .last()
        .unwrap_or(error)
}

/// The value, or nothing if it [is lost](Error::is_loss). Any other failure stays one.
pub(crate) fn unless_lost<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.is_loss() => Ok(None),
        other => other.map(Some),
    }
}

/// Turns an operating-system failure into an [`Error`] that says what was being done.
pub(crate) trait Doing<T> {
    fn doing<W: fmt::Display>(self, what: impl FnOnce() -> W) -> Result<T>;
}

impl<T, E: Into<io::Error>> Doing<T> for Result<T, E> {
    fn doing<W: fmt::Display>(self, what: impl FnOnce() -> W) -> Result<T> {
        self.map_err(|cause| Error::io(what(), cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrapped_error_gives_the_systems_own_cause() {
        let wrapped = walkdir::WalkDir::new("/nonexistent")
            .into_iter()
            .next()
            .unwrap()
            .unwrap_err();
        let error = Error::io("cannot list it", wrapped);
        assert_eq!(
            error.to_string(),
            "cannot list it: No such file or directory"
        );
    }
}
