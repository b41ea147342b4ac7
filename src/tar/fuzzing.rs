//! The reader of archives, as a target for the fuzzer.

use std::io;

use super::BLOCK;
use super::header::{self, Header, flag};
use super::pax::Records;
use super::read::{Member, Reader};
use super::write::{self, Body, Regions};
use crate::tree::segment::{Got, Input};

/// Takes the input for an archive without its ending, and puts its checksums right.
pub(crate) fn parse(input: &[u8]) -> bool {
    let mut archive = input.to_vec();
    archive.resize(input.len().next_multiple_of(BLOCK) + 2 * BLOCK, 0);
    for block in archive.as_chunks_mut::<BLOCK>().0 {
        if block[257..].starts_with(b"ustar") {
            *block = Header(*block).sealed();
        }
    }
    let _ = list(input);
    let Ok(count) = read(&archive) else {
        return false;
    };
    assert_eq!(
        list(&archive).unwrap(),
        count,
        "passing over content finds other members than reading it"
    );
    true
}

/// Counts the members, passing over their content.
fn list(archive: &[u8]) -> io::Result<usize> {
    let (mut reader, mut count) = (Reader::new(archive), 0);
    while reader.next_member()?.is_some() {
        count += 1;
    }
    Ok(count)
}

/// Counts the members, reading their content.
fn read(archive: &[u8]) -> io::Result<usize> {
    let (mut reader, mut count) = (Reader::new(archive), 0);
    while let Some(member) = reader.next_member()? {
        check_content(&mut reader, &member)?;
        // What was imported can be exported.
        write::head(
            &member.path,
            &member.entry,
            Body::Content(&Regions::default()),
        );
        count += 1;
    }
    Ok(count)
}

fn check_content(reader: &mut Reader<&[u8]>, member: &Member) -> io::Result<()> {
    let (mut data, mut holes) = (0, 0);
    loop {
        match reader.get(&mut [0; 300])? {
            Got::Bytes(length) => {
                assert!(length > 0);
                data += length as u64;
            }
            Got::Hole(length) => holes += length,
            Got::End => break,
        }
    }
    assert_eq!((data + holes, holes > 0), (member.size, member.is_sparse));
    Ok(())
}

/// Each kind of member and of extended header, and each form of sparse map.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let file = || member(Header::new(flag::FILE), b"data");
    let empty = |kind| member(Header::new(kind), b"");
    let long = |kind| member(Header::new(kind), b"long/name\0");
    let metadata = "path=a/b size=4 mtime=-1.25 uid=7 gid=8 uname=u gname=g SCHILY.xattr.user.a%3D=b \
        LIBARCHIVE.xattr.user.%41=YQ== RHT.security.selinux=label \
        SCHILY.acl.access=user::rw-,user:7:r--,group::r--,mask::r--,other::---";
    let sparse_0_0 = "GNU.sparse.size=900 GNU.sparse.offset=10 GNU.sparse.numbytes=4";
    let sparse_0_1 = "GNU.sparse.size=900 GNU.sparse.name=s GNU.sparse.map=0,1,700,3,900,0";
    let sparse_1_0 = "GNU.sparse.major=1 GNU.sparse.minor=0 GNU.sparse.realsize=900";
    let map_and_data = [&padded(b"2\n0\n1\n700\n3\n")[..], b"data"].concat();
    vec![
        [
            file(),
            empty(flag::FOLDER),
            empty(flag::HARD_LINK),
            empty(flag::BLOCK_DEVICE),
        ]
        .concat(),
        [
            long(flag::LONG_NAME),
            long(flag::LONG_TARGET),
            empty(flag::SYMLINK),
        ]
        .concat(),
        [
            pax(flag::GLOBAL, "uid=1 mtime=5"),
            empty(flag::LABEL),
            empty(flag::FIFO),
        ]
        .concat(),
        [pax(flag::EXTENDED, metadata), file()].concat(),
        [pax(flag::EXTENDED, sparse_0_0), file()].concat(),
        [pax(flag::EXTENDED, sparse_0_1), file()].concat(),
        [
            pax(flag::EXTENDED, sparse_1_0),
            member(Header::new(flag::FILE), &map_and_data),
        ]
        .concat(),
        gnu_sparse_file(),
    ]
}

fn gnu_sparse_file() -> Vec<u8> {
    let mut header = Header::new(flag::SPARSE);
    let (offset, length, real_size) = (386..398, 398..410, 483..495);
    header.set_number(offset, 600);
    header.set_number(length, 4);
    header.set_number(real_size, 1 << 40);
    member(header, b"data")
}

fn pax(kind: u8, pairs: &str) -> Vec<u8> {
    let mut records = Records::default();
    for (key, value) in pairs.split(' ').filter_map(|pair| pair.split_once('=')) {
        records.put(key, value);
    }
    member(Header::new(kind), &records.0)
}

fn member(mut header: Header, content: &[u8]) -> Vec<u8> {
    header.set_text(header::NAME, b"name");
    header.set_text(header::TARGET, b"target");
    header.set_number(header::SIZE, content.len() as u64);
    [&header.sealed()[..], &padded(content)].concat()
}

fn padded(content: &[u8]) -> Vec<u8> {
    let mut blocks = content.to_vec();
    blocks.resize(content.len().next_multiple_of(BLOCK), 0);
    blocks
}
