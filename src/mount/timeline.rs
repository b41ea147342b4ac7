//! The folders above the snapshots: by id, and by series and date.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::tree::Snapshot;

const LATEST: &str = "latest";
/// Leaves room for a suffix within the 255 bytes of a name.
const MAX_LABEL: usize = 200;
/// The shortest id that names a snapshot.
const SHORT_ID: usize = 8;

/// One of these folders.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Shelf {
    Top,
    Ids,
    Hosts,
    Host(String),
    Series(String, String),
}

/// What a shelf holds.
#[derive(Clone)]
pub(super) enum Item {
    Shelf(Shelf),
    Snapshot(Arc<Snapshot>),
    Symlink(String),
}

#[derive(Default)]
pub(super) struct Items {
    pub by_name: BTreeMap<String, Item>,
    /// The time of the newest snapshot below.
    pub newest: Timestamp,
    /// Some snapshot below is not dated in the future.
    has_present: bool,
}

pub(super) struct Timeline(HashMap<Shelf, Arc<Items>>);

/// A host or a series' name as a folder's name: `/home/me/data` becomes `home_me_data`.
fn label(text: &str) -> String {
    let mut label = text
        .trim_matches('/')
        .replace(|c: char| c == '/' || c.is_control(), "_");
    while label.len() > MAX_LABEL {
        label.pop();
    }
    if matches!(&*label, "" | "." | "..") {
        format!("_{label}")
    } else {
        label
    }
}

impl Items {
    /// Adds an item under `name` or, if that is taken, with as much of `unique` after it as it
    /// takes.
    fn add(&mut self, name: &str, unique: &str, item: Item) -> String {
        let longer =
            (SHORT_ID..=unique.len()).map(|length| format!("{name}~{}", &unique[..length]));
        let mut names = std::iter::once(name.to_owned()).chain(longer);
        let free = names
            .find(|name| !self.by_name.contains_key(name))
            .unwrap_or_else(|| unique.to_owned());
        self.by_name.insert(free.clone(), item);
        free
    }

    /// Points `latest` at a snapshot that is newer than all so far. As on the command line, one
    /// that is dated in the future counts only if there are no others.
    fn offer_latest(&mut self, target: String, snapshot: &Snapshot, now: Timestamp) {
        let is_present = !snapshot.is_in_future(now);
        if is_present || !self.has_present {
            self.by_name.insert(LATEST.into(), Item::Symlink(target));
        }
        self.has_present |= is_present;
    }

    fn add_shelf(&mut self, text: &str, shelf: &Shelf) {
        self.add(
            &label(text),
            &blake3::hash(text.as_bytes()).to_hex()[..32],
            Item::Shelf(shelf.clone()),
        );
    }

    /// The item of this name. A snapshot that is listed by its short id also answers to more of it.
    pub fn find(&self, shelf: &Shelf, name: &str) -> Option<&Item> {
        let is_meant = |(_, item): &(_, &Item)| matches!(item, Item::Snapshot(snapshot) if snapshot.id.to_string().starts_with(name));
        let by_longer_id = || {
            let short = name.get(..SHORT_ID).filter(|_| *shelf == Shelf::Ids)?;
            self.by_name
                .range(short.to_owned()..)
                .take_while(|(listed, _)| listed.starts_with(short))
                .find(is_meant)
        };
        self.by_name
            .get(name)
            .or_else(|| by_longer_id().map(|(_, item)| item))
    }
}

impl Timeline {
    /// The snapshots come oldest first, so that a newer one never takes an older one's name.
    pub fn new(snapshots: impl Iterator<Item = Snapshot>, zone: &TimeZone, now: Timestamp) -> Self {
        let mut shelves: HashMap<_, Items> = [Shelf::Top, Shelf::Ids, Shelf::Hosts]
            .map(|shelf| (shelf, Items::default()))
            .into();
        for snapshot in snapshots.map(Arc::new) {
            let host = Shelf::Host(snapshot.host.clone());
            let series = Shelf::Series(snapshot.host.clone(), snapshot.name.clone());
            for (above, text, shelf) in [
                (&Shelf::Hosts, &snapshot.host, &host),
                (&host, &snapshot.name, &series),
            ] {
                if !shelves.contains_key(shelf) {
                    shelves.insert(shelf.clone(), Items::default());
                    shelves
                        .entry(above.clone())
                        .or_default()
                        .add_shelf(text, shelf);
                }
            }
            let (id, item) = (snapshot.id.to_string(), Item::Snapshot(snapshot.clone()));
            let date = zone
                .to_datetime(snapshot.time)
                .strftime("%Y-%m-%d_%H-%M-%S")
                .to_string();
            let dates = shelves.entry(series.clone()).or_default();
            let by_date = dates.add(&date, &id, item.clone());
            dates.offer_latest(by_date, &snapshot, now);
            let by_id = shelves
                .entry(Shelf::Ids)
                .or_default()
                .add(&id[..SHORT_ID], &id, item);
            shelves.entry(Shelf::Top).or_default().offer_latest(
                format!("ids/{by_id}"),
                &snapshot,
                now,
            );
            for shelf in [Shelf::Top, Shelf::Ids, Shelf::Hosts, host, series] {
                shelves.entry(shelf).or_default().newest = snapshot.time;
            }
        }
        let fixed = [("ids", Shelf::Ids), ("series", Shelf::Hosts)];
        let top = shelves.entry(Shelf::Top).or_default();
        top.by_name
            .extend(fixed.map(|(name, shelf)| (name.to_owned(), Item::Shelf(shelf))));
        Self(
            shelves
                .into_iter()
                .map(|(shelf, items)| (shelf, Arc::new(items)))
                .collect(),
        )
    }

    /// Nothing, once a shelf's last snapshot has been pruned.
    pub fn items(&self, shelf: &Shelf) -> Arc<Items> {
        self.0.get(shelf).cloned().unwrap_or_default()
    }
}
