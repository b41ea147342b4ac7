//! What a snapshot makes of each kind of file and source, and that it comes back exactly.

mod changes;
mod exclusions;
mod kinds;
mod metadata;
mod program;
pub mod rig;
mod sources;
pub mod users;
