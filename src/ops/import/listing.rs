//! The second pass of an import: lists the members in order, with the folders that their paths
//! imply.

use super::errors::left_out;
use super::members::{Members, Place};
use super::parent::{Parent, previous};
use crate::error::{Error, ErrorKind, Result};
use crate::fs::accounts::Accounts;
use crate::fs::describe;
use crate::ingest::{Change, Feed, Step};
use crate::tree::walk::push_name;
use crate::tree::{Entry, EntryKind, FileTime};

struct Lister<'f, 'a> {
    feed: &'f mut Feed<'a>,
    parent: Option<&'f Parent>,
    /// What a folder that has no member of its own is like.
    implied: Entry,
    /// The open folders, each with the length of the path before it.
    folders: Vec<(Entry, usize)>,
    path: Vec<u8>,
    /// The name of the entry last listed, if that is in the innermost open folder and is no folder.
    last_leaf: Option<Vec<u8>>,
    /// The folder that holds all members so far, and its depth.
    common: Option<(Vec<u8>, usize)>,
}

/// Feeds the members in, and gives the path of the deepest folder that holds all files.
pub(super) fn feed(
    feed: &mut Feed,
    members: &mut Members,
    parent: Option<&Parent>,
    time: FileTime,
) -> Result<Vec<u8>> {
    let implied = describe::invented(Vec::new(), EntryKind::Folder, time, &Accounts::default());
    let implied = Entry {
        mode: 0o755,
        ..implied
    };
    let mut lister = Lister {
        feed,
        parent,
        implied,
        folders: Vec::new(),
        path: Vec::new(),
        last_leaf: None,
        common: None,
    };
    members.for_each(|place, entry| lister.take(place, entry))?;
    let common = lister.common.as_ref().map(|(path, _)| path.clone());
    lister.leave_to(0)?;
    Ok(common.unwrap_or_default())
}

impl Lister<'_, '_> {
    fn take(&mut self, place: &Place, entry: Option<Entry>) -> Result<()> {
        let names: Vec<_> = place.names().collect();
        let above = &names[..names.len() - 1];
        let shared = self
            .folders
            .iter()
            .zip(above)
            .take_while(|((open, _), name)| open.name == **name)
            .count();
        self.leave_to(shared)?;
        if self
            .common
            .as_ref()
            .is_some_and(|(_, depth)| *depth > shared)
        {
            self.common = Some((self.path.clone(), shared));
        }
        let refused = |why| {
            left_out(
                &names[shared..].join(&b'/'),
                Error::new(ErrorKind::Refused, why),
            )
        };
        if above
            .get(shared)
            .is_some_and(|name| self.last_leaf.as_deref() == Some(name))
        {
            return self.feed.step(refused("it lies below a symlink or file"));
        }
        let Some(entry) = entry else {
            return self.feed.step(refused(
                "it is a hard link to a file that the archive lacks",
            ));
        };
        for name in &above[shared..] {
            self.enter(Entry {
                name: name.to_vec(),
                ..self.implied.clone()
            })?;
        }
        if entry.is_folder() {
            self.enter(entry)
        } else {
            self.add(place, entry)
        }
    }

    fn add(&mut self, place: &Place, entry: Entry) -> Result<()> {
        let facts = |entry: &Entry| (entry.mode, entry.modified, entry.uid, entry.gid);
        let change = match previous(self.parent, &place.path())? {
            None => Change::New,
            Some(old)
                if old.has_same_content(&entry)
                    && facts(&old) == facts(&entry)
                    && old.xattrs == entry.xattrs =>
            {
                Change::Unchanged
            }
            Some(_) => Change::Changed,
        };
        self.common
            .get_or_insert_with(|| (self.path.clone(), self.folders.len()));
        self.last_leaf = Some(entry.name.clone());
        self.feed.step(Step::Add {
            entry,
            change,
            flaw: None,
        })
    }

    fn enter(&mut self, folder: Entry) -> Result<()> {
        let length = self.path.len();
        push_name(&mut self.path, &folder.name);
        let previous = previous(self.parent, &self.path)?
            .filter(Entry::is_folder)
            .map(|old| old.stream);
        self.feed.step(Step::Enter {
            name: folder.name.clone(),
            previous,
        })?;
        // An archive does not say whether it has all that a folder held: one of /home/me may list
        // /home too.
        self.folders.push((
            Entry {
                is_partial: true,
                ..folder
            },
            length,
        ));
        self.last_leaf = None;
        Ok(())
    }

    fn leave_to(&mut self, depth: usize) -> Result<()> {
        for (folder, length) in self.folders.drain(depth..).rev() {
            self.path.truncate(length);
            self.last_leaf = None;
            self.feed.step(Step::Leave(folder))?;
        }
        Ok(())
    }
}
