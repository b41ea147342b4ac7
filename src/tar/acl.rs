//! POSIX ACLs, between the text that archives hold and the extended attribute that Linux keeps.

use super::pax::decimal;
use crate::fs::accounts::Accounts;
use crate::fs::xattrs::{ACCESS_ACL, DEFAULT_ACL};

/// Each kind's pax key and attribute.
pub(super) const KINDS: [(&[u8], &[u8]); 2] = [
    (b"SCHILY.acl.access", ACCESS_ACL),
    (b"SCHILY.acl.default", DEFAULT_ACL),
];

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
    let (rules, []) = attribute.strip_prefix(&VERSION)?.as_chunks::<8>() else {
        return None;
    };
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
        let rights = RIGHTS.map(|(bit, letter)| {
            if u16::from(rights) & bit == 0 {
                '-'
            } else {
                letter
            }
        });
        Some(format!("{whom}:{}", String::from_iter(rights)))
    };
    Some(
        rules
            .iter()
            .map(line)
            .collect::<Option<Vec<_>>>()?
            .join(","),
    )
}

/// An attribute made from text.
pub(super) struct Parsed {
    pub attribute: Vec<u8>,
    /// Whether it says no more than a mode does.
    pub is_trivial: bool,
    /// Whether it lacks a rule that is malformed, or is for an account that this machine does not
    /// know.
    pub is_partial: bool,
}

/// Reads `KIND:WHO:RIGHTS`, to which some programs add `:NUMBER`.
fn rule(text: &str, accounts: &Accounts) -> Option<(u16, u32, u16)> {
    let mut fields = text.trim_start_matches("default:").split(':');
    let (kind, who, letters) = (fields.next()?, fields.next()?, fields.next()?);
    let number = decimal(fields.next().unwrap_or(who).as_bytes()).ok();
    let (tag, id) = match (kind, who) {
        ("user" | "u", "") => (OWNER, u32::MAX),
        ("user" | "u", _) => (USER, number.or_else(|| accounts.uid(who))?),
        ("group" | "g", "") => (OWNING_GROUP, u32::MAX),
        ("group" | "g", _) => (GROUP, number.or_else(|| accounts.gid(who))?),
        ("mask" | "m", "") => (MASK, u32::MAX),
        ("other" | "o", "") => (OTHER, u32::MAX),
        _ => return None,
    };
    let rights = RIGHTS
        .iter()
        .filter(|(_, letter)| letters.contains(*letter))
        .map(|(bit, _)| bit)
        .sum();
    Some((tag, id, rights))
}

pub(super) fn from_text(text: &[u8], accounts: &Accounts) -> Parsed {
    let text = String::from_utf8_lossy(text);
    let lines = text
        .lines()
        .flat_map(|line| line.split('#').next().unwrap_or_default().split(','));
    let mut rules: Vec<_> = lines
        .map(str::trim)
        .filter(|text| !text.is_empty())
        .map(|text| rule(text, accounts))
        .collect();
    // The kernel wants them in this order.
    rules.sort();
    let mut attribute = VERSION.to_vec();
    for (tag, id, rights) in rules.iter().flatten() {
        attribute.extend([tag.to_le_bytes(), rights.to_le_bytes()].as_flattened());
        attribute.extend(id.to_le_bytes());
    }
    let is_trivial = rules
        .iter()
        .flatten()
        .all(|(tag, ..)| [OWNER, OWNING_GROUP, OTHER].contains(tag));
    Parsed {
        attribute,
        is_trivial,
        is_partial: rules.contains(&None),
    }
}
