//! An answer to a request, with the headers that keep stored content from running or leaking.

use std::io::Write;

use backup::Result;
use hyper::StatusCode;
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use maud::Markup;

/// Pages use this server's style sheet, script and images, and nothing else.
const PAGE_POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; \
                           form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
/// Anything else, were a browser to show it as a page, could run and load nothing.
const INERT_POLICY: &str = "default-src 'none'; sandbox allow-downloads; frame-ancestors 'none'";

pub type Producer = Box<dyn FnOnce(&mut dyn Write) -> Result<()> + Send>;

pub enum Content {
    Ready(Vec<u8>),
    /// If it fails, so does the transfer.
    Streamed(Producer),
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub content: Content,
}

impl Reply {
    pub fn new(media_type: &str, content: Content) -> Self {
        Self {
            status: StatusCode::OK,
            headers: HeaderMap::new(),
            content,
        }
        .with(header::CONTENT_TYPE, media_type)
        .with(header::CONTENT_SECURITY_POLICY, INERT_POLICY)
        .with(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .with(header::REFERRER_POLICY, "no-referrer")
        // What was encrypted in the repository should not lie in the browser's cache.
        .with(header::CACHE_CONTROL, "no-store")
        .with(
            HeaderName::from_static("cross-origin-resource-policy"),
            "same-origin",
        )
    }

    pub fn plain(status: StatusCode, text: &str) -> Self {
        Self {
            status,
            ..Self::new("text/plain; charset=utf-8", Content::Ready(text.into()))
        }
    }

    pub fn page(status: StatusCode, page: Markup) -> Self {
        let reply = Self::new(
            "text/html; charset=utf-8",
            Content::Ready(page.into_string().into()),
        );
        Self { status, ..reply }.with(header::CONTENT_SECURITY_POLICY, PAGE_POLICY)
    }

    /// `value` must be printable ASCII.
    pub fn with(mut self, name: HeaderName, value: &str) -> Self {
        self.headers.insert(
            name,
            HeaderValue::from_str(value).expect("header values are encoded first"),
        );
        self
    }
}
