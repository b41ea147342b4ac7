//! The tree that a mount shows: the timeline, kept up to date, and below it the snapshots' own
//! trees.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;

use super::content::Content;
use super::nodes::{Key, Node, ROOT};
use super::options::MountOptions;
use super::timeline::{Item, Items, Shelf, Timeline};
use crate::error::{Error, Result};
use crate::fs::accounts::Accounts;
use crate::fs::describe;
use crate::repo::small_files;
use crate::repository::Repository;
use crate::tree::{Entry, EntryKind, FileTime, Selector, records};

/// How old the list of snapshots may be when it is asked about, on a disk and elsewhere.
const FRESH: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(10)];

struct Listed {
    at: Instant,
    files: BTreeSet<String>,
}

pub(super) struct View {
    pub content: Content,
    repository: Repository,
    options: MountOptions,
    accounts: Accounts,
    listed: Mutex<Listed>,
    timeline: Mutex<Timeline>,
    last_warning: Mutex<String>,
}

fn list(repository: &Repository) -> Result<BTreeSet<String>> {
    Ok(
        small_files::list(&*repository.repo.storage, records::FOLDER)?
            .into_iter()
            .collect(),
    )
}

fn timeline(repository: &Repository, options: &MountOptions) -> Result<Timeline> {
    let mut snapshots = repository.snapshots()?.snapshots;
    snapshots.retain(|snapshot| options.filter.matches(snapshot));
    let now = Timestamp::now().to_zoned_datetime(options.zone.clone());
    if !snapshots.is_empty() {
        // The link at the top leads to this snapshot, and can say nothing of how it was chosen.
        let latest = repository.choose(&Selector::LATEST, &snapshots, &options.filter, &now)?;
        if let Some(doubt) =
            Selector::LATEST.doubt_about_series(latest, &snapshots, &options.filter)
        {
            repository.repo.observer.warn(&doubt);
        }
    }
    Ok(Timeline::new(
        snapshots.into_iter(),
        &options.zone,
        now.timestamp(),
    ))
}

impl Node {
    /// The key of an entry of this stored folder.
    pub fn key_of(&self, child: &Entry) -> Key {
        match child.link_key().filter(|_| !child.is_folder()) {
            Some(file) => self.scope.derive(&[b"link", &file]),
            None => self.key.derive(&[&child.name]),
        }
    }

    /// The key of an item of this shelf. When a name comes to mean something else, so does the key.
    pub fn key_of_item(&self, name: &str, item: &Item) -> Key {
        let name = name.as_bytes();
        match item {
            Item::Shelf(shelf) => self.key.derive(&[name, format!("{shelf:?}").as_bytes()]),
            Item::Snapshot(snapshot) => self.key.derive(&[name, &snapshot.id.0, &snapshot.tree]),
            Item::Symlink(target) => self.key.derive(&[name, target.as_bytes()]),
        }
    }
}

impl View {
    pub fn new(repository: &Repository, options: &MountOptions) -> Result<Self> {
        // In this order, so that each step knows of all that the one before does.
        let listed = Mutex::new(Listed {
            at: Instant::now(),
            files: list(repository)?,
        });
        let timeline = Mutex::new(timeline(repository, options)?);
        let content = Content::new(repository.browse()?.store);
        let (repository, options) = (repository.clone(), options.clone());
        Ok(Self {
            content,
            repository,
            options,
            accounts: Accounts::default(),
            listed,
            timeline,
            last_warning: Mutex::default(),
        })
    }

    /// Tells the observer, but not the same thing twice in a row: the kernel tries each read again.
    pub fn warn(&self, error: &Error) {
        let message = error.to_string();
        if std::mem::replace(&mut *self.last_warning.lock(), message.clone()) != message {
            self.repository.repo.observer.warn(error);
        }
    }

    fn refresh(&self) -> Result<()> {
        let mut listed = self.listed.lock();
        if listed.at.elapsed() < FRESH[usize::from(self.repository.repo.is_remote())] {
            return Ok(());
        }
        let files = list(&self.repository);
        listed.at = Instant::now();
        let files = files?;
        if files != listed.files {
            let timeline = timeline(&self.repository, &self.options)?;
            self.content.store.refresh()?;
            (*self.timeline.lock(), listed.files) = (timeline, files);
        }
        Ok(())
    }

    /// What a shelf holds now, or if the repository cannot be listed, what it held last.
    pub fn items(&self, shelf: &Shelf) -> Arc<Items> {
        if let Err(error) = self.refresh() {
            self.warn(&error.context("cannot look for new snapshots"));
        }
        self.timeline.lock().items(shelf)
    }

    pub fn modified(&self, node: &Node) -> FileTime {
        node.shelf.as_ref().map_or(node.entry.modified, |shelf| {
            self.timeline.lock().items(shelf).newest.into()
        })
    }

    fn invented(&self, name: &str, kind: EntryKind, modified: FileTime) -> Entry {
        let mode = if kind == EntryKind::Folder {
            0o555
        } else {
            0o777
        };
        Entry {
            mode,
            ..describe::invented(name.into(), kind, modified, &self.accounts)
        }
    }

    pub fn root(&self) -> Node {
        let (key, entry) = (
            Key::default(),
            self.invented("", EntryKind::Folder, FileTime::default()),
        );
        Node {
            key,
            scope: key,
            parent: ROOT,
            entry,
            shelf: Some(Box::new(Shelf::Top)),
            holes: 0,
        }
    }

    /// What `name` is in the folder with this inode.
    pub fn child(&self, folder: &Node, parent: u64, name: &[u8]) -> Result<Option<Node>> {
        let Some(shelf) = &folder.shelf else {
            return Ok(self.content.child(&folder.entry, name)?.map(|entry| {
                let holes = if entry.is_file() {
                    self.content.holes(&entry)
                } else {
                    0
                };
                Node {
                    key: folder.key_of(&entry),
                    scope: folder.scope,
                    parent,
                    entry,
                    shelf: None,
                    holes,
                }
            }));
        };
        let items = self.items(shelf);
        let Some(item) = str::from_utf8(name)
            .ok()
            .and_then(|name| items.find(shelf, name))
        else {
            return Ok(None);
        };
        // A folder cannot have two names, so a longer id is a folder of its own.
        let name = &*String::from_utf8_lossy(name);
        let (entry, shelf) = match item {
            Item::Shelf(shelf) => (
                self.invented(name, EntryKind::Folder, FileTime::default()),
                Some(Box::new(shelf.clone())),
            ),
            Item::Symlink(target) => (
                self.invented(
                    name,
                    EntryKind::Symlink(target.clone().into()),
                    items.newest.into(),
                ),
                None,
            ),
            Item::Snapshot(snapshot) => (
                Entry {
                    stream: snapshot.top()?.stream,
                    ..self.invented(name, EntryKind::Folder, snapshot.time.into())
                },
                None,
            ),
        };
        let key = folder.key_of_item(name, item);
        Ok(Some(Node {
            key,
            scope: key,
            parent,
            entry,
            shelf,
            holes: 0,
        }))
    }
}
