//! The program as its users meet it: wording, wiring, JSON fields and exit codes.

mod automation;
mod config;
mod everyday;
mod hooks;
mod limits;
mod machines;
mod mistakes;
mod passwords;
mod process;
mod retention;
pub mod sandbox;
mod scripting;
mod sources;
mod terminal;
