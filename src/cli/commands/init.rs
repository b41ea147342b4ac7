//! `backup init`

use backup::{Chunker, Error, ErrorKind, InitOptions, Repository, Result};

use crate::context::Context;
use crate::exit::Exit;
use crate::opener::Opener;
use crate::settings::{PasswordSource, values};
use crate::terminal::fields;

/// Create a repository
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup init -r /mnt/disk/backups --parity 5
  backup init -r sftp://nas/srv/backups --password-file ~/.backup-password")]
pub struct Args {
    /// Encrypt it, which is the default when a password is set or it is remote
    #[arg(long)]
    encrypt: bool,
    /// Do not encrypt it
    #[arg(long, conflicts_with = "encrypt")]
    no_encrypt: bool,
    /// NAME[:key=value,…] [default: fastcdc:avg=256K]
    #[arg(long, value_name = "SPEC", value_parser = values::parsed::<Chunker>)]
    chunker: Option<Chunker>,
    /// A zstd level from -7 to 22, or off, fast or max [default: 3]
    #[arg(long, value_name = "LEVEL", value_parser = compression, allow_negative_numbers = true)]
    compression: Option<i32>,
    /// Add this much parity, from which damage can be mended [default: 0]
    #[arg(long, value_name = "PERCENT", value_parser = values::percent)]
    parity: Option<f64>,
    /// Keep it usable by the program's first release, until `backup upgrade`
    #[arg(long)]
    compatible: bool,
}

pub fn compression(text: &str) -> Result<i32, String> {
    match text.trim() {
        "off" | "none" => Ok(0),
        "fast" => Ok(1),
        "auto" => Ok(InitOptions::default().compression),
        "max" => Ok(19),
        level => level
            .parse()
            .map_err(|_| "it must be a number, off, fast or max".to_owned()),
    }
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let mut settings = InitOptions::default();
    settings.chunker = args.chunker.unwrap_or(settings.chunker);
    settings.chunker.check_for_repository()?;
    settings.compression = args.compression.unwrap_or(settings.compression);
    settings.parity = args
        .parity
        .map_or(settings.parity, |percent| percent.ceil() as u8);
    settings.compatible = args.compatible;
    let location = context.location()?;
    let mut opener = if args.no_encrypt {
        Opener::new(&context.access, &context.out, &location, None, "")?
    } else {
        context.opener()?
    };
    if opener.options.password.is_none()
        && !args.no_encrypt
        && (args.encrypt || location.is_remote())
    {
        refuse_existing(&opener)?;
        opener.options.password = Some(PasswordSource::ask_new("")?);
    }
    let repository = opener.init(&settings)?;
    context.out.summary(
        "init",
        fields::repository(&repository)?,
        announcement(&repository),
    );
    if args.no_encrypt && context.access.password.is_some() {
        context
            .out
            .note("Nothing will be written to it while a password is set.");
    }
    Ok(Exit::Done)
}

/// Nobody should have to think of a password only to hear that it is not wanted.
fn refuse_existing(opener: &Opener) -> Result<()> {
    match Repository::open(opener.storage.clone(), &opener.options) {
        Err(error) if error.kind() == ErrorKind::NoRepository => Ok(()),
        Err(error) if error.kind() != ErrorKind::WrongPassword => Err(error),
        _ => Err(Error::new(
            ErrorKind::Refused,
            format!(
                "there already is a repository at {}",
                opener.storage.location()
            ),
        )),
    }
}

/// Says where a new repository is, and whether it is encrypted.
pub fn announcement(repository: &Repository) -> String {
    let location = repository.location();
    match repository.is_encrypted() {
        true => format!(
            "Created an encrypted repository at {location}\nKeep the password safe: without it \
             nothing can be restored."
        ),
        false => format!("Created a plain repository (not encrypted) at {location}"),
    }
}
