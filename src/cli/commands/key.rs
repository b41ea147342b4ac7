//! `backup key`

use std::ffi::OsString;
use std::path::PathBuf;

use backup::{KeyInfo, Password, Result};
use serde_json::json;

use crate::context::Context;
use crate::exit::Exit;
use crate::settings::{PasswordSource, values};
use crate::terminal::{Output, Table, format};

/// Manage the passwords of an encrypted repository
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup key passwd
  backup key add --new-password-file recovery.txt")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the keys, one for each password
    #[command(after_help = "Examples:\n  backup key list")]
    List,
    /// Let another password open the repository
    #[command(after_help = "Examples:\n  backup key add --new-password-file recovery.txt")]
    Add(NewPassword),
    /// Remove a key other than the one in use
    #[command(after_help = "Examples:\n  backup key remove 5c1e")]
    Remove {
        /// The start of its id
        id: String,
    },
    /// Replace the password in use
    #[command(after_help = "Examples:\n  backup key passwd")]
    Passwd(NewPassword),
}

#[derive(clap::Args)]
struct NewPassword {
    /// Read the new password from a file [env: BACKUP_NEW_PASSWORD_FILE, or BACKUP_NEW_PASSWORD]
    /// [default: ask]
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    new_password_file: Option<PathBuf>,
    /// Take it from a shell command's output [env: BACKUP_NEW_PASSWORD_COMMAND]
    #[arg(long, value_name = "COMMAND", conflicts_with = "new_password_file")]
    new_password_command: Option<OsString>,
}

impl NewPassword {
    fn read(self, context: &Context) -> Result<Password> {
        let flags = PasswordSource::of(self.new_password_file, self.new_password_command);
        context
            .other_password(flags, "BACKUP_NEW_PASSWORD")?
            .map_or_else(|| PasswordSource::ask_new("new-"), Ok)
    }
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let repository = context.open()?;
    // This also refuses a plain repository before a new password is asked for.
    let keys = repository.keys()?;
    let (command, done, id) = match args.action {
        Action::List => return list(&keys, &context.out).map(|()| Exit::Done),
        Action::Add(new) => (
            "key add",
            "Added key",
            repository.add_key(&new.read(context)?)?,
        ),
        Action::Remove { id } => ("key remove", "Removed key", repository.remove_key(&id)?),
        Action::Passwd(new) => (
            "key passwd",
            "Changed the password; its key is",
            repository.change_password(&new.read(context)?)?,
        ),
    };
    context
        .out
        .summary(command, json!({"id": id}), format!("{done} {id:.8}"));
    Ok(Exit::Done)
}

fn list(keys: &[KeyInfo], out: &Output) -> Result<()> {
    if out.is_json() {
        let fields = |key: &KeyInfo| json!({"id": key.id, "created": key.created, "current": key.is_current});
        return keys
            .iter()
            .try_for_each(|key| out.record("key", fields(key)));
    }
    let mut table = Table::new(&["ID", "Created", ""]);
    for key in keys {
        let created = key
            .created
            .map_or_else(|| "(damaged)".to_owned(), format::time);
        table.row([
            format!("{:.8}", key.id),
            created,
            if key.is_current { "in use" } else { "" }.to_owned(),
        ]);
    }
    out.table(&table)
}
