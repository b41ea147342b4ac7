//! The chunkers, through their public interface.

mod input;
mod vectors;
