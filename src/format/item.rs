//! What a trailer says of one chunk: its id, its length in its block, and how it is stored.

use super::MAX_CHUNK;
pub(crate) use super::chain::MAX_BASES;
use super::chain::{Chain, Link};
use super::features::Features;
use super::recipe::{MAX_PARTS, Origin};
use super::wire::{Fields, Put};
use crate::crypto::ChunkId;
use crate::error::Result;

/// A reader refuses a pack with more chunks.
pub(crate) const MAX_ITEMS: usize = 1 << 17;

/// How a chunk is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Whole(Option<Features>),
    /// As its difference from other chunks.
    Delta {
        size: u32,
        bases: Vec<ChunkId>,
        link: Link,
    },
    /// As the way to compress the plain text in other chunks.
    Recipe {
        size: u32,
        parts: Vec<ChunkId>,
        origin: Option<Origin>,
    },
}

/// The bits of a form's first byte.
mod bit {
    /// The number of a delta's bases.
    pub const BASES: u8 = 0x07;
    pub const ORIGIN: u8 = 0x10;
    pub const RECIPE: u8 = 0x20;
    pub const LINK: u8 = 0x40;
    pub const FEATURES: u8 = 0x80;
}

impl Form {
    pub fn is_whole(&self) -> bool {
        matches!(self, Self::Whole(_))
    }

    pub fn is_delta(&self) -> bool {
        matches!(self, Self::Delta { .. })
    }

    pub fn is_recipe(&self) -> bool {
        matches!(self, Self::Recipe { .. })
    }

    pub fn features(&self) -> Option<Features> {
        match self {
            Self::Whole(features) => *features,
            Self::Delta { link, .. } => link.features,
            Self::Recipe { .. } => None,
        }
    }

    pub fn chain(&self) -> Chain {
        match self {
            Self::Whole(_) => Chain::NONE,
            Self::Delta { bases, link, .. } => link.chain(bases.len()),
            Self::Recipe { .. } => Chain::UNBOUNDED,
        }
    }

    /// The chunks that it is made of, its bases or parts, each with the limit for its copies.
    pub fn sources(&self) -> impl Iterator<Item = (ChunkId, Chain)> {
        let (ids, link) = match self {
            Self::Whole(_) => (&[][..], None),
            Self::Delta { bases, link, .. } => (&bases[..], Some(link)),
            Self::Recipe { parts, .. } => (&parts[..], None),
        };
        let limit = move |number| link.map_or(Chain::LONGEST, |link| link.limit_of(number));
        ids.iter()
            .enumerate()
            .map(move |(number, id)| (*id, limit(number)))
    }

    fn first_byte(&self) -> u8 {
        let features = self.features().map_or(0, |_| bit::FEATURES);
        match self {
            Self::Whole(_) => features,
            Self::Delta { bases, link, .. } if *link == Link::PLAIN => bases.len() as u8,
            Self::Delta { bases, .. } => features | bit::LINK | bases.len() as u8,
            Self::Recipe { origin, .. } => bit::RECIPE | origin.map_or(0, |_| bit::ORIGIN),
        }
    }

    pub fn encode(&self, record: &mut Vec<u8>) {
        record.push(self.first_byte());
        match self {
            Self::Whole(_) => {}
            Self::Delta { size, bases, link } => {
                record.put_number(u64::from(*size));
                record.extend(bases.iter().flat_map(|base| base.0));
                if *link != Link::PLAIN {
                    link.encode(bases.len(), record);
                }
            }
            Self::Recipe {
                size,
                parts,
                origin,
            } => {
                record.put_number(u64::from(*size));
                record.put_number(parts.len() as u64);
                record.extend(parts.iter().flat_map(|part| part.0));
                if let Some(origin) = origin {
                    record.put_number(origin.before.into());
                    record.put_number(origin.ahead.into());
                    record.extend(origin.sum.to_le_bytes());
                }
            }
        }
        record.extend(self.features().into_iter().flat_map(Features::to_bytes));
    }

    pub fn decode(fields: &mut Fields) -> Result<Self> {
        let first = fields.byte()?;
        let form = if first & bit::RECIPE != 0 {
            Self::decode_recipe(first, fields)?
        } else if first & bit::BASES != 0 {
            Self::decode_delta(first, fields)?
        } else {
            Self::Whole(decode_features(first, fields)?)
        };
        // This refuses every combination of bits that has no meaning.
        fields.require(form.first_byte() == first)?;
        Ok(form)
    }

    fn decode_delta(first: u8, fields: &mut Fields) -> Result<Self> {
        let count = usize::from(first & bit::BASES);
        fields.require(count <= MAX_BASES)?;
        let size = fields.at_most(MAX_CHUNK)? as u32;
        let bases = decode_ids(count, fields)?;
        let mut link = Link::PLAIN;
        if first & bit::LINK != 0 {
            link = Link::decode(count, fields)?;
            link.features = decode_features(first, fields)?;
        }
        Ok(Self::Delta { size, bases, link })
    }

    fn decode_recipe(first: u8, fields: &mut Fields) -> Result<Self> {
        let size = fields.at_most(MAX_CHUNK)? as u32;
        let parts = decode_ids(fields.at_most(MAX_PARTS)?, fields)?;
        let mut origin = None;
        if first & bit::ORIGIN != 0 {
            origin = Some(Origin {
                before: fields.small()?,
                ahead: fields.small()?,
                sum: u64::from_le_bytes(fields.array()?),
            });
        }
        Ok(Self::Recipe {
            size,
            parts,
            origin,
        })
    }
}

fn decode_ids(count: usize, fields: &mut Fields) -> Result<Vec<ChunkId>> {
    let ids = fields.take(32 * count)?.as_chunks().0;
    Ok(ids.iter().copied().map(ChunkId).collect())
}

fn decode_features(first: u8, fields: &mut Fields) -> Result<Option<Features>> {
    if first & bit::FEATURES == 0 {
        return Ok(None);
    }
    fields.array().map(Features::from_bytes).map(Some)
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
            Form::Delta { size, .. } | Form::Recipe { size, .. } => size,
        }
    }

    /// About how many bytes the trailer spends on it.
    pub fn overhead(&self) -> u32 {
        let features = self.form.features().map_or(0, |_| Features::LENGTH as u32);
        match self.form.sources().count() as u32 {
            0 => 36 + features,
            sources => 38 + 32 * sources + features,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn delta(depth: u8, behind_bases: [u8; MAX_BASES]) -> Form {
        Form::Delta {
            size: 900,
            bases: vec![ChunkId([7; 32]); MAX_BASES],
            link: Link {
                depth,
                behind_bases,
                level: 1,
                has_corrections: true,
                features: Some(Features::from_bytes([5; Features::LENGTH])),
            },
        }
    }

    fn read_back(form: &Form) -> Result<Form> {
        let mut record = Vec::new();
        form.encode(&mut record);
        Form::decode(&mut Fields::new(&record, "test"))
    }

    #[test]
    fn a_chain_is_refused_only_beyond_its_limits() {
        let longest = delta(16, [31; MAX_BASES]);
        assert_eq!(read_back(&longest).unwrap(), longest);
        assert_eq!(longest.chain(), Chain::LONGEST);
        for beyond in [
            delta(0, [0; MAX_BASES]),
            delta(17, [0; MAX_BASES]),
            delta(2, [31, 31, 31, 32]),
            delta(2, [255; MAX_BASES]),
        ] {
            assert!(read_back(&beyond).is_err(), "{beyond:?}");
        }
    }

    #[test]
    fn nothing_can_be_its_own_source() {
        let recipe = Form::Recipe {
            size: 900,
            parts: vec![ChunkId([7; 32])],
            origin: Some(Origin {
                before: 5,
                ahead: 2,
                sum: 99,
            }),
        };
        assert_eq!(read_back(&recipe).unwrap(), recipe);
        for form in [recipe, delta(1, [31; MAX_BASES])] {
            assert!(
                form.sources()
                    .all(|(_, limit)| !form.chain().is_within(limit))
            );
        }
    }
}
