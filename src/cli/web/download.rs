//! Stored content, always as an attachment. Only images that can hold no script get their own media
//! type.

use std::io::Write;

use backup::text::escape;
use backup::{Browser, Entry, Error, ErrorKind, Result};
use hyper::header::{CONTENT_DISPOSITION, CONTENT_LENGTH};

use super::link::Query;
use super::reply::{Content, Reply};
use super::view::View;

/// Enough of a file's start to tell what kind of image it is.
pub const SIGNATURE: usize = 16;

/// Goes by content, since a name can claim anything.
pub fn image_type(start: &[u8]) -> Option<&'static str> {
    let has = |offset: usize, mark: &[u8]| {
        start
            .get(offset..)
            .is_some_and(|rest| rest.starts_with(mark))
    };
    let kinds = [
        ("image/png", has(0, b"\x89PNG\r\n\x1a\n")),
        ("image/jpeg", has(0, b"\xff\xd8\xff")),
        ("image/gif", has(0, b"GIF87a") || has(0, b"GIF89a")),
        ("image/webp", has(0, b"RIFF") && has(8, b"WEBP")),
        ("image/avif", has(4, b"ftypavif")),
        ("image/bmp", has(0, b"BM") && has(6, &[0; 4])),
    ];
    kinds
        .into_iter()
        .find_map(|(kind, matches)| matches.then_some(kind))
}

/// The first `limit` bytes of a file, or all that it has.
pub fn read_start(browser: &Browser, file: &Entry, limit: usize) -> Result<Vec<u8>> {
    let (mut reader, mut filled) = (browser.open(file)?, 0);
    let mut start = vec![0; file.size().min(limit as u64) as usize];
    while filled < start.len() {
        filled += reader.read_at(filled as u64, &mut start[filled..])?;
    }
    Ok(start)
}

fn copy(browser: &Browser, file: &Entry, out: &mut dyn Write) -> Result<()> {
    let (mut reader, mut buffer, mut offset) = (browser.open(file)?, vec![0; 256 << 10], 0);
    while let length @ 1.. = reader.read_at(offset, &mut buffer)? {
        out.write_all(&buffer[..length])
            .map_err(|cause| Error::io("cannot send it", cause))?;
        offset += length as u64;
    }
    Ok(())
}

/// As in RFC 6266: a plain name for old clients, and the real one percent-encoded.
fn attachment(name: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    let plain = name.replace(|c| !is_plain(c), "_");
    let encode = |byte: u8| {
        if is_plain(byte.into()) {
            char::from(byte).into()
        } else {
            format!("%{byte:02X}")
        }
    };
    format!(
        "attachment; filename=\"{plain}\"; filename*=UTF-8''{}",
        name.bytes().map(encode).collect::<String>()
    )
}

pub fn answer(view: &View, query: &Query) -> Result<Reply> {
    let (snapshot, browser) = (view.snapshot(query.text("snapshot"))?, view.browser.clone());
    let entry = browser.lookup(snapshot, &query.path())?;
    let name = String::from_utf8_lossy(&entry.name).into_owned();
    if entry.is_folder() {
        let name = if name.is_empty() {
            format!("snapshot-{}", snapshot.id.short())
        } else {
            name
        };
        let archive = Content::Streamed(Box::new(move |out| browser.export(&entry, out).map(drop)));
        return Ok(Reply::new("application/x-tar", archive)
            .with(CONTENT_DISPOSITION, &attachment(&(name + ".tar"))));
    }
    let (size, what) = (
        entry.size(),
        format!("cannot read {}", escape(&query.path())),
    );
    if !entry.is_file() {
        return Err(Error::new(
            ErrorKind::Invalid,
            format!("{what}: it is not a regular file"),
        )
        .with_hint("download the folder that holds it"));
    }
    let start = read_start(&browser, &entry, SIGNATURE).map_err(|error| error.context(&what))?;
    let content = Content::Streamed(Box::new(move |out| {
        copy(&browser, &entry, out).map_err(|error| error.context(what))
    }));
    Ok(Reply::new(
        image_type(&start).unwrap_or("application/octet-stream"),
        content,
    )
    .with(CONTENT_LENGTH, &size.to_string())
    .with(CONTENT_DISPOSITION, &attachment(&name)))
}
