//! A look at replies in the XML of S3 and Google Cloud Storage before `object_store` parses them.

use crate::error::{Error, ErrorKind, Result};

/// The text of the first element called `name`, with its entities as they are.
pub fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = xml.split_once(&format!("<{name}>"))?;
    Some(rest.split_once(&format!("</{name}>"))?.0)
}

/// Makes a page of a listing safe to parse.
///
/// The parser takes any XML for an empty last page, and a prune must never act on a short listing. It also
/// reports a folder's marker as a file, and fails the whole page for one stray key that it cannot represent.
pub fn vet_listing(page: &[u8]) -> Result<Vec<u8>> {
    let page = String::from_utf8_lossy(page);
    let page = page.trim_end();
    if !page.ends_with("</ListBucketResult>") {
        return Err(Error::new(ErrorKind::Unavailable, "the server's answer is not a whole listing"));
    }
    let goes_on = element(page, "IsTruncated") == Some("true");
    if goes_on && element(page, "NextContinuationToken").is_none_or(str::is_empty) {
        return Err(Error::new(ErrorKind::Other, "the server cannot continue a long listing")
            .with_hint("it must support ListObjectsV2"));
    }
    let mut kept = String::with_capacity(page.len());
    for part in page.split_inclusive("</Contents>") {
        match part.split_once("<Contents>") {
            Some((before, entry)) if element(entry, "Key").is_some_and(is_stray) => kept.push_str(before),
            _ => kept.push_str(part),
        }
    }
    Ok(kept.into_bytes())
}

fn is_stray(key: &str) -> bool {
    let is_control = |reference: &str| {
        let number = reference.split(';').next().unwrap_or_default();
        let code = number.strip_prefix('x').map_or_else(|| number.parse(), |hex| u8::from_str_radix(hex, 16));
        code.is_ok_and(|code| code.is_ascii_control())
    };
    key.split('/').any(|part| matches!(part, "" | "." | ".."))
        || key.contains(|c: char| c.is_ascii_control())
        || key.split("&#").skip(1).any(is_control)
}
