//! The routes, and the repository behind them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use backup::{Browser, Error, ErrorKind, Repository, Result, SnapshotList};
use hyper::StatusCode;
use parking_lot::Mutex;

use super::link::Query;
use super::reply::{Content, Reply};
use super::view::View;
use super::{download, pages};

/// How long one listing of the snapshots serves, which may have cost a trip to a remote repository.
const LISTING_LASTS: Duration = Duration::from_secs(30);

pub struct Site {
    repository: Repository,
    browser: Browser,
    listing: Mutex<(Arc<SnapshotList>, Instant)>,
}

impl Site {
    pub fn new(repository: Repository) -> Result<Self> {
        let listing = Mutex::new((Arc::new(repository.snapshots()?), Instant::now()));
        Ok(Self {
            browser: repository.browse()?,
            repository,
            listing,
        })
    }

    /// Lists the snapshots again unless the last listing is recent and `suffices`.
    fn snapshots(&self, suffices: impl Fn(&SnapshotList) -> bool) -> Result<Arc<SnapshotList>> {
        let mut listing = self.listing.lock();
        if listing.1.elapsed() > LISTING_LASTS || !suffices(&listing.0) {
            let list = self.repository.snapshots()?;
            if list.snapshots != listing.0.snapshots {
                self.browser.refresh()?;
            }
            *listing = (Arc::new(list), Instant::now());
        }
        Ok(listing.0.clone())
    }

    pub fn answer(&self, route: &str, query: &Query) -> Result<Reply> {
        let asset =
            |media_type, text: &str| Ok(Reply::new(media_type, Content::Ready(text.into())));
        let handler: fn(&View, &Query) -> Result<Reply> = match route {
            "" => |view, query| pages::overview(view, query).map(found),
            "browse" => pages::browse,
            "search" => |view, query| pages::search(view, query).map(found),
            "diff" => |view, query| pages::diff(view, query).map(found),
            "download" => download::answer,
            "style.css" => return asset("text/css; charset=utf-8", include_str!("style.css")),
            "keys.js" => return asset("text/javascript; charset=utf-8", include_str!("keys.js")),
            "icon.svg" => return asset("image/svg+xml", include_str!("icon.svg")),
            _ => return Err(Error::new(ErrorKind::NotFound, "there is no such page")),
        };
        // Only an id that is already known means the same whatever has been stored since.
        let named: Vec<_> = ["snapshot", "old", "new"]
            .map(|key| query.text(key))
            .into_iter()
            .filter(|id| !id.is_empty())
            .collect();
        let list = self.snapshots(|list| {
            let is_known = |id: &&str| {
                list.snapshots
                    .iter()
                    .any(|one| one.id.to_string().starts_with(id))
            };
            !route.is_empty() && !named.is_empty() && named.iter().all(is_known)
        })?;
        handler(
            &View {
                browser: &self.browser,
                list: &list,
            },
            query,
        )
    }
}

fn found(page: maud::Markup) -> Reply {
    Reply::page(StatusCode::OK, page)
}
