//! Escaping, for the page and its plots.

/// Text for an element or a quoted attribute.
pub fn text(raw: &str) -> String {
    let entities = [
        ('&', "&amp;"),
        ('<', "&lt;"),
        ('>', "&gt;"),
        ('"', "&quot;"),
        ('\'', "&#39;"),
    ];
    entities
        .iter()
        .fold(raw.to_owned(), |text, (special, entity)| {
            text.replace(*special, entity)
        })
}
