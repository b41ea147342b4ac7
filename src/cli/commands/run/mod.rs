//! `backup run`

mod hooks;
mod job;
pub mod state;

pub use job::{Job, config_keys};
