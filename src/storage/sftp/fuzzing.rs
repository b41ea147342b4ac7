//! The parser of a server's replies, as a target for the fuzzer.

use super::packet::Reply;
use super::session::read_packet;
use crate::error::ErrorKind;

/// Takes the input both for what a server sends and, since few mutations leave a length right, for
/// one packet.
pub(crate) fn parse(input: &[u8]) -> bool {
    read_every_way(&Reply(input.get(4..).unwrap_or_default().to_vec()));
    let (mut rest, mut accepted) = (input, false);
    while let Ok(reply) = read_packet(&mut rest) {
        accepted |= read_every_way(&reply);
    }
    accepted
}

/// Reads a reply as the answer to each kind of request, and says whether it is one.
fn read_every_way(reply: &Reply) -> bool {
    let _ = (reply.id(), reply.is_failure());
    let outcomes = [
        reply.extensions().map(drop),
        reply.done(),
        reply.handle().map(drop),
        reply.data().map(drop),
        reply.entries().map(drop),
        reply.attributes().map(drop),
        reply.free_space().map(drop),
    ];
    // A garbled reply must never pass for a missing file, or for the end of a file or folder.
    let has_status =
        |code| matches!(reply.0[..], [101, _, _, _, _, 0, 0, 0, found, ..] if found == code);
    let says_missing = outcomes
        .iter()
        .flat_map(|it| it.as_ref().err())
        .any(|it| it.kind() == ErrorKind::NotFound);
    assert_eq!(says_missing, has_status(2));
    assert_eq!(matches!(reply.data(), Ok(None)), has_status(1));
    assert_eq!(matches!(reply.entries(), Ok(None)), has_status(1));
    outcomes.iter().any(Result::is_ok)
}

/// A reply of each kind.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let number = |value: u32| value.to_be_bytes().to_vec();
    let string = |bytes: &[u8]| [&number(bytes.len() as u32), bytes].concat();
    let packet = |kind: u8, fields: &[Vec<u8>]| string(&[vec![kind], fields.concat()].concat());
    let status = |code| {
        packet(
            101,
            &[number(7), number(code), string(b"message"), string(b"en")],
        )
    };
    // The flags, the size's two halves, the owner and group, the mode, two times, and the count of
    // extensions.
    let numbers = [0x8000_000f, 0, 9, 1000, 1000, 0o100_600, 1, 2, 1]
        .map(number)
        .concat();
    let attributes = [numbers, string(b"key"), string(b"value")].concat();
    let entry = [
        string(b"name"),
        string(b"-rw------- name"),
        attributes.clone(),
    ]
    .concat();
    vec![
        packet(2, &[number(3), string(b"fsync@openssh.com"), string(b"1")]),
        [0, 1, 2, 4].map(status).concat(),
        packet(102, &[number(7), string(b"handle")]),
        packet(103, &[number(7), string(b"data")]),
        packet(104, &[number(7), number(2), entry.clone(), entry]),
        packet(105, &[number(7), attributes]),
        packet(201, &[number(7), 4096_u64.to_be_bytes().repeat(11)]),
    ]
}
