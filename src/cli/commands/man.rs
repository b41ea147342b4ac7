//! `backup man`

use std::io::{self, Write};

use backup::{Error, Result};
use clap::{Command, CommandFactory};
use clap_mangen::Man;

use crate::context::Context;
use crate::exit::Exit;

/// Print the manual page
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup man | man -l -
  backup man > ~/.local/share/man/man1/backup.1")]
pub struct Args {}

const EXIT_STATUS: &str = "0 done; 1 failed; 2 wrong usage; 3 done, but some files were not read or restored; \
                           4 damage found; 10 no repository there; 12 wrong password; 130 interrupted.";

pub fn run(Args {}: Args, context: &Context) -> Result<Exit> {
    write_page(&mut context.out.raw())
        .map_err(|cause| Error::io("cannot write the manual page", cause))?;
    Ok(Exit::Done)
}

/// One page for the whole program, with a subsection for each command.
fn write_page(page: &mut dyn Write) -> io::Result<()> {
    let program = crate::Cli::command();
    let man = Man::new(program.clone());
    man.render_title(page)?;
    man.render_name_section(page)?;
    man.render_synopsis_section(page)?;
    man.render_options_section(page)?;
    writeln!(page, ".SH COMMANDS")?;
    for command in program.get_subcommands() {
        write_command(page, "backup", command)?;
    }
    writeln!(page, ".SH \"EXIT STATUS\"\n{EXIT_STATUS}")
}

fn write_command(page: &mut dyn Write, parent: &str, command: &Command) -> io::Result<()> {
    let name = format!("{parent} {}", command.get_name());
    let man = Man::new(command.clone().bin_name(&name).disable_help_flag(true));
    let mut sections = Vec::new();
    man.render_synopsis_section(&mut sections)?;
    man.render_description_section(&mut sections)?;
    man.render_options_section(&mut sections)?;
    writeln!(page, ".SS \"{name}\"")?;
    for line in String::from_utf8_lossy(&sections).lines() {
        writeln!(
            page,
            "{}",
            if line.starts_with(".SH") { ".PP" } else { line }
        )?;
    }
    writeln!(page, ".PP\n.nf")?;
    for line in command
        .get_after_help()
        .map(ToString::to_string)
        .unwrap_or_default()
        .lines()
    {
        writeln!(
            page,
            "\\&{}",
            line.replace('\\', "\\e")
                .replace('-', "\\-")
                .replace('\'', "\\(aq")
        )?;
    }
    writeln!(page, ".fi")?;
    command
        .get_subcommands()
        .try_for_each(|inner| write_command(page, &name, inner))
}
