//! The first pass of an import: stores each member's content as it comes, and sets its entry aside.
//!
//! Small files are cut by the workers, many to a batch. Large ones are cut here, and their segments
//! go to the workers.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::errors::{left_out, unreadable};
use super::members::{Members, Place};
use super::parent::{Parent, previous_content};
use super::source::Source;
use crate::chunker::Chunker;
use crate::chunks::Packer;
use crate::error::{Error, ErrorKind, Result};
use crate::ingest::{Feed, Step, Worker};
use crate::tar::read::{Member, Reader};
use crate::tree::lineage::Lineage;
use crate::tree::segment::Segmenter;
use crate::tree::{Entry, EntryKind};
use crate::unpack::Unpacker;

/// What the workers share.
pub(super) struct Intake<'a> {
    pub packer: &'a Packer,
    pub chunker: Chunker,
    pub unpacker: &'a Unpacker<'a>,
    pub members: Arc<Mutex<Members>>,
}

impl Intake<'_> {
    pub fn feed<'s>(
        &'s self,
        feed: &mut Feed<'s>,
        source: Source,
        parent: Option<&Parent>,
    ) -> Result<()> {
        let mut archive = Reader::new(source);
        let mut segmenter = self.segmenter();
        let mut last_path = None;
        loop {
            let next = archive
                .next_member()
                .map_err(|cause| unreadable(cause, last_path.as_deref()))?;
            let Some(member) = next else { return Ok(()) };
            let (place, same_as) = match places(&member) {
                Ok(places) => places,
                Err(error) => {
                    feed.step(left_out(&member.path, error))?;
                    last_path = Some(member.path);
                    continue;
                }
            };
            if member.size > 0 {
                let old = previous_content(parent, &place.path())?;
                let lineage = Lineage::after(old.as_ref());
                let is_large = member.size >= self.packer.block_size() as u64;
                let read = if is_large || member.is_sparse {
                    let lineage = &Arc::new(lineage);
                    feed.segments(
                        &mut archive,
                        &mut segmenter,
                        lineage,
                        self.unpacker,
                        |_, _| {},
                    )?
                } else {
                    self.feed_small(feed, &mut archive, member.size, lineage)?
                };
                read.map_err(|cause| unreadable(cause, Some(&member.path)))?;
            }
            if member.lacks_rules {
                let why = "stored without the rules of its ACL that are malformed or name an \
                           unknown account";
                feed.step(left_out(&member.path, Error::new(ErrorKind::Other, why)))?;
            }
            let files = u64::from(!member.entry.is_folder());
            self.packer.store().repo.observer.advance(files, 0);
            // The top of a snapshot has no metadata.
            if !place.is_top() {
                self.set_aside(feed, place, member.entry, same_as)?;
            }
            last_path = Some(member.path);
        }
    }

    fn set_aside<'s>(
        &self,
        feed: &mut Feed<'s>,
        place: Place,
        entry: Entry,
        same_as: Option<Place>,
    ) -> Result<()> {
        let members = self.members.clone();
        // Headers can be large too, and must count towards a batch's size.
        let xattrs = entry
            .xattrs
            .iter()
            .map(|(name, value)| name.len() + value.len());
        let target = match &entry.kind {
            EntryKind::Symlink(target) => target.len(),
            _ => same_as.as_ref().map_or(0, Place::len),
        };
        let weight = place.len() + target + xattrs.sum::<usize>();
        let step = Step::Unlisted(Box::new(move |stream| match same_as {
            Some(target) => members.lock().link(&place, &target),
            None => members.lock().add(&place, Entry { stream, ..entry }),
        }));
        feed.task(weight as u64, |_| Ok(step))
    }

    fn segmenter(&self) -> Segmenter {
        Segmenter::new(self.chunker.cutter(), self.packer.block_size())
    }

    /// The inner error is the archive's.
    fn feed_small<'s>(
        &'s self,
        feed: &mut Feed<'s>,
        archive: &mut Reader<Source>,
        size: u64,
        lineage: Lineage,
    ) -> Result<io::Result<()>> {
        let mut content = vec![0; size as usize];
        if let Err(cause) = archive.read_content(&mut content) {
            return Ok(Err(cause));
        }
        feed.task(size, move |worker| self.store(worker, &content, &lineage))?;
        Ok(Ok(()))
    }

    fn store(&self, worker: &mut Worker, mut content: &[u8], lineage: &Lineage) -> Result<Step> {
        let mut spans = Vec::new();
        let read = worker.store(
            &mut content,
            || self.segmenter(),
            lineage,
            self.unpacker,
            |_, more| {
                spans.extend(more);
                Ok(())
            },
        );
        read?.expect("memory can be read");
        Ok(Step::Spans(spans))
    }
}

/// Where a member goes, and where the file is that it is another name of.
fn places(member: &Member) -> Result<(Place, Option<Place>)> {
    let place = Place::new(&member.path)?;
    if place.is_top() && !member.entry.is_folder() {
        return Err(Error::new(ErrorKind::Refused, "it has no name"));
    }
    let same_as = member.same_as.as_deref().map(Place::new).transpose();
    Ok((
        place,
        same_as
            .map_err(|error| error.context("it is a hard link to something that is left out"))?,
    ))
}
