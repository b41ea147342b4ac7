//! Finding, reading and writing chunks. Other layers reach all of it through a [`ChunkStore`].
//!
//! | Part | Job |
//! |---|---|
//! | `index` | the SQLite map from chunk to place |
//! | `catalog` | the list of packs, which keeps the index true |
//! | `read` | finding copies, loading blocks, checking chunks and remembering damage |
//! | `derived` | making a chunk of a delta or a recipe, and its sources |
//! | `write` | deciding how a chunk is stored, and gathering blocks into packs |
//! | `damaged_blocks` | getting chunks out of blocks that fail their seal |
//! | `salvage` | storing again what is left in damaged packs |
//!
//! It knows nothing of files, folders or snapshots. It uses `repo` and the layers below that.

pub(crate) mod base_order;
mod catalog;
pub(crate) mod damaged_blocks;
pub(crate) mod derived;
mod index;
mod place;
mod read;
pub(crate) mod salvage;
mod store;
mod write;

pub(crate) use index::scratch::scratch_database;
pub(crate) use place::{CopyKey, Pack, Place, Route};
pub(crate) use store::{ChunkStore, Stamp};
pub(crate) use write::bases::{Base, Known};
pub use write::downloads::Downloads;
pub(crate) use write::encoder::ChunkEncoder;
pub use write::modes::DeltaMode;
pub(crate) use write::modes::RunMode;
pub(crate) use write::packer::Packer;
pub(crate) use write::recipes::{NewRecipe, ProvenRecipe};
pub use write::savings::Savings;
pub(crate) use write::savings::{Counted, DeltaSavings};
pub(crate) use write::similarity::{Hint, Outcome};
