//! No link is broken, and no page is out of reach.

use std::path::PathBuf;

use super::page::{Page, is_page};

/// The file that a relative link leads to, if that exists and has the heading that the link names.
fn follow(page: &Page, link: &str) -> Option<PathBuf> {
    let (path, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = match path {
        "" => page.path.clone(),
        _ => page.path.with_file_name(path).canonicalize().ok()?,
    };
    let has_heading =
        || is_page(&target) && Page::read(&target).anchors().any(|found| found == anchor);
    (anchor.is_empty() || has_heading()).then_some(target)
}

#[test]
fn every_relative_link_resolves() {
    let mut broken = Vec::new();
    for page in Page::manual().into_iter().chain([Page::read("README.md")]) {
        for link in page.links().filter(|link| !link.starts_with("https://")) {
            if follow(&page, link).is_none() {
                broken.push(format!("{}: {link}", page.path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "broken links: {broken:#?}");
}

#[test]
fn a_link_needs_both_its_file_and_its_heading() {
    let readme = Page::read("README.md");
    assert!(follow(&readme, "docs/README.md#guides").is_some());
    for link in [
        "docs/nothing.md",
        "docs/README.md#nothing",
        "#nothing",
        "LICENSE#guides",
    ] {
        assert_eq!(follow(&readme, link), None, "{link}");
    }
}

#[test]
fn the_index_links_to_every_page() {
    let index = Page::read("docs/README.md");
    let linked: Vec<_> = index
        .links()
        .filter_map(|link| follow(&index, link))
        .collect();
    for page in Page::manual().iter().filter(|page| page.path != index.path) {
        assert!(
            linked.contains(&page.path),
            "the index lacks {}",
            page.path.display()
        );
    }
}
