mod inflating;
mod making;
mod rebuilding;

use std::io::Read;

use super::bits::BitWriter;
use super::rebuild;

fn read(file: &str) -> Vec<u8> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/reader/vectors");
    std::fs::read(format!("{folder}/{file}")).unwrap()
}

/// The text that all vectors draw on.
fn plain() -> Vec<u8> {
    let mut plain = Vec::new();
    flate2::read::GzDecoder::new(&read("plain.gz")[..])
        .read_to_end(&mut plain)
        .unwrap();
    plain
}

struct Vector {
    name: String,
    length: usize,
    /// The chunk's SHA-256, unless the recipe is malformed.
    digest: Option<Vec<u8>>,
    body: Vec<u8>,
}

impl Vector {
    fn chunk(&self, plain: &[u8]) -> crate::Result<Vec<u8>> {
        let mut chunk = b"left over".to_vec();
        rebuild(&self.body, plain, self.length, &mut chunk).map(|()| chunk)
    }
}

fn vectors(file: &str) -> Vec<Vector> {
    let text = String::from_utf8(read(file)).unwrap();
    let vector = |line: &str| {
        let words: Vec<_> = line.split(' ').collect();
        Vector {
            name: words[0].into(),
            length: words[1].parse().unwrap(),
            digest: (words.len() == 4).then(|| hex::decode(words[2]).unwrap()),
            body: hex::decode(words[words.len() - 1]).unwrap(),
        }
    };
    let vectors: Vec<_> = text
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(vector)
        .collect();
    assert!(!vectors.is_empty());
    vectors
}

fn vector(name: &str) -> Vector {
    let mut all = vectors("recipes.txt").into_iter();
    all.find(|vector| vector.name == name).unwrap()
}

/// A stream of one block with the fixed codes, which holds these bits in the order of writing.
fn fixed_block(content: &str) -> Vec<u8> {
    let mut stream = BitWriter::default();
    for bit in format!("110{content}0000000")
        .chars()
        .filter(|&bit| bit != ' ')
    {
        stream.put(bit == '1', 1);
    }
    stream.finish()
}
