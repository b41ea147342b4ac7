//! Where a chunk is: the pack, the copy in it, and the route that reading takes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use crate::crypto::{ChunkId, PackId};
use crate::format::chain::Chain;
use crate::format::item::Form;
use crate::format::pack::{Kind, Slot};
use crate::format::recipe::Origin;

/// A pack that exists and whose trailer has been read.
#[derive(Debug)]
pub(crate) struct Pack {
    pub id: PackId,
    pub size: u64,
    pub modified: SystemTime,
    pub kind: Kind,
    pub count: u32,
    /// This process wrote it, and so has checked all of it.
    pub is_ours: bool,
    pub(super) retired: AtomicBool,
}

impl Pack {
    /// A retired pack can be read, but nothing new may rely on it.
    pub fn is_retired(&self) -> bool {
        self.retired.load(Ordering::Relaxed)
    }

    pub(super) fn set_retired(&self, is_retired: bool) {
        self.retired.store(is_retired, Ordering::Relaxed);
    }
}

/// One copy of a chunk.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub pack: Arc<Pack>,
    pub slot: Slot,
}

/// Tells one copy from all others: its pack, and its slot there.
pub(crate) type CopyKey = (PackId, u32);

impl Place {
    pub fn id(&self) -> ChunkId {
        self.slot.item.id
    }

    pub fn key(&self) -> CopyKey {
        (self.pack.id, self.slot.number)
    }

    pub fn form(&self) -> &Form {
        &self.slot.item.form
    }

    pub fn is_whole(&self) -> bool {
        self.form().is_whole()
    }

    pub fn chain(&self) -> Chain {
        self.form().chain()
    }

    /// A delta's level, or else zero.
    pub fn level(&self) -> u8 {
        match self.form() {
            Form::Delta { link, .. } => link.level,
            _ => 0,
        }
    }

    /// The chunks of plain text that it is rebuilt from, if it is a recipe.
    pub fn parts(&self) -> &[ChunkId] {
        match self.form() {
            Form::Recipe { parts, .. } => parts,
            _ => &[],
        }
    }

    /// What it was made from, if it is a recipe whose parts reach beyond its own chunk.
    pub fn origin(&self) -> Option<Origin> {
        match self.form() {
            Form::Recipe { origin, .. } => *origin,
            _ => None,
        }
    }

    /// About how many of the pack's bytes are this copy's.
    pub fn cost(&self) -> u64 {
        u64::from(self.slot.share + self.slot.item.overhead())
    }
}

/// One way to read a chunk: a copy of it, and a way to read each chunk that the copy is made of.
#[derive(Clone, Debug)]
pub(crate) struct Route {
    pub place: Place,
    /// A delta's bases, or a recipe's parts.
    pub bases: Vec<Arc<Route>>,
    /// Whether the chunk has other copies.
    pub has_twins: bool,
}

impl Route {
    /// Whether something new may rely on it.
    pub fn is_reliable(&self) -> bool {
        !self.place.pack.is_retired() && self.bases.iter().all(|base| base.is_reliable())
    }

    /// Every copy on it, each before its bases.
    pub fn places(&self) -> Vec<&Place> {
        let mut places = Vec::new();
        let mut pending = vec![self];
        while let Some(route) = pending.pop() {
            places.push(&route.place);
            pending.extend(route.bases.iter().rev().map(Arc::as_ref));
        }
        places
    }

    pub fn length_of_bases(&self) -> usize {
        let bases = self.bases.iter();
        bases.map(|base| base.place.slot.item.size() as usize).sum()
    }

    /// The copy to which its first bases lead. That holds most of its content.
    pub fn root(&self) -> &Place {
        self.bases.first().map_or(&self.place, |base| base.root())
    }
}
