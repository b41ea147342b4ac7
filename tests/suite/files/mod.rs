//! What a snapshot makes of each kind of file and source, and that it comes back exactly.

mod changes;
mod exclusions;
mod kinds;
mod metadata;
mod mounts;
mod program;
mod rereading;
pub mod rig;
mod sources;
mod special;
pub mod users;
mod warnings;
