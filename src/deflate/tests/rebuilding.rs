use ring::digest::{SHA256, digest};

use super::{plain, vector, vectors};
use crate::ErrorKind;
use crate::deflate::encoders::USUAL;
use crate::deflate::rebuilder::{rebuild, rebuild_within};
use crate::deflate::settings::Settings;
use crate::deflate::step::{MAX_TEXT, Step, Text};
use crate::format::wire::Fields;

fn write_text(length: usize, body: &mut Vec<u8>) {
    let text = Text {
        start: 0,
        context: 0,
        dictionary: 0,
        length,
    };
    Step::Text(text).write(body);
}

#[test]
fn each_vector_gives_its_chunk() {
    let plain = plain();
    for vector in vectors("recipes.txt") {
        let found = digest(&SHA256, &vector.chunk(&plain).unwrap());
        assert_eq!(
            Some(found.as_ref()),
            vector.digest.as_deref(),
            "{}",
            vector.name
        );
    }
}

#[test]
fn malformed_recipes_are_refused() {
    let plain = plain();
    for vector in vectors("malformed.txt") {
        let kind = vector.chunk(&plain).err().map(|error| error.kind());
        assert_eq!(kind, Some(ErrorKind::Damaged), "{}", vector.name);
    }
}

#[test]
fn a_recipe_that_asks_for_too_much_searching_is_refused() {
    let plain = plain();
    for vector in ["whole-gzip-9", "middle-gzip-1"].map(vector) {
        let within = |work| rebuild_within(work, &vector.body, &plain, vector.length, &mut vec![]);
        assert!(within(10_000).is_err() && within(10_000_000).is_ok());
    }
}

#[test]
fn a_recipe_that_asks_for_too_much_text_is_refused() {
    let (plain, mut body, out) = (vec![0; MAX_TEXT + 1], Vec::new(), &mut Vec::new());
    USUAL.settings.write(&mut body);
    write_text(MAX_TEXT, &mut body);
    write_text(MAX_TEXT, &mut body);
    assert!(rebuild(&body, &plain[1..], 0, out).is_ok());
    assert!(rebuild(&body, &plain, 0, out).is_err());
    write_text(1, &mut body);
    assert!(rebuild(&body, &plain[1..], 0, out).is_err());
}

/// The chains of a thread count on from text to text, and start over before they would overflow.
#[test]
fn a_thread_can_rebuild_for_ever() {
    let (plain, mut vector) = (plain(), vector("middle-gzip-1"));
    let expected = vector.chunk(&plain).unwrap();
    let mut steps = Fields::new(&vector.body, "test");
    let mut body = Vec::new();
    Settings::read(&mut steps).unwrap().write(&mut body);
    (0..70_000).for_each(|_| write_text(0, &mut body));
    body.extend(steps.rest());
    vector.body = body;
    assert!(vector.chunk(&plain).unwrap() == expected);
}
