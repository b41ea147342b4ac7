//! The `backup` program. It reads arguments and settings, calls the library, and shows the results.
//!
//! It is a crate of its own, and may use only what the library makes public. `commands` and `web`
//! get a `context`, which rests on `opener`, `settings` and `terminal`.

mod commands;
mod context;
mod exit;
mod limits;
mod opener;
#[cfg(test)]
mod reference;
mod settings;
mod shell;
mod terminal;
#[cfg(feature = "web")]
mod web;

use std::process::ExitCode;
use std::sync::Arc;

use clap::Parser;

use crate::commands::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::limits::exhaustion;
use crate::settings::{Environment, Globals};
use crate::terminal::{Output, signals};

#[global_allocator]
static ALLOCATOR: exhaustion::Allocator = exhaustion::Allocator;

const EXAMPLES: &str = "Examples:
  backup snapshot ~/data          # works with no set-up
  backup list
  backup restore latest out       # makes out/data
  backup prune --keep-daily 7 --keep-monthly 12";

/// Deduplicating backups where a snapshot costs the bytes that changed
#[derive(Parser)]
#[command(name = "backup", version, max_term_width = 110, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    globals: Globals,
}

fn main() -> ExitCode {
    exhaustion::catch_panics(wants_json());
    limits::prepare();
    // SAFETY: no other thread has been started.
    let environment = unsafe { Environment::take() };
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return report_usage(&error).into(),
    };
    let out = Arc::new(Output::new(&cli.globals.display));
    let result = signals::watch(&out)
        .and_then(|()| {
            Context::new(
                cli.globals,
                environment,
                commands::config_keys(),
                out.clone(),
            )
        })
        .and_then(|context| cli.command.run(&context));
    out.finish(result).into()
}

/// For errors that come before the arguments have been understood.
fn wants_json() -> bool {
    std::env::args_os()
        .take_while(|word| word != "--")
        .any(|word| word == "--json")
}

/// Shows help, the version, or what is wrong with the arguments.
fn report_usage(error: &clap::Error) -> Exit {
    if error.use_stderr() && wants_json() {
        return Output::json_only().finish(Err(settings::usage_error(error)));
    }
    // A reader that has gone away needs no help.
    let _ = error.print();
    if error.use_stderr() {
        Exit::Usage
    } else {
        Exit::Done
    }
}
