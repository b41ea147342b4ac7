//! The page that stands in for one that could not be made.

use backup::{Error, ErrorKind};
use hyper::StatusCode;
use maud::html;

use super::frame::frame;
use super::parts;
use crate::web::reply::Reply;

pub fn failure(error: &Error) -> Reply {
    let (status, title) = match error.kind() {
        ErrorKind::NotFound => (StatusCode::NOT_FOUND, "Not found"),
        ErrorKind::Invalid => (StatusCode::BAD_REQUEST, "That cannot be shown"),
        ErrorKind::Damaged => (StatusCode::INTERNAL_SERVER_ERROR, "Stored data is damaged"),
        _ => (StatusCode::INTERNAL_SERVER_ERROR, "That did not work"),
    };
    let content = html! {
        h1 { (title) }
        (parts::problem(error))
        p { a.button href="./" data-key="u" { "Back to all series" } }
    };
    Reply::page(status, frame(title, "", content))
}
