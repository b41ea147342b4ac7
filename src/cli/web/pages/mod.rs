//! The pages. `html!` escapes all that is put into it, and nothing here goes around that.
//!
//! Each page is made from a `View` and a `Query`, with the `frame` and `parts` that they share.
//!
//! It may use the library, `settings`, `terminal`, and `download`, `link`, `reply` and `view`.

mod chart;
mod diff;
mod failure;
mod file;
mod folder;
mod frame;
mod parts;
mod place;
mod search;
mod series;

use backup::{ErrorKind, Result};
use hyper::StatusCode;

pub use diff::diff;
pub use failure::failure;
pub use search::search;
pub use series::overview;

use self::place::Place;
use super::link::Query;
use super::reply::Reply;
use super::view::View;

pub fn browse(view: &View, query: &Query) -> Result<Reply> {
    let place = Place::new(view.snapshot(query.text("snapshot"))?, &query.path());
    Ok(match view.browser.lookup(place.snapshot, &place.path) {
        Ok(entry) if entry.is_folder() => {
            Reply::page(StatusCode::OK, folder::page(view, &place, &entry, query)?)
        }
        Ok(entry) => Reply::page(
            StatusCode::OK,
            file::page(view, &place, Some(&entry), query)?,
        ),
        Err(error) if error.kind() == ErrorKind::NotFound => Reply::page(
            StatusCode::NOT_FOUND,
            file::page(view, &place, None, query)?,
        ),
        Err(error) => return Err(error),
    })
}
