//! What is to be scheduled, whichever scheduler will run it.

use std::ffi::OsString;
use std::path::PathBuf;

use jiff::civil::Time;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Period {
    Hourly,
    Daily,
    Weekly,
    Monthly,
}

/// What to run, and when.
pub struct Schedule {
    pub profile: String,
    /// The program, then its arguments.
    pub words: Vec<OsString>,
    /// Without these it would make a second default repository, and leave its record where `status`
    /// never looks.
    pub folders: Vec<(&'static str, PathBuf)>,
    pub every: Period,
    pub at: Time,
}
