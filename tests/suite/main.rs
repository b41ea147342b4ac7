//! The integration tests, in one program so that they link once.
mod archive;
mod browsing;
mod chunker;
mod cli;
mod copy;
mod damage;
mod compare;
mod deltas;
mod encryption;
mod faults;
mod files;
mod fixtures;
mod model;
#[cfg(feature = "mount")]
mod mount;
mod prune;
mod restore;
mod remote;
mod storage;
mod support;
#[cfg(feature = "web")]
mod web;
