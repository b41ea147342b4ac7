//! The pages as people meet them. One browser does it all, since starting one takes seconds.

use std::fs;

use super::chromium::{Chromium, ENTER, eventually};
use super::{Server, damage_data};
use crate::cli::sandbox::{Sandbox, noise};

const MARKUP_NAME: &str = "<img src=x onerror=localStorage.ran=1>.txt";
const SCRIPT: &str = "<script>localStorage.ran = 1</script>";
/// One pixel.
const GIF: &[u8] =
    b"GIF89a\x01\0\x01\0\x80\0\0\0\0\0\xff\xff\xff,\0\0\0\0\x01\0\x01\0\0\x02\x02D\x01\0;";

struct Visit {
    chromium: Chromium,
    server: Server,
    sandbox: Sandbox,
}

#[test]
fn a_person_finds_a_file_and_downloads_an_old_version() {
    let sandbox = Sandbox::new();
    let Some(chromium) = Chromium::start(&sandbox.path("")) else {
        return;
    };
    sandbox.write(format!("data/{MARKUP_NAME}"), SCRIPT);
    sandbox.write(format!("data/{}", "long".repeat(60)), "wide".repeat(200));
    sandbox.write("data/page.html", SCRIPT);
    sandbox.write(
        "data/drawing.svg",
        format!("<svg xmlns='http://www.w3.org/2000/svg'>{SCRIPT}</svg>"),
    );
    sandbox.write("data/pixel.gif", GIF);
    sandbox.write("data/large.bin", noise(1, 8 << 20));
    for (day, text) in [(1, "first draft"), (2, "second draft"), (3, "final text")] {
        sandbox.write("data/sub/Réport 1.txt", format!("Title\n{text}\n"));
        sandbox.snapshot(&format!("data --time 2026-03-0{day} --threads 1"));
    }
    damage_data(&sandbox, 70);
    let visit = Visit {
        chromium,
        server: Server::start(&sandbox),
        sandbox,
    };
    visit.finds_and_downloads_by_keyboard();
    visit.compares_versions();
    visit.runs_nothing_that_is_stored();
    visit.keeps_no_damaged_download();
    visit.fits_a_narrow_screen_and_follows_dark_mode();
}

impl Visit {
    fn open(&self, route: &str) {
        self.chromium.open(&format!("{}{route}", self.server.url));
    }

    fn downloaded(&self, name: &str) -> String {
        let read = || fs::read_to_string(self.sandbox.path("downloads").join(name)).ok();
        eventually(name, || read().filter(|text| !text.is_empty()))
    }

    fn finds_and_downloads_by_keyboard(&self) {
        let chromium = &self.chromium;
        chromium.resize(1200);
        self.open("");
        chromium.sees("Size of the files");
        chromium.press(&format!("/réport{ENTER}"));
        chromium.sees("1 result for réport");
        chromium.press(&format!("j{ENTER}"));
        chromium.sees("3 versions");
        chromium.sees("final text");
        chromium.press(&format!("jjj{ENTER}"));
        chromium.sees("first draft");
        chromium.press("d");
        assert_eq!(self.downloaded("Réport 1.txt"), "Title\nfirst draft\n");
        chromium.press("]");
        chromium.sees("second draft");
    }

    fn compares_versions(&self) {
        self.chromium.click(".compare button");
        self.chromium.sees("Changes in");
        let lines = "[...document.querySelectorAll('tr.removed, tr.added')].map(row => \
                     row.children[1].dataset.label + row.textContent)";
        assert_eq!(
            self.chromium.value(lines),
            serde_json::json!(["second draft", "2final text"])
        );
        self.chromium.press("u");
        self.chromium.sees("b.txt");
    }

    fn runs_nothing_that_is_stored(&self) {
        self.open("browse?snapshot=latest&path=data");
        self.chromium.sees(MARKUP_NAME);
        for name in ["page.html", "drawing.svg"] {
            self.open(&format!("browse?snapshot=latest&path=data/{name}"));
            self.chromium.sees(SCRIPT);
            self.open(&format!("download?snapshot=latest&path=data/{name}"));
            assert!(self.downloaded(name).contains(SCRIPT));
        }
        self.open("browse?snapshot=latest&path=data/pixel.gif");
        assert_eq!(
            self.chromium
                .value("document.querySelector('.picture img').naturalWidth"),
            1
        );
        assert_eq!(self.chromium.value("localStorage.length"), 0);
    }

    fn keeps_no_damaged_download(&self) {
        self.open("download?snapshot=latest&path=data/large.bin");
        self.chromium.open("chrome://downloads");
        let newest = "document.querySelector('downloads-manager').shadowRoot.querySelector('downloads-item').data";
        let failure = format!("{newest}.fileName == 'large.bin' && {newest}.lastReasonText");
        eventually("the download to fail", || {
            self.chromium
                .value(&failure)
                .as_str()
                .filter(|why| !why.is_empty())
                .map(drop)
        });
        assert!(!self.sandbox.path("downloads/large.bin").exists());
    }

    fn fits_a_narrow_screen_and_follows_dark_mode(&self) {
        self.chromium.resize(340);
        let long = format!("browse?snapshot=latest&path=data/{}", "long".repeat(60));
        for route in [
            "",
            "browse?snapshot=latest&path=data",
            &long,
            "search?q=o",
            "diff?old=latest~1&new=latest",
        ] {
            self.open(route);
            let sticks_out = "[...document.querySelectorAll('main *')].filter(one => \
                              one.getBoundingClientRect().right > 340).length";
            assert_eq!(self.chromium.value(sticks_out), 0, "{route}");
        }
        for (scheme, is_dark) in [("light", false), ("dark", true)] {
            self.chromium.prefer(scheme);
            let has_dark_page = r"getComputedStyle(document.body).backgroundColor.match(/\d+/g).every(part => part < 60)";
            assert_eq!(self.chromium.value(has_dark_page), is_dark);
        }
    }
}
