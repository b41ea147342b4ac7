//! The pages. `html!` escapes all that is put into it, and nothing here goes around that.

mod chart;
mod diff;
mod file;
mod folder;
mod parts;
mod search;
mod series;

use backup::{Error, ErrorKind, Result, Snapshot};
use hyper::StatusCode;
use maud::{DOCTYPE, Markup, html};

pub use diff::diff;
pub use search::search;
pub use series::overview;

use super::link::Query;
use super::reply::Reply;
use super::site::View;

const KEYS: [(&[&str], &str); 8] = [
    (&["/"], "search"),
    (&["j", "k"], "next, previous row"),
    (&["u"], "up"),
    (&["[", "]"], "older, newer"),
    (&["p", "n"], "turn the page"),
    (&["f"], "filter"),
    (&["c"], "changes"),
    (&["d"], "download"),
];

/// `searched` fills the search box.
fn frame(title: &str, searched: &str, content: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · backup" }
                link rel="stylesheet" href="style.css";
                link rel="icon" href="icon.svg";
                script src="keys.js" defer {}
            }
            body {
                a.unseen href="#content" { "Skip to the content" }
                header { div {
                    a.brand href="./" { img src="icon.svg" alt="" width="26" height="26"; "backup" }
                    form action="search" role="search" {
                        input type="search" name="q" value=(searched) data-key="/" required
                            placeholder="Find a file in any snapshot" aria-label="Find a file in any snapshot";
                    }
                } }
                main #content { (content) }
                footer {
                    @for (keys, action) in KEYS {
                        span { @for key in keys { kbd { (key) } " " } (action) }
                    }
                }
            }
        }
    }
}

pub fn failure(title: &str, error: &Error) -> Markup {
    frame(
        title,
        "",
        html! {
            h1 { (title) }
            (parts::problem(error))
            p { a.button href="./" data-key="u" { "Back to all series" } }
        },
    )
}

/// A path in a snapshot, which may or may not be there.
struct Place<'a> {
    snapshot: &'a Snapshot,
    /// From the top.
    path: Vec<u8>,
}

impl<'a> Place<'a> {
    fn new(snapshot: &'a Snapshot, path: &[u8]) -> Self {
        Self { snapshot, path: snapshot.relative_path(path) }
    }

    /// Where it was on the disk.
    fn absolute(&self) -> Vec<u8> {
        [self.snapshot.root.as_os_str().as_encoded_bytes(), &self.path].join(&b'/')
    }

    /// The same file's path in another snapshot, whose root may be higher or lower.
    fn path_in(&self, other: &Snapshot) -> Vec<u8> {
        let (absolute, root) = (self.absolute(), other.root.as_os_str().as_encoded_bytes());
        let absolute = absolute.strip_prefix(b"/").filter(|rest| rest.starts_with(b"/")).unwrap_or(&absolute);
        let is_below =
            absolute.strip_prefix(root).is_some_and(|rest| root == b"/" || matches!(rest, [] | [b'/', ..]));
        if is_below && !self.path.is_empty() { other.relative_path(absolute) } else { self.path.clone() }
    }

    fn name(&self) -> &[u8] {
        self.path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
    }
}

pub fn browse(view: &View, query: &Query) -> Result<Reply> {
    let place = Place::new(view.snapshot(query.text("snapshot"))?, &query.path());
    Ok(match view.browser.lookup(place.snapshot, &place.path) {
        Ok(entry) if entry.is_folder() => {
            Reply::page(StatusCode::OK, folder::page(view, &place, &entry, query)?)
        }
        Ok(entry) => Reply::page(StatusCode::OK, file::page(view, &place, Some(&entry), query)?),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Reply::page(StatusCode::NOT_FOUND, file::page(view, &place, None, query)?)
        }
        Err(error) => return Err(error),
    })
}
