//! The chunkers, through their public interface.

mod definitions;
mod input;
mod reading;
mod specs;
mod vectors;
