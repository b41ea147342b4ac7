//! One module for each command.
//!
//! A command is a clap `Args` struct, whose doc comment and `after_help` examples become its help, and a
//! `run` function. Its arguments exist in every build, so that the reference is the same whatever the features.

mod chunk;
mod completions;
mod copy;
mod man;
mod prune;
mod run;
mod schedule;
mod snapshot;

use backup::Result;

pub use run::config_keys;

use crate::context::Context;
use crate::exit::Exit;

macro_rules! commands {
    ($($variant:ident => $module:ident,)*) => {
        #[derive(clap::Subcommand)]
        pub enum Command {
            $($variant(Box<$module::Args>),)*
        }

        impl Command {
            pub fn run(self, context: &Context) -> Result<Exit> {
                match self {
                    $(Self::$variant(args) => $module::run(*args, context),)*
                }
            }
        }
    };
}

// In the order that `--help` shows them.
commands! {
    Chunk => chunk,
    Schedule => schedule,
    Completions => completions,
    Man => man,
}
