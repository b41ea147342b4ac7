//! Addresses, read and written. They are relative, so no page holds the token, and a path in one is
//! escaped as in a listing, so that any bytes survive a form.

use std::collections::HashMap;

use backup::text::{escape, unescape};
use backup::{Error, ErrorKind, Result, Snapshot};

pub struct Query(HashMap<String, String>);

impl Query {
    pub fn parse(text: &str) -> Self {
        Self(
            form_urlencoded::parse(text.as_bytes())
                .into_owned()
                .collect(),
        )
    }

    /// Empty if it is absent.
    pub fn text(&self, key: &str) -> &str {
        self.0.get(key).map_or("", String::as_str)
    }

    pub fn path(&self) -> Vec<u8> {
        unescape(self.text("path").as_bytes())
    }

    /// Counts from 1.
    pub fn page(&self) -> Result<usize> {
        match self.text("page") {
            "" => Ok(1),
            text => (text
                .parse::<u32>()
                .ok()
                .filter(|&page| page > 0)
                .map(|page| page as usize))
            .ok_or_else(|| Error::new(ErrorKind::Invalid, "pages are numbered from 1")),
        }
    }
}

/// A route with its parameters.
#[derive(Clone)]
pub struct Link {
    pub route: &'static str,
    pub parameters: Vec<(&'static str, String)>,
}

/// Enough of an id never to be ambiguous.
pub fn id(snapshot: &Snapshot) -> String {
    format!("{:.16}", snapshot.id.to_string())
}

impl Link {
    fn to(route: &'static str) -> Self {
        Self {
            route,
            parameters: Vec::new(),
        }
    }

    pub fn series(snapshot: &Snapshot) -> Self {
        Self::to("./").with("snapshot", id(snapshot))
    }

    pub fn browse(snapshot: &Snapshot, path: &[u8]) -> Self {
        Self::to("browse")
            .with("snapshot", id(snapshot))
            .with("path", escape(path))
    }

    pub fn download(snapshot: &Snapshot, path: &[u8]) -> Self {
        Self {
            route: "download",
            ..Self::browse(snapshot, path)
        }
    }

    /// `path` is from the top of `new`.
    pub fn diff(old: &Snapshot, new: &Snapshot, path: &[u8]) -> Self {
        Self::to("diff")
            .with("old", id(old))
            .with("new", id(new))
            .with("path", escape(path))
    }

    /// An empty value is left out.
    pub fn with(mut self, key: &'static str, value: impl ToString) -> Self {
        self.parameters.retain(|(other, _)| *other != key);
        self.parameters
            .extend(Some((key, value.to_string())).filter(|(_, value)| !value.is_empty()));
        self
    }
}

impl maud::Render for Link {
    fn render_to(&self, page: &mut String) {
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(&self.parameters)
            .finish();
        format!("{}?{query}", self.route).render_to(page);
    }
}
