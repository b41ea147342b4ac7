//! Builds a stored tree on all cores. Snapshot, import and copy each feed it from their own source.
//!
//! The [`Pipeline`] runs the threads. A source gives [`Step`]s and tasks to its [`Feed`], each
//! [`Worker`] does tasks, and the `assembler` makes listings of the results.
//!
//! It uses `fs`, `unpack`, `tree` and the layers below those.

mod assembler;
mod built;
mod feed;
mod pipeline;
mod step;
mod worker;

pub(crate) use assembler::MAX_UNREAD_BYTES;
pub(crate) use built::{Built, MAX_MISSING};
pub(crate) use feed::Feed;
pub(crate) use pipeline::Pipeline;
pub(crate) use step::{Change, Step, length_of};
pub(crate) use worker::Worker;
