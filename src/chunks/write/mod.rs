//! Storing new chunks. Each thread has an encoder, and all of them hand their blocks to one packer.

pub(super) mod encoder;
pub(super) mod packer;
