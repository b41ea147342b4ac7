//! `backup chunk`

use std::path::PathBuf;

use backup::text::escape_path;
use backup::{Chunker, Error, Result};
use serde_json::json;

use crate::context::Context;
use crate::exit::Exit;
use crate::settings::{files, values};

/// Show where a chunker cuts a file: offset, length and BLAKE3
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup chunk disk.img
  tar c src | backup chunk - --chunker borg:avg=64K")]
pub struct Args {
    /// The file, or - for standard input
    file: PathBuf,
    /// NAME[:key=value,…] [default: fastcdc]
    #[arg(long, value_name = "SPEC", value_parser = values::parsed::<Chunker>)]
    chunker: Option<Chunker>,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let cannot_read = |cause| Error::io(format!("cannot read {}", escape_path(&args.file)), cause);
    let input = files::open_input(&args.file).map_err(cannot_read)?;
    let mut chunks = args.chunker.unwrap_or_default().chunks(input);
    let mut offset = 0;
    while let Some(chunk) = chunks.next_chunk().map_err(cannot_read)? {
        let (length, hash) = (chunk.len() as u64, blake3::hash(chunk).to_hex());
        if context.out.is_json() {
            context.out.record(
                "chunk",
                json!({"offset": offset, "length": length, "blake3": hash.as_str()}),
            )?;
        } else {
            context.out.line(format!("{offset} {length} {hash}"))?;
        }
        offset += length;
    }
    Ok(Exit::Done)
}
