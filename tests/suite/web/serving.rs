//! What the server answers, and whom.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::{Server, damage_data, http};
use crate::cli::sandbox::{Exits, Sandbox, noise};
use crate::support::skip::programs_or_skip;

/// The addresses that a page's links lead to.
fn links(page: &str) -> Vec<String> {
    let values = ["href=\"", "src=\""]
        .into_iter()
        .flat_map(|attribute| page.split(attribute).skip(1));
    values
        .map(|rest| rest.split('"').next().unwrap().replace("&amp;", "&"))
        .collect()
}

#[test]
fn only_reading_with_the_token_and_the_right_host_is_answered() {
    let sandbox = Sandbox::new();
    sandbox.snapshot("data");
    let (mut server, other) = (Server::start(&sandbox), Server::start(&sandbox));
    let (address, base) = (&server.address, &server.base);
    let (port, file) = (
        address.strip_prefix("127.0.0.1:").unwrap(),
        "download?snapshot=latest&path=data/a.txt",
    );
    for (head, status) in [
        (format!("GET {base}{file} HTTP/1.1\r\nHost: {address}"), 200),
        (
            format!("GET {base}{file} HTTP/1.1\r\nHost: localhost:{port}"),
            200,
        ),
        (format!("GET /{file} HTTP/1.1\r\nHost: {address}"), 403),
        (format!("GET //{file} HTTP/1.1\r\nHost: {address}"), 403),
        (
            format!("GET {}{file} HTTP/1.1\r\nHost: {address}", other.base),
            403,
        ),
        (
            format!("GET {}/{file} HTTP/1.1\r\nHost: {address}", &base[..20]),
            403,
        ),
        (
            format!("GET {base}{file} HTTP/1.1\r\nHost: example.test:{port}"),
            403,
        ),
        (
            format!("GET {base}{file} HTTP/1.1\r\nHost: localhost.example.test:{port}"),
            403,
        ),
        (format!("GET {base}{file} HTTP/1.0"), 403),
        (
            format!("POST {base}{file} HTTP/1.1\r\nHost: {address}"),
            405,
        ),
        (
            format!("DELETE {base}{file} HTTP/1.1\r\nHost: {address}"),
            405,
        ),
        (
            format!(
                "GET {} HTTP/1.1\r\nHost: {address}",
                base.trim_end_matches('/')
            ),
            307,
        ),
        (
            format!("GET {base}download?snapshot=latest HTTP/1.0\r\nHost: {address}"),
            505,
        ),
    ] {
        let response = http::send(address, &head, "");
        assert_eq!(
            (response.status, response.text() == "alpha\n"),
            (status, status == 200),
            "{head}"
        );
    }
    let head = http::send(
        address,
        &format!("HEAD {base}{file} HTTP/1.1\r\nHost: {address}"),
        "",
    );
    assert_eq!((head.status, head.header("content-length")), (200, "6"));
    for (route, status) in [
        ("nothing", 404),
        ("browse", 404),
        ("download?snapshot=latest&path=data/../data/a.txt", 404),
        ("browse?snapshot=latest&page=0", 400),
        ("browse?snapshot=latest&page=4294967295", 200),
        ("search?q=*%5Bz-a%5D", 400),
        ("search?q=%7B", 200),
        ("search", 200),
        (
            &format!("browse?snapshot=latest&path={}", "d%2F".repeat(10_000)),
            404,
        ),
    ] {
        assert_eq!(server.get(route).status, status, "{route}");
    }
    sandbox
        .fails(1, &format!("web --listen {address}"))
        .says("another port");

    let process = rustix::process::Pid::from_child(&server.process);
    rustix::process::kill_process(process, rustix::process::Signal::INT).unwrap();
    assert_eq!(server.process.wait().unwrap().code(), Some(130));
}

#[test]
fn every_link_leads_somewhere_here_and_names_stay_text() {
    let sandbox = Sandbox::new();
    let odd = OsStr::from_bytes(b"data/<b>\"'&#?%41 +\\n\n\xff\xe2\x80\xae/<b>.txt");
    sandbox.write(odd, "<b>one\n");
    std::os::unix::fs::symlink("<b>", sandbox.path("data/link")).unwrap();
    sandbox.snapshot("data --name <b> --host <b> --tag <b>");
    let server = Server::start(&sandbox);
    // This one comes after the server has started, and has its root higher up.
    sandbox.write(odd, "<b>two\n");
    sandbox.write("data/new", "");
    sandbox.snapshot(". --name <b> --host <b> --exclude .*");
    sandbox.write(odd, "<b>three\n");
    sandbox.snapshot("data --name <b> --host <b>");
    let (mut routes, mut contents, mut next) = (
        vec![String::new(), "search?q=%3Cb%3E".into()],
        Vec::new(),
        0,
    );
    while let Some(route) = routes.get(next).cloned() {
        next += 1;
        let response = server.get(&route);
        let text = response.text();
        assert!(
            response.status == 200 || text.contains("not in this snapshot"),
            "{route}: {text}"
        );
        assert!(
            response
                .header("content-security-policy")
                .starts_with("default-src 'none'")
        );
        if route.starts_with("download") {
            assert!(
                response.is_whole
                    && response
                        .header("content-disposition")
                        .starts_with("attachment;")
            );
            contents.push(text);
            continue;
        }
        assert!(
            !text.contains("<b>") && !text.contains('\u{202e}'),
            "{route}: {text}"
        );
        for link in links(&text)
            .into_iter()
            .filter(|link| !link.starts_with('#'))
        {
            assert!(!link.contains(':') && !link.starts_with('/'), "{link}");
            let link = link.trim_start_matches("./").to_owned();
            routes.extend((!routes.contains(&link)).then_some(link));
        }
    }
    assert!(
        ["<b>one\n", "<b>two\n"]
            .iter()
            .all(|text| contents.contains(&text.to_string()))
    );
    assert!(
        routes
            .iter()
            .any(|route| route.starts_with("diff") && server.page(route).contains("&lt;b&gt;two"))
    );
}

#[test]
fn a_folder_comes_as_a_tar_archive() {
    if !programs_or_skip(&["tar"]) {
        return;
    }
    let sandbox = Sandbox::new();
    sandbox.write("data/sub/large", noise(1, 3 << 20));
    sandbox.snapshot("data");
    let response = Server::start(&sandbox).get("download?snapshot=latest&path=data/sub");
    assert!(
        response.is_whole
            && response
                .header("content-disposition")
                .contains("filename=\"sub.tar\"")
    );
    sandbox.write("sub.tar", response.body);
    sandbox.program("tar").args(["xf", "sub.tar"]).exits(0);
    assert_eq!(sandbox.read("sub/b.txt"), "beta\n");
    assert!(std::fs::read(sandbox.path("sub/large")).unwrap() == noise(1, 3 << 20));
}

#[test]
fn a_damaged_download_never_passes_for_whole() {
    let (sandbox, content) = (Sandbox::new(), noise(1, 12 << 20));
    sandbox.write("data/large", &content);
    sandbox.snapshot("data --threads 1");
    damage_data(&sandbox, 70);
    let server = Server::start(&sandbox);
    let file = server.get("download?snapshot=latest&path=data/large");
    assert_eq!((file.status, file.is_whole), (200, false));
    assert!(content.starts_with(&file.body));
    let folder = server.get("download?snapshot=latest&path=data");
    assert_eq!((folder.status, folder.is_whole), (200, false));

    damage_data(&sandbox, 1);
    let server = Server::start(&sandbox);
    for path in ["data/large", "data"] {
        let response = server.get(&format!("download?snapshot=latest&path={path}"));
        assert_eq!(
            (response.status, response.header("content-disposition")),
            (500, "")
        );
        assert!(response.text().contains("Stored data is damaged"));
    }
    assert!(
        server
            .page("browse?snapshot=latest&path=data/large")
            .contains("role=\"alert\"")
    );
}

#[test]
fn a_folder_of_100000_entries_comes_a_page_at_a_time() {
    let sandbox = Sandbox::new();
    // Links are quicker to make than files.
    for number in 0..100_000 {
        let [path, first] =
            [number, number - number % 1000].map(|number| format!("data/sub/{number:05}"));
        match path == first {
            true => sandbox.write(path, ""),
            false => std::fs::hard_link(sandbox.path(first), sandbox.path(path)).unwrap(),
        }
    }
    sandbox.snapshot("data");
    let server = Server::start(&sandbox);
    let names = |query: &str| {
        let page = server.page(&format!("browse?snapshot=latest&path=data/sub&{query}"));
        assert!(page.len() < 300_000, "{}", page.len());
        let rows = page.split("data-row").skip(1);
        rows.map(|row| {
            row.split("<bdi>")
                .nth(1)
                .unwrap()
                .split('<')
                .next()
                .unwrap()
                .to_owned()
        })
        .collect::<Vec<_>>()
    };
    let numbers = |range: std::ops::Range<u32>| {
        range
            .map(|number| format!("{number:05}"))
            .collect::<Vec<_>>()
    };
    assert_eq!(names(""), numbers(0..200));
    assert_eq!(names("page=101"), numbers(20_000..20_200));
    assert_eq!(names("page=501"), ["b.txt"]);
    assert_eq!(names("sort=size")[..2], ["b.txt", "00000"]);
    assert_eq!(names("filter=87654"), ["87654"]);
    let results = server.page("search?q=1");
    assert!(results.contains("There are more") && results.matches("data-row").count() == 1000);
}

#[test]
fn a_snapshot_from_the_future_is_marked_and_is_not_the_latest() {
    let sandbox = Sandbox::new();
    let (ahead, present) = (
        sandbox.snapshot("data --time 2099-01-01"),
        sandbox.snapshot("data"),
    );
    let server = Server::start(&sandbox);
    let overview = server.page("");
    let before_button = overview.split(">Browse the latest").next().unwrap();
    assert!(
        before_button
            .rsplit("href=")
            .next()
            .unwrap()
            .contains(&present[..8]),
        "{overview}"
    );
    assert_eq!(overview.matches("dated in the future").count(), 1);
    for (selector, badges) in [
        (&ahead[..], [false, true]),
        (&present, [true, false]),
        ("latest", [true, false]),
    ] {
        let page = server.page(&format!("browse?snapshot={selector}"));
        assert_eq!(
            [">latest<", ">dated in the future<"].map(|badge| page.contains(badge)),
            badges,
            "{selector}"
        );
    }
}
