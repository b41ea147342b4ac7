//! POSIX ACLs, between the text that archives hold and the extended attribute that Linux keeps.

use crate::live::xattrs::{ACCESS_ACL, DEFAULT_ACL};

/// Each kind's pax key and attribute.
pub(super) const KINDS: [(&[u8], &[u8]); 2] =
    [(b"SCHILY.acl.access", ACCESS_ACL), (b"SCHILY.acl.default", DEFAULT_ACL)];

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;
const RIGHTS: [(u16, char); 3] = [(4, 'r'), (2, 'w'), (1, 'x')];

/// The text of an attribute, unless that is malformed.
pub(super) fn to_text(attribute: &[u8]) -> Option<String> {
    let (rules, []) = attribute.strip_prefix(&VERSION)?.as_chunks::<8>() else { return None };
    let line = |&[tag, high, rights, _, a, b, c, d]: &[u8; 8]| {
        let id = u32::from_le_bytes([a, b, c, d]);
        let whom = match u16::from_le_bytes([tag, high]) {
            OWNER => "user:".to_owned(),
            USER => format!("user:{id}"),
            OWNING_GROUP => "group:".to_owned(),
            GROUP => format!("group:{id}"),
            MASK => "mask:".to_owned(),
            OTHER => "other:".to_owned(),
            _ => return None,
        };
        let rights = RIGHTS.map(|(bit, letter)| if u16::from(rights) & bit == 0 { '-' } else { letter });
        Some(format!("{whom}:{}", String::from_iter(rights)))
    };
    Some(rules.iter().map(line).collect::<Option<Vec<_>>>()?.join(","))
}
