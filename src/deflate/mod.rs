//! Deflate streams (RFC 1951): getting their text, and getting the very same bytes back from it.
//!
//! An [`Inflater`] reads a stream once, from its start, and leaves a [`Checkpoint`] wherever the
//! file is cut into chunks. With that, a [`RecipeMaker`] describes any one chunk by itself, and
//! [`rebuild`] turns the recipe and the text into the chunk again. A recipe is small because it
//! runs the match finder that the encoder ran, and lists only where that goes wrong.
//!
//! No crate does this job. Inflaters do not show their tokens, encoders change their output between
//! versions, and what `rebuild` does is part of the format, which `docs/internals/recipes.md`
//! specifies. So `rebuilder`, and all that it uses, must never change its results. Which encoders
//! are tried, and all else about making a recipe, may change freely.

mod attempt;
mod bits;
mod block_codes;
mod correction;
mod encoders;
mod finder;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod header;
mod huffman;
mod implied;
mod inflater;
mod maker;
mod outline;
mod parser;
mod pieces;
mod rebuilder;
mod settings;
mod step;
#[cfg(test)]
mod tests;
mod token;

pub(crate) use inflater::{Checkpoint, Inflater, Stop};
pub(crate) use maker::RecipeMaker;
pub(crate) use outline::{CONTEXT, Stretch};
pub(crate) use rebuilder::rebuild;
