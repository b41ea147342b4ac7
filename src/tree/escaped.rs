//! Paths and patterns in a record, which are bytes while JSON holds only text.

use std::ffi::OsString;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// A path in JSON: text as it is, but `%` and each byte that is not UTF-8 as `%XX`.
#[derive(Serialize, Deserialize)]
struct EscapedPath(#[serde(with = "escaped_path")] PathBuf);

pub(super) mod escaped_path {
    use std::os::unix::ffi::{OsStrExt, OsStringExt};
    use std::path::Path;

    use super::*;

    pub fn serialize<S: serde::Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
        let mut text = String::new();
        for part in path.as_os_str().as_bytes().utf8_chunks() {
            text.push_str(&part.valid().replace('%', "%25"));
            text.extend(part.invalid().iter().map(|byte| format!("%{byte:02X}")));
        }
        serializer.serialize_str(&text)
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(
        deserializer: D,
    ) -> Result<PathBuf, D::Error> {
        let text = String::deserialize(deserializer)?;
        let mut parts = text.as_bytes().split(|&byte| byte == b'%');
        let mut bytes = parts.next().unwrap_or_default().to_vec();
        for part in parts {
            let (digits, rest) = part.split_at_checked(2).unwrap_or((b"?", b""));
            bytes.extend(hex::decode(digits).map_err(serde::de::Error::custom)?);
            bytes.extend(rest);
        }
        Ok(OsString::from_vec(bytes).into())
    }
}

pub(super) mod escaped_paths {
    use super::*;

    pub fn serialize<S: serde::Serializer>(
        paths: &[PathBuf],
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(paths.iter().cloned().map(EscapedPath))
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<PathBuf>, D::Error> {
        Ok(Vec::<EscapedPath>::deserialize(deserializer)?
            .into_iter()
            .map(|path| path.0)
            .collect())
    }
}

/// Patterns and names, which are escaped as paths are.
pub(super) mod escaped_list {
    use std::os::unix::ffi::OsStringExt;

    use super::*;

    pub fn serialize<S: serde::Serializer>(
        list: &[Vec<u8>],
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(
            list.iter()
                .map(|bytes| EscapedPath(OsString::from_vec(bytes.clone()).into())),
        )
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<Vec<u8>>, D::Error> {
        let paths = escaped_paths::deserialize(deserializer)?;
        Ok(paths
            .into_iter()
            .map(|path| path.into_os_string().into_vec())
            .collect())
    }
}
