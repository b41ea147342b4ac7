//! Fuzzes every parser. An input's first byte chooses among them; `src/fuzzing.rs` lists them.
#![no_main]

use std::fs;
use std::path::Path;

use backup::fuzzing;

/// Starts the corpus off with a valid input for each parser.
fn sow() {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/parsers");
    fs::create_dir_all(&corpus).unwrap();
    for (number, seed) in fuzzing::seeds().iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |input: &[u8]| {
    fuzzing::parse(input);
});
