//! What a trailer says of one chunk: its id, its length in its block, and how it is stored.

use super::MAX_CHUNK;
use super::features::Features;
use super::wire::{Fields, Put};
use crate::crypto::ChunkId;
use crate::error::Result;

/// A reader refuses a pack with more chunks.
pub(crate) const MAX_ITEMS: usize = 1 << 17;
/// The most bases that one delta has.
pub(crate) const MAX_BASES: usize = 4;

/// How a chunk is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Whole(Option<Features>),
    /// As its difference from chunks that are stored whole.
    Delta {
        size: u32,
        bases: Vec<ChunkId>,
    },
}

impl Form {
    /// The first byte of a whole chunk's form. Any other is the number of a delta's bases.
    const PLAIN: u8 = 0;
    const WITH_FEATURES: u8 = 0x80;

    pub fn is_delta(&self) -> bool {
        matches!(self, Self::Delta { .. })
    }

    pub fn bases(&self) -> &[ChunkId] {
        match self {
            Self::Whole(_) => &[],
            Self::Delta { bases, .. } => bases,
        }
    }

    pub fn encode(&self, record: &mut Vec<u8>) {
        match self {
            Self::Whole(None) => record.push(Self::PLAIN),
            Self::Whole(Some(features)) => {
                record.push(Self::WITH_FEATURES);
                record.extend(features.to_bytes());
            }
            Self::Delta { size, bases } => {
                record.push(bases.len() as u8);
                record.put_number(u64::from(*size));
                record.extend(bases.iter().flat_map(|base| base.0));
            }
        }
    }

    pub fn decode(fields: &mut Fields) -> Result<Self> {
        Ok(match fields.byte()? {
            Self::PLAIN => Self::Whole(None),
            Self::WITH_FEATURES => Self::Whole(Some(Features::from_bytes(fields.array()?))),
            count => {
                fields.require(usize::from(count) <= MAX_BASES)?;
                let size = fields.at_most(MAX_CHUNK)? as u32;
                Self::Delta {
                    size,
                    bases: (0..count)
                        .map(|_| fields.array().map(ChunkId))
                        .collect::<Result<_>>()?,
                }
            }
        })
    }
}

/// One chunk in a block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Item {
    pub id: ChunkId,
    /// How many of the block's bytes, before compression, are this chunk's.
    pub stored: u32,
    pub form: Form,
}

impl Item {
    /// The chunk's own length.
    pub fn size(&self) -> u32 {
        match self.form {
            Form::Whole(_) => self.stored,
            Form::Delta { size, .. } => size,
        }
    }

    /// About how many bytes the trailer spends on it.
    pub fn overhead(&self) -> u32 {
        match &self.form {
            Form::Whole(features) => 36 + features.map_or(0, |_| Features::LENGTH as u32),
            Form::Delta { bases, .. } => 38 + 32 * bases.len() as u32,
        }
    }
}
