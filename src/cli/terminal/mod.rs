//! Everything the user sees or presses. Results go to standard output; progress and problems to
//! standard error.
//!
//! Every command prints through it, so it may use the library but no command.

pub mod fields;
pub mod format;
mod output;
mod progress;
pub mod prompt;
pub mod remedy;
pub mod signals;
mod table;

pub use output::{Display, Output};
pub use table::{Table, padding};
