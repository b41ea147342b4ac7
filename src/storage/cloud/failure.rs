//! What went wrong with a request to an object store, and what that means to a user.

use std::fmt;

use http::{HeaderMap, StatusCode};

use super::xml::element;
use crate::error::{Error, ErrorKind};
use crate::text::escape;

/// Codes for credentials that are wrong, as opposed to credentials that lack a right.
const BAD_CREDENTIALS: [&str; 9] = [
    "InvalidAccessKeyId",
    "SignatureDoesNotMatch",
    "ExpiredToken",
    "InvalidToken",
    "InvalidSecurity",
    "AuthenticationFailed",
    "AuthenticationRequired",
    "InvalidAuthenticationInfo",
    "invalid_grant",
];

#[derive(Clone, Debug)]
pub enum Failure {
    /// The server answered, but not with success.
    Refused(Refusal),
    /// There was no usable answer.
    Broken(Error),
}

#[derive(Clone, Debug)]
pub struct Refusal {
    status: StatusCode,
    code: String,
    message: String,
    region: Option<String>,
}

impl Refusal {
    pub fn new(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Self {
        let body = String::from_utf8_lossy(body);
        let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let first_line = |text: &str| {
            escape(
                text.lines()
                    .next()
                    .unwrap_or_default()
                    .chars()
                    .take(200)
                    .collect::<String>()
                    .as_bytes(),
            )
        };
        // Token services answer in JSON.
        let json: serde_json::Value = serde_json::from_str(&body).unwrap_or_default();
        let code = element(&body, "Code")
            .or(header("x-ms-error-code"))
            .or(json["error"].as_str());
        let message = element(&body, "Message").or(json["error_description"].as_str());
        Self {
            status,
            code: first_line(code.unwrap_or_default()),
            message: first_line(message.unwrap_or_default()),
            region: header("x-amz-bucket-region")
                .or(element(&body, "Region"))
                .map(first_line),
        }
    }

    fn explain(&self) -> Error {
        let error = |kind, what: &str| Error::new(kind, format!("{what} ({self})"));
        let wrong_credentials = || {
            error(ErrorKind::Denied, "the server refused the credentials").with_hint(
                "check the key and its secret, that they have not expired, and this machine's \
                 clock",
            )
        };
        match (self.status.as_u16(), self.code.as_str(), &self.region) {
            // A 404 alone could as well come from a missing bucket, or from a server that is no
            // object store.
            (404, "NoSuchKey" | "BlobNotFound", _) => {
                Error::new(ErrorKind::NotFound, "no such file")
            }
            (404, "NoSuchBucket" | "ContainerNotFound", _) => {
                error(ErrorKind::NoRepository, "the bucket does not exist")
                    .with_hint("check its name, or create it with your provider's tools")
            }
            (404, ..) => error(ErrorKind::Other, "no object store answers there")
                .with_hint("check the endpoint"),
            (301 | 307, _, Some(region)) | (400, "AuthorizationHeaderMalformed", Some(region)) => {
                error(ErrorKind::Other, "the bucket is in another region")
                    .with_hint(format!("set AWS_REGION={region}"))
            }
            (_, "RequestTimeTooSkewed", _) => error(
                ErrorKind::Denied,
                "this machine's clock is too far from the server's",
            )
            .with_hint("set the clock"),
            (401, ..) => wrong_credentials(),
            (_, code, _) if BAD_CREDENTIALS.contains(&code) => wrong_credentials(),
            (507, ..) | (_, "QuotaExceeded", _) => error(ErrorKind::NoSpace, "the bucket is full"),
            (403, ..) => error(
                ErrorKind::Denied,
                "the credentials are wrong or do not allow this",
            )
            .with_hint("check the credentials and the bucket's policy"),
            (412, ..) | (409, "BlobImmutableDueToPolicy" | "BlobImmutableDueToLegalHold", _) => {
                error(ErrorKind::Denied, "the file exists and may not be changed")
            }
            (408 | 429 | 500 | 502..=599, ..)
            | (
                _,
                "RequestTimeout"
                | "IncompleteBody"
                | "ConditionalRequestConflict"
                | "OperationAborted",
                _,
            ) => error(ErrorKind::Unavailable, "the server is busy or failing"),
            _ => error(ErrorKind::Other, "the server refused the request"),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HTTP {}", self.status.as_u16())?;
        [&self.code, &self.message]
            .iter()
            .filter(|part| !part.is_empty())
            .try_for_each(|part| write!(f, ", {part}"))
    }
}

impl Failure {
    pub fn status(&self) -> Option<StatusCode> {
        match self {
            Self::Refused(refusal) => Some(refusal.status),
            Self::Broken(_) => None,
        }
    }

    pub fn explain(&self) -> Error {
        match self {
            Self::Refused(refusal) => refusal.explain(),
            Self::Broken(error) => error.clone(),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Broken(error)
    }
}

/// Finds the transport's own account among the causes. The kinds that `object_store` gives are too
/// coarse.
impl From<object_store::Error> for Failure {
    fn from(error: object_store::Error) -> Self {
        if let Some(failure) = causes(&error).find_map(|cause| cause.downcast_ref::<Self>()) {
            return failure.clone();
        }
        // Azure deletes in batches, and the status of a part reaches us only as text.
        let text = error.to_string();
        let status = text
            .split_once("(code: ")
            .and_then(|(_, rest)| rest.get(..3)?.parse().ok());
        let Some(status) = status else {
            return Self::Broken(
                Error::new(ErrorKind::Other, escape(text.as_bytes())).with_source(error),
            );
        };
        let code = if status == StatusCode::NOT_FOUND {
            "BlobNotFound"
        } else {
            ""
        };
        Self::Refused(Refusal {
            status,
            code: code.to_owned(),
            message: String::new(),
            region: None,
        })
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.explain().fmt(f)
    }
}

impl std::error::Error for Failure {}

type Cause = dyn std::error::Error + 'static;

/// An error, then what caused it, and so on.
pub fn causes(error: &Cause) -> impl Iterator<Item = &Cause> {
    std::iter::successors(Some(error), |&error| {
        match error.downcast_ref::<std::io::Error>() {
            // Its `source` skips the error that it wraps.
            Some(error) => error.get_ref().map(|inner| inner as &Cause),
            None => error.source(),
        }
    })
}
