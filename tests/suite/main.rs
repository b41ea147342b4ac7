//! The integration tests, in one program so that they link once.
mod archive;
mod browsing;
mod chains;
mod chunker;
mod cli;
mod compare;
mod copy;
mod damage;
mod deltas;
mod encryption;
mod faults;
mod files;
mod fixtures;
mod layers;
mod manual;
mod model;
#[cfg(feature = "mount")]
mod mount;
mod prune;
mod remote;
mod restore;
mod retention;
mod storage;
mod support;
mod unpacking;
mod upgrade;
#[cfg(feature = "web")]
mod web;
