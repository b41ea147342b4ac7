//! One module for each command. `run_mode` and `select` hold what several of them share.
//!
//! A command is a clap `Args` struct, whose doc comment and `after_help` examples become its help,
//! and a `run` function. Its arguments exist in every build, so that the reference is the same
//! whatever the features.
//!
//! Each command may use the library and the rest of `cli`.

mod cat;
mod check;
mod chunk;
mod compare;
mod completions;
mod copy;
mod diff;
mod du;
mod export;
mod find;
mod history;
mod import;
mod init;
mod key;
mod list;
mod ls;
mod man;
mod mount;
mod pin;
mod prune;
mod repair;
mod restore;
mod rewrite;
mod run;
mod run_mode;
mod schedule;
mod select;
mod snapshot;
mod stats;
mod status;
mod tag;
mod unpin;
mod upgrade;
mod web;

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
    Init => init,
    Snapshot => snapshot,
    List => list,
    Ls => ls,
    Cat => cat,
    Find => find,
    History => history,
    Diff => diff,
    Du => du,
    Web => web,
    Stats => stats,
    Restore => restore,
    Mount => mount,
    Export => export,
    Import => import,
    Prune => prune,
    Tag => tag,
    Pin => pin,
    Unpin => unpin,
    Rewrite => rewrite,
    Check => check,
    Repair => repair,
    Upgrade => upgrade,
    Key => key,
    Copy => copy,
    Run => run,
    Schedule => schedule,
    Status => status,
    Chunk => chunk,
    Compare => compare,
    Completions => completions,
    Man => man,
}
