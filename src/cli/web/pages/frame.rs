//! What surrounds the content of every page.

use maud::{DOCTYPE, Markup, html};

const KEYS: [(&[&str], &str); 8] = [
    (&["/"], "search"),
    (&["j", "k"], "next, previous row"),
    (&["u"], "up"),
    (&["[", "]"], "older, newer"),
    (&["p", "n"], "turn the page"),
    (&["f"], "filter"),
    (&["c"], "changes"),
    (&["d"], "download"),
];

/// `searched` fills the search box.
pub fn frame(title: &str, searched: &str, content: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · backup" }
                link rel="stylesheet" href="style.css";
                link rel="icon" href="icon.svg";
                script src="keys.js" defer {}
            }
            body {
                a.unseen href="#content" { "Skip to the content" }
                header { div {
                    a.brand href="./" { img src="icon.svg" alt="" width="26" height="26"; "backup" }
                    form action="search" role="search" {
                        input type="search" name="q" value=(searched) data-key="/" required
                            placeholder="Find a file in any snapshot" aria-label="Find a file in any snapshot";
                    }
                } }
                main #content { (content) }
                footer {
                    @for (keys, action) in KEYS {
                        span { @for key in keys { kbd { (key) } " " } (action) }
                    }
                }
            }
        }
    }
}
