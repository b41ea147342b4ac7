//! A look at replies in the XML of S3 and Google Cloud Storage before `object_store` parses them.

use std::ops::Range;

use quick_xml::Reader;
use quick_xml::escape::{EscapeError, unescape};
use quick_xml::events::Event;

use crate::error::{Error, ErrorKind, Result};

/// The text of the first element called `name`, with its entities as they are.
pub fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let xml = without_byte_order_mark(xml);
    let found = next_element(&mut lenient_reader(xml), name).ok()??;
    xml.get(found.content)
}

/// Makes a page of a listing safe to parse.
///
/// The parser takes any XML for an empty last page, and a prune must never act on a short listing.
/// It also reports a folder's marker as a file, and fails the entire page for one stray key that it
/// cannot represent.
pub fn vet_listing(page: &[u8]) -> Result<Vec<u8>> {
    let page = String::from_utf8_lossy(page);
    let page = without_byte_order_mark(&page).trim_end();
    let incomplete = || {
        Error::new(
            ErrorKind::Unavailable,
            "the server's answer is not a whole listing",
        )
    };
    let listing =
        next_element(&mut lenient_reader(page), "ListBucketResult").map_err(|_| incomplete())?;
    if listing.is_none_or(|listing| listing.outer.end != page.len()) {
        return Err(incomplete());
    }
    let goes_on = element(page, "IsTruncated") == Some("true");
    if goes_on && element(page, "NextContinuationToken").is_none_or(str::is_empty) {
        return Err(Error::new(
            ErrorKind::Other,
            "the server cannot continue a long listing",
        )
        .with_hint("it must support ListObjectsV2"));
    }
    without_strays(page)
        .map(String::into_bytes)
        .map_err(|_| incomplete())
}

fn without_strays(page: &str) -> quick_xml::Result<String> {
    let mut reader = lenient_reader(page);
    let mut kept = String::with_capacity(page.len());
    let mut rest_start = 0;
    while let Some(entry) = next_element(&mut reader, "Contents")? {
        if element(&page[entry.content], "Key").is_some_and(is_stray) {
            kept.push_str(&page[rest_start..entry.outer.start]);
            rest_start = entry.outer.end;
        }
    }
    kept.push_str(&page[rest_start..]);
    Ok(kept)
}

fn is_stray(escaped_key: &str) -> bool {
    match unescape(escaped_key) {
        Ok(key) => {
            key.split('/').any(|part| matches!(part, "" | "." | ".."))
                || key.contains(|c: char| c.is_ascii_control())
        }
        // Such as `&#0;`, which no name in a repository holds.
        Err(EscapeError::InvalidCharRef(_)) => true,
        // A garbled key may be one of ours, so it stays and fails the page.
        Err(_) => false,
    }
}

/// Where an element lies in its document.
struct Place {
    outer: Range<usize>,
    /// What is between its tags.
    content: Range<usize>,
}

/// Reads on to the end of the next element called `name`, at any depth.
fn next_element(reader: &mut Reader<&[u8]>, name: &str) -> quick_xml::Result<Option<Place>> {
    loop {
        let start = reader.buffer_position() as usize;
        match reader.read_event()? {
            Event::Start(tag) if tag.name().as_ref() == name.as_bytes() => {
                let content = reader.read_to_end(tag.name())?;
                return Ok(Some(Place {
                    outer: start..reader.buffer_position() as usize,
                    content: content.start as usize..content.end as usize,
                }));
            }
            Event::Eof => return Ok(None),
            _ => {}
        }
    }
}

/// Error pages are not always well formed, and what they say is still worth showing.
fn lenient_reader(xml: &str) -> Reader<&[u8]> {
    let mut reader = Reader::from_str(xml);
    let config = reader.config_mut();
    config.allow_dangling_amp = true;
    config.allow_unmatched_ends = true;
    config.check_end_names = false;
    reader
}

/// Azure sends one, and the reader would leave it out of the positions that it reports.
fn without_byte_order_mark(xml: &str) -> &str {
    xml.trim_start_matches('\u{feff}')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(keys: &[&str]) -> String {
        let entries: String = keys
            .iter()
            .map(|key| format!("<Contents><Key>{key}</Key></Contents>\n"))
            .collect();
        format!(
            "<?xml version=\"1.0\"?>\n<ListBucketResult xmlns=\"s3\">{entries}</ListBucketResult>"
        )
    }

    #[test]
    fn an_element_is_found_in_a_sloppy_page() {
        let xml =
            "\u{feff}<?xml version=\"1.0\"?><Error>é & <br></p><Code>a&amp;b</Code><Message>cut";
        assert_eq!(element(xml, "Code"), Some("a&amp;b"));
        assert_eq!(
            (element(xml, "Message"), element(xml, "Region")),
            (None, None)
        );
    }

    #[test]
    fn only_stray_keys_are_taken_out() {
        let all = page(&[
            "é/", "a", "b&#0;", "c&#x1f;", "d/../e", "it&#39;s", "f&what;", "",
        ]);
        let vetted =
            String::from_utf8(vet_listing(format!("\u{feff}{all}\r\n").as_bytes()).unwrap())
                .unwrap();
        assert_eq!(
            vetted.replace('\n', ""),
            page(&["a", "it&#39;s", "f&what;"]).replace('\n', "")
        );
    }

    #[test]
    fn a_listing_that_is_cut_anywhere_or_runs_on_is_refused() {
        let complete = page(&["a", "b"]);
        for length in 0..complete.len() {
            assert_eq!(
                vet_listing(&complete.as_bytes()[..length])
                    .unwrap_err()
                    .kind(),
                ErrorKind::Unavailable
            );
        }
        assert!(vet_listing(format!("{complete}<html>").as_bytes()).is_err());
    }
}
