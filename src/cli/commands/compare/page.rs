//! The report as one page that loads nothing and runs no script.

use super::advice::Advice;
use super::html::text;
use super::plots;
use super::report::{Report, Section};

const STYLE: &str = include_str!("page.css");

fn each(tag: &str, items: &[String]) -> String {
    items
        .iter()
        .map(|item| format!("<{tag}>{}</{tag}>", text(item)))
        .collect()
}

fn table(report: &Report, advice: &Advice, section: &Section) -> String {
    let mut body = String::new();
    for (index, (row, cells)) in report.rows.iter().zip(&section.cells).enumerate() {
        let (class, spec) = (
            plots::classes(report, advice, index),
            text(&row.trial.chunker.to_string()),
        );
        let (name, cells) = (text(&row.name), each("td", cells));
        body += &format!(
            "<tr class=\"{class}\"><th scope=\"row\" title=\"{spec}\">{name}</th>{cells}</tr>\n"
        );
    }
    let (title, headings) = (section.title, each("th", &section.headings));
    format!(
        "<div class=\"wide\"><table><thead><tr><th>{title}</th>{headings}</tr></thead>\n\
         <tbody>{body}</tbody></table></div>"
    )
}

pub fn render(report: &Report, advice: &Advice) -> String {
    let [results, savings, growth, chunks] = [
        report.results(),
        report.savings(),
        report.growth(),
        report.chunks(),
    ]
    .map(|section| table(report, advice, &section));
    let [speed_plot, growth_plot, size_plot] =
        [plots::space_against_speed, plots::growth, plots::sizes].map(|plot| plot(report, advice));
    let (headline, versions) = (text(&report.headline()), each("li", &report.versions));
    let (verdict, reasons, command) = (
        text(&advice.verdict),
        each("li", &advice.reasons),
        text(&advice.command),
    );
    let version = env!("CARGO_PKG_VERSION");
    format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Chunkers compared</title>
<style>
{STYLE}</style>
</head>
<body>
<main>
<h1>Chunkers compared</h1>
<p>{headline}</p>
<ol class="versions">{versions}</ol>
<section class="advice">
<h2>{verdict}</h2>
<ul>{reasons}</ul>
<pre><code>{command}</code></pre>
</section>
<h2>Stored bytes against speed</h2>
<p>Lower and further right is better. Stored bytes count deltas, compression, pack indexes and metadata.
The filled dots in the shaded corner tie, and the ring marks the one that is recommended. A hollow dot is out of the
running, because its later versions add more or it does not suit a repository.</p>
{speed_plot}
{results}
{savings}
<h2>Growth by version</h2>
<p>What each version adds to the repository. The two sides have different scales.</p>
{growth_plot}
{growth}
<h2>Chunk size distributions</h2>
<p>How many chunks have each size, scaled to each row's peak. The line below runs from the 10th to the 90th
percentile, with a dot at the median. A small file is a small chunk under any chunker.</p>
{size_plot}
{chunks}
<footer>Made by <code>backup compare</code> {version}.</footer>
</main>
</body>
</html>
"#
    )
}
