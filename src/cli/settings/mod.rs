//! Where settings come from. A flag beats a variable, which beats the config file.
//!
//! It may use the library, `shell` and `terminal`, and knows no command.

mod config;
mod environment;
mod errors;
pub mod files;
mod globals;
pub mod lists;
mod password;
pub mod values;

pub use config::Config;
pub use environment::Environment;
pub use errors::{invalid, usage_error};
pub use globals::{Access, Globals};
pub use password::PasswordSource;
