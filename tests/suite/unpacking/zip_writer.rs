//! Writes zip archives in each of the ways that real programs do.

use std::io::Write;

use flate2::write::DeflateEncoder;
use flate2::{Compression, Crc};

pub type Member = (String, Vec<u8>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Plain,
    /// Sizes follow the data, as in a jar.
    Descriptors,
    Zip64,
    /// Behind a script whose length the offsets ignore, and before a signature.
    Wrapped,
    Stored,
    /// It only says so.
    Encrypted,
}

/// Appends little-endian numbers, each given with its width.
fn put(bytes: &mut Vec<u8>, fields: &[(usize, usize)]) {
    for &(value, width) in fields {
        bytes.extend(&(value as u64).to_le_bytes()[..width]);
    }
}

fn deflate(text: &[u8]) -> Vec<u8> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

/// `time` goes into every header.
pub fn zip(members: &[Member], style: Style, time: usize) -> Vec<u8> {
    let (mut archive, mut directory) = (Vec::new(), Vec::new());
    for member in members {
        add(&mut archive, &mut directory, member, style, time);
    }
    let (start, length, count) = (archive.len(), directory.len(), members.len());
    archive.extend(directory);
    let mut stated = [(length, 4), (start, 4)];
    if style == Style::Zip64 {
        archive.extend(b"PK\x06\x06");
        put(&mut archive, &[(44, 8), (45, 2), (45, 2), (0, 8)]);
        put(
            &mut archive,
            &[(count, 8), (count, 8), (length, 8), (start, 8)],
        );
        archive.extend(b"PK\x06\x07");
        put(&mut archive, &[(0, 4), (start + length, 8), (1, 4)]);
        stated = [(usize::MAX, 4); 2];
    }
    archive.extend(b"PK\x05\x06");
    put(
        &mut archive,
        &[(0, 4), (count, 2), (count, 2), stated[0], stated[1], (0, 2)],
    );
    if style == Style::Wrapped {
        let script = b"#!/bin/sh\n".repeat(4000 + time);
        return [script, archive, vec![7; 3000]].concat();
    }
    archive
}

fn add(archive: &mut Vec<u8>, directory: &mut Vec<u8>, member: &Member, style: Style, time: usize) {
    let (name, text) = member;
    let (method, data) = match style {
        Style::Stored => (0, text.clone()),
        _ => (8, deflate(text)),
    };
    let mut crc = Crc::new();
    crc.update(text);
    let sizes = [(crc.sum() as usize, 4), (data.len(), 4), (text.len(), 4)];
    let elsewhere = [sizes[0], (usize::MAX, 4), (usize::MAX, 4)];
    let (flags, local, central) = match style {
        Style::Descriptors => (8, [(0, 4); 3], sizes),
        Style::Zip64 => (0, elsewhere, elsewhere),
        Style::Encrypted => (1, sizes, sizes),
        _ => (0, sizes, sizes),
    };
    let (mut offset, mut extra) = (archive.len(), Vec::new());
    if style == Style::Zip64 {
        put(
            &mut extra,
            &[
                (1, 2),
                (24, 2),
                (text.len(), 8),
                (data.len(), 8),
                (offset, 8),
            ],
        );
        offset = usize::MAX;
    }
    let common = [(45, 2), (flags, 2), (method, 2), (time, 4)];
    let lengths = [(name.len(), 2), (extra.len(), 2)];

    archive.extend(b"PK\x03\x04");
    put(archive, &[&common[..], &local, &lengths].concat());
    archive.extend([name.as_bytes(), &extra, &data].concat());
    if style == Style::Descriptors {
        archive.extend(b"PK\x07\x08");
        put(archive, &sizes);
    }

    directory.extend(b"PK\x01\x02\x2d\x03");
    put(directory, &[&common[..], &central, &lengths].concat());
    put(directory, &[(0, 6), (0, 4), (offset, 4)]);
    directory.extend([name.as_bytes(), &extra].concat());
}
