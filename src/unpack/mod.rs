//! Stores gzip files and zip archives so that they cost what changed inside them.
//!
//! Such a file is cut into *raw chunks* whether or not it is unwrapped. A new one becomes a delta
//! if it can, and else a recipe, whose *parts* are chunks of the *text* that it inflates to.
//!
//! | Part | Job |
//! |---|---|
//! | `unpacker`, `budget` | which of a snapshot's files are unwrapped, and how much text in all |
//! | `container` | takes one file's raw chunks in order, and makes a job of each |
//! | `members` | finds a zip's members in its previous version |
//! | `long_stream`, `unwinder`, `framing` | inflate a stream and cut its text, if jobs need it |
//! | `job`, `text` | what a worker does with one raw chunk |
//! | `account`, `setbacks` | whether unwrapping a file pays, and the memory of where it did not |
//!
//! It uses `tree` and the layers below that.

mod account;
mod budget;
mod container;
mod framing;
mod job;
mod long_stream;
mod members;
mod setbacks;
mod text;
mod unpacker;
mod unwinder;

pub(crate) use job::{Job, Tools};
pub use unpacker::UnpackMode;
pub(crate) use unpacker::Unpacker;
