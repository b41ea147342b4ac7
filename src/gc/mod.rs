//! Freeing space without locks, while snapshots and other prunes run. `docs/internals/safety.md`
//! has the rules and why they are enough; the steps here carry the numbers that they have there.
//!
//! | Module | Its part |
//! |---|---|
//! | [`session`] | all that a writer does: announce itself, and commit only what is safely stored |
//! | [`amend`] | a writer that replaces records by new revisions |
//! | [`survey`], [`marks`], [`dependants`], [`hurt`] | find out which copies of which chunks are needed |
//! | [`risks`] | find out which of those must be read, and which packs must wait, before a deletion |
//! | [`reading`], [`verify`], [`proofs`] | read them, to move them or to be sure of them |
//! | [`refusal`] | stop while a snapshot is damaged |
//! | [`layout`] | choose the packs to delete and to repack |
//! | [`reclaim`], [`repack`] | a pruner's steps 1 and 2: copy what is live, and retire packs |
//! | [`fold`], [`strays`] | do without bases and plain text that no snapshot needs |
//! | [`sweep`] | a pruner's steps 3 to 5: the only code that deletes packs |
//! | [`retry`] | how often work starts again when another process interferes |
//! | [`reserve`] | room for all this on a full disk |
//!
//! It uses `tree` and the layers below that. Which snapshots are to go is not decided here, but in
//! `ops::prune`.

pub(crate) mod amend;
pub(crate) mod dependants;
mod fold;
pub(crate) mod hurt;
pub(crate) mod layout;
pub(crate) mod marks;
mod proofs;
pub(crate) mod reading;
pub(crate) mod reclaim;
pub(crate) mod refusal;
pub(crate) mod repack;
pub(crate) mod reserve;
pub(crate) mod retry;
mod risks;
pub(crate) mod session;
mod strays;
pub(crate) mod survey;
pub(crate) mod sweep;
pub(crate) mod verify;
