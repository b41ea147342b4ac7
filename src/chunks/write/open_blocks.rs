//! The blocks that one thread is filling. A full one is sealed and handed to the packer.

use super::packer::Packer;
use super::savings::Counted;
use crate::crypto::ChunkId;
use crate::error::Result;
use crate::format::block::{BlockBuilder, BlockCompressor, Scratch};
use crate::format::item::Form;
use crate::format::pack::Kind;

/// Metadata and deltas are read a little here and a little there, so their blocks are smaller.
const SMALL_BLOCK: usize = 256 << 10;
/// A block ends at this many chunks too, so that tiny ones cannot overfill a pack's trailer.
const BLOCK_ITEMS: usize = 8000;
/// A thread compresses its first so many bytes of deltas harder. Most snapshots add no more than
/// that, so they shrink by a twentieth, and one that adds much more is not held up.
const THOROUGH_BYTES: usize = 2 << 20;

/// Whole chunks and deltas never share a block. Recipes go with the deltas.
#[derive(Clone, Copy)]
enum Holds {
    WholeChunks = 0,
    Deltas = 1,
}

pub(super) struct OpenBlocks<'a> {
    packer: &'a Packer,
    counted: Counted,
    /// By [`Kind`], and then by [`Holds`].
    blocks: [[BlockBuilder; 2]; 2],
    compressor: BlockCompressor,
    /// How many bytes of deltas have been sealed.
    sealed_deltas: usize,
    scratch: Scratch,
}

impl<'a> OpenBlocks<'a> {
    pub fn new(packer: &'a Packer, counted: Counted) -> Result<Self> {
        Ok(Self {
            packer,
            counted,
            blocks: Default::default(),
            compressor: BlockCompressor::new(packer.store().repo.config.compression)?,
            sealed_deltas: 0,
            scratch: Scratch::default(),
        })
    }

    /// Adds a chunk. `check` is the id of `stored`, against which the sealed block is read back.
    pub fn push(
        &mut self,
        kind: Kind,
        id: ChunkId,
        form: Form,
        stored: &[u8],
        check: ChunkId,
    ) -> Result<()> {
        let holds = if form.is_whole() {
            Holds::WholeChunks
        } else {
            Holds::Deltas
        };
        let limit = self.limit(kind, holds);
        let block = &mut self.blocks[kind as usize][holds as usize];
        block.push(id, form, stored, check);
        if block.len() >= limit || block.count() >= BLOCK_ITEMS {
            self.seal(kind, holds)?;
        }
        Ok(())
    }

    fn limit(&self, kind: Kind, holds: Holds) -> usize {
        let size = self.packer.block_size();
        match (kind, holds) {
            // These may run over, so that they can end where the caller pauses.
            (Kind::Data, Holds::WholeChunks) => size + size / 4,
            _ => size.min(SMALL_BLOCK),
        }
    }

    /// Ends the block of whole data chunks, if it is nearly full.
    pub fn pause(&mut self) -> Result<()> {
        let block = &self.blocks[Kind::Data as usize][Holds::WholeChunks as usize];
        if block.len() >= self.packer.block_size() / 4 * 3 {
            self.seal(Kind::Data, Holds::WholeChunks)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        for kind in [Kind::Data, Kind::Metadata] {
            self.seal(kind, Holds::WholeChunks)?;
            self.seal(kind, Holds::Deltas)?;
        }
        Ok(())
    }

    fn seal(&mut self, kind: Kind, holds: Holds) -> Result<()> {
        let block = &mut self.blocks[kind as usize][holds as usize];
        if block.count() == 0 {
            return Ok(());
        }
        let mut thorough = None;
        if matches!(holds, Holds::Deltas) && self.sealed_deltas < THOROUGH_BYTES {
            self.sealed_deltas += block.len();
            thorough = self.compressor.more_thorough()?;
        }
        let compressor = thorough.as_mut().unwrap_or(&mut self.compressor);
        let keys = &self.packer.store().repo.keys;
        let items = block.seal(keys, compressor, &mut self.scratch)?;
        self.packer
            .append(kind, self.counted, &self.scratch.record, items)
    }
}
